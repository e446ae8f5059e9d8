package proxy

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// caller is who the network holds the sender of an emergency request to be.
type caller struct {
	emergency.Caller
	home *registry.Binding // its registration through the I-CSCF, if the request is on one
	// inDoubt: it may be registered on another node, and Redis cannot say.
	inDoubt bool
}

func (c caller) registered() bool { return c.Registration != nil || c.home != nil }

// identify decides who is calling. It asks Redis only if a registration made on
// another node could change the outcome, and only while Redis answers promptly.
func (a *attempt) identify(network identity.Subscriber) {
	s, claim, key := a.shard, a.claim, a.phone().String()
	c := a.callerOf(network)
	roamer := s.pcrf != nil && c.home == nil && s.config.Policy().NeedsRegistration(c.Caller, claim)
	foreign := network.IMSI != "" && network.IMSI.Among(s.config.Home.PLMNs) == ""
	home := s.servesHome() && !c.registered() && !foreign
	if !s.registrations.Shared() || !roamer && !home {
		a.authorise(c)
		return
	}
	if c.inDoubt = !s.registrations.Responsive() || !s.registry.Responsive(); c.inDoubt {
		a.authorise(c)
		return
	}
	phone := a.phone()
	lookUpFor(a.relay, func(ctx context.Context) (_ registry.Bindings, err error) {
		if roamer {
			err = s.registrations.Adopt(ctx, key)
		}
		if home && err == nil {
			return s.registry.Fetch(ctx, phone)
		}
		return nil, err
	}, func(_ registry.Bindings, err error) {
		c = a.callerOf(network)
		c.inDoubt = errors.Is(err, store.ErrUnavailable)
		a.authorise(c)
	})
}

// callerOf goes by what this node knows.
func (a *attempt) callerOf(network identity.Subscriber) caller {
	s, req := a.shard, a.relay.server.Request
	var registration *emergency.Registration
	if local, ok := s.registrations.Local(a.phone().String()); ok {
		registration = &local.Value
	}
	c := caller{Caller: emergency.Identify(network, registration, a.claim)}
	if c.Registration != nil || !s.servesHome() {
		return c
	}
	c.home = s.registry.At(a.phone()).Sender(req, a.flow.Remote, func(b *registry.Binding) bool {
		if secure(b.Flow) {
			return s.carries(a.flow, b) && (b.Flow.Protected || !network.Differs(b.Subscriber))
		}
		// An anonymous call is not on a normal registration: it may be the phone's answer to a 380.
		return !network.Differs(b.Subscriber) && (b.Names(req) || b.Emergency && network.Same(b.Subscriber))
	})
	c.Mismatch = c.home != nil && len(a.claim.Users) > 0 && !c.home.Names(req)
	return c
}

// withHome completes a home subscriber from its registration, which its own network has authenticated.
func (c caller) withHome() caller {
	if c.home == nil {
		return c
	}
	if c.Subscriber.Differs(c.home.Subscriber) {
		c.Subscriber = identity.Subscriber{}
	}
	c.Subscriber, c.Source = c.Subscriber.Or(c.home.Subscriber), emergency.FromRegistration
	return c
}

// assertion returns the P-Asserted-Identity of a caller, and the identity under which the way back is kept, if any.
func (a *attempt) assertion(c caller, contact string) (asserted string, id callbackmap.ID) {
	s := a.shard
	if c.home != nil {
		sip, tel := c.home.Claimed(a.relay.server.Request)
		firstSIP, firstTel := c.home.First()
		if tel = cmp.Or(tel, firstTel); tel == "" && c.Subscriber.MSISDN != "" {
			tel = c.Subscriber.MSISDN.URI()
		}
		if uri, _ := message.ParseURI(tel); strings.HasPrefix(uri.User, "+") {
			id, _ = callbackmap.ParseID(uri.Number())
		}
		return registry.Asserted(tel, cmp.Or(sip, firstSIP)), id
	}
	var home identity.PLMN
	if c.Registration != nil {
		id, home = c.Registration.ID, c.Registration.Home
	}
	if id == "" || c.Subscriber.MSISDN != "" {
		id = s.callbackID(c.Subscriber, a.stranger(c.Caller, contact))
	}
	return s.identities(id, c.Subscriber, home), id
}

// assert stamps the request, and records the way back.
func (a *attempt) assert(c caller) {
	contact := contactOf(a.relay.server.Request, a.flow)
	asserted, id := a.assertion(c, contact)
	a.remember(callbackmap.Mapping{
		ID: id, Since: time.Now(), Subscriber: c.Subscriber,
		Address: a.flow.Remote, Listener: a.flow.Local, Transport: a.flow.Protocol.String(), Contact: contact,
	})
	a.stamp(asserted, contact)
	a.record.Callback = asserted[1:strings.IndexByte(asserted, '>')]
	kind := "msisdn"
	switch {
	case id == "":
		kind = "sip"
	case id.IsTemporary():
		kind = "temporary"
	}
	a.shard.metrics.Identities.WithLabelValues(string(c.Source), kind).Inc()
}

// stranger tells apart callers of whom the network knows nothing. A claim
// counts only together with the address, so it cannot take over another
// phone's identity; with no claim, the next caller there may be anyone.
func (a *attempt) stranger(c emergency.Caller, contact string) string {
	if c.Subscriber.Known() {
		return ""
	}
	uri, _ := message.ParseURI(contact)
	if strings.EqualFold(uri.User, "anonymous") {
		uri.User = ""
	}
	return a.phone().String() + " " + cmp.Or(string(a.claim.IMEI), uri.User, a.shard.transactions.NewTag())
}

// servingNetwork returns the network that the phone is in: by the PCRF, else by its own word.
func (o *outgoing) servingNetwork() identity.PLMN {
	if o.session.plmn != "" {
		return o.session.plmn
	}
	cell, _ := location.CellOf(o.relay.server.Request)
	return cell.PLMN
}
