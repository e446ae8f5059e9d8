package proxy

import (
	"crypto/rand"
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/internal/message"
	"github.com/pcscf/pcscf/internal/nexthop"
	"github.com/pcscf/pcscf/internal/timer"
	"github.com/pcscf/pcscf/internal/transaction"
)

// probeECSCFs sends OPTIONS at a fixed rate, healthy or not, so that a recovery is seen as soon as a failure.
func (n *node) probeECSCFs() {
	tick := time.NewTicker(n.config.Core.ProbeInterval)
	defer tick.Stop()
	for {
		for _, ecscf := range n.ecscfs {
			callID := rand.Text()
			s := n.shardOf(callID)
			s.post(func() { s.probe(ecscf, callID) })
		}
		select {
		case <-tick.C:
		case <-n.stop:
			return
		}
	}
}

// probe is one OPTIONS to an E-CSCF.
type probe struct {
	shard  *shard
	ecscf  *nexthop.Hop
	client *transaction.Client
	timer  timer.Timer
	judged bool
}

func (s *shard) probe(ecscf *nexthop.Hop, callID string) {
	p := &probe{shard: s, ecscf: ecscf}
	to, ok := s.hopTo(ecscf.Protocol, ecscf.Addr, netip.AddrPort{})
	if !ok {
		p.judge(false)
		return
	}
	from := "<sip:" + string(s.config.Node.Domain) + ">;tag=" + s.transactions.NewTag()
	p.client = s.transactions.NewClient(message.NewRequest(message.OPTIONS, ecscf.URI, from, "<"+ecscf.URI+">", callID, 1), to.flow, p)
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
		p.shard.ecscfAnswered(p.ecscf)
	} else if p.ecscf.FailedProbe() {
		p.shard.log.Warn("E-CSCF is down", "ecscf", p.ecscf.URI)
	}
}

func (n *node) ecscfAnswered(ecscf *nexthop.Hop) {
	if ecscf.Answered() {
		n.log.Info("E-CSCF is up", "ecscf", ecscf.URI)
	}
}
