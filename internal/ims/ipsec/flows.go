package ipsec

import (
	"hash/crc32"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// An association joins two pairs of ports. The proxy sees one flow for both:
// from the phone's client port, which no other association has, to the node's
// server port, which goes into Via and Record-Route. Inbound and Outbound translate.

func (e *entry) carries(f transport.Flow) bool {
	return f.Protected && f.Remote == netip.AddrPortFrom(e.association.Remote, e.association.Phone.PortClient) && e.mayBeOf(f)
}

// mayBeOf keeps a flow from the address's next holder, who may choose the same ports.
func (e *entry) mayBeOf(f transport.Flow) bool { return f.User == 0 || f.User == e.user }

func hashOf(user string) uint32 { return crc32.ChecksumIEEE([]byte(user)) | 1 }

func (e *entry) flow(protocol transport.Protocol) transport.Flow {
	a := &e.association
	return transport.Flow{
		Protocol: protocol, Protected: true, User: e.user, Listens: a.Phone.PortServer,
		Local: netip.AddrPortFrom(a.Local, a.Node.PortServer), Remote: netip.AddrPortFrom(a.Remote, a.Phone.PortClient),
	}
}

func (t *Table) find(remote netip.Addr, match func(*entry) bool) *entry {
	for _, e := range slices.Backward(t.byPhone[identity.PhoneAt(remote)]) {
		if e.association.Remote == remote && match(e) {
			return e
		}
	}
	return nil
}

// standIn returns the newest association with the server port of a flow that has lost its own.
func (t *Table) standIn(f transport.Flow) *entry {
	return t.find(f.Remote.Addr(), func(e *entry) bool {
		return e.association.Established && e.association.Phone.PortServer == f.Listener().Port() && e.mayBeOf(f)
	})
}

// Inbound returns the proxy's flow for a message that arrived on a protected
// port. Between the ports of an association the kernel lets only ESP pass; any other message had no protection.
func (t *Table) Inbound(f transport.Flow) (transport.Flow, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	ports := [2]uint16{f.Remote.Port(), f.Local.Port()}
	e := t.find(f.Remote.Addr(), func(e *entry) bool {
		a := &e.association
		return a.Local == f.Local.Addr() &&
			(ports == [2]uint16{a.Phone.PortClient, a.Node.PortServer} || ports == [2]uint16{a.Phone.PortServer, a.Node.PortClient})
	})
	if e == nil {
		return f, false
	}
	t.takeIntoUse(e)
	return e.flow(f.Protocol), true
}

// Of returns the association of a flow.
func (t *Table) Of(f transport.Flow) (Association, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.find(f.Remote.Addr(), func(e *entry) bool { return e.carries(f) }); e != nil {
		return e.association, true
	}
	return Association{}, false
}

// Current returns the flow on which to start a transaction: a re-authentication may have replaced f.
func (t *Table) Current(f transport.Flow) (transport.Flow, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.current(f); e != nil {
		return e.flow(f.Protocol), true
	}
	return f, false
}

func (t *Table) current(f transport.Flow) *entry {
	if e := t.find(f.Remote.Addr(), func(e *entry) bool { return e.association.Established && e.carries(f) }); e != nil {
		return t.inUse(t.successor(e))
	}
	return t.inUse(t.standIn(f))
}

// inUse returns the old association in place of one on which the phone is yet to be heard: its 200 may have been lost.
func (t *Table) inUse(e *entry) *entry {
	if e != nil && e.old != nil && t.has(e.old) && time.Until(e.old.expires) > Grace {
		return e.old
	}
	return e
}

// Registered reports whether a flow's own association is here, and a registration still keeps that or its successor.
// One that only a call holds may have been given up by the phone, and one that stands in may be the former holder's.
func (t *Table) Registered(f transport.Flow) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.find(f.Remote.Addr(), func(e *entry) bool { return e.association.Established && e.carries(f) })
	return e != nil && time.Now().Before(t.successor(e).registeredUntil)
}

// Outbound returns the ports between which a message on the flow must travel
// (TS 33.203 7.1). Without an association it would leave in the clear, so it must not leave.
func (t *Table) Outbound(f transport.Flow) (transport.Flow, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.find(f.Remote.Addr(), func(e *entry) bool { return e.carries(f) })
	if e == nil {
		e = t.standIn(f)
		if e == nil {
			return f, false
		}
	}
	f = e.flow(f.Protocol)
	if f.Reliable() {
		f.DialFrom = e.association.Node.PortClient
	} else {
		f.Local = netip.AddrPortFrom(e.association.Local, e.association.Node.PortClient)
	}
	return f, true
}
