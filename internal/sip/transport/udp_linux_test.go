package transport

import (
	"net"
	"net/netip"
	"testing"
)

func TestUnreachableConcernsOnlyItsPeer(t *testing.T) {
	for _, c := range [][2]string{{"127.0.0.1", "127.0.0.1"}, {"::1", "::1"}, {"0.0.0.0", "127.0.0.1"}, {"::", "::1"}} {
		t.Run(c[0], func(t *testing.T) {
			l, r := serve(t, Core, c[0], roomy)
			bound := l.Routes.Endpoints[0].Addr
			local := netip.AddrPortFrom(netip.MustParseAddr(c[1]), bound.Port())
			healthy := dial(t, "udp", local)
			// A socket that is connected elsewhere keeps its port, and refuses the layer's datagrams.
			dead := dial(t, "udp", addrPort(healthy.LocalAddr()))
			to := func(conn net.Conn) Flow {
				return Flow{Side: Core, Protocol: UDP, Local: local, Remote: addrPort(conn.LocalAddr())}
			}
			want := to(dead)
			want.Local = bound
			w := l.NewWriter()
			for range 50 {
				w.Send(to(dead), []byte("x"), r)
				w.Send(to(healthy), []byte("x"), r)
				w.Flush()
				must(healthy.Read(make([]byte, 1)))
				got := next(t, r.unreachable)
				if got != want {
					t.Fatalf("got %+v, want %+v", got, want)
				}
			}
			if len(r.faults)+len(r.failed) > 0 {
				t.Errorf("%d faults and %d failures", len(r.faults), len(r.failed))
			}
		})
	}
}
