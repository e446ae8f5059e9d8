package lab

import (
	"context"
	"net/netip"
	"slices"

	"github.com/emiago/sipgo/sip"
)

// Call is an established call, placed or taken.
type Call struct {
	// Answer is the 200.
	Answer *sip.Response

	agent  *agent
	next   netip.AddrPort
	id     sip.CallIDHeader
	local  sip.FromHeader
	remote sip.ToHeader
	target sip.Uri
	routes []sip.Header
}

// outgoing returns the caller's side of a dialog (RFC 3261 12.1.2).
func (a *agent) outgoing(invite *sip.Request, answer *sip.Response, next netip.AddrPort) *Call {
	c := &Call{
		Answer: answer, agent: a, next: next, id: *invite.CallID(), local: *invite.From(), remote: *invite.To(),
		target: invite.Recipient, routes: slices.Clone(answer.GetHeaders("Record-Route")),
	}
	slices.Reverse(c.routes)
	if to := answer.To(); to != nil {
		c.remote = *to
	}
	if contact := answer.Contact(); contact != nil {
		c.target = contact.Address
	}
	return c
}

// incoming returns the called side of a dialog (RFC 3261 12.1.1).
func (a *agent) incoming(invite *sip.Request, answer *sip.Response) *Call {
	c := &Call{
		Answer: answer, agent: a, id: *invite.CallID(), local: answer.To().AsFrom(), remote: invite.From().AsTo(),
		target: invite.From().Address, routes: invite.GetHeaders("Record-Route"),
	}
	if contact := invite.Contact(); contact != nil {
		c.target = contact.Address
	}
	c.next, _ = netip.ParseAddrPort(invite.Source()) // it is a socket's
	return c
}

// ID returns the Call-ID.
func (c *Call) ID() string { return string(c.id) }

// request returns a request within the dialog (RFC 3261 12.2.1.1).
func (c *Call) request(method sip.RequestMethod, cseq uint32) *sip.Request {
	req, hops := sip.NewRequest(method, c.target), sip.MaxForwardsHeader(70)
	for _, entry := range c.routes {
		req.AppendHeader(sip.NewHeader("Route", entry.Value()))
	}
	for _, h := range []sip.Header{&c.local, &c.remote, &c.id, &hops, &sip.CSeqHeader{SeqNo: cseq, MethodName: method}} {
		req.AppendHeader(sip.HeaderClone(h))
	}
	req.SetBody(nil)
	return req
}

func (c *Call) acknowledge() error {
	ctx, cancel := context.WithTimeout(context.Background(), releaseWait)
	defer cancel()
	ack := c.request(sip.ACK, 1)
	if err := c.agent.prepare(ctx, ack, c.next); err != nil {
		return err
	}
	return c.agent.client.WriteRequest(ack)
}

// HangUp ends the call.
func (c *Call) HangUp(ctx context.Context) error {
	_, err := c.agent.do(ctx, c.request(sip.BYE, 2), c.next)
	return err
}

// Release ends the call with a short wait of its own, for a caller whose context may have ended.
func (c *Call) Release() error {
	ctx, cancel := context.WithTimeout(context.Background(), releaseWait)
	defer cancel()
	return c.HangUp(ctx)
}
