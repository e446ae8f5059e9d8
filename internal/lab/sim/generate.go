package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

// Idle time is what costs, so a history is short and crowded.
const (
	meanPause      = 160 * time.Millisecond // between the steps of the subscribers
	subscriberPool = 60
	firstStep      = 2 * time.Second // the nodes have started by then
)

type generator struct {
	random    *rand.Rand
	plan      Plan
	length    time.Duration
	crowd     int         // of subscribers
	addressOf map[int]int // by attached subscriber
	free      []vacancy   // the latest last
	recent    []int       // subscribers
}

type vacancy struct {
	address int
	since   time.Duration
}

// Generate returns the plan of a seed.
func Generate(seed uint64) Plan {
	g := &generator{random: rand.New(rand.NewPCG(seed, 0)), plan: Plan{Seed: seed}, addressOf: map[int]int{}}
	g.length = pick(g, time.Minute, 4*time.Minute, 4*time.Minute)
	g.crowd = pick(g, subscriberPool/3, subscriberPool)
	g.setup()
	g.subscribers()
	g.troubles()
	slices.SortStableFunc(g.plan.Steps, func(a, b Step) int { return cmp.Compare(a.At, b.At) })
	return g.plan
}

func (g *generator) oneIn(n int) bool { return g.random.IntN(n) == 0 }

func (g *generator) between(low, high time.Duration) time.Duration {
	return low + time.Duration(g.random.Int64N(int64(high-low)))
}

func pick[T any](g *generator, choices ...T) T { return choices[g.random.IntN(len(choices))] }

func (g *generator) add(s Step) {
	s.ID = len(g.plan.Steps) + 1
	g.plan.Steps = append(g.plan.Steps, s)
}

func (g *generator) setup() {
	s := Setup{
		Nodes: pick(g, 1, 2, 2, 3), ECSCFs: pick(g, 1, 2, 2), Balancer: pick(g, BySource, AnyRequest, AnyDatagram),
		Home: g.oneIn(2), CallbackTTL: pick(g, time.Minute, 2*time.Minute),
		Nameless: g.oneIn(6), ZeroNumbers: g.oneIn(2), RecordRoute: g.oneIn(2),
		Loss: g.oneIn(3), Duplication: g.oneIn(3), Jitter: g.oneIn(3),
	}
	s.Redis = s.Nodes > 1 || g.oneIn(2)
	s.Anonymous = s.Nameless || !g.oneIn(4)
	g.plan.Setup = s
}

// menu gives each seed its own mix, so that a rare action is common in some.
func (g *generator) menu() []Action {
	menu := slices.Concat(slices.Repeat([]Action{CallSOS}, 10), slices.Repeat([]Action{CallBack}, 3))
	optional := []Action{Detach, Detach, ChangePort, RegisterSOS, TextSOS, CallBack, LoseSession, Trespass, CalledByStranger}
	if g.plan.Setup.Home {
		optional = append(optional, RegisterHome, RegisterHome, CallOrdinary, ReceiveCall, ReceiveText)
	}
	for _, action := range optional {
		menu = append(menu, slices.Repeat([]Action{action}, pick(g, 0, 1, 1, 3))...)
	}
	return menu
}

func (g *generator) subscribers() {
	menu, at := g.menu(), firstStep
	for at < g.length {
		at += g.between(time.Millisecond, 2*meanPause)
		step := Step{At: at, Who: g.subscriber(), Action: pick(g, menu...)}
		address, attached := g.addressOf[step.Who]
		sought := slices.Contains([]Action{CallBack, ReceiveCall, ReceiveText}, step.Action)
		switch {
		case !attached && !sought:
			step.Action, step.Address = Attach, g.allocate(at)
			g.addressOf[step.Who] = step.Address
		case step.Action == Detach:
			delete(g.addressOf, step.Who)
			g.free = append(g.free, vacancy{address, at})
		case slices.Contains([]Action{CallSOS, CallBack, CallOrdinary, ReceiveCall}, step.Action):
			step.Script = g.script()
		}
		g.add(step)
	}
}

// subscriber favours those who have just acted: faults lie in what follows closely.
func (g *generator) subscriber() int {
	who := g.random.IntN(g.crowd)
	if len(g.recent) > 0 && g.oneIn(3) {
		who = pick(g, g.recent[max(0, len(g.recent)-12):]...)
	}
	g.recent = append(g.recent, who)
	return who
}

// allocate prefers the address that was freed last, after a short quarantine.
func (g *generator) allocate(at time.Duration) int {
	const quarantine = 300 * time.Millisecond
	for i, v := range slices.Backward(g.free) {
		if at-v.since > quarantine {
			g.free = slices.Delete(g.free, i, i+1)
			return v.address
		}
	}
	return len(g.addressOf) + len(g.free)
}

func (g *generator) script() Script {
	s := Script{
		RegisterFirst: g.oneIn(4) || !g.plan.Setup.Anonymous && !g.oneIn(4), Dialled: g.oneIn(4), Large: g.oneIn(4), SessionTimer: g.oneIn(2),
		Ring: g.between(10*time.Millisecond, pick(g, 200*time.Millisecond, 2*time.Second, 6*time.Second)), Answer: 200,
	}
	if g.oneIn(15) {
		s.Answer = pick(g, 486, 603)
	}
	if g.oneIn(8) {
		s.CancelAfter = g.between(time.Millisecond, s.Ring+100*time.Millisecond)
	}
	turns, shortest, longest := pick(g, 0, 0, 1, 2), 100*time.Millisecond, 8*time.Second
	if g.oneIn(40) { // it outlasts its session timer and callback.ttl
		turns, shortest, longest = 4, 28*time.Second, 36*time.Second
	}
	for range turns {
		s.Turns = append(s.Turns, Turn{g.between(shortest, longest), pick(g, Refresh, SlowUpdate, Hold, NewMedia, NewContact), g.oneIn(2)})
	}
	s.Turns = append(s.Turns, Turn{g.between(shortest, longest), HangUp, g.oneIn(2)})
	return s
}

// troubles turns on a subset of the kinds. Some seeds have none, and there no exemption for one applies.
func (g *generator) troubles() {
	setup, rarity := g.plan.Setup, pick(g, 2, 4, 4, 8, 30)
	for _, action := range slices.Concat(pcrfTroubles, ecscfTroubles, redisTroubles, nodeTroubles) {
		if !g.oneIn(rarity) || subjectOf(action) == theRedis && !setup.Redis {
			continue
		}
		for range pick(g, 1, 2, 3) {
			step := Step{At: g.between(firstStep, g.length), Action: action, For: g.between(200*time.Millisecond, pick(g, 3*time.Second, 20*time.Second))}
			switch subjectOf(action) {
			case thePCRF:
				if action == PCRFCut || action == PCRFRestart {
					step.For = g.between(shortestCut, longestCut)
				}
			case anECSCF:
				step.Who = g.random.IntN(setup.ECSCFs)
			case aNode:
				step.Who = g.random.IntN(setup.Nodes)
			}
			g.add(step)
		}
	}
}
