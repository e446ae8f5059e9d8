package sim

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Rule 5: a call has what it needs while it lasts, and leaves nothing but its record.

// probes bounds their transactions: to three hops, by two transports, every 5 s, each lingering for 32 s.
const probes = 3 * 2 * 7

// bearerSample is a moment in a live call, and the port that its bearer must then be for.
type bearerSample struct {
	call       *call
	at, agreed time.Duration
	port       int
}

// sampleBearer skips a call whose media has only just been agreed, or is in doubt.
func (w *world) sampleBearer(c *call) {
	l := c.phoneLeg()
	if !l.up() || !l.peer().up() || c.failed() {
		return
	}
	if agreed := max(l.negotiated, l.peer().negotiated); w.now() > agreed+time.Second {
		w.facts.samples = append(w.facts.samples, bearerSample{c, w.now(), agreed, l.port})
	}
}

func (w *world) judgeBearer(sample bearerSample) {
	c, at := sample.call, sample.at
	p := c.phoneLeg().agent.phone
	// The PCRF has ended the call's session, or refused it since the phone had yet to attach.
	if c.aborted(p, at) || p.during.from > c.invite.exchange.sent || c.mistaken(p) {
		return
	}
	w.saw(bearerChecked)
	if slices.ContainsFunc(p.sessions, func(s *session) bool { return s.during.contains(at) && isFor(s.flowsAt(at), p, sample.port) }) {
		return
	}
	known := sample.agreed + w.lag(sample.agreed)
	media := need{phone: p, asked: span{c.invite.exchange.sent, known}, lostBy: []Action{PCRFRestart}}
	reported := media // its node may have heard of it only once the replicas could talk
	if w.apart(span{sample.agreed, known}, w.facts.lives) {
		reported.asked.to = w.calmAt(sample.agreed, recovery, w.facts.lives...)
	}
	interrupted := func(l *life) bool { // the PCRF failed it, and its heir has yet to ask again
		end := l.serving.to
		return w.takingOver([]*life{l}, at) && (w.unmet(media, end) != "" || w.facts.troubled(span{end, at}, PCRFRestart))
	}
	exemption := cmp.Or(w.unmet(media, at), w.unmet(reported, at), w.outOfDate(c, at), unless(slices.ContainsFunc(c.keepers(at), interrupted), handingOver))
	w.brokeUnless(exemption, bearerMissing, c.id, "at %s no session is for port %d", at, sample.port)
}

func (s *session) flowsAt(at time.Duration) (flows string) {
	for _, request := range s.media {
		if request.at <= at {
			flows = request.flows
		}
	}
	return flows
}

// watchSample is a registered phone as it detaches, and whether any live node could then be told.
type watchSample struct {
	registration *registration
	at           time.Duration
	watched      bool
}

func (w *world) sampleWatch(p *phone) {
	now := w.now()
	watched := slices.ContainsFunc(p.sessions, func(s *session) bool { return s.during.to == forever && s.link.life.alive() })
	for _, r := range slices.Backward(p.subscriber.registrations) {
		if r.place.phone == p && r.holds(now) && r.holds(now-time.Second) {
			w.facts.watches = append(w.facts.watches, watchSample{r, now, watched})
			return
		}
	}
}

func (w *world) judgeWatch(s watchSample) {
	w.saw(registeredPhoneLeft)
	if s.watched || w.setup.WantsMedia {
		return
	}
	e := s.registration.exchange
	watch := need{phone: e.sender.phone, asked: span{e.sent, e.ended + sharing}, lostBy: []Action{PCRFCut, PCRFRestart, PCRFSilent}, backsOff: true}
	for _, l := range w.facts.lives {
		if (span{e.sent, s.at}).contains(l.serving.to) {
			watch.asked.to = max(watch.asked.to, min(s.at, w.succession(l)))
		}
	}
	accepted := e.answers[0]
	lost := accepted.life.serving.to < s.at && w.unwritten(accepted.life, accepted.left, s.at) != ""
	exemption := cmp.Or(unless(lost, diedWithState), unless(w.takingOver(w.facts.lives, s.at) || drained(w.facts.lives, span{s.at, s.at}), handingOver), w.unmet(watch, s.at))
	w.brokeUnless(exemption, unwatched, e.request.callID, "when %s detached at %s", e.sender.name, s.at)
}

// inspectDrop sees each protected message for which a node has no association. The phone's own must last as long as its registration.
func (w *world) inspectDrop(m *sip, p *phone, by *association) {
	if by == p.protection && w.now() < by.expires && !p.agent.gone && !by.life.draining {
		w.broke(associationMissing, m.callID, "%s of %s was dropped at %s", m.label(), p.subscriber.name, w.now())
	}
}

// spotless reports whether waiting longer could remove nothing more.
func (w *world) spotless() bool {
	return len(w.redis.Keys("pcscf:")) == 0 && !slices.ContainsFunc(w.nodes, func(l *life) bool {
		page := l.node.Metrics()
		return l.kernel.size() > 0 || gauge(page, "pcscf_calls") > 0 || sessionsIn(page) > 0 || gauge(page, "pcscf_sip_transactions") > probes
	})
}

// inspectRemains looks at the PCRF, Redis and the nodes once all is quiet.
func (w *world) inspectRemains() {
	for _, address := range slices.SortedFunc(maps.Keys(w.facts.holders), netip.Addr.Compare) {
		for p := w.facts.holders[address]; p != nil; p = p.predecessor {
			for _, s := range p.sessions {
				if s.during.to != forever {
					continue
				}
				id, exemption := w.whyLeft(s)
				w.brokeUnless(exemption, sessionLeft, id, "of %s, opened by %s at %s", p.subscriber.name, s.opener.name, s.during.from)
			}
		}
	}
	w.inspectLeftovers()
}

// whyLeft returns the call that a session is for, if its media shows that, and why no node may have ended it.
func (w *world) whyLeft(s *session) (callID string, exemption Exemption) {
	end := s.opener.serving.to
	exemption = cmp.Or(unless(w.undelivered(s), strLost), unless(end != forever && w.unwritten(s.opener, s.during.from, w.succession(s.opener)) != "", diedWithState))
	cutAtOnce := func(t trouble) bool {
		return t.action == PCRFCut && span{s.during.from - 10*time.Millisecond, s.during.from + 10*time.Millisecond}.contains(t.during.from)
	}
	exemption = cmp.Or(exemption, unless(s.notifyURI != "" && slices.ContainsFunc(w.facts.troubles, cutAtOnce), createUnanswered))
	for _, c := range w.facts.callsInOrder {
		e := c.invite.exchange
		switch {
		case len(s.media) > 0 && (isFor(s.media[0].flows, s.phone, c.firstPort()) || isFor(s.media[0].flows, s.phone, c.firstPort()+2)):
			return c.id, cmp.Or(w.whyUnended(c), exemption)
		case len(s.media) == 0 && c.involves(inKey(s.phone.agent.network)) && span{e.arrived, e.arrived + time.Second}.contains(s.during.from):
			callID, exemption = c.id, cmp.Or(w.whyUnended(c), exemption)
		}
	}
	return callID, cmp.Or(unless(s.opener.killed && len(s.media) == 0, leftByKilled), exemption)
}

// inspectLeftovers excuses no more than the calls whose end the nodes may have missed can account for.
func (w *world) inspectLeftovers() {
	var unended []*call
	for _, c := range w.facts.callsInOrder {
		if c.invite.exchange.arrived != forever && w.whyUnended(c) != "" {
			unended = append(unended, c)
		}
	}
	held := 0
	for _, l := range w.nodes {
		page := l.node.Metrics()
		calls := gauge(page, "pcscf_calls")
		held += calls
		if calls > 0 {
			w.brokeUnless(unless(calls <= len(unended), endMissed), stateLeft, "", "%s has %d calls", l.name, calls)
		}
		if n := l.kernel.size(); n > 0 {
			holders := slices.DeleteFunc(slices.Clone(unended), func(c *call) bool { return !slices.ContainsFunc(c.legs, func(l *leg) bool { return l.protected }) })
			w.brokeUnless(unless(n <= len(holders), endMissed), associationLeft, "", "%s has %d", l.name, n)
		}
		if sessions := sessionsIn(page); sessions > calls {
			w.broke(stateLeft, "", "%s has %d policy sessions", l.name, sessions)
		}
		if transactions := gauge(page, "pcscf_sip_transactions"); transactions > probes {
			w.broke(stateLeft, "", "%s has %d transactions", l.name, transactions)
		}
		if panics := gauge(page, "pcscf_panics_total"); panics > 0 {
			w.broke(nodePanicked, "", "%d times at %s", panics, l.name)
		}
	}
	for _, key := range w.redis.Keys("pcscf:") {
		table := strings.Split(key, ":")[1]
		renewed := held > 0 && slices.Contains([]string{"callback", "caller", "holder", "vacancy"}, table)
		ofUnended := slices.ContainsFunc(unended, func(c *call) bool { return c.involves(key) })
		forgotten := table == "target" && slices.ContainsFunc(w.facts.callsInOrder, func(c *call) bool {
			return c.involves(key) && (c.endForgotten() || w.outOfDate(c, w.now()) == redisAway)
		})
		w.brokeUnless(cmp.Or(unless(renewed || ofUnended, endMissed), unless(forgotten, endForgotten)), keyLeft, table, "%s", key)
	}
}

// involves reports whether a key has the address of the call's phone.
func (c *call) involves(key string) bool {
	agents := []*agent{c.invite.agent}
	for _, d := range c.invite.exchange.deliveries {
		agents = append(agents, d.to)
	}
	return slices.ContainsFunc(agents, func(a *agent) bool { return strings.Contains(key, inKey(a.network)) })
}

func sessionsIn(page string) int {
	return gauge(page, "pcscf_rx_sessions") + gauge(page, "pcscf_n5_sessions")
}

func gauge(page, series string) int {
	_, rest, found := strings.Cut(page, "\n"+series+" ")
	if !found {
		panic("the node has no series " + series)
	}
	text, _, _ := strings.Cut(rest, "\n")
	value, _ := strconv.Atoi(text)
	return value
}

// callRecord is a line as docs/records.md has it.
type callRecord struct {
	Event    string `json:"event"`
	ID       string `json:"id"`
	CallID   string `json:"call_id"`
	Address  string `json:"address"`
	Callback string `json:"callback"`
	Outcome  string `json:"outcome"`
	Status   int    `json:"status"`
	IMSI     struct {
		Value string `json:"value"`
	} `json:"imsi"`
}

func (w *world) judgeRecords() {
	lines := map[string][]callRecord{}
	for _, l := range w.facts.lives {
		for line := range bytes.Lines(l.records) {
			var r callRecord
			err := json.Unmarshal(line, &r)
			if err != nil {
				w.broke(recordFalse, "", "%q: %v", line, err)
			}
			lines[r.CallID] = append(lines[r.CallID], r)
		}
	}
	for _, a := range w.facts.attempts {
		if a.exchange.arrived != forever {
			w.judgeRecord(a, lines[a.exchange.request.callID])
		}
	}
}

func (w *world) judgeRecord(a *attempt, lines []callRecord) {
	e, p := a.exchange, a.place.phone
	id := e.request.callID
	if len(lines) == 0 {
		w.brokeUnless(unless(died(e.takers, span{e.arrived, e.arrived + sharing}), diedWithState), recordMissing, id, "it has no line")
		return
	}
	ends := slices.DeleteFunc(lines, func(r callRecord) bool { return r.Event != "end" })
	exemption := unless(died(e.takers, span{e.arrived, min(e.ended, e.arrived+timeout) + sharing}), diedWithState)
	if a.call != nil {
		exemption = cmp.Or(exemption, w.whyUnended(a.call))
	}
	if len(ends) == 0 {
		w.brokeUnless(exemption, recordMissing, id, "it has no end")
		return
	}
	for _, r := range ends {
		stranger := r.IMSI.Value != "" && r.IMSI.Value != p.subscriber.imsi && (p.claimed() == nil || r.IMSI.Value != p.claimed().imsi)
		address, _ := netip.ParseAddrPort(r.Address)
		if stranger || networkOf(address.Addr()) != p.agent.network {
			w.broke(recordFalse, id, "it is of %s, and says %+v", p.subscriber.name, r)
		}
	}
	agrees := func(r callRecord) bool {
		sent := slices.ContainsFunc(e.answers, func(p packet) bool { return p.sip.status == r.Status })
		// Nothing leaves for a phone whose association has gone with it.
		sent = sent || e.ended == forever && a.place.secure && !e.sender.tethered()
		given := slices.ContainsFunc(e.deliveries, func(d *delivery) bool { return slices.Contains(d.packet.sip.asserted(), r.Callback) })
		return sent && (r.Outcome == "answered") == (r.Status == 200) && (given || len(e.deliveries) == 0)
	}
	if !slices.ContainsFunc(ends, agrees) {
		w.brokeUnless(cmp.Or(exemption, unless(w.apart(span{e.arrived, e.ended}, e.carriers), redisAway)), recordFalse, id, "it says %+v", ends)
	}
}
