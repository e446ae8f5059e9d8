package sos

import (
	"context"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// This file is what an attempt has to do with the other nodes.

// worthAsking returns the records in which another node may know better about the caller, if that could change the outcome.
func (a *attempt) worthAsking(caller directory.Caller) (scope directory.Scope) {
	dir, settings, answer := a.procedures.Directory, a.procedures.Settings.Load(), a.call.Answer()
	if !dir.Shared() {
		return 0
	}
	network := answer.Subscriber
	known := emergency.Caller{Source: emergency.FromNowhere, Registration: caller.Roamer}
	if network.Known() {
		known.Source = emergency.FromPCRF
	}
	if dir.HasPolicy() && caller.Home == nil && settings.Config.Policy().NeedsRegistration(known, a.claim) {
		scope |= directory.Roamer
	}
	foreign := network.IMSI != "" && network.IMSI.Among(settings.Config.Home.PLMNs) == ""
	// A normal registration may be refused where an emergency one, made through another node, is not.
	sure := caller.Roamer != nil || caller.Home != nil && caller.Home.Emergency && !caller.Mismatch && network.Known()
	if settings.ServesHome() && !sure && (!foreign || caller.Home != nil) {
		scope |= directory.Bindings
	}
	if scope != 0 && dir.HasPolicy() && !network.Known() {
		scope |= directory.Evidence
	}
	return scope
}

// unconfirmed reports whether a caller claims an identity that only a registration made a moment ago could confirm.
func (a *attempt) unconfirmed(caller directory.Caller) bool {
	return len(a.claim.Users) > 0 && !caller.Registered() && !caller.InDoubt && !caller.Subscriber.Known()
}

// catchUp decides anew who is calling, after a read from Redis.
func (a *attempt) catchUp(read func(context.Context, identity.Phone, directory.Scope) error, scope directory.Scope, then func(directory.Caller)) {
	phone := identity.PhoneAt(a.call.Flow().Remote.Addr())
	relay.Await(a.relay, func(ctx context.Context) (struct{}, error) { return struct{}{}, read(ctx, phone, scope) }, func(_ struct{}, err error) {
		caller := a.caller()
		caller.InDoubt = caller.InDoubt || err != nil
		then(caller)
	})
}

// holdBeside spares the Contact of an earlier call, through whichever node that went.
func (a *attempt) holdBeside(h directory.Hold, hasContact bool) {
	dir := a.procedures.Directory
	if !dir.Shared() || !dir.Responsive() {
		here, cancel := context.WithCancel(context.Background())
		cancel() // so that only this node's memory is asked
		a.hold(dir.Spare(here, h, hasContact))
		return
	}
	relay.Await(a.relay, func(ctx context.Context) (directory.Hold, error) { return dir.Spare(ctx, h, hasContact), nil }, func(spared directory.Hold, err error) {
		if err == nil {
			h = spared
		}
		a.hold(h)
	})
}

// Setup implements call.Resumable.
func (a *attempt) Setup(ringsAt relay.Hop) call.Setup {
	chosen, _ := a.routing.chose(ringsAt)
	return call.Setup{Path: a.path, Service: a.service, Source: a.source, PSAP: string(chosen.candidate.PSAP)}
}

// Resume goes on with an emergency call or a callback that rang at another node.
func (p *Procedures) Resume(c *call.Call, s call.Setup, hop relay.Hop) {
	if c.Kind == call.Callback {
		back := &callback{procedures: p, call: c, id: c.Mapping().ID}
		c.NewDelivery(c.Relay().Sender(), back).Continue(s, hop)
		return
	}
	a := &attempt{
		procedures: p, call: c, relay: c.Relay(), outgoing: c.Stamped(),
		service: s.Service, source: s.Source, path: s.Path, arrived: p.Shard.Timers.Now(),
	}
	a.relay.Procedure = a
	if s.PSAP != "" {
		a.newRouting().choices = map[*relay.Target]choice{hop.Target: {candidate: psap.Candidate{PSAP: psap.URI(s.PSAP)}, why: c.Record.Routing}}
	}
	a.relay.Continue(a.plan())
}
