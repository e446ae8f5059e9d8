// Package replica lets the nodes on one Redis find and talk to each other, by pub/sub and with no configuration.
//
// All members listen on one channel, and each on one of its own for what is meant for it alone. A node hears
// its own heartbeats too: that echo is its proof that the link works, and that it has missed nothing before it.
package replica

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

// ID names one run of one node.
type ID string

const idLength = 10 // 50 random bits

// Options configure a link.
type Options struct {
	// Timeout bounds an Ask. Default 1 s.
	Timeout time.Duration
	Logger  *slog.Logger
	// OnChange is called, on any goroutine, when members came or went or the link became Settled.
	// It must not block, and may be called before Join returns.
	OnChange func()
}

// Link is a node's membership. It is safe for concurrent use, and only Join and Leave wait.
type Link struct {
	self    ID
	backend store.Backend
	options Options
	channel string // that all members share
	origin  time.Time
	others  atomic.Pointer[[]ID] // a copy of members' keys, for those who must not wait

	stop    context.CancelFunc
	wake    chan struct{} // for the sender
	joined  chan struct{}
	stopped chan struct{}

	mu       sync.Mutex
	deferred []func() // what unlock calls
	health   health
	joining  joining
	members  map[ID]*member
	lastLeft time.Time
	probeAt  time.Time // zero unless a member is suspected
	probed   time.Time
	outbox   outbox
	topics   map[string]handler
	asks     map[uint64]*ask
	lastAsk  uint64
	owed     int       // replies that serve has yet to give
	leaveBy  time.Time // zero until Leave
}

// Join makes this node a member. It waits for the subscription and for the greetings of the present members,
// but not past a failure or the end of ctx; the link goes on trying. With a nil backend the node is alone for ever.
// Leave must follow.
func Join(ctx context.Context, backend store.Backend, options Options) *Link {
	options.Timeout = cmp.Or(options.Timeout, time.Second)
	options.Logger = cmp.Or(options.Logger, slog.New(slog.DiscardHandler))
	l := &Link{
		self: ID(rand.Text()[:idLength]), backend: backend, options: options, origin: time.Now(),
		wake: make(chan struct{}, 1), joined: make(chan struct{}), stopped: make(chan struct{}),
		members: map[ID]*member{}, topics: map[string]handler{}, asks: map[uint64]*ask{},
	}
	l.others.Store(new([]ID))
	if backend == nil {
		return l
	}
	l.channel = fmt.Sprintf("pcscf:%d:nodes", backend.Database())
	running, stop := context.WithCancel(context.Background())
	l.stop = stop
	go l.run(running)
	select {
	case <-l.joined:
	case <-ctx.Done():
	}
	return l
}

// Leave sends what is queued, says goodbye and stops, within ctx. Asks that are still open give Unknown, as do later ones.
func (l *Link) Leave(ctx context.Context) {
	if l.backend == nil {
		return
	}
	defer l.stop()
	l.mu.Lock()
	l.leaveBy = time.Now().Add(l.options.Timeout)
	working := l.health.working()
	l.unlock()
	if !working {
		l.stop()
	}
	l.wakeSender()
	select {
	case <-l.stopped:
	case <-ctx.Done():
	}
}

func (l *Link) leaving() bool { return !l.leaveBy.IsZero() }

// Self returns this node's ID.
func (l *Link) Self() ID { return l.self }

// Settled reports whether the link has worked for long enough that whoever is not Alive is really gone.
// A link without a backend always is.
func (l *Link) Settled() bool {
	l.mu.Lock()
	defer l.unlock()
	return l.backend == nil || l.health.settled && l.health.working()
}

func (l *Link) channelOf(id ID) string { return l.channel + ":" + string(id) }

// later has a function called once l.mu is released, so that it may use the link.
func (l *Link) later(f func()) { l.deferred = append(l.deferred, f) }

func (l *Link) unlock() {
	deferred := l.deferred
	l.deferred = nil
	l.mu.Unlock()
	for _, f := range deferred {
		f()
	}
}

func (l *Link) changed() {
	if l.options.OnChange != nil {
		l.later(l.options.OnChange)
	}
}
