package call

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/record"
)

// bearer is a call's policy session, and what it has asked for and heard.
type bearer struct {
	session *session // nil if there is none
	answer  policy.Answer
	// named held the address at namedAt, by a session that was opened again. It may have changed hands by then.
	named   identity.Subscriber
	namedAt directory.Moment
	// correction is whom a late answer has named, if that is not who was asserted.
	correction *identity.Subscriber
	invite     *message.Message // that began the call. Each of its dialogs starts from it.

	owner  *dialog // whose media was authorised last
	voice  int     // the number of its first audio line
	forked bool    // the session holds the media of several dialogs

	location         string // the network's, as P-Access-Network-Info
	locationKnown    bool   // or known not to come
	awaitingLocation func() // sends the request that waits for it
}

// session implements policy.Listener. A call that moves to another address gets a new one.
type session struct {
	call      *Call
	policy    policy.Session
	address   netip.Addr
	service   emergency.Service
	then      func(policy.Answer)
	first     bool // it was asked for with the request, so it is of the caller's own connection
	aborted   bool
	inherited policy.Handle // from another node, to which its news may still go
}

func (c *Call) newSession(address netip.Addr, service emergency.Service) (*session, policy.Request) {
	c.EndSession()
	s := &session{call: c, address: address, service: service}
	c.bearer.session, c.bearer.owner, c.bearer.forked = s, nil, false
	settings := c.calls.site.rules.Settings.Load()
	return s, policy.Request{
		Address: address, Service: string(service.Real()), Listener: s,
		Locate: service != "" && settings.Config.Rx.Location, FollowPLMN: c.phoneCalled && settings.ServesHome(),
	}
}

// Ask opens the call's policy session, an emergency one unless service is empty. then gets
// whoever holds the phone's address, or nobody if that cannot be learnt: no failure here stops a request.
func (c *Call) Ask(service emergency.Service, then func(policy.Answer)) {
	c.askAt(c.flow.Remote.Addr(), service, then)
}

func (c *Call) askAt(address netip.Addr, service emergency.Service, then func(policy.Answer)) {
	directory := c.calls.site.directory
	if !directory.HasPolicy() {
		then(policy.Answer{})
		return
	}
	s, request := c.newSession(address, service)
	s.then, s.first = then, true
	c.Record.Note(callrecord.Step{Kind: callrecord.Sent, Peer: callrecord.Policy, Text: policy.Question})
	s.policy = directory.Ask(request)
}

// resumeSession takes a session over. With the zero handle, one is opened when there is media for it.
func (c *Call) resumeSession(h policy.Handle, address netip.Addr, service emergency.Service) {
	if directory := c.calls.site.directory; directory.HasPolicy() {
		s, request := c.newSession(address, service)
		s.policy, s.inherited = directory.Resume(h, request), h
	}
}

// isOwn reports whether the session stands, and this node opened it.
func (s *session) isOwn() bool {
	h := s.policy.Handle()
	return h != policy.Handle{} && !h.Is(s.inherited)
}

// hasSession reports whether a handle is that of the call's session.
func (c *Call) hasSession(h policy.Handle) bool {
	return c.bearer.session != nil && c.bearer.session.policy.Handle().Is(h)
}

// EndSession ends the policy session, if there is one.
func (c *Call) EndSession() {
	if s := c.bearer.session; s != nil {
		s.policy.Close()
	}
}

// Answer returns what the policy function said in time.
func (c *Call) Answer() policy.Answer { return c.bearer.answer }

// Location returns the network's, as a P-Access-Network-Info value, or "".
func (c *Call) Location() string { return c.bearer.location }

// ServingNetwork returns the network that the phone is in: by the policy function, else by its own word.
func (c *Call) ServingNetwork() identity.PLMN {
	cell, known := location.ParseCell(c.bearer.location)
	if !known {
		cell, _ = location.CellOf(c.first.Request())
	}
	if plmn := c.bearer.answer.PLMN; plmn != "" && plmn != cell.PLMN.Public() { // some leave the NID out
		return plmn
	}
	return cell.PLMN
}

func (s *session) Answered(a policy.Answer) {
	c := s.call
	if a.Err != nil {
		c.calls.site.rules.Log.Warn("the PCRF gave no identity", "call_id", c.ID(), "cause", a.Err)
	}
	c.calls.shard.Post(func() {
		then := s.then
		s.then = nil
		c.notePolicy(a.Outcome == policy.Unanswered, a.Text())
		if c.first != nil {
			c.bearer.answer = a
			c.first.Step(func() { then(a) })
		}
	})
}

func (c *Call) notePolicy(fault bool, text string) {
	step := callrecord.Step{Kind: callrecord.Received, Peer: callrecord.Policy, Text: record.Bounded(text)}
	if fault {
		step.Kind = callrecord.Fault
	}
	c.Record.Note(step)
}

func (s *session) Heard(e policy.Event) {
	c := s.call
	c.calls.shard.Post(func() {
		if c.bearer.session == s {
			c.hear(e)
		}
	})
}

// hear takes news of the session. None of it ends an emergency call.
func (c *Call) hear(e policy.Event) {
	series, log := c.calls.site.rules.Metrics, c.calls.site.rules.Log
	c.notePolicy(e.Kind == policy.Interrupted, e.Text())
	switch e.Kind {
	case policy.AnsweredLate:
		c.identifyLate(e.Subscriber)
		c.share()
	case policy.Identified:
		c.bearer.session.first = false
		c.noteNamed(e.Subscriber)
		c.share() // the session may be a new one
	case policy.Reopened:
		c.bearer.session.first = false
		c.share()
	case policy.Located:
		c.bearer.location = e.Location
		if c.Record != nil {
			record.NoteLocation(c.Record, e.Location)
		}
		c.calls.site.locations.Learn(c.Whereabouts, locate.NetworkNews(e.Location, e.Age), c.Record)
		series.Locations.WithLabelValues("located").Inc()
		c.stopAwaitingLocation()
		c.share()
	case policy.NotLocated:
		series.Locations.WithLabelValues("unavailable").Inc()
		c.stopAwaitingLocation()
	case policy.MediaRefused:
		series.BearerFaults.WithLabelValues("refused").Inc()
		log.Warn("the PCRF refused a media line", "call_id", c.ID(), "cause", e.Err)
	case policy.BearerLost:
		series.BearerFaults.WithLabelValues("lost").Inc()
		log.Warn("a call lost its bearer", "call_id", c.ID())
		c.lostBearer(e.Media)
	case policy.Aborted:
		c.bearer.session.aborted = true
		series.BearerFaults.WithLabelValues("aborted").Inc()
		log.Warn("the PCRF aborted a call's session", "call_id", c.ID())
		c.lostBearer(nil)
		c.stopAwaitingLocation()
	case policy.Interrupted:
		c.authoriseAgain()
		c.share()
	}
}

// authoriseAgain is for a session in doubt. A policy function that has lost it says so, and is asked anew.
func (c *Call) authoriseAgain() {
	if d := c.bearer.owner; d != nil && !c.closed && !d.ended {
		c.authorise(d)
	}
}

func (c *Call) noteNamed(holder identity.Subscriber) {
	if holder.Differs(c.Party.Subscriber) && !c.flow.Protected { // it would give the call's bearer to someone else
		c.EndSession()
		return
	}
	c.bearer.named, c.bearer.namedAt = holder, c.calls.site.directory.Now()
	for _, d := range c.dialogs {
		d.identifyIfHeard()
	}
}

// identifyIfHeard takes the holder that was named for the caller, once the dialog shows that the caller was still there.
func (d *dialog) identifyIfHeard() {
	const simultaneous = 50 * time.Millisecond
	c, named := d.call, d.call.bearer.named
	if !named.Known() || c.closed || d.heard+simultaneous.Microseconds() < c.bearer.namedAt {
		return
	}
	c.bearer.named = identity.Subscriber{}
	stayed := d.address() == c.flow.Remote.Addr() && !c.calls.site.directory.Holder(c.Party.Tie(c.flow, c.began), identity.Subscriber{}).Gone()
	if stayed && !c.Party.Subscriber.Known() {
		c.identifyLate(named)
		c.share()
	}
}

// identifyLate takes an answer that came after the request had left. It is too late for the PSAP, but not for the callback.
func (c *Call) identifyLate(holder identity.Subscriber) {
	if !c.phoneCalled || !holder.Known() {
		return
	}
	if c.Record != nil {
		record.NoteCaller(c.Record, holder, holder)
	}
	if c.calls.site.directory.Holder(c.Party.Tie(c.flow, c.began), holder) == directory.Other {
		c.bearer.correction = new(holder)
		if c.Kind == Originating && c.Ordinary && c.first != nil && !c.flow.Protected {
			c.first.Refuse(message.Forbidden, "not registered")
		}
		return
	}
	c.Party.Subscriber = c.Party.Subscriber.Or(holder)
	c.hold.Mapping.Subscriber = c.hold.Mapping.Subscriber.Or(holder)
	c.renew()
}

// TakeCorrection returns, once, whom the policy function has named too late, if that is not who was asserted.
func (c *Call) TakeCorrection() *identity.Subscriber {
	holder := c.bearer.correction
	c.bearer.correction = nil
	return holder
}

// AwaitLocation holds the request for at most rx.location_wait, if a location may yet come.
func (c *Call) AwaitLocation(then func()) {
	b, rx := &c.bearer, &c.calls.config().Rx
	if rx.LocationWait == 0 || !rx.Location || b.answer.Outcome != policy.Accepted || b.locationKnown {
		then()
		return
	}
	b.awaitingLocation = then
	c.calls.shard.After(rx.LocationWait, c.stopAwaitingLocation)
}

func (c *Call) stopAwaitingLocation() {
	then := c.bearer.awaitingLocation
	c.bearer.awaitingLocation, c.bearer.locationKnown = nil, true
	if then != nil {
		c.first.Step(then)
	}
}

// followPosition takes what a request from the phone says of where it is.
func (c *Call) followPosition(req *message.Message) {
	if c.Whereabouts == nil || c.closed {
		return
	}
	learnt := c.calls.site.locations.Learn(c.Whereabouts, locate.NewsIn(req, true), c.Record)
	if learnt && req.Method != message.BYE {
		c.handOverSoon()
	}
}

// AddLocation puts the network's location into a message from the phone.
func (c *Call) AddLocation(m *message.Message) { addLocation(m, c.bearer.location) }

func addLocation(m *message.Message, location string) {
	if location != "" {
		m.Add(message.PAccessNetworkInfo, location)
	}
}

// observeMedia reads a dialog's message once it has left, so that SDP never delays it.
func (d *dialog) observeMedia(m *message.Message, from transport.Side) {
	c := d.call
	if c.bearer.session == nil || !c.calls.config().Rx.Media || len(m.Body) == 0 && m.Method != message.INVITE && m.IsRequest() {
		return
	}
	c.calls.shard.AfterSending(func() {
		if c.closed || d.ended {
			return
		}
		if d.media == nil {
			d.media = new(media.Negotiation)
			if c.bearer.invite != nil { // a call that was taken over has none
				d.media.Observe(c.bearer.invite, c.phoneCalled)
			}
		}
		changed := d.media.Observe(m, from == transport.Access)
		c.followMedia(d, changed)
		if changed && (!m.Status.Success() || !refreshesTarget(m.Method)) { // such a 2xx is handed over anyway
			c.handOver()
		}
	})
}

// restoreMedia takes the agreement that another node has had authorised, or was waiting for.
func (d *dialog) restoreMedia(agreed media.Agreement, pending bool) {
	b := &d.call.bearer
	if agreed.Offer == nil || b.session == nil {
		return
	}
	d.media, b.owner = &media.Negotiation{Current: agreed}, d
	// This tells the policy function where to report a lost bearer. An emergency
	// call would go on regardless, and its first node may have authorised newer media.
	if d.call.Ordinary || pending {
		d.call.authorise(d)
	}
}

// followMedia tells the policy function of a dialog's agreement. Early dialogs of a
// fork add up; the first to be answered then stands alone (TS 29.214 A.3).
func (c *Call) followMedia(d *dialog, changed bool) {
	b, answered := &c.bearer, c.answeredDialog()
	if d.media == nil || d.media.Current.Offer == nil {
		return
	}
	if address := d.address(); identity.PhoneAt(address) != identity.PhoneAt(b.session.address) && (answered == nil || answered == d) {
		c.resumeSession(policy.Handle{}, address, b.session.service)
		changed = true
	}
	if changed && b.session.aborted && !d.hasLeft() {
		c.resumeSession(policy.Handle{}, b.session.address, b.session.service)
	}
	switch {
	case answered == nil && changed:
		b.forked = b.forked || b.owner != nil && b.owner != d
	case answered == d && (changed || b.forked || b.owner != d):
		b.forked = false
	default:
		return
	}
	b.owner = d
	c.authorise(d)
}

func (c *Call) authorise(d *dialog) {
	b, rules := &c.bearer, c.calls.site.rules
	components, err := d.media.Current.Components(d.address())
	if err != nil {
		rules.Metrics.BearerFaults.WithLabelValues("unreadable_sdp").Inc()
		rules.Log.Warn("a call goes on without a bearer of its own", "call_id", c.ID(), "cause", err)
		return
	}
	if i := slices.IndexFunc(components, func(m policy.Media) bool { return m.Type == policy.Audio }); i >= 0 {
		b.voice = components[i].Number
	}
	b.session.policy.Authorise(components, b.forked)
}

// followSessionTimer sets when to give up on a BYE, from a 2xx to an INVITE or UPDATE (RFC 4028 8.3).
func (c *Call) followSessionTimer(res *message.Message) {
	limit := c.calls.config().Limits.CallDuration
	value, _, _ := strings.Cut(res.Get(message.SessionExpires), ";")
	seconds, err := strconv.ParseUint(strings.TrimSpace(value), 10, 31)
	// A node of the first release passes on no refresh, so one that it set up may be alive unseen.
	if err == nil && seconds > 0 && c.ownership.origin != "" {
		interval := time.Duration(seconds) * time.Second
		limit = min(limit, interval+min(interval/2, transaction.Timeout)) // a refresh may still be under way
	}
	c.refreshed = c.calls.shard.Timers.Now()
	c.expires = c.refreshed + limit
	c.schedule()
}
