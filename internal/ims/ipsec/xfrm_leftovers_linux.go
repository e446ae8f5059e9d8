package ipsec

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pcscf/pcscf/internal/ims/secagree"
)

// path is the two ends of a state or a policy.
type path struct{ from, to netip.AddrPort }

func pathOf(selector *netlink.XfrmPolicy) path {
	return path{endOf(selector.Src, selector.SrcPort), endOf(selector.Dst, selector.DstPort)}
}

// sortOut finds the whole associations that earlier runs have left on this node's ports. It removes the rest, unless another node has those ports.
func (x *xfrm) sortOut(listens func(netip.AddrPort) bool) error {
	policies, policiesErr := x.XfrmPolicyList(netlink.FAMILY_ALL)
	states, statesErr := x.XfrmStateList(netlink.FAMILY_ALL)
	err := errors.Join(policiesErr, statesErr)
	policies = slices.DeleteFunc(policies, func(p netlink.XfrmPolicy) bool { return len(p.Tmpls) != 1 || p.Tmpls[0].Reqid != reqID })
	states = slices.DeleteFunc(states, func(s netlink.XfrmState) bool { return s.Reqid != reqID || s.Selector == nil })
	x.leftovers = assemble(states, policies, listens)
	kept := map[path]bool{}
	for _, l := range x.leftovers {
		for _, c := range channels(l.Association) {
			kept[path{c.from, c.to}] = true
		}
	}
	taken := map[netip.AddrPort]bool{}
	stale := func(p path) bool {
		for _, end := range [...]netip.AddrPort{p.from, p.to} {
			if _, known := taken[end]; !known && !kept[p] {
				taken[end] = !listens(end) && inUse(end)
			}
		}
		return !kept[p] && !taken[p.from] && !taken[p.to]
	}
	for _, p := range policies {
		if stale(pathOf(&p)) {
			err = errors.Join(err, x.XfrmPolicyDel(&p))
		}
	}
	for _, s := range states {
		if !stale(pathOf(s.Selector)) {
			continue
		}
		refusal := x.XfrmStateDel(&s)
		if !errors.Is(refusal, unix.ESRCH) { // else it has just expired
			err = errors.Join(err, refusal)
		}
	}
	return err
}

// assemble joins the states of each association. The node's two SPIs follow one another, and the client port's is even.
func assemble(states []netlink.XfrmState, policies []netlink.XfrmPolicy, listens func(netip.AddrPort) bool) (whole []Leftover) {
	directions := map[path]netlink.Dir{}
	for _, p := range policies {
		directions[pathOf(&p)] = p.Dir
	}
	inbound, outbound := map[uint32]*netlink.XfrmState{}, map[path]uint32{}
	for i, s := range states {
		switch direction, guarded := directions[pathOf(s.Selector)]; {
		case guarded && direction == netlink.XFRM_DIR_OUT:
			outbound[pathOf(s.Selector)] = uint32(s.Spi)
		case guarded && listens(pathOf(s.Selector).to):
			inbound[uint32(s.Spi)] = &states[i]
		}
	}
	for spi, atClient := range inbound {
		atServer := inbound[spi+1]
		if spi%2 != 0 || atServer == nil {
			continue
		}
		client, server := pathOf(atClient.Selector), pathOf(atServer.Selector)
		a := Association{
			Suite: suiteOf(atServer), Local: server.to.Addr(), Remote: server.from.Addr(),
			Node: secagree.End{SPIClient: spi, SPIServer: spi + 1, PortClient: client.to.Port(), PortServer: server.to.Port()},
			Phone: secagree.End{
				SPIClient: outbound[path{server.to, server.from}], SPIServer: outbound[path{client.to, client.from}],
				PortClient: server.from.Port(), PortServer: client.from.Port(),
			},
		}
		if client.from.Addr() == a.Remote && a.Phone.SPIClient != 0 && a.Phone.SPIServer != 0 {
			whole = append(whole, Leftover{a, time.Unix(int64(atServer.Statistics.AddTime), 0)})
		}
	}
	return whole
}

func endOf(host *net.IPNet, port int) netip.AddrPort {
	if host == nil {
		return netip.AddrPort{}
	}
	addr, _ := netip.AddrFromSlice(host.IP)
	return netip.AddrPortFrom(addr.Unmap(), uint16(port))
}

// inUse reports whether a process of this host listens at the address.
func inUse(addr netip.AddrPort) bool {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, unix.EADDRINUSE)
}
