package shard

import (
	"hash/maphash"
	"log/slog"
	"runtime/debug"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// Options configure a pool.
type Options struct {
	Shards  int
	TimerC  time.Duration
	Network *wire.Network
	Metrics *metrics.Set
	Log     *slog.Logger
}

// Pool is the shards of a node. It is safe for concurrent use.
type Pool struct {
	// Gate says which classes of message the node has room for.
	Gate overload.Gate

	options Options
	shards  []*Shard
	seed    maphash.Seed
	started time.Time
	stop    chan struct{}
	running sync.WaitGroup
}

// NewPool returns shards that do not run yet.
func NewPool(options Options) *Pool {
	p := &Pool{options: options, seed: maphash.MakeSeed(), started: time.Now(), stop: make(chan struct{})}
	for i := range options.Shards {
		s := &Shard{pool: p, index: i, inbox: make(chan arrival, inboxSize), wake: make(chan struct{}, 1), held: map[string][]func(){}}
		s.out = options.Network.NewOut(s.Post)
		s.Transactions = transaction.NewLayer(&s.Timers, sender{s.out, s}, options.TimerC)
		p.shards = append(p.shards, s)
	}
	return p
}

// Start runs each shard with the handler of its index, and reads the sockets. Stop must follow.
func (p *Pool) Start(handlers []Handler, rules Rules) {
	in := newIntake(p, rules)
	for i, s := range p.shards {
		s.handler = handlers[i]
	}
	p.options.Network.Sockets.Serve(in)
	for _, s := range p.shards {
		p.running.Go(s.run)
	}
	p.running.Go(in.turnAway)
	p.running.Go(p.watchMemory)
}

// Stop returns once every shard has stopped.
func (p *Pool) Stop() {
	close(p.stop)
	p.running.Wait()
}

// Shards returns them all.
func (p *Pool) Shards() []*Shard { return p.shards }

// Of returns the shard of a call. One goroutine for all its messages keeps them in order.
func (p *Pool) Of(callID string) *Shard {
	return p.shards[maphash.String(p.seed, callID)%uint64(len(p.shards))]
}

// Backlog returns the longest queue of messages.
func (p *Pool) Backlog() (longest int) {
	for _, s := range p.shards {
		longest = max(longest, len(s.inbox))
	}
	return longest
}

// Load is what the shards held after their latest turns.
type Load struct{ Transactions, Unanswered, Accepts, Calls int64 }

// Load returns the sums.
func (p *Pool) Load() (l Load) {
	for _, s := range p.shards {
		l.Transactions += s.transactions.Load()
		l.Unanswered += s.unanswered.Load()
		l.Accepts += s.accepts.Load()
		l.Calls += s.calls.Load()
	}
	return l
}

func (p *Pool) uptime() time.Duration { return time.Since(p.started) }

func (p *Pool) reportPanic(cause string) {
	p.options.Metrics.Panics.Inc()
	p.options.Log.Error("panic", "cause", cause, "stack", string(debug.Stack()))
}

func (p *Pool) watchMemory() {
	tick := time.NewTicker(overload.Tick)
	defer tick.Stop()
	var memory overload.Gauge
	for {
		select {
		case <-p.stop:
			return
		case <-tick.C:
			p.Gate.Watch(memory.Read())
		}
	}
}
