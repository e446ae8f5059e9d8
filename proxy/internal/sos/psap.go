package sos

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// This file and lrf.go are the E-CSCF's role (TS 23.167 6.2.2), for a node with a psap section.

// choice is a PSAP that the node chose, and the reason as the record gives it.
type choice struct {
	uri psap.URI
	why string
}

// choosePSAPs finds the hops to the caller's PSAPs, within about psap.timeout.
func (a *attempt) choosePSAPs(then func(relay.Plan)) {
	p := a.procedures
	settings := p.Settings.Load() // a reload may turn the role off meanwhile
	loaded := &settings.Config.Loaded
	if loaded.PSAPs == nil {
		then(relay.Plan{})
		return
	}
	if target := a.relay.Request().URI; !emergency.IsURN(target) { // only a transfer is for anything else
		a.resolve(settings.Config, []psap.Candidate{{PSAP: psap.URI(target), Source: psap.SourceTransfer}}, then)
		return
	}
	q := a.whereabouts()
	choose := func(external []psap.Candidate, err error) {
		if err != nil {
			p.Metrics.LocationFaults.WithLabelValues("no_external_answer").Inc()
			p.Log.Warn("the location function named no PSAP", "call_id", a.call.ID(), "cause", err)
		}
		q.External = external
		a.resolve(settings.Config, loaded.PSAPs.Choose(q), then)
	}
	switch lost := loaded.LoST; {
	case settings.LRF != nil:
		a.askLRF(settings, choose)
	case lost == nil || q.Position.IsZero():
		choose(nil, nil)
	default:
		if cached, ok := lost.Cached(q.Service, q.Position); ok {
			choose(cached, nil)
			return
		}
		relay.Await(a.relay, func(ctx context.Context) ([]psap.Candidate, error) { return lost.Find(ctx, q.Service, q.Position) }, choose)
	}
}

// whereabouts returns the caller's cell, as far as the network has given it, and its position.
func (a *attempt) whereabouts() psap.Query {
	p, req := a.procedures, a.relay.Request()
	networks, _ := location.ParseCell(a.call.Location())
	own, _ := location.CellOf(req)
	cell := networks.Or(own)
	position, err := location.PositionOf(req)
	if err == nil {
		a.call.Record.Position = record.Keep(position.String())
	} else if !errors.Is(err, location.ErrNoPosition) {
		p.Metrics.LocationFaults.WithLabelValues("unreadable_position").Inc()
		p.Log.Warn("a call is routed without its position", "call_id", a.call.ID(), "cause", err)
	}
	return psap.Query{Service: a.service, Cell: cell, Position: position}
}

// resolve turns candidates into hops. Only a name from outside can be new, and so worth a wait.
func (a *attempt) resolve(c *config.Config, candidates []psap.Candidate, then func(relay.Plan)) {
	p := a.procedures
	p.Metrics.PSAPChoices.WithLabelValues(string(candidates[0].Source)).Inc()
	if a.psaps == nil {
		a.psaps = map[*relay.Target]choice{}
	}
	var targets []*relay.Target
	var unknown []nexthop.Target
	for _, candidate := range candidates {
		next, err := c.WayTo(candidate.PSAP)
		if err != nil {
			p.Log.Warn("a PSAP is passed over", "psap", string(candidate.PSAP), "cause", err)
			continue
		}
		t := relay.NewTarget(next, "PSAP")
		t.LastResort = candidate.PSAP == c.PSAP.Default
		targets, a.psaps[t] = append(targets, t), choice{candidate.PSAP, string(candidate.Source) + ": " + candidate.Why()}
		if len(p.Forwarder.HopsTo(t)) == 0 && slices.Contains([]psap.Source{psap.SourceLoST, psap.SourceLRF, psap.SourceTransfer}, candidate.Source) {
			unknown = append(unknown, next)
		}
	}
	private := c.PSAP.HonourPrivacy && edge.AsksForPrivacy(a.relay.Request())
	p.Forwarder.AwaitNames(unknown, c.PSAP.Timeout, func() {
		var plan relay.Plan
		for _, t := range targets { // one by one, so that health cannot reorder them
			for _, h := range p.Forwarder.HopsTo(t) {
				h.Private = private
				plan.Hops = append(plan.Hops, h)
			}
		}
		then(plan)
	})
}

// toPSAP does to a request what an E-CSCF would (TS 24.229 5.11.2).
func (a *attempt) toPSAP(req *message.Message, chosen choice, to relay.Hop) {
	settings, m := a.procedures.Settings.Load(), a.call.Mapping()
	if uri := string(chosen.uri); strings.HasPrefix(uri, "tel:") {
		req.URI = uri
	}
	// J-STD-036 Annex C: a caller without credentials has a number that identifies it, and cannot be called.
	device := m.Subscriber
	if settings.Config.PSAP.NonDialableNumber && device.IMEI != "" && device.SUPI() == "" && device.MSISDN == "" && m.ID.IsTemporary() && a.call.Party.Account.AOR == "" {
		req.Set(message.PAssertedIdentity, req.Get(message.PAssertedIdentity)+", <tel:911"+string(device.IMEI[7:])+";phone-context="+settings.Domain()+">")
	}
	if to.Private {
		edge.Withhold(req)
	}
}

// fromPSAP tells the phone that its call is an emergency call, which it may not know.
func (a *attempt) fromPSAP(res *message.Message) {
	if res.Status < 300 {
		res.Set(message.PAssertedIdentity, "<tel:"+string(numberOf(a.service, a.procedures.Settings.Load().Config.Emergency.Numbers))+">")
	}
}

// numberOf returns a number of the service, else of any emergency. Every phone knows 112 and 911.
func numberOf(service emergency.Service, numbers emergency.Numbers) emergency.Number {
	rank := func(n emergency.Number) (r int) {
		for _, better := range [...]bool{numbers[n] == service, numbers[n] == emergency.SOS, n == "112", n == "911"} {
			r *= 2
			if better {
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
