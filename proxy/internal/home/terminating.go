package home

import (
	"cmp"
	"context"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// terminating is a request that the home network sent along a registration's Path (TS 24.229 5.2.6.4). It implements call.Recipient.
type terminating struct {
	procedures *Procedures
	call       *call.Call
	method     message.Method
	contact    string // that the registrar addressed
	asserted   string
}

// Terminate takes a request for the registration with a locator.
func (p *Procedures) Terminate(req *message.Message, from transport.Flow, locator registry.Locator) {
	fromPSAP, class := p.Gate.Rules.FromPSAP(req.Values(message.Priority), from), overload.Ordinary
	if fromPSAP || locator.Emergency {
		class = overload.Emergency
	}
	r := p.Gate.Admit(req, from, class)
	if r == nil {
		return
	}
	t := &terminating{procedures: p, call: p.Calls.Begin(call.Terminating, r, from), method: req.Method}
	t.call.Ordinary = class == overload.Ordinary
	delivery, dir := t.call.NewDelivery(from, t), p.Directory
	find := func() *registry.Binding { return dir.BindingsAt(locator.Phone).Find(locator) }
	read := func(ctx context.Context) error {
		err := dir.CatchUp(ctx, locator.Phone, directory.Bindings|directory.Evidence)
		if b := find(); b != nil && err == nil {
			_ = dir.Follow(ctx, directory.Party{Account: directory.AccountOf(b)}) // the registration's own way will do
		}
		return err
	}
	p.await(r, read, p.lookAgain(r, locator.Phone, func() bool { return find() == nil }, func(err error) {
		switch b := find(); {
		case b != nil:
			t.address(req, b)
			delivery.Deliver(dir.WaysTo(b), fromPSAP)
		case err != nil:
			delivery.Refuse("store_unavailable", message.ServiceUnavailable, "registration store unavailable")
		default:
			delivery.Refuse("unregistered", message.TemporarilyUnavailable, "not registered")
		}
	}))
}

func (t *terminating) address(req *message.Message, b *registry.Binding) {
	called := cmp.Or(b.Identity(message.URIOf(req.Get(message.PCalledPartyID))), b.Identity(message.URIOf(req.Get(message.To))))
	t.asserted, t.contact = registry.Asserted(cmp.Or(called, b.Identities[0]), ""), b.Contact
	t.call.Party = directory.PartyOf(b)
}

// Service asks where a call needs a session anyway, or nothing else vouches for the phone.
func (t *terminating) Service(w directory.Way) (emergency.Service, bool) {
	ask := !w.Tie.Flow.Protected || t.method == message.INVITE
	if w.Emergency {
		return emergency.SOS, ask // the emergency APN refuses any other session
	}
	return "", ask
}

func (t *terminating) Accepts(w directory.Way, holder directory.Holder, answer policy.Answer) bool {
	switch {
	case !t.call.Ordinary || w.Tie.Flow.Protected || holder == directory.This:
		return true
	case holder == directory.Unproven:
		return false
	}
	// Nobody would have heard if the address had changed hands. A message is private, and its sender tries again.
	return t.method != message.MESSAGE || !w.Unconfirmed || wire.Secure(w.Tie.Flow) || answer.Outcome != policy.Unanswered
}

func (t *terminating) URI(w directory.Way) string {
	if w.Contact == t.contact {
		return ""
	}
	return w.Contact
}

func (t *terminating) Asserted(w directory.Way, holder directory.Holder) string {
	if holder == directory.Unproven && !w.Tie.Flow.Protected {
		return ""
	}
	return t.asserted
}

func (t *terminating) Ended(outcome string, _ message.Status, _ bool) {
	t.procedures.Metrics.Ordinary.WithLabelValues("terminating", outcome).Inc()
}
