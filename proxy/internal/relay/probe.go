package relay

import (
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

const notImplemented message.Status = 501

// Probe sends OPTIONS to each address of the targets, healthy or not, so that a recovery is seen
// as soon as a failure. domain is the node's, and interval is the time until the next round.
func (c *Core) Probe(targets []*Target, domain string, interval time.Duration) {
	for _, h := range c.HopsTo(targets...) {
		c.ping(h.Flow, h.Target.Next.URI, domain, func(status message.Status, err error) { c.judgeHop(h, status, err) })
		tcp, ok := c.HopTo(transport.TCP, h.Flow.Remote, h.Flow.Local)
		// Large requests use this connection. Only a hop that answers probes can be judged by them.
		if ok && !h.Pinned && !h.Flow.Reliable() && h.Health.AnswersProbes() && c.network.Sockets.Reach(tcp.Flow) == transport.Connected {
			c.ping(tcp.Flow, h.Target.Next.URI, domain, func(_ message.Status, err error) { c.judgeStream(h, err, interval) })
		}
	}
}

func (c *Core) judgeHop(h Hop, status message.Status, err error) {
	// A PSAP that has always refused OPTIONS so may take calls all the same.
	if err == nil && (!h.Target.MayIgnoreProbes || status < message.ServerInternalError || status == notImplemented) {
		h.Health.AnsweredProbe()
	}
	if !h.hasHealth() {
		return
	}
	// Even a refusal of OPTIONS shows a live server; only these statuses say that it could not take a call.
	if err == nil && (h.Target.Shared || status != message.ServiceUnavailable && status != message.ServerInternalError) {
		c.answered(h)
		return
	}
	if h.Health.FailedProbe() {
		cause := "OPTIONS: " + FailureText(err)
		if err == nil {
			cause += fmt.Sprint(" with ", int(status))
		}
		c.noteChange(h, cause)
	}
	if errors.Is(err, ErrUnreachable) || err != nil && h.Health.AnswersProbes() && !h.Health.Healthy() {
		c.doubt(h)
	}
}

func (c *Core) judgeStream(h Hop, err error, interval time.Duration) {
	if err == nil {
		c.streams.works(h.Flow.Remote)
	} else if errors.Is(err, ErrSilence) && h.Health.Healthy() {
		c.streams.hung(h.Flow.Remote, max(streamMemory, 2*interval))
	}
}

// ping is one OPTIONS. It implements transaction.User and timer.Handler.
type ping struct {
	shard  *shard.Shard
	client *transaction.Client
	timer  timer.Timer
	then   func(message.Status, error) // nil once called
}

// ping calls then, on some shard, with the final status or the reason for none.
func (c *Core) ping(to transport.Flow, uri, domain string, then func(message.Status, error)) {
	callID := rand.Text()
	s := c.pool.Of(callID)
	s.Post(func() {
		p, from := &ping{shard: s, then: then}, "<sip:"+domain+">;tag="+s.Transactions.NewTag()
		p.client = s.Transactions.NewClient(message.NewRequest(message.OPTIONS, uri, from, "<"+uri+">", callID, 1), to, "", p)
		s.Timers.Set(&p.timer, Patience, p)
	})
}

func (p *ping) Response(res *message.Message) {
	if !res.Status.Provisional() {
		p.conclude(res.Status, nil)
	}
}

func (p *ping) Failure(err error) { p.conclude(0, err) }

func (p *ping) Fire() {
	p.client.Cancel(nil)
	p.conclude(0, ErrSilence)
}

func (p *ping) conclude(status message.Status, err error) {
	then := p.then
	if then == nil {
		return
	}
	p.then = nil
	p.shard.Timers.Stop(&p.timer)
	then(status, err)
}
