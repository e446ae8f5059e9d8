package directory

import (
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// This file says whose request it is.

// Caller is who the network holds the sender of an emergency request to be.
type Caller struct {
	Subscriber identity.Subscriber
	Source     emergency.Source
	// The request is on one of these, or on neither.
	Roamer *emergency.Registration
	Home   *registry.Binding
	// Mismatch: it is registered, and claims another identity (Q.3647 9.1 step 12).
	Mismatch bool
	// InDoubt: it may be registered, and nothing can say.
	InDoubt bool
}

// Registered reports whether the request is on a registration.
func (c Caller) Registered() bool { return c.Roamer != nil || c.Home != nil }

// Caller decides by what this node knows. network is whom the policy function has just named, if anyone.
func (d *Directory) Caller(req *message.Message, from transport.Flow, claim emergency.Claim, network identity.Subscriber) Caller {
	phone := identity.PhoneAt(from.Remote.Addr())
	var roamer *emergency.Registration
	if r, t, ok := d.roamerAt(phone); ok {
		if holder := d.Holder(t, network); holder == This || holder == Unknown {
			roamer = genuine(r.Value)
		}
	}
	found := emergency.Identify(network, roamer, claim)
	c := Caller{Subscriber: found.Subscriber, Source: found.Source, Roamer: found.Registration, Mismatch: found.Mismatch}
	if c.Roamer != nil || !d.settings.Load().ServesHome() {
		return c
	}
	doubt := false
	home := d.BindingsAt(phone).Sender(req, from.Remote, func(b *registry.Binding) bool {
		holder := d.holderOfSender(b, from, network)
		doubt = doubt || holder == Unproven && b.Names(req)
		// An anonymous call in the clear is not on a normal registration: it may be the phone's answer to a 380.
		return (holder == This || holder == Unknown) && (wire.Secure(b.Flow) || b.Names(req) || holder == This && b.Emergency)
	})
	if home == nil {
		c.InDoubt = doubt
		return c
	}
	c = HomeCaller(home, network)
	c.Mismatch = len(claim.Users) > 0 && !home.Names(req)
	return c
}

// genuine drops the identities of all zeros that the first release stored.
func genuine(r emergency.Registration) *emergency.Registration {
	if s := r.Subscriber.Genuine(); s != r.Subscriber {
		r.Subscriber, r.ID = s, ""
	}
	return &r
}

// HomeCaller completes a home subscriber from its registration, which its own network has authenticated.
func HomeCaller(b *registry.Binding, network identity.Subscriber) Caller {
	if network.Differs(b.Subscriber) { // only its IPsec association can have vouched for it
		network = identity.Subscriber{}
	}
	return Caller{Subscriber: network.Or(b.Subscriber.Genuine()), Source: emergency.FromRegistration, Home: b}
}

// holderOfSender is Holder for a request that may be on a registration.
func (d *Directory) holderOfSender(b *registry.Binding, from transport.Flow, network identity.Subscriber) Holder {
	switch {
	case b.Flow.Protected:
		if a, ok := d.network.Association(from); ok && a.Established && serves(a, b) && !d.isOver(TieOf(b)) {
			return This
		}
		return Other
	case b.Flow.Protocol == transport.TLS && (from.Protocol != transport.TLS || from.Remote != b.Flow.Remote):
		return Other // it holds for its own connection only
	}
	return d.Holder(tieInUse(b), network)
}

// Candidate returns the normal registration that a request may be on, before the policy function is asked, or nil.
func (d *Directory) Candidate(req *message.Message, from transport.Flow) *registry.Binding {
	return d.BindingsAt(identity.PhoneAt(from.Remote.Addr())).Sender(req, from.Remote, func(b *registry.Binding) bool {
		return !b.Emergency && !d.holderOfSender(b, from, identity.Subscriber{}).Gone()
	})
}

// Sender returns the normal registration that a request is on, or nil.
func (d *Directory) Sender(req *message.Message, from transport.Flow, network identity.Subscriber) *registry.Binding {
	return d.BindingsAt(identity.PhoneAt(from.Remote.Addr())).Sender(req, from.Remote, func(b *registry.Binding) bool {
		holder := d.holderOfSender(b, from, network)
		// Without the network's word, only the request itself shows that the address has not changed hands.
		return !b.Emergency && (holder == This || holder == Unknown && (d.policy == nil || wire.Secure(b.Flow) || b.Names(req) || b.Withholds(req)))
	})
}
