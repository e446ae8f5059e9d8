package transaction

import (
	"errors"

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
	layer *Layer
	user  User // nil for a CANCEL, and once there is nothing more to tell
	key   clientKey
	flow  transport.Flow

	request *message.Message // an INVITE, until its final response
	resend  []byte           // the request, and later the ACK for a failure
	reasons []string         // for a CANCEL that waits for a provisional response
	backoff
	state     state
	invite    bool
	cancelled bool
	failed    bool // the user has had Failure
}

// NewClient adds a Via to req, which is the transaction's from now on, and sends it.
func (l *Layer) NewClient(req *message.Message, to transport.Flow, user User) *Client {
	key := clientKey{branch: l.random.Uint64()}
	req.PushVia(l.sender.Via(to, branchText(key.branch)))
	return l.startClient(key, req, to, user)
}

func (l *Layer) startClient(key clientKey, req *message.Message, to transport.Flow, user User) *Client {
	c := &Client{layer: l, user: user, key: key, flow: to, resend: req.Bytes(), invite: req.Method == message.INVITE}
	if c.invite {
		c.request = req
	}
	l.clients[key] = c
	c.start(l.timers, overUDP(to, T1), Timeout, c) // timers A and B, or E and F
	l.sender.Send(to, c.resend, c)
	return c
}

// Remnant is what it takes to relay a 2xx once its call has ended.
type Remnant struct {
	Token string // of the Record-Route entry, which leads to the caller
	// Where the caller takes responses, and the next hop requests.
	CallerPort, HopPort uint16
	Pinned              bool // the next hop's transport
}

// Retire lets go of the user of an INVITE to the core that has had a 2xx. Further ones go to Layer.OnStraggler.
func (c *Client) Retire(r Remnant) {
	if c.state == accepted {
		c.terminate()
		c.layer.timerM.set(c.key.branch, r)
	}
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
	c.cancelled, c.reasons = true, reasons
	if c.invite && c.state == proceeding {
		c.sendCancel()
		return
	}
	c.interval = 0
	c.schedule(c.layer.timers, c)
}

func (c *Client) sendCancel() {
	cancel := c.request.Cancel()
	cancel.Set(message.Reason, c.reasons...)
	c.layer.startClient(clientKey{c.key.branch, true}, cancel, c.flow, nil)
	c.start(c.layer.timers, 0, Timeout, c) // RFC 3261 9.1: the final response may never come
}

// TransportError reports that the request could not be sent (RFC 3261 17.1.4).
func (c *Client) TransportError() {
	if c.state == trying {
		c.fail(ErrTransport, c.terminate)
	}
}

func (c *Client) receive(res *message.Message) {
	user := c.user
	switch {
	case c.invite && res.Status.Success():
		if c.state <= proceeding {
			c.state, c.request, c.resend = accepted, nil, nil
			c.start(c.layer.timers, 0, Timeout, c) // Timer M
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
	case first || status != message.Trying: // RFC 3261 16.7 step 2
		c.resend = nil
		c.start(c.layer.timers, 0, c.layer.timerC, c)
	}
}

func (c *Client) complete(res *message.Message) {
	if c.user = nil; !c.invite {
		if c.terminate(); !c.flow.Reliable() {
			c.layer.timerK.set(c.key, struct{}{})
		}
		return
	}
	c.state, c.resend, c.request = completed, c.request.Ack(res).Bytes(), nil
	c.layer.sender.Send(c.flow, c.resend, nil)
	c.start(c.layer.timers, 0, overUDP(c.flow, Timeout), c) // Timer D
}

// Fire implements timer.Handler.
func (c *Client) Fire() {
	switch {
	case !c.expired(c.layer.timers):
		c.retransmit()
	case c.state > proceeding:
		c.terminate()
	case c.invite && c.state == proceeding && !c.cancelled: // Timer C (RFC 3261 16.8)
		c.fail(ErrTimeout, func() { c.Cancel(nil) })
	default:
		c.fail(ErrTimeout, c.terminate)
	}
}

func (c *Client) retransmit() {
	switch {
	case c.invite:
		c.interval *= 2
	case c.state == proceeding:
		c.interval = T2
	default:
		c.interval = min(2*c.interval, T2)
	}
	c.schedule(c.layer.timers, c)
	c.layer.sender.Send(c.flow, c.resend, c)
}

// fail tells the user, once the transaction has taken its last step.
func (c *Client) fail(err error, step func()) {
	user := c.user
	if step(); !c.failed && user != nil {
		c.failed = true
		user.Failure(err)
	}
}

func (c *Client) terminate() {
	c.state, c.request, c.resend, c.user = terminated, nil, nil, nil
	c.layer.timers.Stop(&c.timer)
	delete(c.layer.clients, c.key)
}
