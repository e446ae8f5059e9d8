package call

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/shard"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// Options are what a site is built on.
type Options struct {
	Pool      *shard.Pool
	Network   *wire.Network
	Directory *directory.Directory
	Rules     *edge.Rules
	Keys      *routetoken.Keyring
	Replicas  *replica.Link
	Locations *locate.Service
	// OnEmergencyEnd hears of the end of each emergency INVITE's call.
	OnEmergencyEnd func(callID string)
	// Store has all of each table's options but its prefix.
	Store store.Options
}

// Site is the calls of a node as its shards and the other replicas share them. It is safe for concurrent use.
//
// One node at a time decides about a call. While it lives, the others pass it what arrives
// (stray.go), or ask it and tell it (owner.go). When it is dead, another takes over from Redis (handover.go).
type Site struct {
	pool      *shard.Pool
	network   *wire.Network
	directory *directory.Directory
	rules     *edge.Rules
	keys      *routetoken.Keyring
	replicas  *replica.Link
	locations *locate.Service
	onEnd     func(callID string)
	byShard   []*Calls
	sources   sourceCalls

	handovers *store.Table[*handover] // by dialog
	ringing   *store.Table[*ringing]  // by INVITE
	targets   *store.Table[bool]
	referrals *store.Table[Referral] // by phone, in memory alone

	messages  *replica.Topic[passed, struct{}]
	questions *replica.Topic[question, *view]
	reports   *replica.Topic[report, struct{}]
	claims    *replica.Topic[claim, struct{}]
	grants    *replica.Topic[offeredGrant, struct{}]
	yields    *replica.Topic[yielded, struct{}]
	referring *replica.Topic[Referral, struct{}]
	left      atomic.Bool
	deaf      atomic.Int64 // when the link to the replicas was last in doubt, in Unix nanoseconds
}

// NewSite returns a site without calls. Join and Close must follow.
func NewSite(o Options) *Site {
	table := func(name string) store.Options {
		options := o.Store
		options.Prefix = "pcscf:" + name + ":"
		return options
	}
	return &Site{
		pool: o.Pool, network: o.Network, directory: o.Directory, rules: o.Rules, keys: o.Keys, replicas: o.Replicas,
		locations: o.Locations, onEnd: o.OnEmergencyEnd,
		handovers: store.New[*handover](table("call")), ringing: store.New[*ringing](table("ringing")), targets: store.New[bool](table("target")),
		referrals: store.New[Referral](store.Options{Capacity: maxReferrals}),
	}
}

// Join starts to serve the other replicas, once every shard has its calls.
func (s *Site) Join() {
	s.messages = replica.NewTopic(s.replicas, "message", s.takeMessage)
	s.questions = replica.NewTopic(s.replicas, "dialog", s.answerQuestion)
	s.reports = replica.NewTopic(s.replicas, "report", s.takeReport)
	s.claims = replica.NewTopic(s.replicas, "audit", s.answerClaim)
	s.grants = replica.NewTopic(s.replicas, "grant", s.answerGrant)
	s.yields = replica.NewTopic(s.replicas, "yield", s.answerYielded)
	s.referring = replica.NewTopic(s.replicas, "referral", s.takeReferral)
}

// Close writes what is still to be written, for as long as ctx allows.
func (s *Site) Close(ctx context.Context) error {
	return errors.Join(s.ringing.Close(ctx), s.handovers.Close(ctx), s.targets.Close(ctx), s.referrals.Close(ctx))
}

// Tables returns the figures of each table, by its name in the metrics.
func (s *Site) Tables() map[string]store.Stats {
	return map[string]store.Stats{"targets": s.targets.Stats(), "calls": store.Together(s.handovers.Stats(), s.ringing.Stats())}
}

func (s *Site) shared() bool { return s.handovers.Shared() }

// Leave has the node tell its replicas that it has no calls, so that they take them over. It comes before the shards stop.
func (s *Site) Leave() { s.left.Store(true) }

// onShard runs f among the calls that have a Call-ID.
func (s *Site) onShard(callID string, f func(*Calls)) {
	shard := s.pool.Of(callID)
	shard.Post(func() { f(s.byShard[shard.Index()]) })
}

// Listen notes whether the node may have missed news from its replicas. Call it about once a second.
func (s *Site) Listen(deaf bool) {
	if deaf {
		s.deaf.Store(time.Now().UnixNano())
	}
}

func (s *Site) deafSince(t time.Time) bool { return s.deaf.Load() >= t.UnixNano() }

// Inherit takes over this node's share of the calls whose node has gone, and gives back those whose node has returned.
func (s *Site) Inherit(ctx context.Context) error {
	for _, cs := range s.byShard {
		cs.shard.Post(cs.regroup)
	}
	// Each waits for its shard, so that a dead node's calls cannot flood them.
	inherit := func(key string, h *handover, take func(*Calls)) {
		if h.CallID == "" || !s.replicas.Settled() || s.owned(h) || !s.replicas.Heir(key) {
			return
		}
		_ = s.directory.Follow(store.Patient(ctx), h.Party, identity.PhoneAt(h.address())) // the dialog's own way will do
		done := make(chan struct{})
		s.onShard(h.CallID, func(cs *Calls) {
			defer close(done)
			take(cs)
		})
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
	err := s.ringing.Scan(ctx, func(key string, r store.Record[*ringing]) {
		if r.Value != nil {
			inherit(key, &r.Value.Call, func(cs *Calls) { cs.resume(key, r) })
		}
	})
	return errors.Join(err, s.handovers.Scan(ctx, func(key string, r store.Record[*handover]) {
		if r.Value != nil {
			inherit(key, r.Value, func(cs *Calls) { cs.inherit(r) })
		}
	}))
}

// owned reports whether a live node has the call of a record, or had it until a moment ago.
func (s *Site) owned(h *handover) bool {
	return s.replicas.Alive(h.Owner) || s.replicas.Alive(h.Origin)
}
