package proxy

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
)

// probeNextHops sends OPTIONS at a fixed rate, healthy or not, so that a recovery is seen as soon as a failure.
func (n *node) probeNextHops() {
	for {
		settings := n.current.Load()
		for _, h := range n.hopsTo(slices.Concat(settings.ecscfs, settings.icscfs)...) {
			callID := rand.Text()
			s := n.shardOf(callID)
			s.post(func() { s.probe(h, callID) })
		}
		select {
		case <-time.After(settings.config.Core.ProbeInterval):
		case <-n.stop:
			return
		}
	}
}

// probe is one OPTIONS to a next hop.
type probe struct {
	shard  *shard
	hop    hop
	client *transaction.Client
	timer  timer.Timer
	judged bool
}

func (s *shard) probe(to hop, callID string) {
	p, uri := &probe{shard: s, hop: to}, to.target.URI
	from := "<sip:" + string(s.config.Node.Domain) + ">;tag=" + s.transactions.NewTag()
	p.client = s.transactions.NewClient(message.NewRequest(message.OPTIONS, uri, from, "<"+uri+">", callID, 1), to.flow, p)
	s.timers.Set(&p.timer, hopPatience, p)
}

// Response implements transaction.User. Even a refusal of OPTIONS shows a live
// server; only these statuses say that it could not take a call.
func (p *probe) Response(res *message.Message) {
	if !res.Status.Provisional() {
		p.judge(res.Status != message.ServiceUnavailable && res.Status != message.ServerInternalError)
	}
}

// Failure implements transaction.User.
func (p *probe) Failure(error) { p.judge(false) }

// Fire implements timer.Handler.
func (p *probe) Fire() {
	p.client.Cancel(nil)
	p.judge(false)
}

func (p *probe) judge(healthy bool) {
	if p.judged {
		return
	}
	p.judged = true
	p.shard.timers.Stop(&p.timer)
	if healthy {
		p.shard.hopAnswered(p.hop)
	} else if p.hop.health.FailedProbe() {
		p.shard.logHop(slog.LevelWarn, p.hop, " is down")
	}
}

func (n *node) hopAnswered(h hop) {
	if h.health.Answered() {
		n.logHop(slog.LevelInfo, h, " is up")
	}
}

func (n *node) hopIsDown(h hop) {
	if h.health != nil && h.health.FailedCall() {
		n.logHop(slog.LevelWarn, h, " is down")
	}
}

func (n *node) logHop(level slog.Level, h hop, state string) {
	n.log.Log(context.Background(), level, cmp.Or(h.target.role, "a next hop")+state, "uri", h.target.URI, "address", h.flow.Remote)
}
