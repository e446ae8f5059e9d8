package transport

import (
	"net/netip"
	"testing"
)

func TestNothingForAnotherHostLeavesFromLoopback(t *testing.T) {
	at := netip.MustParseAddrPort
	loopback, own, remote := at("127.0.0.1:5062"), at("192.0.2.1:5062"), at("192.0.2.10:5060")
	for _, listeners := range [][]netip.AddrPort{{at("0.0.0.0:5062")}, {loopback, own}} {
		routes := Routes{sources: map[netip.Addr]netip.Addr{remote.Addr(): own.Addr(), loopback.Addr(): loopback.Addr()}}
		for _, addr := range listeners {
			routes.Endpoints = append(routes.Endpoints, Endpoint{Side: Core, Protocol: UDP, Addr: addr})
		}
		for to, from := range map[netip.AddrPort]netip.AddrPort{remote: own, at("127.0.0.1:5070"): loopback} {
			if flow, ok := routes.To(Core, UDP, to, loopback); !ok || flow.Local != from {
				t.Errorf("with %v, the way to %v is %v", listeners, to, flow)
			}
		}
	}
}
