package relay

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// model is the world of one race, and its judge. It knows what each peer has been sent and has said, and none of the race's state.
type model struct {
	t      *testing.T
	race   race
	random *rand.Rand
	clock  time.Duration
	alarm  time.Duration // zero: none
	log    []string

	peers     []*modelPeer
	untried   map[string]bool // hops that the race has been given
	searching bool
	deadline  time.Duration // as it was first given
	rang      bool
	cancelled bool
	over      bool
}

type modelPeer struct {
	runner *runner
	// It can still answer unless it has refused or been abandoned.
	refused, abandoned, paused, ringing, dead bool
}

func (p *modelPeer) open() bool { return !p.refused && !p.abandoned }

func (m *model) note(format string, args ...any) {
	m.log = append(m.log, fmt.Sprint(m.clock, " ")+fmt.Sprintf(format, args...))
}

func (m *model) require(ok bool, rule string) {
	if !ok {
		m.t.Fatalf("%s, after\n%s", rule, strings.Join(m.log, "\n"))
	}
}

func (m *model) peerOf(r *runner) *modelPeer {
	return m.peers[slices.IndexFunc(m.peers, func(p *modelPeer) bool { return p.runner == r })]
}

func (m *model) count(match func(*modelPeer) bool) int {
	return len(slices.DeleteFunc(slices.Clone(m.peers), func(p *modelPeer) bool { return !match(p) }))
}

func (m *model) hops(most int) (hops []Hop) {
	for range m.random.IntN(most + 1) {
		name := fmt.Sprint("hop", len(m.untried))
		m.untried[name], hops = true, append(hops, Hop{URI: name})
	}
	return hops
}

func (m *model) now() time.Duration           { return m.clock }
func (m *model) setAlarm(after time.Duration) { m.alarm = m.clock + max(after, 1) }
func (m *model) stopAlarm()                   { m.alarm = 0 }
func (m *model) pause(r *runner)              { m.peerOf(r).paused = true }
func (m *model) resume(r *runner)             { m.peerOf(r).paused = false }
func (m *model) passOver(*runner, error)      {}
func (m *model) search()                      { m.searching = true }

func (m *model) abandon(r *runner, _ []string) { m.peerOf(r).abandoned = true }

func (m *model) launch(h Hop) *runner {
	m.note("launch %s", h.URI)
	m.require(!m.over && !m.cancelled, "a hop is tried after the end")
	m.require(m.count(func(p *modelPeer) bool { return p.open() && p.ringing && !p.dead }) == 0, "a hop is tried while another rings")
	m.require(m.count(func(p *modelPeer) bool { return p.runner.hop.URI == h.URI }) < 2, "a hop is tried a third time")
	m.untried[h.URI] = false
	m.peers = append(m.peers, &modelPeer{runner: &runner{hop: h}})
	return m.peers[len(m.peers)-1].runner
}

func (m *model) giveUp(cause error) {
	m.note("give up: %v", cause)
	m.require(!m.over, "it gives up twice")
	if !errors.Is(cause, errCancelled) {
		m.require(!m.searching, "it gives up during a search")
		m.require(m.count(func(p *modelPeer) bool { return p.open() && p.ringing && !p.dead }) == 0, "it gives up while a hop rings")
		late := m.deadline != 0 && m.clock >= m.deadline
		m.require(late || m.count(func(p *modelPeer) bool { return p.open() && !p.dead }) == 0, "it gives up while a hop can still answer")
		m.require(late || !slices.Contains(slices.Collect(maps.Values(m.untried)), true), "it gives up with a hop untried")
	}
	m.over = true
	m.race.end(nil)
}

// step lets one thing happen, and reports whether anything could.
func (m *model) step() bool {
	open := slices.DeleteFunc(slices.Clone(m.peers), func(p *modelPeer) bool { return p.refused || p.abandoned && !m.cancelled })
	wait := time.Duration(m.random.IntN(3000)) * time.Millisecond
	if m.searching {
		wait = min(wait, 100*time.Millisecond)
	}
	if m.alarm != 0 && m.alarm <= m.clock+wait {
		m.clock, m.alarm = m.alarm, 0
		m.note("alarm")
		m.race.alarm()
		return true
	}
	m.clock += wait
	switch n := m.random.IntN(40); {
	case m.searching:
		m.searching = false
		hops := m.hops(2)
		m.note("found %d", len(hops))
		m.race.found(hops, false)
	case len(open) == 0:
		return m.alarm != 0
	case n == 0:
		m.note("cancel")
		m.cancelled = true
		m.race.cancel(nil)
	case n < 30:
		m.act(open[m.random.IntN(len(open))], n%3)
	}
	return true
}

func (m *model) act(p *modelPeer, what int) {
	m.note("%s %s", p.runner.hop.URI, [...]string{"rings", "refuses", "dies"}[what])
	switch what {
	case 0:
		p.ringing, p.dead, m.rang = true, false, true
		p.runner.rang = p.runner.rang || m.random.IntN(2) == 0
		m.race.showedLife(p.runner)
	case 1:
		p.refused, p.runner.closed = true, !p.ringing && m.random.IntN(2) == 0
		m.race.failed(p.runner, nil)
	default:
		p.dead = p.ringing
		m.race.stall(p.runner)
	}
}

func TestRaceAgainstAModel(t *testing.T) {
	var gaveUpInTime, reopened int
	for seed := range uint64(20_000) {
		m := &model{t: t, random: rand.New(rand.NewPCG(seed, 1)), untried: map[string]bool{}}
		m.race.course = m
		m.deadline = 8 * time.Second * time.Duration(m.random.IntN(2))
		m.race.insistent = m.deadline != 0 && m.random.IntN(2) == 0
		m.note("seed %d, deadline %v", seed, m.deadline)
		m.race.begin(m.hops(5), m.deadline, m.random.IntN(3) == 0)
		for !m.over {
			m.require(m.step(), "it waits for nothing")
			ringing := m.count(func(p *modelPeer) bool { return p.open() && p.ringing && !p.dead })
			m.require(ringing <= 1, "two hops ring")
			m.require(ringing == 1 || m.count(func(p *modelPeer) bool { return p.open() && p.paused }) == 0, "a hop is paused for nothing")
			m.require(m.rang || m.deadline == 0 || m.clock <= 10*time.Second, "a phone that has heard nothing gets no answer within 10 s")
		}
		m.require(m.count((*modelPeer).open) == 0 && m.alarm == 0, "something outlives the race")
		if !m.rang && m.clock >= 8*time.Second && m.deadline != 0 {
			gaveUpInTime++
		}
		if m.count(func(p *modelPeer) bool { return p.ringing }) > 1 {
			reopened++
		}
	}
	if gaveUpInTime < 50 || reopened < 50 {
		t.Errorf("the deadline was met %d times, and %d races had a second hop ring", gaveUpInTime, reopened)
	}
}
