// Package home has the procedures for the operator's own subscribers (TS 24.229 5.2):
// registration, security agreement, the reg event, and ordinary requests in both directions.
package home

import (
	"context"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/ops/logging"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/settings"
	"github.com/pcscf/pcscf/proxy/internal/shard"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// Procedures serve one shard.
type Procedures struct {
	Shard     *shard.Shard
	Gate      *edge.Gate
	Forwarder *relay.Forwarder
	Calls     *call.Calls
	Directory *directory.Directory
	Network   *wire.Network
	Suites    []secagree.Suite
	Settings  *settings.Live
	Records   *record.Keeper
	Metrics   *metrics.Set
	Log       *logging.Log

	// Escalate hands over a request that has turned out to be an emergency one, with its registration if it is on one.
	Escalate func(*call.Call, emergency.Service, *registry.Binding)
	// On runs f among the procedures of the shard that has a Call-ID. Any goroutine may call it.
	On func(callID string, f func(*Procedures))
}

// catchUp continues a request once the node has what the others know of an address. With an error it knows what it knew.
func (p *Procedures) catchUp(r *relay.Relay, phone identity.Phone, scope directory.Scope, then func(error)) {
	p.await(r, func(ctx context.Context) error { return p.Directory.CatchUp(ctx, phone, scope) }, then)
}

// await reads from Redis, unless there is none or it has lately been slow.
func (p *Procedures) await(r *relay.Relay, read func(context.Context) error, then func(error)) {
	switch {
	case !p.Directory.Shared():
		then(nil)
	case !p.Directory.Responsive():
		then(store.ErrUnavailable)
	default:
		relay.Await(r, func(ctx context.Context) (struct{}, error) { return struct{}{}, read(ctx) }, func(_ struct{}, err error) { then(err) })
	}
}

// lookAgain is for a request that is about to be refused for want of a registration.
// Another node may have made one a moment ago, or Redis may only have been slow.
func (p *Procedures) lookAgain(r *relay.Relay, phone identity.Phone, missing func() bool, then func(error)) func(error) {
	return func(err error) {
		read := p.Directory.CatchUpAgain
		switch {
		case !missing() || err == nil && !p.Directory.HasReplicas():
			then(err)
			return
		case err != nil:
			read = p.Directory.CatchUp
		}
		again := func(ctx context.Context) (struct{}, error) {
			return struct{}{}, read(store.Patient(ctx), phone, directory.Bindings|directory.Evidence)
		}
		relay.Await(r, again, func(_ struct{}, err error) { then(err) })
	}
}

// hopsAlong finds the first hop of a Service-Route. If that cannot be reached, the registrar may know the way.
func (p *Procedures) hopsAlong(b *registry.Binding, then func([]relay.Hop)) {
	registrar, _ := nexthop.ParseTarget(b.Registrar)
	first := registrar
	if len(b.ServiceRoute) > 0 {
		first, _ = nexthop.ParseTarget(message.ParseAddress(b.ServiceRoute[0]).URI)
	}
	scscf := relay.NewTarget(first, "S-CSCF")
	if hops := p.Forwarder.HopsTo(scscf); len(hops) > 0 {
		then(hops)
		return
	}
	p.Forwarder.AwaitNames([]nexthop.Target{first, registrar}, relay.Patience, func() {
		then(p.Forwarder.HopsTo(scscf, relay.NewTarget(registrar, "I-CSCF")))
	})
}

// Resume goes on with an ordinary call that rang at another node.
func (p *Procedures) Resume(c *call.Call, s call.Setup, hop relay.Hop) {
	if c.Kind == call.Terminating {
		c.NewDelivery(c.Relay().Sender(), &terminating{procedures: p, call: c}).Continue(s, hop)
		return
	}
	o := &originating{procedures: p, call: c, relay: c.Relay(), outgoing: c.Stamped(), path: s.Path, exempted: s.Service}
	o.relay.Procedure = o
	o.relay.Continue(relay.Plan{})
}
