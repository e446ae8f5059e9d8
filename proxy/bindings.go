package proxy

import (
	"context"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// bindingsOf gives a request the registrations at an address. With an error they are those that this node knows of.
func (s *shard) bindingsOf(r *relay, phone identity.Phone, then func(registry.Bindings, error)) {
	switch {
	case !s.registry.Shared():
		then(s.registry.At(phone), nil)
	case !s.registry.Responsive():
		then(s.registry.At(phone), store.ErrUnavailable)
	default:
		lookUpFor(r, func(ctx context.Context) (registry.Bindings, error) { return s.registry.Fetch(ctx, phone) },
			func(_ registry.Bindings, err error) { then(s.registry.At(phone), err) })
	}
}

// secure reports whether more than its address shows who is on a flow.
func secure(f transport.Flow) bool { return f.Protected || f.Protocol == transport.TLS }

// carries reports whether a flow is as well protected as the registration was.
func (n *node) carries(f transport.Flow, b *registry.Binding) bool {
	switch {
	case b.Flow.Protected:
		a, ok := n.association(f)
		return ok && a.Established && serves(a, b)
	case b.Flow.Protocol == transport.TLS:
		return f.Protocol == transport.TLS && f.Remote == b.Flow.Remote
	}
	return true
}

func serves(a ipsec.Association, b *registry.Binding) bool {
	return b.Flow.Protected && a.User == b.Private && (b.Emergency || !a.Emergency)
}

func (n *node) association(f transport.Flow) (ipsec.Association, bool) {
	if !f.Protected {
		return ipsec.Association{}, false
	}
	return n.ipsec.Of(f)
}

// confirmHolder asks the PCRF who has a binding's address, where a call needs a
// session anyway or nothing else vouches for the phone. A binding that was another subscriber's ends.
func (c *call) confirmHolder(b *registry.Binding, service emergency.Service, then func(holder identity.Subscriber, reused bool)) {
	if b.Flow.Protected && c.first.server.Request.Method != message.INVITE {
		then(identity.Subscriber{}, false)
		return
	}
	c.askPCRF(service, func(holder identity.Subscriber) {
		reused := !b.Flow.Protected && holder.Differs(b.Subscriber)
		if reused {
			c.shard.unbindOthers(c.phone(), holder)
		}
		then(holder, reused)
	})
}

// unbindOthers ends the registrations that an earlier holder of the address left behind.
func (n *node) unbindOthers(phone identity.Phone, holder identity.Subscriber) {
	n.unbind(phone, 0, func(b *registry.Binding) bool { return !b.Flow.Protected && holder.Differs(b.Subscriber) })
}

// unbind ends the phone's registrations that match, and after linger the associations that only they needed.
func (n *node) unbind(phone identity.Phone, linger time.Duration, match func(*registry.Binding) bool) {
	var ended, left registry.Bindings
	if !slices.ContainsFunc(n.registry.At(phone), func(b registry.Binding) bool { return match(&b) }) {
		return
	}
	n.registry.Change(phone, func(all registry.Bindings) registry.Bindings {
		for _, b := range all {
			if match(&b) {
				ended = append(ended, b)
			} else {
				left = append(left, b)
			}
		}
		return left
	})
	for _, b := range ended {
		n.watches.end(b.Locator(), nil)
	}
	if n.ipsec != nil {
		n.ipsec.Retire(phone, linger, func(a ipsec.Association) bool {
			served := func(b registry.Binding) bool { return serves(a, &b) }
			return slices.ContainsFunc(ended, served) && !slices.ContainsFunc(left, served)
		})
	}
}

// changeBinding edits one registration, if it is still there.
func (n *node) changeBinding(l registry.Locator, edit func(*registry.Binding)) {
	if n.registry.At(l.Phone).Find(l) == nil {
		return
	}
	n.registry.Change(l.Phone, func(all registry.Bindings) registry.Bindings {
		if b := all.Find(l); b != nil {
			edit(b)
		}
		return all
	})
}

// afterFetching runs f on a shard once this node has caught up with a phone's registrations.
// An edit writes them all, and a stale copy would undo what other nodes have done.
func (s *shard) afterFetching(phone identity.Phone, f func(error)) {
	s.post(func() {
		lookUp(s, func(ctx context.Context) (registry.Bindings, error) { return s.registry.Fetch(ctx, phone) }, func(_ registry.Bindings, err error) { f(err) })
	})
}
