package transport

import (
	"net"
	"net/netip"
	"slices"
	"sync"
)

// Routes chooses the listener that faces a peer.
type Routes struct {
	Endpoints []Endpoint
	// Advertise has, for each side, the addresses by which peers know the node in place of its listeners'.
	Advertise [2][]netip.Addr

	mu      sync.Mutex
	sources map[netip.Addr]netip.Addr // for wildcard listeners: the kernel's choice, by peer
}

// To returns a flow to remote. It keeps local if a listener has that address,
// as it has unless the flow was stored by another node.
func (r *Routes) To(side Side, protocol Protocol, remote, local netip.AddrPort) (Flow, bool) {
	// Nothing leaves the host from loopback, and a dialog that began through an E-CSCF there may go on without it.
	leaves := func(from netip.AddrPort) bool { return !from.Addr().IsLoopback() || remote.Addr().IsLoopback() }
	if !leaves(local) {
		local = netip.AddrPort{}
	}
	var best Endpoint
	bestScore := 0
	for _, e := range r.Endpoints {
		if !e.Reaches(side, protocol, remote) {
			continue
		}
		score := 2
		if e.Protocol == TLS && protocol != TLS {
			score--
		}
		if e.Covers(local) {
			score += 2
		}
		if e.Protocol == protocol || (protocol == Unpinned && e.Protocol == UDP) {
			score += 4
		}
		if leaves(e.Addr) {
			score += 8
		}
		if score > bestScore {
			best, bestScore = e, score
		}
	}
	if bestScore == 0 {
		return Flow{}, false
	}
	if protocol == Unpinned {
		protocol = best.Protocol
	}
	flow := Flow{Side: side, Protocol: protocol, Local: best.Addr, Remote: remote}
	if !best.Addr.Addr().IsUnspecified() {
		return flow, true
	}
	source, ok := r.source(remote)
	if best.Covers(local) && r.Owns(local) {
		source, ok = local.Addr(), true
	}
	flow.Local = netip.AddrPortFrom(source, best.Addr.Port())
	return flow, ok
}

// Advertised returns the address by which the far end of a flow knows this node.
func (r *Routes) Advertised(f Flow) netip.AddrPort {
	for _, addr := range r.Advertise[f.Side] {
		if addr.Is4() == f.Local.Addr().Is4() {
			return netip.AddrPortFrom(addr, f.Local.Port())
		}
	}
	return netip.AddrPortFrom(f.Local.Addr().WithZone(""), f.Local.Port())
}

// Via returns the Via value of a request sent on the flow.
func (r *Routes) Via(f Flow, branch string) string {
	b := append(make([]byte, 0, 128), [...]string{UDP: "SIP/2.0/UDP ", TCP: "SIP/2.0/TCP ", TLS: "SIP/2.0/TLS "}[f.Protocol]...)
	b = append(append(r.Advertised(f).AppendTo(b), ";branch="...), branch...)
	if len(r.Advertise[f.Side]) > 0 {
		b = append(b, ";rport"...) // behind a service address, only the source leads back to this replica
	}
	return string(b)
}

// Names reports whether a peer can mean this node by the address.
func (r *Routes) Names(addr netip.AddrPort) bool {
	return r.Owns(addr) || slices.ContainsFunc(r.Endpoints, func(e Endpoint) bool {
		return e.Addr.Port() == addr.Port() && slices.Contains(r.Advertise[e.Side], addr.Addr())
	})
}

// Listens reports whether the node takes the flow's protocol at its local address.
func (r *Routes) Listens(f Flow) bool {
	for _, e := range r.Endpoints {
		if e.Side == f.Side && e.Protocol == f.Protocol && e.Covers(f.Local) {
			return true
		}
	}
	return false
}

// Owns reports whether a listener of this node has the address.
func (r *Routes) Owns(addr netip.AddrPort) bool {
	for _, e := range r.Endpoints {
		if e.Addr == addr {
			return true
		}
		if e.Covers(addr) {
			// The kernel reaches one of its own addresses from that address.
			source, _ := r.source(addr)
			return source == addr.Addr() || addr.Addr().IsLoopback()
		}
	}
	return false
}

// source asks the routing table for the local address towards remote.
// Connecting a UDP socket sends nothing and does not wait.
func (r *Routes) source(remote netip.AddrPort) (netip.Addr, bool) {
	const remembered = 4096
	r.mu.Lock()
	defer r.mu.Unlock()
	if source, ok := r.sources[remote.Addr()]; ok {
		return source, true
	}
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(remote))
	if err != nil {
		return netip.Addr{}, false
	}
	defer conn.Close()
	if r.sources == nil || len(r.sources) >= remembered {
		r.sources = make(map[netip.Addr]netip.Addr)
	}
	source := addrPort(conn.LocalAddr()).Addr()
	r.sources[remote.Addr()] = source
	return source, true
}

func addrPort(addr net.Addr) netip.AddrPort {
	if a, ok := addr.(interface{ AddrPort() netip.AddrPort }); ok {
		return unmap(a.AddrPort())
	}
	return netip.AddrPort{}
}
