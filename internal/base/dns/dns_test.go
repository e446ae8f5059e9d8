package dns_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	wire "github.com/miekg/dns"

	"github.com/pcscf/pcscf/internal/base/dns"
	"github.com/pcscf/pcscf/internal/lab/zone"
)

func TestOneAilingServerCostsNoAnswer(t *testing.T) {
	faults := map[string]zone.Fault{
		"silent": zone.Silence, "slow": {Delay: 2 * time.Second}, "failing": {Rcode: wire.RcodeServerFailure},
		"refusing": {Rcode: wire.RcodeRefused}, "without its zone": {Rcode: wire.RcodeNameError},
	}
	for name, fault := range faults {
		for ailing := range zone.Servers {
			t.Run(fmt.Sprint(name, " ", ailing), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					z := new(zone.Zone)
					z.Set("_sip._udp.core. SRV 0 0 5070 a.", "a. A 192.0.2.1")
					z.Misbehave(func(server int, _ wire.Question) zone.Fault {
						if server == ailing {
							return fault
						}
						return zone.Fault{Delay: time.Millisecond}
					})
					began, l := time.Now(), z.Client().Begin()
					got := l.Locate(t.Context(), "core", 5060, dns.Service{SRV: "_sip._udp", Default: true, NAPTR: []string{"SIP+D2U"}})
					if len(got) != 1 || got[0].Addr.String() != "192.0.2.1:5070" || time.Since(began) > time.Second {
						t.Errorf("got %v after %v", got, time.Since(began))
					}
				})
			})
		}
	}
}

func TestDenialWaitsForASlowServerAndOnceForASilentOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := new(zone.Zone)
		z.Set("a. A 192.0.2.1")
		client, second := z.Client(), zone.Fault{Delay: 500 * time.Millisecond}
		z.Misbehave(func(server int, _ wire.Question) zone.Fault {
			return []zone.Fault{{Rcode: wire.RcodeNameError}, second}[server]
		})
		if got := client.Begin().Addresses(t.Context(), "a"); len(got) != 1 {
			t.Errorf("got %v", got)
		}
		second = zone.Silence
		for _, limit := range []time.Duration{time.Second, 200 * time.Millisecond} {
			began := time.Now()
			if got := client.Begin().Addresses(t.Context(), "b"); got != nil || time.Since(began) > limit {
				t.Errorf("got %v after %v", got, time.Since(began))
			}
		}
	})
}

func TestLookupOutlivesTheDialThatBeganIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := new(zone.Zone)
		z.Set("a. A 192.0.2.1")
		z.Misbehave(func(int, wire.Question) zone.Fault { return zone.Fault{Delay: time.Second} })
		client := z.Client()
		for _, resolves := range []bool{false, true} {
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			_, err := client.DialContext(ctx, "no network", "a:1")
			cancel()
			if errors.As(err, new(net.UnknownNetworkError)) != resolves {
				t.Errorf("got %v", err)
			}
			time.Sleep(dns.Patience)
		}
	})
}

func TestServicesThatNoNAPTRNamesComeLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := new(zone.Zone)
		z.Set(`core. NAPTR 1 1 "s" "SIPS+D2T" "" _sips._tcp.core.`, "_sips._tcp.core. SRV 0 0 5061 a.", "_sip._udp.core. SRV 0 0 5060 a.", "a. A 192.0.2.1")
		got := z.Client().Begin().Locate(t.Context(), "core", 0, dns.Service{SRV: "_sip._udp", Default: true}, dns.Service{NAPTR: []string{"SIPS+D2T"}})
		if fmt.Sprint(got) != "[{192.0.2.1:5061 1 1 0} {192.0.2.1:5060 0 2 0}]" {
			t.Errorf("got %v", got)
		}
	})
}

func TestDroppedQuestionsHoldUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := new(zone.Zone)
		z.Set("a. A 192.0.2.1", "a. AAAA 2001:db8::1")
		client := z.Client()
		dropAAAA := func(_ int, q wire.Question) zone.Fault {
			if q.Qtype == wire.TypeAAAA {
				return zone.Silence
			}
			return zone.Fault{}
		}
		for _, step := range []struct {
			fault func(int, wire.Question) zone.Fault
			want  string
		}{{dropAAAA, "[192.0.2.1]"}, {nil, "[192.0.2.1 2001:db8::1]"}, {dropAAAA, "[192.0.2.1 2001:db8::1]"}} {
			z.Misbehave(step.fault)
			began, l := time.Now(), client.Begin()
			got := fmt.Sprint(l.Addresses(t.Context(), "a"))
			if _, err := l.Outcome(); got != step.want || (err != nil) != (step.fault != nil) || time.Since(began) > time.Second/2 {
				t.Errorf("got %s and %v after %v, want %s", got, err, time.Since(began), step.want)
			}
		}
	})
}

func TestAnswersAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := new(zone.Zone)
		lines := []string{"loop. CNAME round.", "round. CNAME loop."}
		for i := range 100 {
			lines = append(lines, fmt.Sprint("many. A 192.0.2.", i+1), fmt.Sprintf("_sip._udp.many. SRV 0 0 %d many.", i+1))
		}
		z.Set(lines...)
		l := z.Client().Begin()
		if got := l.Locate(t.Context(), "many", 0, dns.Service{SRV: "_sip._udp", Default: true}); len(got) != 32 {
			t.Errorf("it leads to %d servers", len(got))
		}
		if got := l.Addresses(t.Context(), "loop"); got != nil || l.Failure().Error() != "too many CNAME records in a row" {
			t.Errorf("a loop gives %v, %v", got, l.Failure())
		}
		z.Misbehave(func(int, wire.Question) zone.Fault { return zone.Silence })
		began := time.Now()
		if got := z.Client().Begin().Addresses(t.Context(), "many"); got != nil || time.Since(began) != dns.Patience {
			t.Errorf("silence gives %v after %v", got, time.Since(began))
		}
	})
}

// serve runs a name server on loopback, by UDP and TCP on one port.
func serve(t *testing.T, handle wire.HandlerFunc) netip.AddrPort {
	t.Helper()
	for range 100 {
		stream, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = stream.Close() })
		if datagrams, err := net.ListenPacket("udp", stream.Addr().String()); err == nil {
			t.Cleanup(func() { _ = datagrams.Close() })
			go func() { _ = wire.ActivateAndServe(stream, nil, handle) }()
			go func() { _ = wire.ActivateAndServe(nil, datagrams, handle) }()
			return netip.MustParseAddrPort(stream.Addr().String())
		}
	}
	t.Fatal("no port is free")
	return netip.AddrPort{}
}

func TestOldServerWithALongAnswer(t *testing.T) {
	server := serve(t, func(w wire.ResponseWriter, query *wire.Msg) {
		reply := new(wire.Msg).SetReply(query)
		reply.Authoritative = true
		switch {
		case query.IsEdns0() != nil:
			reply.Rcode = wire.RcodeFormatError
		case w.LocalAddr().Network() == "udp":
			reply.Truncated = true
		case query.Question[0].Qtype == wire.TypeA:
			own, _ := wire.NewRR("core.test. A 192.0.2.1")
			foreign, _ := wire.NewRR("other.test. A 192.0.2.2")
			reply.Answer = []wire.RR{own, foreign}
		}
		_ = w.WriteMsg(reply)
	})
	client := dns.New(dns.Options{Servers: []netip.AddrPort{server}})
	if got := fmt.Sprint(client.Begin().Addresses(t.Context(), "core.test.")); got != "[192.0.2.1]" {
		t.Errorf("got %s", got)
	}
	if got := client.Begin().Addresses(t.Context(), "localhost"); len(got) == 0 || !got[0].IsLoopback() {
		t.Errorf("the hosts file gives %v", got)
	}
}
