package sos

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// transit is an emergency request that another P-CSCF or an S-CSCF has sent, and the call that follows. The node is
// only its E-CSCF: the core has said who calls, and keeps the bearer and the way back. transit_dialog.go routes the rest.
type transit struct {
	routing   routing
	id        transitID
	record    *callrecord.Record
	caller    *locate.Caller
	reference reference
	upstream  transport.Flow
	arrived   time.Duration
	refusal   message.Status
	answers   []string // the PSAP's tags, of the dialogs that are up
	timer     timer.Timer
	closed    bool
}

// transitID names a call by its Call-ID and its caller's tag.
type transitID struct{ CallID, Tag string }

// Transit takes an emergency request from the trusted core (TS 24.229 5.11.2).
func (p *Procedures) Transit(req *message.Message, from transport.Flow, service emergency.Service, dialled bool) {
	r := p.Gate.Admit(req, from, overload.Emergency)
	if r == nil {
		return
	}
	t := &transit{id: transitID{strings.Clone(req.CallID), strings.Clone(req.FromTag)}, upstream: transaction.ReplyFlow(req, from), arrived: p.Shard.Timers.Now()}
	t.record = p.Records.New(p.Shard.Transactions.NewTag(), req, from, service, dialled, emergency.ReadClaim(req))
	t.routing = routing{procedures: p, relay: r, record: t.record, service: service, networkCell: func() string { return "" }}
	r.Procedure, t.record.Path = t, "core"
	t.noteAsserted(req)
	p.Records.Journal.Write(t.record, callrecord.Start)

	ordinary, _ := p.Settings.Load().Config.Emergency.Numbers.Detect(req.URI)
	target, referred := p.TransferTarget(req, ordinary != "")
	req.URI, t.routing.fallsBack = target, ordinary != ""
	if referred == "" || dialled && !message.URIOf(target).IsSIP() { // tel:112 names no PSAP
		req.URI = service.URN()
	}
	req.Remove(message.Route)
	t.caller = p.Locations.NewCaller()
	if t.caller != nil {
		p.Locations.Learn(t.caller, locate.NewsIn(req, false), t.record)
		t.reference.value = p.Locations.Refer(t.caller, req)
	}
	if p.transits == nil {
		p.transits = map[transitID]*transit{}
	}
	if old := p.transits[t.id]; old != nil && old.answers != nil {
		old.close("its Call-ID was used again")
	}
	p.transits[t.id] = t
	t.Fire()
	p.Records.Journal.Write(t.record, callrecord.Identified)
	r.Forward(relay.Plan{Deadline: t.arrived + setupBudget - relay.Patience, Insistent: true, More: t.routing.choosePSAPs})
}

func (t *transit) noteAsserted(req *message.Message) {
	for value := range req.Values(message.PAssertedIdentity) {
		uri := message.ParseAddress(value).URI
		if number := registry.NumberIn(uri); number != "" && t.record.MSISDN.Value == "" {
			t.record.MSISDN, t.record.Callback = callrecord.Fact{Value: strings.Clone(string(number)), Source: "core"}, record.Keep(uri)
		}
		t.record.Callback = cmp.Or(t.record.Callback, record.Keep(uri))
	}
}

// Fire implements timer.Handler. It keeps the call's reference good, until it gives up on a BYE.
func (t *transit) Fire() {
	p := t.routing.procedures
	c := p.Settings.Load().Config
	if p.Shard.Timers.Now()-t.arrived >= c.Limits.CallDuration && t.answers != nil {
		t.close("no BYE was seen")
		return
	}
	p.Locations.Keep(t.caller, true)
	p.Shard.Timers.Set(&t.timer, c.Callback.TTL/2, t)
}

// Outbound gives the PSAP a token that leads to the sender alone.
func (t *transit) Outbound(req *message.Message, to relay.Hop) {
	p := t.routing.procedures
	req.Add(message.Route, to.Target.Route)
	if req.Method == message.INVITE {
		entry := p.transitEntry(to.Flow, req.CallID, routetoken.Token{Flow: t.upstream, Private: to.Private}, toCaller)
		if caller := p.callerOf(req); caller != "" {
			entry = strings.TrimSuffix(entry, ">") + ";" + callerParameter + "=" + p.veil(caller, req.CallID) + ">"
		}
		req.Push(message.RecordRoute, entry)
	}
	t.reference.outbound(req)
	noteSent(t.routing.record, to)
	t.routing.noteHop(to, t.record)
	if chosen, ok := t.routing.chose(to); ok {
		toPSAP(req, chosen, to)
	}
}

// Inbound gives the sender a token that leads to that PSAP alone.
func (t *transit) Inbound(res *message.Message, from relay.Hop) {
	p := t.routing.procedures
	if t.routing.record != nil {
		t.routing.noteHop(from, t.record)
		noteResponse(t.record, res.Status, from)
	}
	t.routing.fromPSAP(res)
	if res.Method != message.INVITE || res.Status >= 300 {
		return
	}
	entries := slices.Collect(res.Values(message.RecordRoute))
	if own := slices.IndexFunc(entries, func(entry string) bool { return p.leadsTo(entry, res.CallID, t.upstream) }); own >= 0 {
		entries[own] = p.transitEntry(t.upstream, res.CallID, routetoken.Token{Flow: from.Flow, Pinned: from.Pinned, Private: from.Private}, toPSAPs)
		res.Set(message.RecordRoute, entries...)
	}
	const maxForks = 16
	if res.Status.Success() && !t.closed && !slices.Contains(t.answers, res.ToTag) && len(t.answers) < maxForks {
		t.answers = append(t.answers, strings.Clone(res.ToTag))
	}
}

// FailsOver implements relay.Failover.
func (t *transit) FailsOver(status message.Status, from relay.Hop) bool {
	t.refusal = status
	noteResponse(t.routing.record, status, from)
	return t.reference.retries(t.routing.relay, status, from) || t.routing.failsOver(status)
}

// HopFailed implements relay.Failover.
func (t *transit) HopFailed(h relay.Hop, err error) {
	t.routing.procedures.noteFailure(t.record.CallID, t.routing.record, h, err)
	t.routing.hopFailed(h, err, t.refusal)
}

// Exhausted sends the request to another E-CSCF (TS 24.229 5.2.10.2). A 503 would make the sender avoid this node for every call.
func (t *transit) Exhausted(cause error) *message.Message {
	t.record.Outcome, t.record.Cause = callrecord.NoECSCF, emergency.NoCentre
	if errors.Is(cause, relay.ErrStopping) {
		t.record.Outcome, t.record.Cause = callrecord.Interrupted, cause.Error()
	}
	return t.routing.relay.Reply(message.TemporarilyUnavailable).Because(t.record.Cause)
}

// Ended accounts for the attempt.
func (t *transit) Ended(status message.Status) {
	p, r := t.routing.procedures, t.record
	t.routing.ended()
	p.account(r, t.routing.service, status, "core", "")
	if t.answers == nil {
		t.close("")
		return
	}
	p.Records.Journal.Write(r, callrecord.Answer)
	p.Dialogs.Changed(t.id.CallID, t.id.Tag, Confirmed)
}

func (t *transit) close(cause string) {
	p := t.routing.procedures
	if t.closed {
		return
	}
	t.closed = true
	if p.transits[t.id] == t {
		delete(p.transits, t.id)
	}
	p.Shard.Timers.Stop(&t.timer)
	p.Locations.Keep(t.caller, false)
	if t.record.Method == string(message.INVITE) {
		p.Dialogs.Changed(t.id.CallID, t.id.Tag, Terminated)
	}
	p.Records.End(t.record, cause)
}

// Transits returns how many such calls the shard has.
func (p *Procedures) Transits() int { return len(p.transits) }

// TransitRecords returns copies of their records.
func (p *Procedures) TransitRecords(unanswered bool, limit int) (records []callrecord.Record) {
	for _, t := range p.transits {
		if len(records) < limit && (!unanswered || t.answers == nil) {
			records = append(records, *t.record)
		}
	}
	return records
}

// Stop ends the requests from the core that have no answer yet. The calls that are up go on by their tokens.
func (p *Procedures) Stop() {
	for _, t := range p.transits {
		if t.routing.record != nil {
			t.routing.relay.Stop()
		} else {
			p.Locations.Keep(t.caller, true)
			p.Records.End(t.record, "the node stopped during the call")
		}
	}
}
