package proxy

import (
	"cmp"
	"crypto/rand"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// subscriptionSeconds is asked for beyond what is left of the registration.
const subscriptionSeconds = 600_000

// subscription is the node's SUBSCRIBE to a registration's reg event (TS 24.229 5.2.3).
// It keeps no dialog: the binding has its Call-ID, NOTIFYs come to the binding's
// locator, and a new subscription takes the place of a refresh.
type subscription struct {
	shard   *shard
	locator registry.Locator
	callID  string
}

// resubscribe replaces a subscription that is about to end. Any goroutine may call it.
func (n *node) resubscribe(l registry.Locator) {
	n.shardOf(l.Phone.String()).afterFetching(l.Phone, func(err error) {
		if err != nil {
			n.watches.renewIn(l, transaction.Timeout)
		} else {
			n.subscribe(l)
		}
	})
}

func (n *node) subscribe(l registry.Locator) {
	callID := rand.Text()
	s := n.shardOf(callID)
	s.post(func() {
		b := s.registry.At(l.Phone).Find(l)
		if b == nil {
			return
		}
		s.changeBinding(l, func(b *registry.Binding) { b.Subscription = callID })
		sub := &subscription{s, l, callID}
		s.hopsAlong(b, func(hops []hop) {
			if len(hops) == 0 {
				sub.Failure(transaction.ErrTransport)
				return
			}
			s.transactions.NewClient(sub.request(b, hops[0]), hops[0].flow, sub)
		})
	})
}

func (sub *subscription) request(b *registry.Binding, to hop) *message.Message {
	s := sub.shard
	own := strings.Replace(s.entryFor(to, sub.locator.String()), ";lr>", ">", 1)
	req := message.NewRequest(message.SUBSCRIBE, b.Identities[0], own+";tag="+s.transactions.NewTag(), "<"+b.Identities[0]+">", sub.callID, 1)
	req.Set(message.Route, b.ServiceRoute...)
	req.Add(message.Contact, own)
	req.Add(message.PAssertedIdentity, b.Path) // the registrar knows the node by it
	req.Add(message.Event, "reg")
	req.Add(message.Accept, registry.RegInfoType)
	req.Add(message.Expires, strconv.Itoa(int(b.Left().Seconds())+subscriptionSeconds))
	s.addChargingVector(req)
	return req
}

// Response implements transaction.User.
func (sub *subscription) Response(res *message.Message) {
	switch {
	case res.Status.Success():
		sub.lasts(res.Get(message.Expires))
	case !res.Status.Provisional():
		sub.Failure(nil)
	}
}

func (sub *subscription) lasts(seconds string) {
	if n, err := strconv.ParseUint(seconds, 10, 31); err == nil && n > 0 {
		granted := time.Duration(n) * time.Second
		sub.shard.watches.renewIn(sub.locator, max(granted/2, granted-10*time.Minute, transaction.Timeout))
	}
}

// Failure implements transaction.User. The phone's next REGISTER tries again.
func (sub *subscription) Failure(error) {
	sub.shard.changeBinding(sub.locator, func(b *registry.Binding) {
		if b.Subscription == sub.callID {
			b.Subscription = ""
		}
	})
}

// notified takes a NOTIFY of a subscription, which may be another node's.
func (s *shard) notified(req *message.Message, from transport.Flow, l registry.Locator) {
	r := s.admit(req, from, overload.Dialog, answeredHere{})
	if r == nil {
		return
	}
	s.bindingsOf(r, l.Phone, func(all registry.Bindings, err error) {
		switch b := all.Find(l); {
		case b != nil && b.Subscription == req.CallID:
			r.answer((&subscription{s, l, req.CallID}).follow(r.server, *b))
		case err != nil:
			r.refuse(message.ServerInternalError, "registration store unavailable")
		default:
			r.refuse(message.NoSuchCall, "no such subscription")
		}
	})
}

func (sub *subscription) follow(server *transaction.Server, b registry.Binding) *message.Message {
	s, req := sub.shard, server.Request
	if len(req.Body) > 0 {
		info, err := registry.ParseRegInfo(req.Body)
		if err != nil {
			return server.Reply(message.BadRequest).Because("bad reginfo")
		}
		if b.Apply(info); len(b.Identities) == 0 {
			s.unbind(sub.locator.Phone, ipsec.Grace, b.Is) // the phone has a NOTIFY of its own to get
		} else {
			s.changeBinding(sub.locator, func(current *registry.Binding) { current.Identities = b.Identities })
		}
	}
	if state := message.Params(cmp.Or(req.Get(message.SubscriptionState), "active")); state.Has("terminated") {
		sub.Failure(nil)
	} else {
		sub.lasts(state.Get("expires"))
	}
	return server.Reply(message.OK)
}
