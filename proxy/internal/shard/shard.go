// Package shard is the event loop. Each shard is one goroutine with its own
// transactions and timers, and gets the messages whose Call-ID hashes to it.
// It never waits: whatever takes time answers it through Post. It knows nothing of calls.
package shard

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

const (
	inboxSize = 4096
	// Deadlines are rounded up to this, so that timers share wake-ups.
	timerGrain = 10 * time.Millisecond
	// Messages handled before timers and the writer get their turn.
	turnSize = 64
	maxWait  = 50 * time.Millisecond
)

// Handler is what runs on a shard.
type Handler interface {
	// Receive gets each message. malformed is nil unless the message cannot be used.
	Receive(m *message.Message, from transport.Flow, malformed *message.MalformedError)
	// Held returns how many calls it holds.
	Held() int
	// Stop comes last.
	Stop()
}

// Task is the request that a shard is working for.
type Task interface {
	// Abort ends it after a panic.
	Abort()
}

// Shard belongs to its goroutine. Others may call only Post and Index.
type Shard struct {
	Timers       timer.Queue
	Transactions *transaction.Layer

	pool    *Pool
	index   int
	handler Handler
	out     *wire.Out
	inbox   chan arrival
	wake    chan struct{}

	mu sync.Mutex
	// events cannot be dropped. Each belongs to a transaction or a call, which bounds them.
	events      []func()
	unreachable atomic.Int32 // the ICMP errors among them

	// Published after each turn.
	transactions, unanswered, accepts, calls atomic.Int64

	held     map[string][]func() // by Call-ID; see InOrder
	deferred []func()            // see AfterSending
	awaited  int                 // see Await
	task     Task
}

type arrival struct {
	message   *message.Message
	from      transport.Flow
	malformed *message.MalformedError
}

// Index returns the shard's place in its pool.
func (s *Shard) Index() int { return s.index }

// Share returns this shard's part of a limit on the node.
func (s *Shard) Share(limit int) int { return (limit + len(s.pool.shards) - 1) / len(s.pool.shards) }

func (s *Shard) run() {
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
		case <-s.pool.stop:
			s.turn(arrival{})
			s.handler.Stop()
			s.out.Flush()
			return
		}
		s.turn(first)
		next, set := s.Timers.Next()
		next = (next + timerGrain - 1).Truncate(timerGrain)
		if set && (alarmAt == 0 || next < alarmAt) {
			alarmAt = next
			alarm.Reset(next - s.pool.uptime())
		}
	}
}

// turn does what is ready. Timers come last: after a stall, the answers that
// they wait for may be in the inbox already.
func (s *Shard) turn(first arrival) {
	s.Timers.SetNow(s.pool.uptime())
	if first.message != nil {
		s.receive(first)
	}
	for range min(len(s.inbox), turnSize) {
		s.receive(<-s.inbox)
	}
	s.mu.Lock()
	events := s.events
	s.events = nil
	s.mu.Unlock()
	for _, event := range events {
		s.Guard(event)
	}
	s.Guard(s.Timers.FireDue)
	s.out.Flush()
	for i := 0; i < len(s.deferred); i++ { //nolint:intrange // each may add more
		s.Guard(s.deferred[i])
	}
	clear(s.deferred)
	s.deferred = s.deferred[:0]

	// At this pace, what waits now would wait too long.
	if waiting := len(s.inbox); waiting > turnSize && (s.pool.uptime()-s.Timers.Now())*time.Duration(waiting/turnSize) > maxWait {
		s.pool.Gate.Alert()
	}
	s.transactions.Store(int64(s.Transactions.Len()))
	s.accepts.Store(int64(s.Transactions.Accepts())) // first, or a drain could see neither
	s.unanswered.Store(int64(s.Transactions.Unanswered()))
	s.calls.Store(int64(s.handler.Held()))
}

func (s *Shard) receive(a arrival) {
	s.Guard(func() { s.handler.Receive(a.message, a.from, a.malformed) })
}

// Serve names the task that a panic in the present step would cost.
func (s *Shard) Serve(task Task) { s.task = task }

// Guard keeps a panic to the message that caused it.
func (s *Shard) Guard(f func()) {
	defer func() {
		task := s.task
		s.task = nil
		if cause := recover(); cause != nil {
			s.pool.reportPanic(fmt.Sprint(cause))
			if task != nil {
				s.Guard(task.Abort)
			}
		}
	}()
	f()
}

// Post runs f on the shard. Any goroutine may call it.
func (s *Shard) Post(f func()) {
	s.mu.Lock()
	s.events = append(s.events, f)
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// After runs f on the shard once the time has passed.
func (s *Shard) After(wait time.Duration, f func()) {
	s.Timers.Set(new(timer.Timer), wait, timer.Func(f))
}

// AfterSending runs f at the end of the turn, when its messages have left. f must send none.
func (s *Shard) AfterSending(f func()) { s.deferred = append(s.deferred, f) }

// Send sends a message that belongs to no transaction.
func (s *Shard) Send(to transport.Flow, m *message.Message) { s.out.Send(to, m.Bytes(), nil) }

// SendOr is Send, and runs failed on the shard if the message could not leave.
func (s *Shard) SendOr(to transport.Flow, m *message.Message, failed func()) {
	s.out.Send(to, m.Bytes(), unanswered{s, failed})
}

// unanswered implements transport.Watcher for a message that gets no response.
type unanswered struct {
	shard  *Shard
	failed func()
}

func (u unanswered) SendFailed() { u.shard.Post(u.failed) }
func (unanswered) Waiting() bool { return false }

// sender is the way out as transactions see it.
type sender struct {
	out   *wire.Out
	shard *Shard // nil if it sends no requests
}

func (s sender) Via(to transport.Flow, branch string) string { return s.out.Via(to, branch) }

func (s sender) Send(to transport.Flow, data []byte, client *transaction.Client) {
	if client == nil {
		s.out.Send(to, data, nil)
		return
	}
	s.out.Send(to, data, sentRequest{s.shard, client})
}

// sentRequest implements transport.Watcher and wire.Cancellable.
type sentRequest struct {
	shard  *Shard
	client *transaction.Client
}

func (r sentRequest) SendFailed()     { r.shard.Post(r.client.TransportError) }
func (r sentRequest) Waiting() bool   { return r.client.Waiting() }
func (r sentRequest) Cancelled() bool { return r.client.Cancelled() }
