package proxy

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	inboxSize = 4096
	// Deadlines are rounded up to this, so that timers share wake-ups.
	timerGrain = 10 * time.Millisecond
	// Messages handled before timers and the writer get their turn.
	turnSize = 64
	maxWait  = 50 * time.Millisecond
)

// shard is one goroutine and the calls that it owns. It never waits: the
// PCRF, Redis and the dialler answer it through post.
type shard struct {
	*node
	inbox chan arrival
	wake  chan struct{}

	mu sync.Mutex
	// events cannot be dropped. Each belongs to a transaction or a call, which bounds them.
	events []func()

	// Published after each turn, for other goroutines.
	transactionCount, unansweredCount, callCount atomic.Int64

	// The shard's goroutine owns the rest.
	*settings
	sender
	timers       timer.Queue
	transactions *transaction.Layer
	signer       *routetoken.Signer
	calls        map[*call]struct{}
	dialogs      map[dialogID]*dialog
	held         map[string][]func() // by Call-ID; see inOrder
	deferred     []func()            // see afterSending
	lookups      int                 // reads from Redis under way
	takeovers    int
	serving      *relay // gets a 500 if its handler panics
}

type arrival struct {
	message   *message.Message
	from      transport.Flow
	malformed *message.MalformedError
}

func newShard(n *node) *shard {
	s := &shard{
		node: n, inbox: make(chan arrival, inboxSize), wake: make(chan struct{}, 1),
		settings: n.current.Load(), sender: sender{n, n.network.NewWriter()}, signer: routetoken.NewSigner(n.keys),
		calls: map[*call]struct{}{}, dialogs: map[dialogID]*dialog{}, held: map[string][]func(){},
	}
	s.transactions = transaction.NewLayer(&s.timers, s, n.boot.Core.TimerC)
	s.transactions.OnStraggler = s.relayStraggler
	return s
}

func (s *shard) run() {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	var alarmAt time.Duration
	for {
		var first arrival
		select {
		case first = <-s.inbox:
		case <-s.wake:
		case <-alarm.C:
			alarmAt = 0
		case <-s.stop:
			s.turn(arrival{})
			s.closeCalls()
			s.writer.Flush()
			return
		}
		s.turn(first)
		if next, ok := s.timers.Next(); ok {
			if next = (next + timerGrain - 1).Truncate(timerGrain); alarmAt == 0 || next < alarmAt {
				alarmAt = next
				alarm.Reset(next - time.Since(s.started))
			}
		}
	}
}

// turn does what is ready. Timers come last: after a stall, the answers that
// they wait for may be in the inbox already.
func (s *shard) turn(first arrival) {
	s.settings = s.current.Load()
	s.timers.SetNow(time.Since(s.started))
	if first.message != nil {
		s.guard(func() { s.receive(first) })
	}
	for range min(len(s.inbox), turnSize) {
		s.guard(func() { s.receive(<-s.inbox) })
	}
	s.mu.Lock()
	events := s.events
	s.events = nil
	s.mu.Unlock()
	for _, event := range events {
		s.guard(event)
	}
	s.guard(s.timers.FireDue)
	s.writer.Flush()
	for _, f := range s.deferred {
		s.guard(f)
	}
	clear(s.deferred)
	s.deferred = s.deferred[:0]

	// At this pace, what waits now would wait too long.
	if waiting := len(s.inbox); waiting > turnSize && (time.Since(s.started)-s.timers.Now())*time.Duration(waiting/turnSize) > maxWait {
		s.gate.Alert()
	}
	s.transactionCount.Store(int64(s.transactions.Len()))
	s.unansweredCount.Store(int64(s.transactions.Unanswered()))
	s.callCount.Store(int64(len(s.calls)))
}

// guard keeps a panic to the message that caused it.
func (s *shard) guard(f func()) {
	defer func() {
		r := s.serving
		s.serving = nil
		if s.survive(recover()) && r != nil && !r.server.Answered() {
			s.guard(func() { r.refuse(message.ServerInternalError, "a fault in this node") })
		}
	}()
	f()
}

// survive takes what recover gave, and reports whether that was a panic.
func (n *node) survive(cause any) bool {
	if cause != nil {
		n.metrics.Panics.Inc()
		n.log.Error("panic", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
	}
	return cause != nil
}

// post runs f on the shard. Any goroutine may call it.
func (s *shard) post(f func()) {
	s.mu.Lock()
	s.events = append(s.events, f)
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// afterSending runs f at the end of the turn, when its messages have left. f must send none.
func (s *shard) afterSending(f func()) { s.deferred = append(s.deferred, f) }

// step runs the next step of a request, unless it has been answered meanwhile.
func (s *shard) step(r *relay, next func()) {
	if s.serving = r; !r.finished {
		next()
	}
}

// share returns this shard's part of a limit on the node.
func (s *shard) share(limit int) int { return (limit + len(s.shards) - 1) / len(s.shards) }
