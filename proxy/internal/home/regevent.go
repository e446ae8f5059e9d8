package home

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// subscriptionSeconds is asked for beyond what is left of the registration.
const subscriptionSeconds = 600_000

// subscription is the node's SUBSCRIBE to a registration's reg event (TS 24.229 5.2.3).
// The binding has its dialog, and NOTIFYs come to the binding's locator, so any node can serve it.
type subscription struct {
	directory *directory.Directory
	locator   registry.Locator
	callID    string
	// again starts a new subscription. It is set while this one is being refreshed.
	again func()
}

// Resubscribe refreshes a subscription that is about to end.
func (p *Procedures) Resubscribe(l registry.Locator) {
	catchUp := func(ctx context.Context) (struct{}, error) {
		return struct{}{}, p.Directory.CatchUp(ctx, l.Phone, directory.Bindings)
	}
	shard.Await(p.Shard, overload.Ordinary, catchUp, func(_ struct{}, err error) {
		switch b := p.Directory.BindingsAt(l.Phone).Find(l); {
		case err != nil:
			p.Directory.Remind(l, transaction.Timeout)
		case b != nil && b.Subscription != "" && b.Notifier != nil:
			sub := &subscription{directory: p.Directory, locator: l, callID: b.Subscription, again: func() { p.subscribe(l, rand.Text()) }}
			p.On(sub.callID, sub.send)
		default:
			p.subscribe(l, rand.Text())
		}
	})
}

func (p *Procedures) subscribe(l registry.Locator, callID string) {
	sub := &subscription{directory: p.Directory, locator: l, callID: callID}
	p.On(callID, sub.send)
}

// subscriptionAfter returns the Call-ID of the subscription that follows a REGISTER's 200. Two
// nodes that each got a copy of that request agree on it, so the NOTIFYs of both subscriptions count.
func subscriptionAfter(res *message.Message, l registry.Locator) string {
	sum := sha256.Sum256(fmt.Append(nil, l, " ", res.CallID, " ", res.FromTag, " ", res.CSeq))
	return hex.EncodeToString(sum[:16])
}

func (sub *subscription) send(p *Procedures) {
	b := sub.directory.BindingsAt(sub.locator.Phone).Find(sub.locator)
	if b == nil {
		return
	}
	var notifier *registry.Notifier
	if sub.again != nil && b.Notifier != nil {
		notifier = new(*b.Notifier)
		notifier.CSeq++
	}
	sub.directory.Edit(sub.locator, func(b *registry.Binding) { b.Subscription, b.Notifier = sub.callID, notifier })
	p.hopsAlong(b, func(hops []relay.Hop) {
		if len(hops) == 0 {
			sub.Failure(transaction.ErrTransport)
			return
		}
		own := strings.Replace(p.Network.Entry(hops[0].Flow, sub.locator.String()), ";lr>", ">", 1)
		req := message.NewRequest(message.SUBSCRIBE, b.Identities[0], own+";tag="+p.Shard.Transactions.NewTag(), "<"+b.Identities[0]+">", sub.callID, 1)
		req.Set(message.Route, b.ServiceRoute...)
		if notifier != nil { // the S-CSCF is the notifier, or on the way to it
			req = message.NewRequest(message.SUBSCRIBE, notifier.Target, notifier.From, notifier.To, sub.callID, notifier.CSeq)
			req.Set(message.Route, notifier.Routes...)
		}
		req.Add(message.Contact, own)
		req.Add(message.PAssertedIdentity, b.Path) // the registrar knows the node by it
		req.Add(message.Event, "reg")
		req.Add(message.Accept, registry.RegInfoType)
		req.Add(message.Expires, strconv.Itoa(int(b.Left().Seconds())+subscriptionSeconds))
		p.Gate.AddChargingVector(req)
		p.Forwarder.Send(req, hops[0], sub, nil)
	})
}

// Response implements transaction.User.
func (sub *subscription) Response(res *message.Message) {
	switch {
	case res.Status.Success():
		if sub.again == nil {
			sub.keep(registry.NotifierOf(res))
		}
		sub.lasts(res.Get(message.Expires))
	case !res.Status.Provisional():
		sub.Failure(nil)
	}
}

func (sub *subscription) keep(n *registry.Notifier) {
	if b := sub.directory.BindingsAt(sub.locator.Phone).Find(sub.locator); b != nil && b.Subscription == sub.callID && n != nil {
		sub.directory.Edit(sub.locator, func(b *registry.Binding) { b.Notifier = n })
	}
}

func (sub *subscription) lasts(seconds string) {
	if n, err := strconv.ParseUint(seconds, 10, 31); err == nil && n > 0 {
		granted := time.Duration(n) * time.Second
		sub.directory.Remind(sub.locator, max(granted/2, granted-10*time.Minute, transaction.Timeout))
	}
}

// Failure implements transaction.User. After a refresh a new subscription follows; else the phone's next REGISTER tries again.
func (sub *subscription) Failure(error) {
	if sub.again != nil {
		sub.again()
		return
	}
	if b := sub.directory.BindingsAt(sub.locator.Phone).Find(sub.locator); b != nil && b.Subscription == sub.callID {
		sub.directory.Edit(sub.locator, func(b *registry.Binding) { b.Subscription, b.Notifier = "", nil })
	}
}

// Notified takes a NOTIFY of a subscription, which may be another node's.
func (p *Procedures) Notified(req *message.Message, from transport.Flow, l registry.Locator) {
	r := p.Gate.Admit(req, from, overload.Dialog)
	if r == nil {
		return
	}
	sub := &subscription{directory: p.Directory, locator: l, callID: req.CallID}
	find := func() *registry.Binding {
		if b := p.Directory.BindingsAt(l.Phone).Find(l); b != nil && b.Subscription == req.CallID {
			return b
		}
		return nil
	}
	p.catchUp(r, l.Phone, directory.Bindings, p.lookAgain(r, l.Phone, func() bool { return find() == nil }, func(err error) {
		switch b := find(); {
		case b != nil:
			r.Answer(sub.follow(r, *b))
		case err != nil:
			r.Refuse(message.ServerInternalError, "registration store unavailable")
		case isLast(req) || registry.EndsAll(req.Body): // it follows the 200 to a de-registration
			r.Answer(r.Reply(message.OK))
		default:
			r.Refuse(message.NoSuchCall, "no such subscription")
		}
	}))
}

func (sub *subscription) follow(r *relay.Relay, b registry.Binding) *message.Message {
	req := r.Request()
	if len(req.Body) > 0 {
		info, err := registry.ParseRegInfo(req.Body)
		switch {
		case (err != nil || len(info.Registrations) == 0) && registry.EndsAll(req.Body):
			sub.directory.Unbind(sub.locator.Phone, ipsec.Grace, b.Is)
		case err != nil:
			return r.Reply(message.BadRequest).Because("bad reginfo")
		default:
			sub.apply(info, b)
		}
	}
	if isLast(req) {
		sub.Failure(nil)
	} else {
		sub.lasts(message.Params(req.Get(message.SubscriptionState)).Get("expires"))
	}
	return r.Reply(message.OK)
}

func isLast(notify *message.Message) bool {
	return message.Params(notify.Get(message.SubscriptionState)).Has("terminated")
}

// apply goes by the binding as it is when the edit is made, since another node may just have refreshed it.
func (sub *subscription) apply(info registry.RegInfo, b registry.Binding) {
	identities := func(b registry.Binding) []string {
		b.Apply(info)
		return b.Identities
	}
	switch left := identities(b); {
	case len(left) == 0:
		ends := func(o *registry.Binding) bool { return b.Is(o) && len(identities(*o)) == 0 }
		sub.directory.Unbind(sub.locator.Phone, ipsec.Grace, ends) // the phone has a NOTIFY of its own to get
	case !slices.Equal(left, b.Identities):
		sub.directory.Edit(sub.locator, func(current *registry.Binding) { current.Identities = left })
	}
}
