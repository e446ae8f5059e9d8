package call

import (
	"slices"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

const bearerLost = `SIP;cause=503;text="bearer lost"`

// parties is what it takes to speak for both ends of an ordinary call's dialog (TS 24.229 5.2.8.1).
type parties struct {
	ends   [2]dialogEnd // by side
	routes []string     // beyond this node
	core   relay.Hop
	skip   uint32 // CSeqs that may have been used unseen
}

type dialogEnd struct {
	address string // as in From or To, with its tag
	target  string
}

// newParties reads the response that forms a dialog. It came from the callee's side.
func (c *Call) newParties(res *message.Message, callee transport.Side, p peer) *parties {
	ps := &parties{routes: p.routes, core: p.hop}
	ps.ends[callee] = dialogEnd{address: res.Get(message.To), target: contactURI(res)}
	ps.ends[1-callee] = dialogEnd{address: res.Get(message.From), target: c.callerContact}
	return ps
}

// storedParties is parties in a handover. Each array is by side.
type storedParties struct {
	Addresses [2]string      `json:"addresses"`
	Targets   [2]string      `json:"targets"`
	CSeqs     [2]uint32      `json:"cseqs"`
	Routes    []string       `json:"routes,omitempty"`
	Core      transport.Flow `json:"core"`
	Pinned    bool           `json:"pinned,omitempty"`
}

func (d *dialog) storeParties() *storedParties {
	ps := d.parties
	stored := &storedParties{CSeqs: d.cseq, Routes: ps.routes, Core: ps.core.Flow, Pinned: ps.core.Pinned}
	for side, end := range ps.ends {
		stored.Addresses[side], stored.Targets[side] = end.address, end.target
	}
	return stored
}

func (d *dialog) restoreParties(stored *storedParties) {
	const unstored = 1000 // requests since the record was written. A CSeq may skip numbers (RFC 3261 12.2.2).
	d.parties = &parties{routes: stored.Routes, skip: unstored, core: relay.Hop{Flow: stored.Core, Pinned: stored.Pinned}}
	d.parties.core.Flow.Side = transport.Core
	for side := range d.parties.ends {
		d.parties.ends[side] = dialogEnd{stored.Addresses[side], stored.Targets[side]}
	}
	d.cseq = stored.CSeqs
}

// follow keeps up with a message of the dialog.
func (ps *parties) follow(m *message.Message, from transport.Side) {
	if uri := contactURI(m); uri != "" && m.Status < 300 && refreshesTarget(m.Method) {
		ps.ends[from].target = uri
	}
}

// lostBearer releases an ordinary call that has lost its voice. media is as in policy.Event.
func (c *Call) lostBearer(media []int) {
	if !c.Ordinary || c.closed || len(media) > 0 && c.bearer.voice != 0 && !slices.Contains(media, c.bearer.voice) {
		return
	}
	if r := c.first; r != nil {
		status := message.ServiceUnavailable
		if !c.phoneCalled {
			status = message.ServerInternalError // a 503 would make the core shun this node
		}
		r.Interrupt(r.Reply(status).Because("bearer lost"), bearerLost)
	}
	for _, d := range slices.Clone(c.dialogs) {
		if d.confirmed && !d.ended && d.parties != nil {
			d.release()
		}
	}
}

func (d *dialog) release() {
	cs, ps := d.call.calls, d.parties
	for side, to := range ps.ends {
		from := ps.ends[1-side]
		bye := message.NewRequest(message.BYE, to.target, from.address, to.address, d.id.callID, d.cseq[1-side]+1+ps.skip)
		bye.Add(message.Reason, bearerLost)
		var hops []relay.Hop
		if transport.Side(side) == transport.Core {
			bye.Set(message.Route, ps.routes...)
			hops = cs.forwarder.HopsByRoute(bye, ps.core)
		} else if ends := d.ends(); len(ends) > 0 {
			hops = cs.hopsTo(ends[0], bye, nil)
		}
		if len(hops) > 0 && to.target != "" {
			cs.forwarder.Send(bye, hops[0], nil, nil)
		}
	}
	d.end("bearer lost")
}
