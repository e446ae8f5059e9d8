package lab

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/sip/transport"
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
	req.Laddr.IP = a.addr.Addr().AsSlice()
	if a.protocol == transport.UDP {
		req.Laddr.Port = via.Port
	}
}

// RefusedError is a final response other than 2xx.
type RefusedError struct{ Response *sip.Response }

func (e *RefusedError) Error() string {
	return fmt.Sprintf("refused with %d %s", e.Response.StatusCode, e.Response.Reason)
}

// prepare is the last step before a request leaves. Nothing leaves once ctx has ended.
func (a *agent) prepare(ctx context.Context, req *sip.Request, next netip.AddrPort) error {
	a.address(req, next)
	if a.connect != nil && ctx.Err() == nil {
		return a.connect(ctx)
	}
	return ctx.Err()
}

// do sends a request other than INVITE to next, and returns its 2xx.
func (a *agent) do(ctx context.Context, req *sip.Request, next netip.AddrPort) (*sip.Response, error) {
	if err := a.prepare(ctx, req, next); err != nil {
		return nil, err
	}
	res, err := a.client.Do(ctx, req)
	switch {
	case err != nil:
		return nil, err
	case res == nil:
		return nil, errors.New("no response")
	case !res.IsSuccess():
		return nil, &RefusedError{res}
	}
	return res, nil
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
