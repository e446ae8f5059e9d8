package call

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
)

// A phone's token binds the remote target with which the dialog began. Each that
// the core gives later (RFC 3261 12.2) is granted by a record in the shared store.

// maxTargets bounds the grants of one dialog. The oldest goes.
const maxTargets = 8

func (id dialogID) targetKey(target routetoken.Target) string {
	dialog := routetoken.TargetOf(id.callID + "\n" + id.peerTag)
	return id.phone.String() + ":" + hex.EncodeToString(append(dialog[:], target[:]...))
}

func (s *Site) grant(id dialogID, target routetoken.Target, lifetime time.Duration) {
	if target != (routetoken.Target{}) {
		since := time.UnixMicro(s.directory.Now())
		s.targets.Put(id.targetKey(target), store.Record[bool]{Value: true, Since: since, Expires: time.Now().Add(lifetime)})
	}
}

// grant lasts until the dialog ends.
func (d *dialog) grant(target routetoken.Target) {
	site := d.call.calls.site
	if target == d.onlyTarget || target == (routetoken.Target{}) {
		return
	}
	site.grant(d.id, target, d.call.calls.config().Limits.CallDuration)
	d.targets = append(slices.DeleteFunc(slices.Clone(d.targets), func(t routetoken.Target) bool { return t == target }), target)
	if len(d.targets) > maxTargets {
		site.targets.Withdraw(d.id.targetKey(d.targets[0]))
		d.targets = d.targets[1:]
	}
	d.call.handOver()
}

// revokeTargets leaves time to repeat a BYE that was refused or challenged.
func (d *dialog) revokeTargets() {
	for _, target := range d.targets {
		d.call.calls.site.grant(d.id, target, transaction.Timeout)
	}
	d.targets = nil
}

// grantOffered is for a request in a dialog that no node follows, until the phone has answered it.
func (cs *Calls) grantOffered(id dialogID, req *message.Message) {
	target := targetOf(req)
	r, granted := cs.site.targets.Local(id.targetKey(target))
	if !granted || time.Until(r.Expires) < transaction.Timeout {
		cs.site.grant(id, target, transaction.Timeout)
	}
}

// grantUnfollowed is for a dialog that no node follows: a subscription, or a call that was forgotten or whose node is cut off.
// The grant lasts as long as the first of the messages that says so.
func (cs *Calls) grantUnfollowed(id dialogID, target routetoken.Target, messages ...*message.Message) {
	for _, m := range messages {
		if left, ok := subscriptionTime(m); ok {
			cs.site.grant(id, target, left+transaction.Timeout)
			return
		}
	}
	if !cs.ended.hasDialog(id) { // else it has crossed the BYE
		cs.site.grant(id, target, cs.config().Limits.CallDuration)
		cs.revokeAtEnd(id, id.targetKey(target))
	}
}

func subscriptionTime(m *message.Message) (time.Duration, bool) {
	const longest = 30 * 24 * time.Hour
	state := message.Params(m.Get(message.SubscriptionState))
	left := state.Get("expires")
	switch {
	case state.Has("terminated"):
		left = "0"
	case m.Method == message.SUBSCRIBE:
		left = m.Get(message.Expires)
	}
	seconds, err := strconv.ParseUint(strings.TrimSpace(left), 10, 31)
	return min(time.Duration(seconds)*time.Second, longest), err == nil
}

// revokeAtEnd withdraws a grant once any node has seen its dialog end. The node that sees the BYE may not know of it.
func (cs *Calls) revokeAtEnd(id dialogID, key string) {
	_, granted := cs.site.targets.Local(key)
	if !granted || cs.looseGrants[key] || len(cs.looseGrants) >= maxRetries {
		return
	}
	cs.looseGrants[key] = true
	cs.shard.After(reviewInterval, func() {
		cs.describeAnywhere(id.question(), func(v *view) {
			if v != nil && v.Ended {
				cs.site.targets.Withdraw(key)
			}
			delete(cs.looseGrants, key)
			cs.revokeAtEnd(id, key)
		})
	})
}
