package proxy

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/routetoken"
	"github.com/pcscf/pcscf/internal/timer"
	"github.com/pcscf/pcscf/internal/transaction"
	"github.com/pcscf/pcscf/internal/transport"
)

const (
	inboxSize = 4096
	// Deadlines are rounded up to this, so that timers share wake-ups.
	timerGrain = 10 * time.Millisecond
	// Messages handled before timers and the writer get their turn.
	turnSize = 64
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
	timers       timer.Queue
	transactions *transaction.Layer
	writer       transport.Writer
	signer       *routetoken.Signer
	calls        map[*call]struct{}
	dialogs      map[dialogID]*dialog
	held         map[string][]func() // by Call-ID; see inOrder
	deferred     []func()            // see afterSending
	lookups      int                 // reads from Redis under way
	serving      *transaction.Server // gets a 500 if its handler panics
}

type arrival struct {
	message   *message.Message
	from      transport.Flow
	malformed *message.MalformedError
}

func newShard(n *node) *shard {
	s := &shard{
		node: n, inbox: make(chan arrival, inboxSize), wake: make(chan struct{}, 1),
		writer: n.network.NewWriter(), signer: routetoken.NewSigner(n.keys),
		calls: map[*call]struct{}{}, dialogs: map[dialogID]*dialog{}, held: map[string][]func(){},
	}
	s.transactions = transaction.NewLayer(&s.timers, s, n.config.Core.TimerC)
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
			s.closeCalls()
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

	s.transactionCount.Store(int64(s.transactions.Len()))
	s.unansweredCount.Store(int64(s.transactions.Unanswered()))
	s.callCount.Store(int64(len(s.calls)))
}

// guard keeps a panic to the message that caused it.
func (s *shard) guard(f func()) {
	defer func() {
		server := s.serving
		s.serving = nil
		if cause := recover(); cause != nil {
			s.metrics.Panics.Inc()
			s.log.Error("panic", "cause", fmt.Sprint(cause), "stack", string(debug.Stack()))
			if server != nil && !server.Answered() {
				server.Respond(server.Reply(message.ServerInternalError))
			}
		}
	}()
	f()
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

// resume is post for the next step of a request, which is skipped if it has been answered meanwhile.
func (s *shard) resume(server *transaction.Server, step func()) {
	s.post(func() {
		if s.serving = server; !server.Answered() {
			step()
		}
	})
}

// Send implements transaction.Sender.
func (s *shard) Send(to transport.Flow, data []byte, client *transaction.Client) {
	if client == nil {
		s.writer.Send(to, data, nil)
		return
	}
	s.writer.Send(to, data, sentRequest{s, client})
}

type sentRequest struct {
	shard  *shard
	client *transaction.Client
}

// SendFailed implements transport.Watcher.
func (r sentRequest) SendFailed() { r.shard.post(r.client.TransportError) }

// share returns this shard's part of a limit on the node.
func (s *shard) share(limit int) int { return (limit + len(s.shards) - 1) / len(s.shards) }
