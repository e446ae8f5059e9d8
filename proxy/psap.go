package proxy

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
)

// This file and lrf.go are the E-CSCF's role (TS 23.167 6.2.2), for a node with a psap section.

// choosePSAPs finds the hops to the caller's PSAPs, within about psap.timeout.
func (a *attempt) choosePSAPs(then func([]hop)) {
	s, req := a.shard, a.relay.server.Request
	settings := s.settings // a reload may turn the role off meanwhile
	if settings.config.Loaded.PSAPs == nil {
		then(nil)
		return
	}
	q := psap.Query{Service: a.service}
	var known bool
	if q.Cell, known = location.ParseCell(a.location); !known {
		q.Cell, _ = location.CellOf(req)
	}
	var err error
	if q.Position, err = location.PositionOf(req); err != nil && !errors.Is(err, location.ErrNoPosition) {
		s.metrics.LocationFaults.WithLabelValues("unreadable_position").Inc()
		s.log.Warn("a call is routed without its position", "call_id", logText(a.id), "cause", err)
	} else if err == nil {
		a.record.Position = keep(q.Position.String())
	}
	choose := func(external []psap.Candidate, err error) {
		if err != nil {
			s.metrics.LocationFaults.WithLabelValues("no_external_answer").Inc()
			s.log.Warn("the location function named no PSAP", "call_id", logText(a.id), "cause", err)
		}
		q.External = external
		a.resolve(settings, settings.config.Loaded.PSAPs.Choose(q), then)
	}
	switch lost := settings.config.Loaded.LoST; {
	case settings.lrf != nil:
		a.askLRF(settings, choose)
	case lost == nil || q.Position.IsZero():
		choose(nil, nil)
	default:
		if cached, ok := lost.Cached(q.Service, q.Position); ok {
			choose(cached, nil)
			return
		}
		lookUpFor(a.relay, func(ctx context.Context) ([]psap.Candidate, error) { return lost.Find(ctx, q.Service, q.Position) }, choose)
	}
}

// resolve turns candidates into hops. Only a name from outside can be new, and so worth a wait.
func (a *attempt) resolve(settings *settings, candidates []psap.Candidate, then func([]hop)) {
	s, c := a.shard, &settings.config.PSAP
	s.metrics.PSAPChoices.WithLabelValues(string(candidates[0].Source)).Inc()
	var targets []*target
	var unknown []nexthop.Target
	for _, candidate := range candidates {
		next, err := settings.config.WayTo(candidate.PSAP)
		if err != nil {
			s.log.Warn("a PSAP is passed over", "psap", string(candidate.PSAP), "cause", err)
			continue
		}
		t := newTarget(next, "PSAP")
		t.psap, t.lastResort = &candidate, candidate.PSAP == c.Default
		if targets = append(targets, t); len(s.resolver.Hops(next)) == 0 && (candidate.Source == psap.SourceLoST || candidate.Source == psap.SourceLRF) {
			unknown = append(unknown, next)
		}
	}
	private := c.HonourPrivacy && asksForPrivacy(a.relay.server.Request)
	s.awaitNames(unknown, c.Timeout, func() {
		s.step(a.relay, func() {
			var hops []hop
			for _, t := range targets {
				for _, h := range s.hopsTo(t) {
					// PSAPs get no probes, so nothing would clear a bad mark.
					h.health, h.private = nil, private
					hops = append(hops, h)
				}
			}
			then(hops)
		})
	})
}

// toPSAP does to a request what an E-CSCF would (TS 24.229 5.11.2).
func (a *attempt) toPSAP(req *message.Message, to hop) {
	if uri := string(to.target.psap.PSAP); strings.HasPrefix(uri, "tel:") {
		req.URI = uri
	}
	// J-STD-036 Annex C: a caller without credentials has a number that identifies it, and cannot be called.
	if device := a.mapping.Subscriber; a.shard.config.PSAP.NonDialableNumber && device.IMEI != "" && device.IMSI == "" && device.MSISDN == "" && a.mapping.ID.IsTemporary() {
		req.Set(message.PAssertedIdentity, req.Get(message.PAssertedIdentity)+", <tel:911"+string(device.IMEI[7:])+";phone-context="+string(a.shard.config.Node.Domain)+">")
	}
	if to.private {
		withhold(req)
	}
}

// fromPSAP tells the phone that its call is an emergency call, which it may not know.
func (a *attempt) fromPSAP(res *message.Message) {
	if res.Status < 300 {
		res.Set(message.PAssertedIdentity, "<tel:"+string(numberOf(a.service, a.shard.config.Emergency.Numbers))+">")
	}
}

// numberOf returns a number of the service, else of any emergency. Every phone knows 112 and 911.
func numberOf(service emergency.Service, numbers emergency.Numbers) emergency.Number {
	rank := func(n emergency.Number) (r int) {
		for _, better := range [...]bool{numbers[n] == service, numbers[n] == emergency.SOS, n == "112", n == "911"} {
			if r *= 2; better {
				r++
			}
		}
		return r
	}
	if len(numbers) == 0 {
		return "112"
	}
	return slices.MaxFunc(slices.Sorted(maps.Keys(numbers)), func(a, b emergency.Number) int { return cmp.Compare(rank(a), rank(b)) })
}

func asksForPrivacy(req *message.Message) bool {
	return hasPrivacy(req, "id") || hasPrivacy(req, "header") || hasPrivacy(req, "user")
}

// withhold takes the caller's identity and location out of a message for a PSAP.
func withhold(m *message.Message) {
	m.Remove(message.PAssertedIdentity, message.PAccessNetworkInfo, message.Geolocation, message.GeolocationRouting)
	if contact := m.First(message.Contact); contact != "" {
		if user := message.URIOf(contact).User; identity.Digits(strings.TrimPrefix(user, "+"), 5, 15) { // an IMSI or a number
			contact = strings.Replace(contact, user+"@", "", 1)
		}
		m.Set(message.Contact, message.Without(contact, "+sip.instance"))
	}
	if m.IsRequest() { // a dialog is known by its tags alone (RFC 3261 12.2.1.1)
		m.Set(message.From, `"Anonymous" <sip:anonymous@anonymous.invalid>;tag=`+m.FromTag)
	}
	m.RemoveParts("application/pidf+xml")
}

// redirectedTo returns the PSAPs in an LRF's 3xx, the most preferred first.
func redirectedTo(res *message.Message) (candidates []psap.Candidate) {
	preference := func(contact string) float64 {
		q, _ := strconv.ParseFloat(cmp.Or(message.ParseAddress(contact).Params.Get("q"), "1"), 64)
		return q
	}
	for _, contact := range slices.SortedStableFunc(res.Values(message.Contact), func(a, b string) int { return cmp.Compare(preference(b), preference(a)) }) {
		text, _, _ := strings.Cut(message.ParseAddress(contact).URI, "?")
		if c := (psap.Candidate{Source: psap.SourceLRF}); c.PSAP.UnmarshalText([]byte(text)) == nil {
			candidates = append(candidates, c)
		}
	}
	return candidates
}
