// Package nexthop holds the configured next hops in the core, and what is known of their health.
package nexthop

import (
	"errors"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/transport"
)

// Target is a next hop as configured.
type Target struct {
	URI      string
	Addr     netip.AddrPort
	Protocol transport.Protocol
}

// UnmarshalText reads a SIP URI.
func (t *Target) UnmarshalText(text []byte) (err error) {
	uri, ok := message.ParseURI(string(text))
	if !ok || uri.Scheme != "sip" || strings.ContainsAny(string(text), `?"`) || strings.HasPrefix(uri.Host, "/") {
		return errors.New("write it as sip:ADDRESS:PORT, with ;transport=tcp or ;transport=udp to pin a transport")
	}
	t.URI = "sip" + string(text[len("sip"):])
	if t.Addr, ok = uri.AddrPort(); !ok || t.Addr.Addr().IsUnspecified() {
		return errors.New("the host must be the next hop's IP address, in brackets if it is IPv6")
	}
	t.Protocol, err = transport.ParseProtocol(uri.Params.Get("transport"))
	return err
}

// Probes that must fail in a row before a hop is passed over.
const strikesOut = 2

// Hop is a target and its health. It is safe for concurrent use.
type Hop struct {
	Target
	// Route is the value that sends a request through the hop.
	Route string

	strikes atomic.Int32
}

// Healthy reports whether the hop is believed to answer.
func (h *Hop) Healthy() bool { return h.strikes.Load() < strikesOut }

// Answered records a sign of life, and reports whether that is news.
func (h *Hop) Answered() bool { return h.strikes.Load() != 0 && h.strikes.Swap(0) >= strikesOut }

// FailedProbe records a probe that failed, and reports whether the hop has just become unhealthy.
func (h *Hop) FailedProbe() bool { return h.Healthy() && h.strikes.Add(1) == strikesOut }

// FailedCall makes the hop unhealthy at once, and reports whether that is news.
func (h *Hop) FailedCall() bool { return h.strikes.Swap(strikesOut) < strikesOut }

// Set is the hops of one role, in order of preference.
type Set []*Hop

// NewSet returns hops that start out healthy.
func NewSet(targets []Target) Set {
	set := make(Set, len(targets))
	for i, t := range targets {
		set[i] = &Hop{Target: t, Route: "<" + t.URI + ";lr>"}
		if uri, _ := message.ParseURI(t.URI); uri.Params.Has("lr") {
			set[i].Route = "<" + t.URI + ">"
		}
	}
	return set
}

// Order returns every hop, the healthy first. The others come last, not never:
// a belief about health is no reason to give up on an emergency call.
func (s Set) Order() Set {
	var unhealthy Set
	order := make(Set, 0, len(s))
	for _, h := range s {
		if h.Healthy() {
			order = append(order, h)
		} else {
			unhealthy = append(unhealthy, h)
		}
	}
	return append(order, unhealthy...)
}
