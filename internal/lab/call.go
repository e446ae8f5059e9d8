package lab

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/transport"
)

// newRequest starts a request outside a dialog. Each field is "Name: value".
func newRequest(method sip.RequestMethod, uri, from, to string, fields ...string) (*sip.Request, error) {
	head := append([]string{
		string(method) + " " + uri + " SIP/2.0",
		"Max-Forwards: 70",
		"From: " + from + ";tag=" + rand.Text()[:8],
		"To: " + to,
		"Call-ID: " + rand.Text(),
		"CSeq: 1 " + string(method),
	}, fields...)
	parsed, err := sip.ParseMessage([]byte(strings.Join(head, "\r\n") + "\r\nContent-Length: 0\r\n\r\n"))
	req, ok := parsed.(*sip.Request)
	if err != nil || !ok || strings.ContainsAny(strings.Join(head, ""), "\r\n") {
		return nil, fmt.Errorf("%q cannot be put in a SIP request", uri)
	}
	return req, nil
}

// address makes a request leave from the agent's socket towards next.
func (a *agent) address(req *sip.Request, next netip.AddrPort) {
	via := &sip.ViaHeader{
		ProtocolName: "SIP", ProtocolVersion: "2.0", Transport: strings.ToUpper(a.protocol.String()),
		Host: a.addr.Addr().String(), Port: int(a.addr.Port()), Params: sip.NewParams(),
	}
	via.Params.Add("branch", sip.GenerateBranch())
	req.PrependHeader(via)
	req.SetTransport(via.Transport)
	req.SetDestination(next.String())
	if req.Laddr.IP = a.addr.Addr().AsSlice(); a.protocol == transport.UDP {
		req.Laddr.Port = via.Port
	}
}

// Call is a call that an agent placed and that was answered.
type Call struct {
	// Answer is the 200.
	Answer *sip.Response

	agent  *agent
	invite *sip.Request
	next   netip.AddrPort
}

func (a *agent) call(ctx context.Context, invite *sip.Request, next netip.AddrPort) (c *Call, err error) {
	invite.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	invite.SetBody(a.sdp())
	c = &Call{agent: a, invite: invite, next: next}
	if c.Answer, err = a.do(ctx, invite, next); err != nil {
		return nil, err
	}
	ack := c.request(sip.ACK, 1)
	a.address(ack, next)
	return c, a.client.WriteRequest(ack)
}

// request returns a request within the dialog (RFC 3261 12.2.1.1).
func (c *Call) request(method sip.RequestMethod, cseq uint32) *sip.Request {
	target := c.invite.Recipient
	if contact := c.Answer.Contact(); contact != nil {
		target = contact.Address
	}
	req := sip.NewRequest(method, target)
	for _, entry := range slices.Backward(c.Answer.GetHeaders("Record-Route")) {
		req.AppendHeader(sip.NewHeader("Route", entry.Value()))
	}
	for _, h := range []sip.Header{c.invite.From(), c.Answer.To(), c.invite.CallID(), c.invite.MaxForwards()} {
		req.AppendHeader(sip.HeaderClone(h))
	}
	req.AppendHeader(sip.NewHeader("CSeq", strconv.Itoa(int(cseq))+" "+string(method)))
	req.SetBody(nil)
	return req
}

// HangUp ends the call.
func (c *Call) HangUp(ctx context.Context) error {
	_, err := c.agent.do(ctx, c.request(sip.BYE, 2), c.next)
	return err
}

// Values returns each value of a header whose values are URIs in angle brackets.
func Values(m sip.Message, header string) (uris []string) {
	for _, h := range m.GetHeaders(header) {
		for _, part := range strings.Split(h.Value(), "<")[1:] {
			uri, _, _ := strings.Cut(part, ">")
			uris = append(uris, uri)
		}
	}
	return uris
}
