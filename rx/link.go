package rx

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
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
	errLeft     = errors.New("disconnected by DPR")
)

// link is one open connection to a peer. Client.mu guards it.
type link struct {
	peer     *peer
	conn     *diameter.Conn
	local    net.Addr
	pending  map[uint32]request // by Hop-by-Hop Identifier
	hopByHop uint32

	// The watchdog of RFC 3539 3.4.1.
	heard   time.Time // the last message, or the last expiry of Tw
	tw      time.Duration
	probing bool
	suspect bool
	proofs  int // the answers to it that a new connection still waits for
	opened  time.Time

	leaving   time.Time // when a DPR passed, either way
	unwelcome bool
	cause     error // why this side ended it
}

type request struct {
	message   *diameter.Message
	sent      time.Time
	redirects int
	others    []*peer // that its last redirect also named
	// done runs under Client.mu. With an error the answer may be nil.
	done func(answer *diameter.Message, via *peer, err error)
}

func newLink(p *peer, conn *diameter.Conn, local net.Addr) *link {
	l := &link{peer: p, conn: conn, local: local, pending: map[uint32]request{}, hopByHop: rand.Uint32(), proofs: reopenProofs, opened: time.Now()}
	l.probe(l.opened)
	return l
}

func (l *link) usable() bool {
	return l.proofs == 0 && !l.suspect && l.leaving.IsZero() && l.cause == nil && len(l.pending) < maxPending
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
func (l *link) ask(m *diameter.Message, done func(*diameter.Message, *peer, error)) {
	l.put(request{message: m, sent: time.Now(), done: done})
}

func (l *link) put(r request) {
	l.send(r.message)
	l.pending[r.message.HopByHop] = r
}

func (l *link) settle(hopByHop uint32, answer *diameter.Message, err error) {
	r := l.pending[hopByHop]
	delete(l.pending, hopByHop)
	l.peer.settle(r, answer, err)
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
		l.watchdogAnswered()
	case m.Command == diameter.DisconnectPeer && !l.leaving.IsZero():
		l.end(errLeft)
	case !expected || r.message.Command != m.Command:
		l.peer.client.stray(m, l.peer)
	case m.Result() == 0 || (fault != nil && m.Result().OK()):
		l.settle(m.HopByHop, m, errMalformed)
	case m.Result() == diameter.RedirectIndication:
		l.followRedirect(r, m)
	case l.peer.misdelivered(r.message, m):
		l.settle(m.HopByHop, m, ResultError(diameter.UnableToDeliver))
	case !m.Result().OK():
		l.settle(m.HopByHop, m, ResultError(m.Result()))
	default:
		l.settle(m.HopByHop, m, nil)
	}
}

func (l *link) followRedirect(r request, answer *diameter.Message) {
	delete(l.pending, answer.HopByHop)
	followed := l.peer.redirect(r, answer)
	if !followed {
		l.peer.settle(r, answer, ResultError(diameter.RedirectIndication))
	}
}

func (l *link) serveRequest(req *diameter.Message) {
	node := l.peer.client.node
	switch req.Command {
	case diameter.ReAuth, diameter.AbortSession:
		l.serveSession(req)
	case diameter.DeviceWatchdog:
		l.conn.Send(node.Answer(req, diameter.Success).Add(node.State))
	case diameter.CapabilitiesExchange: // RFC 6733 5.6 lets it come again
		l.conn.Send(node.Answer(req, diameter.Success).Add(node.Capabilities(l.local)...))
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

func (l *link) tick(now time.Time) {
	for id, r := range l.pending {
		if now.Sub(r.sent) > patience+l.peer.client.config.Timeout {
			l.settle(id, nil, ErrTimeout)
		}
	}
	if l.leaving.IsZero() {
		l.watch(now)
	} else if now.Sub(l.leaving) > disconnectTimeout {
		l.end(errLeft)
	}
}
