package sim

import (
	"cmp"
	"container/heap"
	"net/netip"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/lab/memredis"
)

const (
	// settling is how long the world stays quiet before it judges what is left. Every lifetime in the configuration is shorter.
	settling = 8 * time.Minute
	// glance is how often it looks whether nothing is, and it need wait no longer.
	glance = 10 * time.Second
)

// world is one plan being played. One goroutine runs every party, an event at a
// time, and lets the nodes come to rest after each. They reach it through post alone.
type world struct {
	setup        Setup
	steps        []Step
	dice         dice
	start        func(Machine) (Node, error)
	folder       string // for the files of the nodes
	commonConfig string
	began        time.Time
	agenda       agenda
	serial       int
	busyTil      time.Duration // the last step or message of a call

	redis       *memredis.Server
	dns         nameServers
	pcrfs       []*pcrf
	nodes       []*life // the latest of each host
	subscribers map[int]*subscriber
	agents      map[netip.Addr]*agent // by network
	ecscfs      []*ecscf
	registrar   *registrar
	psap        *agent // calls back
	transferee  *agent // takes calls over
	stranger    *agent // is not in core.trusted
	copies      map[dice]int
	losses      map[dice]int

	facts   facts
	verdict verdict
	tracing bool
	ladder  []rung

	running sync.WaitGroup
	wake    chan struct{}
	mu      sync.Mutex
	posted  []posting
}

type posting struct {
	order string
	do    func()
}

func newWorld(plan Plan, start func(Machine) (Node, error), folder string, tracing bool) *world {
	w := &world{
		setup: plan.Setup, steps: plan.Steps, dice: dice(plan.Seed).nth(0), start: start, folder: folder, began: time.Now(),
		redis: memredis.New(), nodes: make([]*life, plan.Setup.Nodes), subscribers: map[int]*subscriber{}, agents: map[netip.Addr]*agent{},
		copies: map[dice]int{}, losses: map[dice]int{}, facts: newFacts(), verdict: verdict{tally: newTally()}, tracing: tracing, wake: make(chan struct{}, 1),
	}
	w.buildCore()
	w.commonConfig = w.accessSection() + w.psapSection()
	return w
}

func (w *world) now() time.Duration { return time.Since(w.began) }

func (w *world) after(delay time.Duration, do func()) {
	w.serial++
	heap.Push(&w.agenda, event{w.now() + delay, w.serial, do})
}

// post is for other goroutines. What they post at one instant is done in an order that the scheduler has no say in.
func (w *world) post(order string, do func()) {
	w.mu.Lock()
	w.posted = append(w.posted, posting{order, do})
	w.mu.Unlock()
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *world) play() {
	for host := range w.nodes {
		w.after(time.Duration(host)*137*time.Millisecond, func() { w.boot(host) })
	}
	for _, step := range w.steps {
		w.after(step.At, func() { w.take(step) })
		w.busyTil = max(w.busyTil, step.At+step.For)
	}
	for quiet := patience + timeout; ; quiet += glance {
		w.run(quiet)
		if quiet >= settling || w.spotless() {
			break
		}
	}
	w.inspectRemains()
	for _, l := range w.nodes {
		l.kill()
	}
	w.running.Wait()
	w.judge()
}

// run plays until nothing has happened for a while.
func (w *world) run(quiet time.Duration) {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	for {
		synctest.Wait()
		if w.doPosted() {
			continue
		}
		next := w.busyTil + quiet
		if w.now() >= next {
			return
		}
		if len(w.agenda) > 0 {
			next = min(next, w.agenda[0].at)
		}
		if next <= w.now() {
			heap.Pop(&w.agenda).(event).do()
			continue
		}
		alarm.Reset(next - w.now())
		select {
		case <-alarm.C:
		case <-w.wake:
		}
	}
}

func (w *world) doPosted() bool {
	w.mu.Lock()
	posted := w.posted
	w.posted = nil
	w.mu.Unlock()
	slices.SortStableFunc(posted, func(a, b posting) int { return cmp.Compare(a.order, b.order) })
	for _, p := range posted {
		p.do()
	}
	return len(posted) > 0
}

func (w *world) take(step Step) {
	if subjectOf(step.Action) != aSubscriber {
		w.beginTrouble(step)
		return
	}
	w.noteStep(step)
	s := w.subscriber(step.Who)
	switch step.Action {
	case Attach:
		s.attach(step)
	case CallBack:
		w.callBack(step, s)
	case CalledByStranger:
		w.callAsStranger(step, s)
	case ReceiveCall, ReceiveText:
		w.registrar.terminate(step, s)
	case Deregister:
		w.registrar.revoke(step, s)
	default:
		if s.phone != nil {
			s.phone.take(step)
		}
	}
}

type event struct {
	at     time.Duration
	serial int
	do     func()
}

// agenda implements heap.Interface.
type agenda []event

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(e any)   { *a = append(*a, e.(event)) }

func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].serial < a[j].serial
}

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
