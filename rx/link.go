package rx

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

const (
	maxPending   = 1 << 16
	ordinaryRoom = 512
	// How long a request is remembered, so that a late answer is still understood.
	patience = 10 * time.Second
	// How long the other side gets to play its part in a DPR.
	disconnectTimeout = time.Second
)

var (
	errLinkLost = errors.New("rx: the connection ended before the answer")
	errWatchdog = errors.New("no answer to the watchdog")
	errLeft     = errors.New("disconnected by DPR")
)

// link is one open connection to a peer. Client.mu guards it.
type link struct {
	peer     *peer
	conn     *diameter.Conn
	pending  map[uint32]request // by Hop-by-Hop Identifier
	hopByHop uint32

	// The watchdog of RFC 3539 3.4.1.
	heard   time.Time // the last message, or the last expiry of Tw
	tw      time.Duration
	probing bool
	suspect bool

	leaving   time.Time // when a DPR passed, either way
	unwelcome bool
	cause     error // why this side ended it
}

type request struct {
	command diameter.Command
	sent    time.Time
	// done runs under Client.mu. With an error the answer may be nil.
	done func(answer *diameter.Message, err error)
}

func newLink(p *peer, conn *diameter.Conn) *link {
	l := &link{peer: p, conn: conn, pending: map[uint32]request{}, hopByHop: rand.Uint32()}
	l.setWatchdog(time.Now())
	return l
}

func (l *link) usable() bool {
	return !l.suspect && l.leaving.IsZero() && l.cause == nil && len(l.pending) < maxPending
}

// send gives a request its identifiers and queues it. A peer that lets
// megabytes pile up unread is as good as gone.
func (l *link) send(m *diameter.Message) {
	l.hopByHop++
	m.HopByHop = l.hopByHop
	if c := l.peer.client; m.EndToEnd == 0 {
		c.endToEnd++
		m.EndToEnd = c.endToEnd
	} else {
		m.MarkRetransmitted()
	}
	if !l.conn.Send(m) {
		l.end(errors.New("the peer does not read its connection"))
	}
}

// ask sends a request. done is called once, and never before ask returns.
func (l *link) ask(m *diameter.Message, done func(*diameter.Message, error)) {
	l.send(m)
	l.pending[m.HopByHop] = request{m.Command, time.Now(), done}
}

func (l *link) settle(hopByHop uint32, answer *diameter.Message, err error) {
	r := l.pending[hopByHop]
	delete(l.pending, hopByHop)
	if c := l.peer.client; c.config.Observe != nil {
		x := Exchange{Command: "AAR", Elapsed: time.Since(r.sent), Err: err}
		if r.command == diameter.SessionTermination {
			x.Command = "STR"
		}
		c.later(func() { c.config.Observe(x) })
	}
	r.done(answer, err)
}

func (l *link) end(cause error) {
	l.cause = cmp.Or(l.cause, cause)
	l.conn.Interrupt()
}

// serve reads until the connection ends, and returns why it did.
func (l *link) serve(ctx context.Context) error {
	defer context.AfterFunc(ctx, l.conn.Interrupt)()
	defer l.conn.Close()
	var err error
	for err == nil {
		err = l.readOne()
	}
	c := l.peer.client
	c.mu.Lock()
	defer c.unlock()
	l.peer.link = nil
	for id := range l.pending {
		l.settle(id, nil, errLinkLost)
	}
	c.interrupt(func(r route) bool { return r.peer == l.peer || r.peer == nil })
	if !l.leaving.IsZero() {
		return errLeft
	}
	return cmp.Or(l.cause, err)
}

func (l *link) readOne() (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	m, fault, err := l.conn.Read()
	if m == nil {
		return err
	}
	c := l.peer.client
	c.mu.Lock()
	defer c.unlock()
	l.heard, l.suspect = time.Now(), false
	c.noteState(m)
	switch {
	case !m.IsRequest():
		l.receiveAnswer(m, fault)
	case fault != nil:
		l.conn.Send(c.node.Refuse(m, fault))
	default:
		l.serveRequest(m)
	}
	return err
}

func (l *link) receiveAnswer(m *diameter.Message, fault *diameter.Fault) {
	r, expected := l.pending[m.HopByHop]
	switch {
	case m.Command == diameter.DeviceWatchdog:
		l.probing = false
	case m.Command == diameter.DisconnectPeer && !l.leaving.IsZero():
		l.end(errLeft)
	case !expected || r.command != m.Command:
		l.peer.client.stray(m, l.peer)
	case m.Result() == 0 || (fault != nil && m.Result().OK()):
		l.settle(m.HopByHop, m, errMalformed)
	case !m.Result().OK():
		l.settle(m.HopByHop, m, ResultError(m.Result()))
	default:
		l.settle(m.HopByHop, m, nil)
	}
}

func (l *link) serveRequest(req *diameter.Message) {
	node := l.peer.client.node
	switch req.Command {
	case diameter.ReAuth, diameter.AbortSession:
		l.serveSession(req)
	case diameter.DeviceWatchdog:
		l.conn.Send(node.Answer(req, diameter.Success).Add(node.State))
	case diameter.DisconnectPeer:
		cause, _ := req.Uint32(diameter.DisconnectCause)
		l.leaving, l.unwelcome = time.Now(), cause != diameter.Rebooting
		l.conn.Send(node.Answer(req, diameter.Success))
	default:
		l.conn.Send(node.Answer(req, diameter.CommandUnsupported))
	}
}

func (l *link) disconnect() {
	node := l.peer.client.node
	l.leaving = time.Now()
	l.send(diameter.NewRequest(diameter.DisconnectPeer, node.Host, node.Realm, diameter.DisconnectCause.Uint32(diameter.Rebooting)))
}

func (l *link) setWatchdog(now time.Time) {
	tw := l.peer.client.config.Watchdog
	jitter := min(2*time.Second, tw/3)
	l.heard, l.tw = now, tw-jitter+rand.N(2*jitter+1)
}

// probe sends a DWR, unless one is under way.
func (l *link) probe(now time.Time) {
	if node := l.peer.client.node; !l.probing {
		l.probing = true
		l.setWatchdog(now)
		l.send(diameter.NewRequest(diameter.DeviceWatchdog, node.Host, node.Realm, node.State))
	}
}

func (l *link) tick(now time.Time) {
	for id, r := range l.pending {
		if now.Sub(r.sent) > patience+l.peer.client.config.Timeout {
			l.settle(id, nil, ErrTimeout)
		}
	}
	switch {
	case !l.leaving.IsZero():
		if now.Sub(l.leaving) > disconnectTimeout {
			l.end(errLeft)
		}
	case now.Sub(l.heard) < l.tw:
	case !l.probing:
		l.probe(now)
	case !l.suspect:
		l.suspect = true
		l.setWatchdog(now)
		c := l.peer.client
		c.later(func() { c.config.Logger.Warn("Rx peer does not answer the watchdog", "peer", l.peer.endpoint.Name()) })
	default:
		l.end(errWatchdog)
	}
}
