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
	quarantine     = 300 * time.Millisecond // of an address
	subscriberPool = 60
	firstStep      = 2 * time.Second // the nodes have started by then
)

// turnover is no step, but a run of them.
const turnover Action = "hands its address on"

type generator struct {
	random    *rand.Rand
	plan      Plan
	length    time.Duration
	at        time.Duration // of the last step
	crowd     int           // of subscribers
	addressOf map[int]int   // by attached subscriber
	free      []vacancy     // the latest last
	recent    []int         // subscribers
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
	s.PCRFs, s.SplitPCRFs, s.Names = pick(g, 1, 1, 2), g.oneIn(2), g.oneIn(2)
	s.TLS, s.IPsec, s.IPv6 = g.oneIn(3), s.Home && !g.oneIn(3), g.oneIn(2)
	s.Skew = pick(g, 0, 5*time.Millisecond, 50*time.Millisecond)
	if g.oneIn(4) {
		s.PSAPs, s.ECSCFs = true, pick(g, 0, 0, 1)
	}
	s.Redis = s.Nodes > 1 || g.oneIn(2)
	s.Anonymous = s.Nameless || !g.oneIn(4)
	s.drawPolicy(dice(g.plan.Seed).on("policy"))
	g.plan.Setup = s
}

func (s *Setup) drawPolicy(d dice) {
	policies := []Policy{RxAlone, RxAlone, RxAlone, N5Alone, N5Alone, N5Alone, BothByPool, BothAtOnce}
	s.Policy = policies[d.below(len(policies))]
	s.WantsMedia, s.CountsAgain = s.Policy == N5Alone && s.Nameless && !d.nth(1).oneIn(3), s.Policy != RxAlone && d.nth(2).oneIn(2)
	if s.Policy == BothByPool || s.Policy == BothAtOnce {
		s.PCRFs, s.SplitPCRFs = 2, true
	}
}

// menu gives each seed its own mix, so that a rare action is common in some.
func (g *generator) menu() []Action {
	menu := slices.Concat(slices.Repeat([]Action{CallSOS}, 10), slices.Repeat([]Action{CallBack}, 3))
	optional := []Action{Detach, Detach, ChangePort, RegisterSOS, TextSOS, CallBack, LoseSession, Trespass, CalledByStranger, turnover}
	if g.plan.Setup.Home {
		optional = append(optional, RegisterHome, RegisterHome, CallOrdinary, ReceiveCall, ReceiveText, Deregister)
	}
	for _, action := range optional {
		menu = append(menu, slices.Repeat([]Action{action}, pick(g, 0, 1, 1, 3))...)
	}
	return menu
}

func (g *generator) subscribers() {
	menu := g.menu()
	for g.at = firstStep; g.at < g.length; {
		who, action := g.subscriber(), pick(g, menu...)
		switch action {
		case turnover:
			g.turnover(who)
		case Deregister:
			g.act(who, Deregister)
			g.at += quarantine
			g.act(who, CallOrdinary)
		default:
			g.act(who, action)
		}
	}
}

// act adds a subscriber's step, or its attachment if that must come first.
func (g *generator) act(who int, action Action) {
	g.at += g.between(time.Millisecond, 2*meanPause)
	step := Step{At: g.at, Who: who, Action: action}
	address, attached := g.addressOf[who]
	sought := slices.Contains([]Action{CallBack, ReceiveCall, ReceiveText}, action)
	switch {
	case !attached && !sought:
		step.Action, step.Address = Attach, g.allocate(g.at)
		step.IPv6 = g.plan.Setup.IPv6 && step.Address%2 == 1
		g.addressOf[who] = step.Address
	case action == Detach:
		delete(g.addressOf, who)
		g.free = append(g.free, vacancy{address, g.at})
	case slices.Contains([]Action{CallSOS, CallBack, CallOrdinary, ReceiveCall}, action):
		step.Script = g.script()
	}
	g.add(step)
}

// turnover lets an address change hands just after it was used, so that all of it can fall within one trouble.
func (g *generator) turnover(who int) {
	heir, uses, seeks := g.random.IntN(g.crowd), []Action{RegisterSOS, CallSOS}, []Action{CallBack}
	if g.plan.Setup.Home {
		uses, seeks = append(uses, RegisterHome), append(seeks, ReceiveCall)
	}
	if _, attached := g.addressOf[heir]; attached {
		g.act(heir, Detach)
	}
	g.act(who, pick(g, uses...))
	g.act(who, pick(g, uses...))
	g.act(who, Detach)
	g.at += quarantine
	g.act(heir, CallSOS)
	g.act(heir, CallSOS)
	g.act(who, pick(g, seeks...))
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
	s.Reliable = g.oneIn(5)
	s.EarlyUpdate = s.Reliable && g.oneIn(2)
	if g.oneIn(15) {
		s.Answer = pick(g, 486, 603)
	}
	if g.oneIn(8) {
		s.CancelAfter = g.between(time.Millisecond, s.Ring+100*time.Millisecond)
	}
	turns, shortest, longest := pick(g, 0, 0, 1, 2), 100*time.Millisecond, 8*time.Second
	kinds, turners := []TurnKind{Refresh, SlowUpdate, Hold, NewMedia, NewContact, Transfer, Refer}, []bool{false, true}
	if g.oneIn(40) { // it outlasts its session timer, callback.ttl and a registration
		turns, shortest, longest = 4, 32*time.Second, 38*time.Second
		if g.oneIn(2) { // only one end's refreshes keep it up
			s.SessionTimer, kinds, turners = true, []TurnKind{Refresh}, []bool{g.oneIn(2)}
		}
	}
	for range turns {
		s.Turns = append(s.Turns, Turn{g.between(shortest, longest), pick(g, kinds...), pick(g, turners...)})
	}
	s.Turns = append(s.Turns, Turn{g.between(shortest, longest), HangUp, g.oneIn(2)})
	return s
}

// troubles turns on a subset of the kinds. Some seeds have none, and there no exemption for one applies.
func (g *generator) troubles() {
	setup, rarity := g.plan.Setup, pick(g, 2, 4, 4, 8, 30)
	for _, action := range troubles {
		if !g.oneIn(rarity) || !setup.admits(action) {
			continue
		}
		for range pick(g, 1, 2, 3) {
			step := Step{At: g.between(firstStep, g.length), Action: action, For: g.between(200*time.Millisecond, pick(g, 3*time.Second, 20*time.Second))}
			switch subjectOf(action) {
			case thePCRF:
				step.Who = g.random.IntN(setup.PCRFs)
				if action == PCRFCut || action == PCRFRestart {
					step.For = g.between(shortestCut, longestCut)
				}
			case anECSCF:
				step.Who = pick(g, setup.nextHops()...)
				if g.oneIn(3) { // the cause is common to all
					for _, step.Who = range setup.nextHops() {
						g.add(step)
					}
					continue
				}
			case aNode:
				step.Who = g.random.IntN(setup.Nodes)
			}
			g.add(step)
		}
	}
}

func (s Setup) admits(trouble Action) bool {
	switch {
	case subjectOf(trouble) == theRedis || trouble == NodeCutOff:
		return s.Redis
	case subjectOf(trouble) == theDNS || trouble == ECSCFMoves:
		return s.Names
	}
	return true
}
