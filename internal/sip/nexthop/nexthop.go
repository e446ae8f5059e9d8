// Package nexthop holds the next hops in the core: where their names lead
// (RFC 3263), and what is known of their health.
package nexthop

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Target is a next hop as a URI names it.
type Target struct {
	URI      string
	Host     string
	Port     uint16 // zero leaves it to SRV records
	Protocol transport.Protocol
}

// place is a target without its spelling, so that URIs for one place share their hops.
type place struct {
	Host     string
	Port     uint16
	Protocol transport.Protocol
}

func (t Target) place() place { return place{t.Host, t.Port, t.Protocol} }

var hostName = regexp.MustCompile(`^([a-z0-9_-]+\.)*[a-z0-9_-]*[a-z_-][a-z0-9_-]*\.?$`)

// ParseTarget reads a SIP or SIPS URI.
func ParseTarget(text string) (t Target, err error) {
	uri, ok := message.ParseURI(text)
	if !ok || !uri.IsSIP() || strings.ContainsAny(text, `?"`) || strings.HasPrefix(uri.Host, "/") {
		return t, errors.New("write it as sip:HOST:PORT, with ;transport=udp, tcp or tls to pin a transport")
	}
	t = Target{URI: uri.Scheme + text[len(uri.Scheme):], Host: strings.ToLower(uri.Host), Port: uri.Port}
	if addr, literal := t.Addr(); addr.Addr().IsUnspecified() || !literal && !hostName.MatchString(t.Host) {
		return t, errors.New("the host must be a name or an IP address, in brackets if it is IPv6")
	}
	t.Protocol, err = transport.ParseProtocol(uri.Params.Get("transport"))
	if uri.Scheme == "sips" {
		t.Protocol = transport.TLS
	}
	return t, err
}

// UnmarshalText implements encoding.TextUnmarshaler. Empty text is no target.
func (t *Target) UnmarshalText(text []byte) (err error) {
	*t = Target{}
	if len(text) > 0 {
		*t, err = ParseTarget(string(text))
	}
	return err
}

// Addr returns the target's address, if its host is no name.
func (t Target) Addr() (netip.AddrPort, bool) { return t.place().Addr() }

func (p place) Addr() (netip.AddrPort, bool) {
	addr, err := netip.ParseAddr(p.Host)
	return netip.AddrPortFrom(addr.Unmap(), cmp.Or(p.Port, p.Protocol.DefaultPort())), err == nil
}

// Route returns the value that sends a request through the target.
func (t Target) Route() string {
	if uri, _ := message.ParseURI(t.URI); uri.Params.Has("lr") {
		return "<" + t.URI + ">"
	}
	return "<" + t.URI + ";lr>"
}

// Probes that must fail in a row before a hop is passed over.
const strikesOut = 2

// Hop is one address of a target, and its health. It is safe for concurrent use.
type Hop struct {
	Addr             netip.AddrPort
	Protocol         transport.Protocol
	priority, weight uint16

	strikes atomic.Int32
	probed  atomic.Bool
	changed atomic.Pointer[condition]
}

type condition struct {
	since time.Time
	cause string
}

// Explain notes that the hop has just gone down for a cause, or with "" come up.
func (h *Hop) Explain(cause string) { h.changed.Store(&condition{time.Now().UTC(), cause}) }

// Condition returns what Explain was last told, and when.
func (h *Hop) Condition() (since time.Time, cause string) {
	if c := h.changed.Load(); c != nil {
		return c.since, c.cause
	}
	return since, ""
}

// record is what DNS says of a hop.
type record struct {
	Addr             netip.AddrPort
	Protocol         transport.Protocol
	priority, weight uint16
}

func newHop(r record) *Hop {
	return &Hop{Addr: r.Addr, Protocol: r.Protocol, priority: r.priority, weight: r.weight}
}

func (h *Hop) record() record { return record{h.Addr, h.Protocol, h.priority, h.weight} }

// Healthy reports whether the hop is believed to answer.
func (h *Hop) Healthy() bool { return h.strikes.Load() < strikesOut }

// Answered records a sign of life, and reports whether that is news.
func (h *Hop) Answered() bool { return h.strikes.Load() != 0 && h.strikes.Swap(0) >= strikesOut }

// AnsweredProbe records that the hop is of the kind that answers probes. Some live servers never do.
func (h *Hop) AnsweredProbe() { h.probed.Store(true) }

// AnswersProbes reports whether the hop's silence to a probe means anything.
func (h *Hop) AnswersProbes() bool { return h.probed.Load() }

// FailedProbe records a probe that failed, and reports whether the hop has just become unhealthy.
func (h *Hop) FailedProbe() bool { return h.Healthy() && h.strikes.Add(1) == strikesOut }

// FailedCall makes the hop unhealthy at once, and reports whether that is news.
func (h *Hop) FailedCall() bool { return h.strikes.Swap(strikesOut) < strikesOut }

// byWeight orders the hops of each priority at random, by their weights (RFC 2782).
func byWeight(hops []*Hop) []*Hop {
	if len(hops) < 2 {
		return hops
	}
	hops = slices.Clone(hops)
	for i := range hops {
		total, chosen := 0, i
		for j := i; j < len(hops) && hops[j].priority == hops[i].priority; j++ {
			weight := int(hops[j].weight)
			total += weight
			if weight > 0 && rand.IntN(total) < weight {
				chosen = j
			}
		}
		hops[i], hops[chosen] = hops[chosen], hops[i]
	}
	return hops
}
