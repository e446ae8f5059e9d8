package lab

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"
)

const (
	// firstResponseWait is when Android gives up on an emergency INVITE that nothing has answered.
	firstResponseWait = 10 * time.Second
	// releaseWait lets a CANCEL or BYE be sent four times over UDP.
	releaseWait = 4 * time.Second
)

// ErrSilence is the error for an INVITE that got no response at all.
var ErrSilence = errors.New("no response to the INVITE")

// AbandonedError is the error for a call that the network had taken up when the caller gave up.
type AbandonedError struct {
	// Released is whether the network confirmed that the call is over.
	Released bool
	// Crossed is whether an answer crossed the CANCEL, so that it took a BYE.
	Crossed bool
}

func (e *AbandonedError) Error() string {
	switch {
	case e.Crossed && e.Released:
		return "answered as it was being cancelled, and released"
	case e.Crossed:
		return "answered as it was being cancelled, and the BYE failed: it may still be up"
	case e.Released:
		return "not answered, and cancelled"
	}
	return "not answered, and the network did not confirm its release: it may still ring"
}

// attempt is an INVITE that awaits its final response.
type attempt struct {
	agent      *agent
	invite     *sip.Request
	next       netip.AddrPort
	tx         sip.ClientTransaction
	proceeding bool
}

func (a *agent) call(ctx context.Context, invite *sip.Request, next netip.AddrPort) (*Call, error) {
	if len(invite.Body()) == 0 {
		invite.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
		invite.SetBody(a.sdp())
	}
	if err := a.prepare(ctx, invite, next); err != nil {
		return nil, err
	}
	tx, err := a.client.TransactionRequest(ctx, invite)
	if err != nil {
		return nil, err
	}
	t := &attempt{agent: a, invite: invite, next: next, tx: tx}
	for silence := time.After(firstResponseWait); ; {
		select {
		case res := <-tx.Responses():
			if res.IsSuccess() {
				return t.establish(res)
			} else if !res.IsProvisional() {
				return nil, &RefusedError{res}
			}
			t.proceeding, silence = true, nil
		case <-tx.Done():
			return nil, errors.Join(ErrSilence, tx.Err())
		case <-silence:
			tx.Terminate()
			return nil, ErrSilence
		case <-ctx.Done():
			return nil, t.abandon()
		}
	}
}

// establish acknowledges a 2xx, now and whenever it is repeated. A second
// party that answers too is acknowledged and released (RFC 3261 13.2.2.4).
func (t *attempt) establish(answer *sip.Response) (*Call, error) {
	c := t.agent.outgoing(t.invite, answer, t.next)
	tag, _ := c.remote.Params.Get("tag")
	t.tx.OnRetransmission(func(res *sip.Response) {
		again := t.agent.outgoing(t.invite, res, t.next)
		go func() { // sipgo calls this with the transaction locked
			if other, _ := again.remote.Params.Get("tag"); again.acknowledge() == nil && other != tag {
				_ = again.Release()
			}
		}()
	})
	return c, c.acknowledge()
}

// abandon leaves nothing ringing. The CANCEL has to wait for a provisional response, and a 2xx can cross it (RFC 3261 9.1).
func (t *attempt) abandon() error {
	ctx, stop := context.WithTimeout(context.Background(), releaseWait)
	defer stop()
	defer t.tx.Terminate()
	for cancelled := false; ctx.Err() == nil; {
		if t.proceeding && !cancelled {
			cancelled = true
			go t.cancel(ctx, t.cancelRequest())
		}
		select {
		case res := <-t.tx.Responses():
			if res.IsSuccess() {
				c, err := t.establish(res)
				return &AbandonedError{Crossed: true, Released: err == nil && c.Release() == nil}
			} else if !res.IsProvisional() {
				return &AbandonedError{Released: true}
			}
			t.proceeding = true
		case <-t.tx.Done():
			stop()
		case <-ctx.Done():
		}
	}
	if t.proceeding {
		return &AbandonedError{}
	}
	return ErrSilence
}

func (t *attempt) cancelRequest() *sip.Request {
	req := sip.NewRequest(sip.CANCEL, t.invite.Recipient)
	cseq := &sip.CSeqHeader{SeqNo: t.invite.CSeq().SeqNo, MethodName: sip.CANCEL}
	for _, h := range []sip.Header{t.invite.Via(), t.invite.MaxForwards(), t.invite.From(), t.invite.To(), t.invite.CallID(), cseq} {
		req.AppendHeader(sip.HeaderClone(h))
	}
	req.SetBody(nil)
	req.SetTransport(t.invite.Transport())
	req.SetDestination(t.next.String())
	req.Laddr = t.invite.Laddr
	return req
}

// cancel ignores its result: the INVITE's own final response tells whether it worked.
func (t *attempt) cancel(ctx context.Context, req *sip.Request) {
	if t.agent.connect == nil || t.agent.connect(ctx) == nil {
		_, _ = t.agent.client.Do(ctx, req)
	}
}
