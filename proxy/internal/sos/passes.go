package sos

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/call"
)

const (
	passLifetime = 30 * time.Second
	maxPasses    = 64
)

// Passes let a test's stand-in for a PSAP call back from outside core.trusted. They are safe for concurrent use.
type Passes struct {
	mu   sync.Mutex
	open []pass
}

type pass struct {
	identity string
	from     netip.Addr
	given    time.Time
}

// Give allows one INVITE to an identity, from an address.
func (p *Passes) Give(identity string, from netip.Addr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.open = append(p.open[max(0, len(p.open)+1-maxPasses):], pass{identity, from, time.Now()})
}

// Redeem uses up the pass of a request, and reports whether it had one.
func (p *Passes) Redeem(req *message.Message, from transport.Flow) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.open, func(o pass) bool {
		return o.identity == req.URI && o.from == from.Remote.Addr() && time.Since(o.given) < passLifetime
	})
	if i < 0 || req.Method != message.INVITE || call.NamesDialog(req) {
		return false
	}
	p.open = slices.Delete(p.open, i, i+1)
	return true
}
