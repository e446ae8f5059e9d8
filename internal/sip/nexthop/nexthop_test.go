package nexthop

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	wire "github.com/miekg/dns"

	"github.com/pcscf/pcscf/internal/lab/zone"
)

func withResolver(t *testing.T, test func(*zone.Zone, *Resolver, func(string) Target)) {
	synctest.Test(t, func(t *testing.T) {
		z := new(zone.Zone)
		z.Set("a. A 192.0.2.1", "a. AAAA 2001:db8::1", "b. A 192.0.2.2", "c. A 192.0.2.3", "alias. CNAME c.",
			"_sip._udp.a. SRV 1 0 1 b.", "_sip._udp.a. SRV 3 0 3 c.", "_sip._udp.a. SRV 2 0 2 gone.",
			"_sip._tcp.b. SRV 0 0 4 c.", "_sips._tcp.b. SRV 0 0 5 c.", "_sip._udp.closed. SRV 0 0 0 .", "closed. A 192.0.2.9",
			"_sip._udp.w. SRV 0 1 6 b.", "_sip._udp.w. SRV 0 9 6 c.", "_sip._udp.w. SRV 1 1000 7 b.",
			`n. NAPTR 20 10 "s" "SIP+D2U" "" _sip._udp.a.`, `n. NAPTR 10 10 "S" "sip+d2t" "" _sip._tcp.b.`,
			`n. NAPTR 5 10 "s" "SIP+D2S" "" _sip._udp.w.`, `n. NAPTR 30 10 "s" "SIPS+D2T" "" _sips._tcp.b.`, "_sip._udp.n. SRV 0 0 8 b.")
		r := NewResolver(z.Client(), time.Minute, slog.New(slog.DiscardHandler))
		defer r.Close()
		test(z, r, func(uri string) Target {
			target, err := ParseTarget(uri)
			if err != nil {
				t.Fatal(err)
			}
			r.Await(t.Context(), target)
			return target
		})
	})
}

func text(hops []*Hop) string {
	var parts []string
	for _, h := range hops {
		parts = append(parts, h.Protocol.String()+h.Addr.String())
	}
	return strings.Join(parts, " ")
}

func TestRFC3263(t *testing.T) {
	withResolver(t, func(_ *zone.Zone, r *Resolver, target func(string) Target) {
		for uri, want := range map[string]string{
			"sip:A":                "192.0.2.2:1 192.0.2.3:3",
			"sip:a:5070":           "192.0.2.1:5070 [2001:db8::1]:5070",
			"sip:b":                "tcp192.0.2.3:4",
			"sip:b;transport=udp":  "udp192.0.2.2:5060",
			"sips:b":               "tls192.0.2.3:5",
			"sip:c;transport=TLS":  "tls192.0.2.3:5061",
			"sip:x@[2001:db8::9]":  "[2001:db8::9]:5060",
			"sip:nowhere.example.": "",
			"sip:alias":            "192.0.2.3:5060",
			"sip:closed":           "",
			"sip:n":                "tcp192.0.2.3:4 192.0.2.2:1 192.0.2.3:3 tls192.0.2.3:5",
			"sip:n;transport=udp":  "udp192.0.2.2:8",
			"sips:n":               "tls192.0.2.3:5",
		} {
			if got := text(r.Hops(target(uri))); got != want {
				t.Errorf("%s leads to %q, want %q", uri, got, want)
			}
		}
		r.Keep([]Target{target("sips:b")})
		if name := r.ServerName(netip.MustParseAddrPort("192.0.2.3:5")); name != "b" {
			t.Errorf("the certificate must name %s", name)
		}
	})
	for _, uri := range []string{"a", "tel:112", "sip:192.0.2.256", "sip:0.0.0.0", "sip:a b", "sip:a;transport=sctp"} {
		if _, err := ParseTarget(uri); err == nil {
			t.Errorf("%s is accepted", uri)
		}
	}
}

func TestWeights(t *testing.T) {
	withResolver(t, func(_ *zone.Zone, r *Resolver, target func(string) Target) {
		weighted, counts := target("sip:w"), map[string]int{}
		for range 10_000 {
			counts[text(r.Hops(weighted))]++
		}
		// Ten standard deviations either way.
		if light := counts["192.0.2.2:6 192.0.2.3:6 192.0.2.2:7"]; len(counts) != 2 || light < 700 || light > 1300 {
			t.Errorf("got %v", counts)
		}
	})
}

func TestLastGoodAnswerHolds(t *testing.T) {
	withResolver(t, func(z *zone.Zone, r *Resolver, target func(string) Target) {
		a := target("sip:a")
		r.Keep([]Target{a})
		r.Hops(a)[0].FailedCall()
		after := func(d time.Duration, edit func(), want string) {
			t.Helper()
			edit()
			time.Sleep(d)
			if hops := r.Hops(a); fmt.Sprint(text(hops), " ", hops[0].Healthy()) != want {
				t.Errorf("got %s, want %s", text(hops), want)
			}
		}
		failing := func(name string, kind uint16, fault zone.Fault) func() {
			return func() {
				z.Misbehave(func(_ int, q wire.Question) zone.Fault {
					if q.Name == name && q.Qtype == kind || name == "" {
						return fault
					}
					return zone.Fault{}
				})
			}
		}
		const first, moved = "192.0.2.2:1 192.0.2.3:3 false", "192.0.2.2:1 192.0.2.4:3 false"
		after(25*time.Hour, failing("", 0, zone.Silence), first)
		after(2*time.Minute, failing("_sip._udp.a.", wire.TypeSRV, zone.Fault{Rcode: wire.RcodeServerFailure}), first)
		after(2*time.Minute, failing("b.", wire.TypeA, zone.Silence), first)
		after(62*time.Second, func() { z.Set("c. A 192.0.2.4") }, moved) // while b is still not to be had
		after(2*time.Minute, failing("", 0, zone.Fault{Rcode: wire.RcodeNameError}), moved)
	})
}

func TestShortTTLIsHonoured(t *testing.T) {
	withResolver(t, func(z *zone.Zone, r *Resolver, target func(string) Target) {
		z.Set("c. 5 A 192.0.2.3")
		c := target("sip:c:5060")
		z.Set("c. 86400 A 192.0.2.4")
		time.Sleep(7 * time.Second)
		z.Set("c. 86400 A 192.0.2.5")
		soon := text(r.Hops(c))
		time.Sleep(62 * time.Second)
		if later := text(r.Hops(c)); soon != "192.0.2.4:5060" || later != "192.0.2.5:5060" {
			t.Errorf("after its TTL it leads to %s, and after the refresh to %s", soon, later)
		}
	})
}
