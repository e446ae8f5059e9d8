package transaction

import (
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The ways in which a client transaction fails.
var (
	ErrTimeout   = errors.New("no final response in time")
	ErrTransport = errors.New("the request could not be sent")
)

// User hears from a client transaction: provisional responses, then one final
// response or one failure, then any further 2xx to an INVITE, until Retire.
type User interface {
	Response(res *message.Message)
	Failure(err error)
}

// Client is a client transaction (RFC 3261 17.1), with the CANCEL and Timer C
// that a proxy adds to it.
type Client struct {
	layer  *Layer
	user   User // nil for a CANCEL, and once there is nothing more to tell
	key    clientKey
	flow   transport.Flow
	source netip.AddrPort // see Source

	request *message.Message // an INVITE, until its final response
	resend  []byte           // the request, and later the ACK for a failure
	reasons []string         // for a CANCEL that waits for a provisional response
	backoff backoff
	timerC  time.Duration // when it fires
	silence silence       // see silent.go

	waiting   atomic.Bool
	state     state
	invite    bool
	cancelled bool
	failed    bool // the user has had Failure
}

// NewClient adds a Via to req, which is the transaction's from now on, and sends it. viaParams are further parameters for that Via.
func (l *Layer) NewClient(req *message.Message, to transport.Flow, viaParams string, user User) *Client {
	key := clientKey{branch: l.random.Uint64()}
	req.PushVia(l.sender.Via(to, branchText(key.branch, viaParams)))
	return l.startClient(key, req, to, user)
}

func (l *Layer) addClient(key clientKey, req *message.Message, to transport.Flow, user User) *Client {
	c := &Client{layer: l, user: user, key: key, flow: to, invite: req.Method == message.INVITE}
	if c.invite {
		c.request = req
	}
	c.waiting.Store(true)
	l.clients[key] = c
	return c
}

func (l *Layer) startClient(key clientKey, req *message.Message, to transport.Flow, user User) *Client {
	c := l.addClient(key, req, to, user)
	c.resend = req.Bytes()
	c.listen()
	c.start(overUDP(to, T1), Timeout) // timers A and B, or E and F
	l.sender.Send(to, c.resend, c)
	return c
}

// ResumeClient takes over an INVITE that another node sent. One that has had no provisional
// response is sent again. It returns nil unless its Via is one that a Layer wrote.
func (l *Layer) ResumeClient(sent *message.Message, to transport.Flow, silent bool, user User) *Client {
	branch, ok := parseBranch(sent.Via.Branch)
	if !ok || l.clients[clientKey{branch: branch}] != nil {
		return nil
	}
	if silent {
		return l.startClient(clientKey{branch: branch}, sent, to, user)
	}
	c := l.addClient(clientKey{branch: branch}, sent, to, user)
	c.proceed(message.Trying)
	return c
}

// Request returns an INVITE as it was sent, until its final response.
func (c *Client) Request() *message.Message { return c.request }

// Flow returns where the request went.
func (c *Client) Flow() transport.Flow { return c.flow }

// Source returns where the latest response came from, if it came by the request's protocol; else where the request went.
func (c *Client) Source() netip.AddrPort { return c.source }

// Waiting reports whether the request has yet to get its final response. Any goroutine may call it.
func (c *Client) Waiting() bool { return c.waiting.Load() }

// Retire ends an INVITE that has had a 2xx. Further ones then match no transaction.
func (c *Client) Retire() {
	if c.state == accepted {
		c.terminate()
	}
}

func (c *Client) start(interval, limit time.Duration) {
	c.backoff.start(c.layer.timers, interval, limit, c)
}

// expects keeps a phone from answering a request that went elsewhere.
func (c *Client) expects(res *message.Message, from transport.Flow) bool {
	return from.Side == c.flow.Side && (from.Protected || !c.flow.Protected) && c.invite == (res.Method == message.INVITE) &&
		(from.Side == transport.Core || identity.PhoneAt(from.Remote.Addr()) == identity.PhoneAt(c.flow.Remote.Addr()))
}

// Cancel gives up on the request. It is no longer retransmitted, and an INVITE
// gets a CANCEL, with these Reason values, as soon as RFC 3261 9.1 allows.
func (c *Client) Cancel(reasons []string) {
	if c.cancelled || c.state > proceeding {
		return
	}
	if c.invite && c.state == proceeding {
		c.cancelled, c.reasons = true, reasons
		c.sendCancel()
		return
	}
	c.Pause()
	c.cancelled, c.reasons = true, reasons
}

// Cancelled reports whether Cancel has been called.
func (c *Client) Cancelled() bool { return c.cancelled }

// Pause stops the retransmissions until Resume.
func (c *Client) Pause() {
	if !c.cancelled && (c.state == trying || c.state == proceeding && !c.invite) {
		c.backoff.interval = 0
		c.backoff.schedule(c.layer.timers, c)
	}
}

// Resume retransmits a paused request that has had no response.
func (c *Client) Resume() {
	if !c.cancelled && c.state == trying && !c.flow.Reliable() {
		c.backoff.interval = T1
		c.backoff.schedule(c.layer.timers, c)
		c.layer.sender.Send(c.flow, c.resend, c)
	}
}

func (c *Client) sendCancel() {
	cancel := c.request.Cancel()
	cancel.Set(message.Reason, c.reasons...)
	c.stopListening()
	c.layer.startClient(clientKey{c.key.branch, true}, cancel, c.flow, nil)
	c.start(0, Timeout) // RFC 3261 9.1: the final response may never come
}

func (c *Client) receive(res *message.Message) {
	user := c.user
	c.stopListening()
	switch {
	case c.invite && res.Status.Success():
		if c.state <= proceeding {
			c.state, c.request, c.resend = accepted, nil, nil
			c.waiting.Store(false)
			c.start(0, Timeout) // Timer M
		}
		if c.state != accepted {
			return
		}
	case c.state == completed && !res.Status.Provisional():
		c.layer.sender.Send(c.flow, c.resend, nil)
		return
	case c.state > proceeding:
		return
	case res.Status.Provisional():
		c.proceed(res.Status)
	default:
		c.complete(res)
	}
	if user != nil && (!c.failed || res.Status.Success()) {
		user.Response(res)
	}
}

func (c *Client) proceed(status message.Status) {
	first := c.state == trying
	c.state = proceeding
	switch {
	case !c.invite:
	case c.cancelled:
		if first {
			c.sendCancel()
		}
	default:
		if first || status != message.Trying { // RFC 3261 16.7 step 2
			c.timerC = c.layer.timers.Now() + c.layer.timerC
		}
		c.awaitTimerC()
	}
}

func (c *Client) awaitTimerC() {
	c.resend = nil
	c.start(0, c.timerC-c.layer.timers.Now())
}

func (c *Client) complete(res *message.Message) {
	c.user = nil
	c.waiting.Store(false)
	if !c.invite {
		c.terminate()
		if !c.flow.Reliable() {
			c.layer.timerK.set(c.key, struct{}{})
		}
		return
	}
	c.state, c.resend, c.request = completed, c.request.Ack(res).Bytes(), nil
	c.layer.sender.Send(c.flow, c.resend, nil)
	c.start(0, overUDP(c.flow, Timeout)) // Timer D
}

// Fire implements timer.Handler.
func (c *Client) Fire() {
	switch {
	case !c.backoff.expired(c.layer.timers):
		c.retransmit()
	case c.state > proceeding:
		c.terminate()
	case c.checking():
		c.stall(ErrTimeout)
	case c.invite && c.state == proceeding && !c.cancelled: // Timer C (RFC 3261 16.8)
		c.fail(ErrTimeout, func() { c.Cancel(nil) })
	default:
		c.fail(ErrTimeout, c.terminate)
	}
}

func (c *Client) retransmit() {
	b := &c.backoff
	switch {
	case c.invite:
		b.interval *= 2
	case c.state == proceeding:
		b.interval = T2
	default:
		b.interval = min(2*b.interval, T2)
	}
	b.schedule(c.layer.timers, c)
	c.layer.sender.Send(c.flow, c.resend, c)
}

// fail tells the user, once the transaction has taken its last step.
func (c *Client) fail(err error, step func()) {
	user := c.user
	step()
	if !c.failed && user != nil {
		c.failed = true
		user.Failure(err)
	}
}

func (c *Client) terminate() {
	c.state, c.request, c.resend, c.user = terminated, nil, nil, nil
	c.waiting.Store(false)
	c.stopListening()
	c.layer.timers.Stop(&c.backoff.timer)
	delete(c.layer.clients, c.key)
}

// Forget ends the transaction without a message, for another node to go on with it.
func (c *Client) Forget() { c.terminate() }
