package relay

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// model is the world of one race, and its judge. It judges by what each peer has been sent and has said.
type model struct {
	t      *testing.T
	race   race
	random *rand.Rand
	clock  time.Duration
	alarm  time.Duration // zero: none
	log    []string
	seen   map[string]int // situations, over all races

	side      transport.Side
	insistent bool
	inherited bool
	deadline  time.Duration // the earliest that is fair; zero: none
	limit     time.Duration // the phone's 10 s, and any last chance that was begun too late for them

	peers     []*modelPeer
	hops      uint16
	owed      map[string]bool // hops that have a try to come
	held      bool            // a refusal
	searches  int             // that are still to come
	searching bool
	heard     bool // any provisional response
	cancelled bool
	over      bool
}

type modelPeer struct {
	runner *runner
	since  time.Duration // it was sent the request, or died

	failed, abandoned, paused, responded, rang, dead bool
}

func (p *modelPeer) open() bool   { return !p.failed && !p.abandoned }
func (p *modelPeer) alive() bool  { return p.open() && p.responded && !p.dead }
func (p *modelPeer) silent() bool { return p.open() && !p.responded }
func (p *modelPeer) frozen() bool { return p.open() && p.dead && p.rang && !p.runner.closed }

func (m *model) note(format string, args ...any) {
	m.log = append(m.log, fmt.Sprint(m.clock, " ")+fmt.Sprintf(format, args...))
}

func (m *model) require(ok bool, rule string) {
	if !ok {
		m.t.Fatalf("after\n%s\n%s", strings.Join(m.log, "\n"), rule)
	}
}

func (m *model) oneIn(n int) bool { return m.random.IntN(n) == 0 }

func (m *model) those(match func(*modelPeer) bool) []*modelPeer {
	return slices.DeleteFunc(slices.Clone(m.peers), func(p *modelPeer) bool { return !match(p) })
}

func (m *model) none(match func(*modelPeer) bool) bool { return !slices.ContainsFunc(m.peers, match) }

func (m *model) peerOf(r *runner) *modelPeer {
	return m.those(func(p *modelPeer) bool { return p.runner == r })[0]
}

func (m *model) triesOf(uri string) int {
	return len(m.those(func(p *modelPeer) bool { return p.runner.hop.URI == uri }))
}

func (m *model) hop() Hop {
	m.hops++
	h := Hop{URI: fmt.Sprint("hop", m.hops), Flow: transport.Flow{Side: m.side, Remote: netip.AddrPortFrom(netip.IPv6Loopback(), m.hops)}}
	if m.side == transport.Core {
		h.Target = &Target{LastResort: m.oneIn(8)}
	} else {
		h.Guess = m.oneIn(4)
	}
	m.owed[h.URI] = true
	return h
}

func (m *model) plan(most int) Plan {
	plan := Plan{Deadline: m.deadline, Insistent: m.insistent}
	for range m.random.IntN(most + 1) {
		h := m.hop()
		if m.side == transport.Access && m.oneIn(6) {
			h.Patience = UntilFailure
		}
		plan.Hops = append(plan.Hops, h)
	}
	if m.searches > 0 {
		plan.More = func(func(Plan)) {}
	}
	m.note("%d hops, and %d searches to come", len(plan.Hops), m.searches)
	return plan
}

func (m *model) now() time.Duration            { return m.clock }
func (m *model) setAlarm(after time.Duration)  { m.alarm = m.clock + max(after, 1) }
func (m *model) stopAlarm()                    { m.alarm = 0 }
func (m *model) pause(r *runner)               { m.peerOf(r).paused = true }
func (m *model) resume(r *runner)              { m.peerOf(r).paused = false }
func (m *model) passOver(*runner, error)       {}
func (m *model) abandon(r *runner, _ []string) { m.peerOf(r).abandoned = true }

func (m *model) newRunner(h Hop) *runner {
	m.note("launch %s", h.URI)
	m.require(m.triesOf(h.URI) < 2, "a hop is tried a third time")
	delete(m.owed, h.URI)
	m.peers = append(m.peers, &modelPeer{runner: &runner{hop: h}, since: m.clock})
	return m.peers[len(m.peers)-1].runner
}

func (m *model) send(r *runner) {
	m.require(!m.over && !m.cancelled, "a hop is tried after the end")
	m.require(m.none((*modelPeer).alive), "a hop is tried while another is alive")
	if r.hop.isLastResort() {
		m.limit = max(m.limit, m.clock+lastChance)
	}
	if m.side == transport.Core && !r.hop.Pinned && m.oneIn(6) {
		udp := m.hop()
		udp.Pinned, udp.Target = true, r.hop.Target
		m.note("%s is its alternative", udp.URI)
		delete(m.owed, udp.URI) // until the first stays silent
		m.race.offer(r, udp)
	}
}

func (m *model) search() {
	m.require(m.searches > 0 && !m.searching, "it searches unasked")
	m.searches, m.searching = m.searches-1, true
	if m.oneIn(2) {
		m.find()
	}
}

func (m *model) find() {
	m.searching, m.limit = false, max(m.limit, m.clock+lastChance)
	m.race.found(m.plan(2))
}

func (m *model) giveUp(cause error) {
	if errors.Is(cause, errCancelled) {
		m.require(m.cancelled, "it ends as cancelled without a CANCEL")
		m.end("cancelled")
		return
	}
	late, held := m.deadline != 0 && m.clock >= m.deadline, m.held
	m.require(held == (m.race.held != nil), "the wrong answer goes back")
	m.require(m.none((*modelPeer).alive), "it gives up while a hop is alive")
	for _, p := range m.those((*modelPeer).silent) {
		m.require(late || held && m.clock >= p.since+Patience, "it gives up while a hop can still answer")
		m.require(late || p.runner.alternative == nil, "it gives up with a transport untried")
	}
	for _, p := range m.those((*modelPeer).frozen) {
		m.require(!m.insistent || m.clock >= p.since+thawTime, "it gives up while a hop may thaw")
	}
	// A connection delivers or fails, so no hop follows one that is only slow.
	if last := len(m.peers) - 1; last < 0 || !m.peers[last].silent() || m.peers[last].runner.hop.Patience != UntilFailure {
		m.require(!m.searching && m.searches == 0, "it gives up before a search has ended")
		m.require(late || len(m.owed) == 0, "it gives up with a hop untried")
	}
	m.end(fmt.Sprintf("given up (late: %t, held: %t)", late, held))
}

func (m *model) end(outcome string) {
	m.note("%s", outcome)
	m.require(!m.over, "it has two outcomes")
	m.over = true
	m.seen[outcome]++
	m.race.end(nil)
}

// begin starts the race here, or takes it over from another node.
func (m *model) begin() {
	plan := m.plan(5)
	if !m.oneIn(5) {
		m.race.begin(plan)
		return
	}
	m.inherited = true
	first := m.newRunner(m.hop())
	if m.oneIn(2) {
		first.fate, first.rang = alive, true
		m.peers[0].responded, m.peers[0].rang, m.heard = true, true, true
	}
	m.note("inherited, alive: %t", m.heard)
	m.race.runners = []*runner{first}
	m.race.inherit(plan)
}

// step lets one thing happen.
func (m *model) step() {
	open := m.those(func(p *modelPeer) bool { return p.open() || m.cancelled && p.runner.fate == alive })
	m.require(len(open) > 0 || m.searching || m.alarm != 0, "it waits for nothing")
	wait := time.Duration(1+m.random.IntN(3000)) * time.Millisecond
	if m.searching {
		wait = min(wait, 100*time.Millisecond)
	} else if m.oneIn(20) {
		wait *= 20
	}
	if m.alarm != 0 && m.alarm <= m.clock+wait {
		m.clock, m.alarm = m.alarm, 0
		m.note("alarm")
		m.race.alarm()
		return
	}
	m.clock += wait
	switch {
	case m.searching && !m.oneIn(4):
		m.find()
	case m.oneIn(60):
		m.note("cancel")
		m.cancelled = true
		m.race.cancel(nil)
	case m.oneIn(50):
		uri := fmt.Sprint("hop", 1+m.random.IntN(int(m.hops)+1))
		m.note("disqualify %s", uri)
		delete(m.owed, uri)
		m.race.disqualify(func(h Hop) bool { return h.URI == uri }, errors.New("disqualified"))
	case m.inherited && len(m.peers) == 1 && !m.cancelled && m.oneIn(4):
		m.note("join")
		m.heard = true // a response has revealed it
		m.race.join(m.newRunner(m.hop()))
	case len(m.peers) > 0 && m.oneIn(20):
		if p := m.peers[m.random.IntN(len(m.peers))]; p.runner.fate == ended {
			m.note("late news of %s", p.runner.hop.URI)
			m.race.showedLife(p.runner)
			m.race.stall(p.runner)
			m.race.failed(p.runner, nil)
		}
	case len(open) > 0 && !m.oneIn(3):
		m.act(open[m.random.IntN(len(open))])
	}
}

func (m *model) act(p *modelPeer) {
	acts := []string{"tries", "tries", "rings", "rings", "dies", "dies", "fails", "is closed", "refuses", "refuses", "answers"}
	statuses := []message.Status{401, 403, 403, 404, 410, 415, 480, 482, 486, 500, 503, 603}
	act, b := acts[m.random.IntN(len(acts))], p.runner
	m.note("%s %s", b.hop.URI, act)
	if p.alive() && m.deadline != 0 && act != "tries" && act != "rings" && act != "is closed" {
		m.deadline = max(m.deadline, m.clock+Patience) // the others are owed a turn
	}
	switch {
	case act == "tries" || act == "rings":
		m.respond(p, act == "rings")
	case act == "dies" && p.alive():
		p.dead, p.since, b.closed = true, m.clock, m.oneIn(4)
		m.race.stall(b)
	case act == "fails":
		p.failed = true
		m.race.failed(b, nil)
	case act == "is closed" && p.silent():
		p.failed, b.closed = true, true
		if m.side == transport.Core && !b.hop.Pinned && m.oneIn(3) {
			tcp := m.hop()
			tcp.Pinned = true
			m.race.queue = append(m.race.queue, tcp)
		}
		m.race.failed(b, ErrUnreachable)
	case act == "refuses":
		m.refuse(p, statuses[m.random.IntN(len(statuses))])
	case act == "answers" && m.oneIn(3):
		m.end("answered")
	}
}

func (m *model) respond(p *modelPeer, rings bool) {
	p.rang = p.rang || rings
	p.runner.rang, p.responded, p.dead, m.heard = p.rang, true, false, true
	willing := m.those((*modelPeer).alive)
	m.race.showedLife(p.runner)
	if m.cancelled {
		return
	}
	kept := m.those((*modelPeer).alive)
	m.require(len(kept) == 1, "not exactly one of the willing hops has the request")
	for _, other := range willing {
		m.require(kept[0].rang || !other.rang, "a hop that rings is cancelled for one that does not")
		if uri := other.runner.hop.URI; other != kept[0] && m.triesOf(uri) == 1 {
			m.owed[uri] = true
			m.seen["set aside"]++
		}
	}
	if kept[0] == p && (p.rang || m.insistent) {
		m.held = false
	}
}

func (m *model) refuse(p *modelPeer, status message.Status) {
	m.note("with %d", status)
	p.failed = true
	overtaken := !m.none((*modelPeer).alive)
	m.held = m.held || !overtaken
	lastWord := status == 401 || status == 486 || status == 603
	final := m.race.refused(p.runner, status, true)
	m.require(final || overtaken || m.cancelled || !lastWord, "a challenge or a callee's own word is held")
	m.require(!final || !overtaken, "a refusal ends the request that another hop has")
	if !final {
		return
	}
	if m.insistent && !m.cancelled && !p.rang && status/100 == 4 && !lastWord {
		m.require(m.none((*modelPeer).silent) && m.none((*modelPeer).frozen), "a refusal goes back while a hop can still answer")
		m.require(m.none(func(o *modelPeer) bool { return m.owed[o.runner.hop.URI] }), "a refusal goes back, and a willing hop is not asked again")
	}
	m.end("refused")
}

func (m *model) check() {
	living := len(m.those((*modelPeer).alive))
	m.require(living <= 1, "two hops are alive")
	for _, p := range m.those((*modelPeer).silent) {
		m.require(p.paused == (living == 1), "a silent hop is paused for nothing, or repeated while another is alive")
	}
	bounded := m.deadline != 0 || m.held
	m.require(!bounded || m.alarm != 0 || living == 1 || m.searching || m.cancelled || m.over, "a wait has no end")
	m.require(m.heard || m.searching || m.deadline == 0 || m.clock <= m.limit, "a phone that has heard nothing gets no answer in time")
	m.seen[fmt.Sprint("phase ", m.race.phase)]++
}

func TestRaceAgainstAModel(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(30_000) {
		m := &model{t: t, random: rand.New(rand.NewPCG(seed, 1)), seen: seen, owed: map[string]bool{}, side: transport.Access, limit: 10 * time.Second}
		m.race.course = m
		m.searches = m.random.IntN(3)
		if !m.oneIn(3) {
			m.side, m.insistent, m.searches = transport.Core, !m.oneIn(4), m.random.IntN(2)
			if m.insistent || m.oneIn(2) {
				m.deadline = 8 * time.Second
			}
		}
		m.note("seed %d, side %v, deadline %v, insistent %t", seed, m.side, m.deadline, m.insistent)
		m.begin()
		for steps := 0; !m.over; steps++ {
			m.require(steps < 500, "it does not end")
			m.step()
			m.check()
		}
		m.require(m.none((*modelPeer).open) && m.alarm == 0, "something outlives the race")
	}
	situations := []string{"answered", "refused", "cancelled", "set aside"}
	for p := trying; p <= over; p++ {
		situations = append(situations, fmt.Sprint("phase ", p))
	}
	for i := range 4 {
		situations = append(situations, fmt.Sprintf("given up (late: %t, held: %t)", i&1 != 0, i&2 != 0))
	}
	for _, s := range situations {
		if seen[s] < 50 {
			t.Errorf("%q came about only %d times", s, seen[s])
		}
	}
}
