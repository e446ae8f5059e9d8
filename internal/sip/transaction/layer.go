// Package transaction has the four state machines of RFC 3261 section 17, as
// RFC 6026 corrects them. A Layer belongs to one goroutine: it has no locks,
// starts nothing, and knows time only from its timer queue.
package transaction

import (
	crand "crypto/rand"
	"hash/maphash"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The timer values of RFC 3261 table 4.
const (
	T1      = 500 * time.Millisecond
	T2      = 4 * time.Second
	T4      = 5 * time.Second
	Timeout = 64 * T1 // timers B, D, F, H, J, L and M
)

const magicCookie = "z9hG4bK"

type state uint8

const (
	trying state = iota // also Calling
	proceeding
	accepted
	completed
	confirmed
	terminated
)

// Sender is the transport layer as transactions see it.
type Sender interface {
	// Send queues data. If it cannot be delivered and client is not nil, the
	// sender later calls client.TransportError on the layer's goroutine.
	Send(to transport.Flow, data []byte, client *Client)
	// Via returns the Via value of a request sent on the flow.
	Via(to transport.Flow, branch string) string
}

// Layer holds the transactions of one goroutine.
type Layer struct {
	timers *timer.Queue
	sender Sender
	timerC time.Duration

	servers map[serverKey]*Server
	clients map[clientKey]*Client
	silent  map[peer]*Client // the first of those that await a datagram from there
	timerL  *lingering[serverKey, struct{}]
	timerJ  *lingering[serverKey, []byte] // with the final response
	timerK  *lingering[clientKey, struct{}]
	moved   *lingering[serverKey, transport.Flow] // where an accepted INVITE was last repeated from

	unanswered int
	accepts    int
	seeds      [2]maphash.Seed
	random     *rand.ChaCha8
}

// NewLayer returns an empty layer. timerC is how long an INVITE may go without
// a response once it has had a provisional one (RFC 3261 16.6 step 11).
func NewLayer(timers *timer.Queue, sender Sender, timerC time.Duration) *Layer {
	var seed [32]byte
	_, _ = crand.Read(seed[:]) // never fails
	return &Layer{
		timers: timers, sender: sender, timerC: timerC,
		servers: map[serverKey]*Server{}, clients: map[clientKey]*Client{},
		timerL: newLingering[serverKey, struct{}](timers, Timeout), timerJ: newLingering[serverKey, []byte](timers, Timeout),
		timerK: newLingering[clientKey, struct{}](timers, T4), silent: map[peer]*Client{},
		moved:  newLingering[serverKey, transport.Flow](timers, Timeout),
		seeds:  [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()},
		random: rand.NewChaCha8(seed),
	}
}

// Len returns the number of transactions.
func (l *Layer) Len() int {
	return len(l.servers) + len(l.clients) + len(l.timerL.queue) + len(l.timerJ.queue) + len(l.timerK.queue)
}

// Accepts counts the 2xx responses to an INVITE that have been sent, repeats too.
func (l *Layer) Accepts() int { return l.accepts }

// Unanswered returns the number of requests that still wait for a final response.
func (l *Layer) Unanswered() int { return l.unanswered }

// NewTag returns an unguessable token, for tags and other identifiers.
func (l *Layer) NewTag() string { return strconv.FormatUint(l.random.Uint64(), 36) }

// serverKey is a 128-bit keyed hash, so that a finished transaction keeps none
// of its request's text.
type serverKey [2]uint64

// tag returns the To tag of the transaction's own responses.
func (k serverKey) tag() string { return strconv.FormatUint(k[0], 36) }

// keyOf matches as RFC 3261 17.2.3 does, and on more. Call-ID, From tag and
// CSeq tell apart the requests of a sender that reuses branches. The sender's
// address keeps one phone from cancelling or answering for another.
func (l *Layer) keyOf(req *message.Message, method message.Method, from transport.Flow) serverKey {
	id := struct {
		branch, host, callID, fromTag string
		method                        message.Method
		sender                        identity.Phone
		cseq                          uint32
		port                          uint16
		side                          transport.Side
		secure                        bool
	}{
		req.Via.Branch, req.Via.Host, req.CallID, req.FromTag, method,
		identity.PhoneAt(from.Remote.Addr()), req.CSeq, req.Via.Port, from.Side, from.Protected || from.Protocol == transport.TLS,
	}
	return serverKey{maphash.Comparable(l.seeds[0], id), maphash.Comparable(l.seeds[1], id)}
}

type clientKey struct {
	branch uint64
	cancel bool // a CANCEL shares the branch of its INVITE
}

func branchText(branch uint64, params string) string {
	return string(append(strconv.AppendUint(append(make([]byte, 0, 128), magicCookie...), branch, 36), params...))
}

func parseBranch(text string) (uint64, bool) {
	digits, ok := strings.CutPrefix(text, magicCookie)
	branch, err := strconv.ParseUint(digits, 36, 64)
	return branch, ok && err == nil
}

// Wrote reports whether a Via branch has the form that a Layer gives its own.
func Wrote(branch string) bool {
	_, ok := parseBranch(branch)
	return ok
}

// Absorb reports whether the request belongs to a transaction that exists: a
// retransmission, or the ACK for a failure.
func (l *Layer) Absorb(req *message.Message, from transport.Flow) bool {
	method := req.Method
	if method == message.ACK {
		method = message.INVITE
	}
	key := l.keyOf(req, method, from)
	switch s := l.servers[key]; {
	case req.Method == message.ACK: // that for a 2xx goes on, even if it reuses the INVITE's branch (RFC 6026 7.1)
		if s != nil {
			s.acknowledged()
		}
		return s != nil
	case s != nil:
		s.repeated(req, from)
		return true
	case method == message.INVITE:
		if l.timerL.has(key) {
			l.moved.set(key, ReplyFlow(req, from))
		}
		return l.timerL.has(key)
	}
	response := l.timerJ.entries[key]
	if response != nil {
		l.sender.Send(ReplyFlow(req, from), response, nil)
	}
	return response != nil
}

// Invite returns the transaction that a CANCEL names, or nil (RFC 3261 9.2).
func (l *Layer) Invite(cancel *message.Message, from transport.Flow) *Server {
	key := l.keyOf(cancel, message.INVITE, from)
	if l.timerL.has(key) {
		return &Server{layer: l, key: key, state: accepted, invite: true}
	}
	return l.servers[key]
}

// Deliver gives a response to its client transaction, and reports whether it
// has one.
func (l *Layer) Deliver(res *message.Message, from transport.Flow) bool {
	branch, ok := parseBranch(res.Via.Branch)
	if !ok {
		return false
	}
	key := clientKey{branch, res.Method == message.CANCEL}
	if c := l.clients[key]; c != nil && c.expects(res, from) {
		c.source = from.Remote
		if from.Protocol != c.flow.Protocol {
			c.source = c.flow.Remote
		}
		c.receive(res)
		return true
	}
	return l.timerK.has(key)
}

// AddAckVia completes the ACK for a 2xx, which has no transaction. Its branch
// follows from the one it came with, so that a repeat looks like a repeat.
func (l *Layer) AddAckVia(ack *message.Message, to transport.Flow) {
	ack.PushVia(l.sender.Via(to, branchText(l.keyOf(ack, message.ACK, to)[0], "")))
}

// Answer responds without keeping state (RFC 3261 8.2.7). edit completes the response.
func (l *Layer) Answer(req *message.Message, from transport.Flow, status message.Status, edit func(*message.Message)) {
	req.StampVia(from.Remote)
	res := req.Reply(status, l.keyOf(req, req.Method, from).tag())
	edit(res)
	l.sender.Send(ReplyFlow(req, from), res.Bytes(), nil)
}

// ReplyFlow returns where responses go (RFC 3261 18.2.2, RFC 3581). The host
// is always the sender's: maddr would make the node a reflector.
func ReplyFlow(req *message.Message, from transport.Flow) transport.Flow {
	if from.Reliable() || !req.Via.Params.Has("rport") {
		from.Listens = req.Via.Port
	}
	return from
}
