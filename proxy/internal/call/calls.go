// Package call is one call: its dialogs and route tokens, its bearer, its record,
// and the node that decides about it. Routing needs only the tokens. The rest is
// what must be kept up while the call lasts, and given back when it ends.
package call

import (
	"hash/maphash"
	"iter"
	"time"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

// Calls are those of one shard, and belong to its goroutine.
type Calls struct {
	// OnResume gives a call that rang at another node its procedure, which must call Continue on its relay.
	OnResume func(c *Call, s Setup, hop relay.Hop)

	site      *Site
	shard     *shard.Shard
	gate      *edge.Gate
	forwarder *relay.Forwarder
	tokens    tokens

	byID    map[string]*Call // the newest with each Call-ID
	count   int
	dialogs map[dialogID]*dialog
	ended   endedCalls
	lapsed  map[lapsedKey]*lapsed

	unshared   []*Call // that ring, and wait to be stored
	lastShared time.Duration

	retries  []*retry // oldest first, and some that have run
	retrying int      // how many have not
	audits   []audit  // that wait their turn
	auditing int      // how many are under way
}

// On returns the calls of a shard. It must be called for each, in their order, before the shards start.
func (s *Site) On(gate *edge.Gate, signer *routetoken.Signer) *Calls {
	cs := &Calls{
		site: s, shard: gate.Shard, gate: gate, forwarder: gate.Forwarder, tokens: tokens{signer, s.network, s.rules.Settings},
		byID: map[string]*Call{}, dialogs: map[dialogID]*dialog{}, ended: endedCalls{seed: maphash.MakeSeed()}, lastShared: -shareDelay,
		lapsed: map[lapsedKey]*lapsed{},
	}
	s.byShard = append(s.byShard, cs)
	return cs
}

// Len returns how many calls are being set up or in progress.
func (cs *Calls) Len() int { return cs.count }

func (cs *Calls) config() *config.Config { return cs.site.rules.Settings.Load().Config }

func (cs *Calls) add(c *Call) {
	if next := cs.byID[c.id]; next != nil {
		c.older, next.newer = next, c
	}
	cs.byID[c.id] = c
	cs.count++
}

func (cs *Calls) remove(c *Call) {
	if c.older != nil {
		c.older.newer = c.newer
	}
	switch {
	case c.newer != nil:
		c.newer.older = c.older
	case c.older != nil:
		cs.byID[c.id] = c.older
	default:
		delete(cs.byID, c.id)
	}
	c.older, c.newer = nil, nil
	cs.count--
}

// withID yields the newest calls that have a Call-ID. Phones choose those, so the search is bounded.
func (cs *Calls) withID(callID string) iter.Seq[*Call] {
	const most = 64
	return func(yield func(*Call) bool) {
		for c, n := cs.byID[callID], 0; c != nil && n < most && yield(c); n++ {
			c = c.older
		}
	}
}

// live returns the call of a phone, or nil.
func (cs *Calls) live(callID string, phone identity.Phone) *Call {
	for c := range cs.withID(callID) {
		if c.phone() == phone {
			return c
		}
	}
	return nil
}

// all returns a list that stays good while calls end.
func (cs *Calls) all() []*Call {
	list := make([]*Call, 0, cs.count)
	for _, c := range cs.byID {
		for ; c != nil; c = c.older {
			list = append(list, c)
		}
	}
	return list
}

// Records returns up to limit records of emergency calls under way, or only of those not answered yet.
func (cs *Calls) Records(unanswered bool, limit int) (records []callrecord.Record) {
	for _, c := range cs.all() {
		if c.Record != nil && len(records) < limit && (!unanswered || c.first != nil) {
			records = append(records, *c.Record)
		}
	}
	return records
}

// Stop runs at shutdown. Calls outlive the node where another can go on with them.
// Any other caller who still waits hears at once that it must try again.
func (cs *Calls) Stop() {
	for _, c := range cs.all() {
		cs.shard.Guard(c.stop)
	}
}
