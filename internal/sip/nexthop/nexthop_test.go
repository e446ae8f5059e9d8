package nexthop

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

type zone struct {
	sync.Mutex
	hosts   map[string]string
	srv     map[string][]*net.SRV
	failing bool // for SRV
}

func (z *zone) LookupSRV(_ context.Context, service, proto, name string) (string, []*net.SRV, error) {
	z.Lock()
	defer z.Unlock()
	if servers := z.srv[service+"."+proto+"."+name]; servers != nil && !z.failing {
		return "", servers, nil
	}
	return "", nil, &net.DNSError{IsNotFound: !z.failing}
}

func (z *zone) LookupNetIP(_ context.Context, _, host string) (addrs []netip.Addr, err error) {
	z.Lock()
	defer z.Unlock()
	for text := range strings.FieldsSeq(z.hosts[host]) {
		addrs = append(addrs, netip.MustParseAddr(text))
	}
	if addrs == nil {
		err = &net.DNSError{IsNotFound: true}
	}
	return addrs, err
}

func withResolver(t *testing.T, test func(*zone, *Resolver, func(string) Target)) {
	synctest.Test(t, func(t *testing.T) {
		z := &zone{hosts: map[string]string{"a": "192.0.2.1 2001:db8::1", "b": "192.0.2.2", "c": "192.0.2.3"}, srv: map[string][]*net.SRV{
			"sip.udp.a":  {{Target: "b", Port: 1, Priority: 1}, {Target: "gone", Port: 2, Priority: 2}, {Target: "c", Port: 3, Priority: 3}},
			"sip.tcp.b":  {{Target: "c", Port: 4}},
			"sips.tcp.b": {{Target: "c", Port: 5}},
			"sip.udp.w":  {{Target: "b", Port: 6, Weight: 1}, {Target: "c", Port: 6, Weight: 9}, {Target: "b", Port: 7, Priority: 1, Weight: 1000}},
		}}
		r := NewResolver(z, time.Minute, slog.New(slog.DiscardHandler))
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
	withResolver(t, func(_ *zone, r *Resolver, target func(string) Target) {
		for uri, want := range map[string]string{
			"sip:A":                "192.0.2.2:1 192.0.2.3:3",
			"sip:a:5070":           "192.0.2.1:5070 [2001:db8::1]:5070",
			"sip:b":                "tcp192.0.2.3:4",
			"sip:b;transport=udp":  "udp192.0.2.2:5060",
			"sips:b":               "tls192.0.2.3:5",
			"sip:c;transport=TLS":  "tls192.0.2.3:5061",
			"sip:x@[2001:db8::9]":  "[2001:db8::9]:5060",
			"sip:nowhere.example.": "",
		} {
			if got := text(r.Hops(target(uri))); got != want {
				t.Errorf("%s leads to %q, want %q", uri, got, want)
			}
		}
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
	withResolver(t, func(_ *zone, r *Resolver, target func(string) Target) {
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
	withResolver(t, func(z *zone, r *Resolver, target func(string) Target) {
		a := target("sip:a")
		r.Keep([]Target{a})
		r.Hops(a)[0].FailedCall()
		after := func(d time.Duration, edit func(), want string) {
			t.Helper()
			z.Lock()
			edit()
			z.Unlock()
			time.Sleep(d)
			if hops := r.Hops(a); fmt.Sprint(text(hops), " ", hops[0].Healthy()) != want {
				t.Errorf("got %s, want %s", text(hops), want)
			}
		}
		after(25*time.Hour, func() { z.failing = true }, "192.0.2.2:1 192.0.2.3:3 false")
		after(62*time.Second, func() { z.failing, z.hosts["c"] = false, "192.0.2.4" }, "192.0.2.2:1 192.0.2.4:3 false")
		after(62*time.Second, func() { clear(z.hosts); clear(z.srv) }, "192.0.2.2:1 192.0.2.4:3 false")
	})
}
