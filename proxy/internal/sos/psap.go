package sos

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// routing is the E-CSCF's part in one request (TS 23.167 6.2.2), from a phone or from the core, on a node with a psap section.
type routing struct {
	procedures *Procedures
	relay      *relay.Relay
	record     *callrecord.Record // until the request is answered
	service    emergency.Service
	// networkCell returns the policy function's, as a P-Access-Network-Info value, or "".
	networkCell func() string
	// fallsBack is set for a transfer that may be a caller's own emergency call.
	fallsBack bool
	choices   map[*relay.Target]choice
	source    psap.Source // of the PSAP that was tried last
}

// choice is a PSAP that the node chose, and the reason as the record gives it.
type choice struct {
	candidate psap.Candidate
	why       string
	// skipped are those that come before it, and are not tried first.
	skipped []callrecord.PassedOver
}

// chose reports whether a hop leads to a PSAP of the node's choice. The routing may be nil.
func (r *routing) chose(h relay.Hop) (c choice, chosen bool) {
	if r != nil {
		c, chosen = r.choices[h.Target]
	}
	return c, chosen
}

// choosePSAPs finds the hops to the caller's PSAPs, within about psap.timeout.
func (r *routing) choosePSAPs(then func(relay.Plan)) {
	p := r.procedures
	settings := p.Settings.Load() // a reload may turn the role off meanwhile
	loaded := &settings.Config.Loaded
	if loaded.PSAPs == nil {
		then(relay.Plan{})
		return
	}
	if target := r.relay.Request().URI; !emergency.IsURN(target) { // only a transfer is for anything else
		candidates := []psap.Candidate{{PSAP: psap.URI(target), Source: psap.SourceTransfer}}
		if r.fallsBack {
			q := r.whereabouts()
			q.Sites, q.External = loaded.Sites, candidates
			candidates = loaded.PSAPs.Choose(q)
		}
		r.resolve(settings.Config, candidates, then)
		return
	}
	q := r.whereabouts()
	q.Sites = loaded.Sites
	choose := func(external []psap.Candidate, err error) {
		if err != nil {
			p.Metrics.LocationFaults.WithLabelValues("no_external_answer").Inc()
			p.Log.Warn("the location function named no PSAP", "call_id", r.record.CallID, "cause", err)
		}
		q.External = external
		r.resolve(settings.Config, loaded.PSAPs.Choose(q), then)
	}
	switch lost := loaded.LoST; {
	case settings.LRF != nil:
		r.askLRF(settings, choose)
	case lost == nil || q.Place().IsZero():
		choose(nil, nil)
	default:
		place := q.Place()
		if cached, ok := lost.Cached(q.Service, place); ok {
			choose(cached, nil)
			return
		}
		relay.Await(r.relay, func(ctx context.Context) ([]psap.Candidate, error) { return lost.Find(ctx, q.Service, place) }, choose)
	}
}

// whereabouts returns the caller's cell, as far as the network has given it, and its position.
func (r *routing) whereabouts() psap.Query {
	p, req := r.procedures, r.relay.Request()
	networks, _ := location.ParseCell(r.networkCell())
	fromCore, own := location.ReportsIn(req)
	position, err := location.PositionOf(req)
	if err == nil {
		r.record.Position = record.Keep(position.String())
	} else if !errors.Is(err, location.ErrNoPosition) {
		p.Metrics.LocationFaults.WithLabelValues("unreadable_position").Inc()
		p.Log.Warn("a call is routed without its position", "call_id", r.record.CallID, "cause", err)
	}
	return psap.Query{Service: r.service, Cell: networks.Or(fromCore.Cell).Or(own.Cell), Position: position}
}

// resolve turns candidates into hops. Only a name from outside can be new, and so worth a wait.
func (r *routing) resolve(c *config.Config, candidates []psap.Candidate, then func(relay.Plan)) {
	p := r.procedures
	if r.choices == nil {
		r.choices = map[*relay.Target]choice{}
	}
	var targets []*relay.Target
	var unknown []nexthop.Target
	for _, candidate := range candidates {
		next, err := c.WayTo(candidate.PSAP)
		if err != nil {
			p.Log.Warn("a PSAP is passed over", "psap", string(candidate.PSAP), "cause", err)
			r.passOver(candidate.PSAP, "no_gateway", "")
			continue
		}
		t := relay.NewPSAP(next)
		t.LastResort = candidate.PSAP == c.PSAP.Default
		targets, r.choices[t] = append(targets, t), choice{candidate: candidate, why: string(candidate.Source) + ": " + candidate.Why()}
		if len(p.Forwarder.HopsTo(t)) == 0 && slices.Contains([]psap.Source{psap.SourceLoST, psap.SourceLRF, psap.SourceTransfer}, candidate.Source) {
			unknown = append(unknown, next)
		}
	}
	private := c.PSAP.HonourPrivacy && edge.AsksForPrivacy(r.relay.Request())
	p.Forwarder.AwaitNames(unknown, c.PSAP.Timeout, func() {
		r.relay.Step(func() { then(r.plan(targets, private)) })
	})
}

// plan keeps the order of the PSAPs, except that those which are down come last: a belief about health is no reason to give one up.
func (r *routing) plan(targets []*relay.Target, private bool) (plan relay.Plan) {
	var ailing []relay.Hop
	var skipped []callrecord.PassedOver
	for _, t := range targets {
		hops, cause := r.procedures.Forwarder.HopsTo(t), ""
		for i := range hops {
			hops[i].Private = private
		}
		switch {
		case len(hops) == 0:
			cause = "unresolved"
		case hops[0].Disabled:
			cause, ailing = "disabled", append(ailing, hops...)
		case !hops[0].Health.Healthy():
			cause, ailing = "down", append(ailing, hops...)
		default:
			plan.Hops = append(plan.Hops, hops...)
		}
		c := r.choices[t]
		c.skipped = slices.Clip(skipped)
		r.choices[t] = c
		if cause != "" {
			skipped = append(skipped, callrecord.PassedOver{PSAP: string(c.candidate.PSAP), Cause: cause})
		}
	}
	if len(plan.Hops)+len(ailing) == 0 {
		r.noteSkipped(skipped)
	}
	plan.Hops = append(plan.Hops, ailing...)
	return plan
}

func (r *routing) noteSkipped(skipped []callrecord.PassedOver) {
	for _, s := range skipped {
		r.passOver(psap.URI(s.PSAP), s.Cause, "")
	}
}

// passOver notes a PSAP that comes before the one that gets the call.
func (r *routing) passOver(uri psap.URI, cause, detail string) {
	const most = 2 * psap.MaxCandidates
	passed := callrecord.PassedOver{PSAP: record.Keep(string(uri)), Cause: cause + detail}
	if r.record != nil && len(r.record.PassedOver) < most && !slices.Contains(r.record.PassedOver, passed) {
		r.record.PassedOver = append(slices.Clip(r.record.PassedOver), passed) // copies of the record share the old ones
		r.procedures.Metrics.PSAPsPassedOver.WithLabelValues(cause).Inc()
	}
}

// hopFailed hears of any hop that did not take the request. status is its refusal, if cause is nil.
func (r *routing) hopFailed(h relay.Hop, cause error, status message.Status) {
	if c, chosen := r.chose(h); chosen && cause == nil {
		r.passOver(c.candidate.PSAP, "refused", " "+strconv.Itoa(int(status)))
	} else if chosen {
		r.passOver(c.candidate.PSAP, relay.FailureOf(cause), "")
	}
}

// noteSent and noteResponse tell a request's story. The record may be nil.
func noteSent(r *callrecord.Record, to relay.Hop) {
	if r != nil {
		r.Note(callrecord.Step{Kind: callrecord.Sent, Peer: to.Target.Next.URI, Text: r.Method})
	}
}

func noteResponse(r *callrecord.Record, status message.Status, from relay.Hop) {
	if r != nil && r.Outcome == "" && from.Target != nil {
		r.Note(callrecord.Step{Kind: callrecord.Received, Peer: from.Target.Next.URI, Status: int(status)})
	}
}

// noteHop records the hop that has the request now.
func (r *routing) noteHop(h relay.Hop, into *callrecord.Record) {
	into.NextHop, into.Routing = h.Target.Next.URI, ""
	if c, chosen := r.chose(h); chosen {
		into.NextHop, into.Routing, r.source = string(c.candidate.PSAP), c.why, c.candidate.Source
		r.noteSkipped(c.skipped)
	} else if r != nil {
		r.source = ""
	}
}

// failsOver is for a PSAP's refusal.
func (r *routing) failsOver(status message.Status) bool {
	if !r.relay.HasHopsLeft() || r.service.Category() == "test" {
		return emergency.FailsOver(status)
	}
	// A table can be out of date. These are a PSAP's own word, and may acknowledge an eCall's data (RFC 8147).
	return !slices.Contains([]message.Status{message.BusyHere, message.BusyEverywhere, message.Decline, message.RequestTerminated}, status)
}

// ended accounts for the choice, once the request has its final response.
func (r *routing) ended() {
	if r == nil || r.record == nil {
		return
	}
	p, passed := r.procedures, len(r.record.PassedOver) > 0
	c := p.Settings.Load().Config
	if r.source != "" {
		p.Metrics.PSAPChoices.WithLabelValues(string(r.source)).Inc()
	}
	switch hasSources := c.PSAP.Cells+c.PSAP.Areas+c.PSAP.LoST+c.PSAP.LRF.URI != ""; {
	case r.source != psap.SourceDefault:
	case passed:
		p.Metrics.PSAPDefaults.WithLabelValues("passed_over").Inc()
	case hasSources && r.service.Category() != "test":
		p.Metrics.PSAPDefaults.WithLabelValues("no_match").Inc()
	}
	r.record = nil
}

// toPSAP does to a request what an E-CSCF would (TS 24.229 5.11.2).
func toPSAP(req *message.Message, chosen choice, to relay.Hop) {
	if uri := string(chosen.candidate.PSAP); strings.HasPrefix(uri, "tel:") {
		req.URI = uri
	}
	addLRFHeaders(req, chosen.candidate.Headers)
	if to.Private {
		edge.Withhold(req)
	}
}

// fromPSAP tells the phone that its call is an emergency call, which it may not know.
func (r *routing) fromPSAP(res *message.Message) {
	if res.Status < 300 {
		res.Set(message.PAssertedIdentity, "<tel:"+string(numberOf(r.service, r.procedures.Settings.Load().Config.Emergency.Numbers))+">")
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
