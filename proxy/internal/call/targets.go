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
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// A phone's token binds the remote target with which the dialog began. Each that
// the core gives later (RFC 3261 12.2) is granted by a record in the shared store.

// maxTargets bounds the grants of one dialog. The oldest goes.
const maxTargets = 8

// targetLease is how long a grant lasts unless the dialog's node renews it: as long
// as the call's mapping, and longer than the reports to a node that is cut off.
func (cs *Calls) targetLease() time.Duration {
	ttl := cs.config().Callback.TTL
	return max(ttl+ttl/2, retryTime+reviewInterval/2)
}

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
	site.grant(d.id, target, d.call.calls.targetLease())
	d.targets = append(slices.DeleteFunc(slices.Clone(d.targets), func(t routetoken.Target) bool { return t == target }), target)
	if len(d.targets) > maxTargets {
		site.targets.Withdraw(d.id.targetKey(d.targets[0]))
		d.targets = d.targets[1:]
	}
	d.call.handOver()
}

func (d *dialog) renewTargets(lifetime time.Duration) {
	for _, target := range d.targets {
		d.call.calls.site.grant(d.id, target, lifetime)
	}
}

// revokeTargets leaves time to repeat a BYE that was refused or challenged.
func (d *dialog) revokeTargets() {
	d.renewTargets(transaction.Timeout)
	d.targets = nil
}

// bequeathTargets is for a call that goes on, and may have no node to renew its grants.
func (c *Call) bequeathTargets() {
	for _, d := range c.dialogs {
		d.renewTargets(c.calls.config().Limits.CallDuration)
	}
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
		cs.site.grant(id, target, cs.targetLease())
		cs.seekOwner(id, target, attempts{})
	}
}

// offeredGrant is a grant for the node that follows its dialog to renew.
type offeredGrant struct {
	Dialog question          `json:"dialog"`
	Target routetoken.Target `json:"target"`
}

// seekOwner lets a grant last as long as a call may, unless some node turns out to follow its dialog or to have seen it end.
func (cs *Calls) seekOwner(id dialogID, target routetoken.Target, tried attempts) {
	seeking := cs.retryLater(tried, func(tried attempts) {
		if cs.takeGrant(id, target) {
			return
		}
		cs.site.grants.Ask(offeredGrant{id.question(), target}, func(_ struct{}, outcome replica.Outcome) {
			if outcome != replica.Taken {
				cs.shard.Post(func() { cs.seekOwner(id, target, tried) })
			}
		})
	})
	if !seeking {
		cs.site.grant(id, target, cs.config().Limits.CallDuration)
	}
}

// takeGrant reports whether this node renews a grant from now on, or knows that it may lapse.
func (cs *Calls) takeGrant(id dialogID, target routetoken.Target) bool {
	d := cs.dialogs[id]
	if d != nil {
		d.grant(target)
	}
	return d != nil || cs.ended.hasDialog(id) || cs.ended.has(id.callID, id.phone) && cs.live(id.callID, id.phone) == nil
}

func (s *Site) answerGrant(g offeredGrant, reply func(struct{}, bool)) {
	id, ok := g.Dialog.id()
	if !ok || s.left.Load() {
		reply(struct{}{}, false)
		return
	}
	s.onShard(id.callID, func(cs *Calls) { reply(struct{}{}, cs.takeGrant(id, g.Target)) })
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
