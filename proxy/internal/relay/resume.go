package relay

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Ringing is an INVITE that has gone to a hop, as another node needs it to go on. It is stored.
type Ringing struct {
	Request []byte         `json:"request"` // as every hop would get it
	Sent    []byte         `json:"sent"`    // as this one did
	Class   overload.Class `json:"class"`

	ToPhone bool           `json:"to_phone,omitempty"`
	Sender  transport.Flow `json:"sender"`
	Hop     transport.Flow `json:"hop"`
	BySize  bool           `json:"by_size,omitempty"`
	Pinned  bool           `json:"pinned,omitempty"`
	Private bool           `json:"private,omitempty"`
	Target  string         `json:"target,omitempty"` // a URI

	Silent  bool             `json:"silent,omitempty"`  // the hop has yet to take it
	Earlier []netip.AddrPort `json:"earlier,omitempty"` // the other hops that it has gone to
}

// Ringing returns the state of the request and its hop: the one that has taken it, else the latest.
func (r *Relay) Ringing() (Ringing, Hop, bool) {
	if len(r.race.runners) == 0 || r.race.phase == searching || r.race.phase == cancelling {
		return Ringing{}, Hop{}, false
	}
	b := cmp.Or(r.race.leader(), r.race.latest()).branch
	if b.client == nil || b.client.Request() == nil {
		return Ringing{}, Hop{}, false
	}
	hop := b.runner.hop
	state := Ringing{
		Request: r.request.Bytes(), Sent: b.client.Request().Bytes(), Class: r.class, ToPhone: hop.Flow.Side == transport.Access,
		Sender: r.server.Flow(), Hop: hop.Flow, BySize: b.bySize, Pinned: hop.Pinned, Private: hop.Private,
		Silent: b.runner.fate != alive, Earlier: slices.Clone(r.earlier),
	}
	if hop.Target != nil {
		state.Target = hop.Target.Next.URI
	}
	for _, other := range r.race.runners {
		if other.branch != b {
			state.Earlier = append(state.Earlier, other.hop.Flow.Listener())
		}
	}
	return state, hop, true
}

// Resume rebuilds the transactions of a ringing INVITE, and returns its hop. Continue must follow.
func (f *Forwarder) Resume(state Ringing) (*Relay, Hop, bool) {
	req, reqErr := message.Parse(state.Request)
	sent, sentErr := message.Parse(state.Sent)
	if reqErr != nil || sentErr != nil || req.Method != message.INVITE || state.Class > overload.Dialog {
		return nil, Hop{}, false
	}
	if state.ToPhone {
		state.Sender.Side = transport.Core
	} else {
		state.Hop.Side = transport.Core
	}
	sender, _ := f.core.network.Fit(state.Sender)
	hop := Hop{Pinned: state.Pinned, Private: state.Private}
	hop.Flow, _ = f.core.network.Fit(state.Hop)
	if next, err := nexthop.ParseTarget(state.Target); err == nil {
		hop.Target = NewTarget(next, "")
	}
	to := hop.Flow
	if state.BySize {
		to.Protocol = transport.TCP
	}
	b := &branch{bySize: state.BySize, inherited: true}
	b.runner = runner{branch: b, hop: hop}
	if !state.Silent {
		b.runner.fate, b.runner.rang = alive, true // or may have, since
	}
	if f.shard.Transactions.Invite(req, sender) != nil {
		return nil, Hop{}, false
	}
	b.client = f.shard.Transactions.ResumeClient(sent, to, state.Silent, b)
	if b.client == nil {
		return nil, Hop{}, false
	}
	r := f.newRelay(f.shard.Transactions.ResumeServer(req, sender), state.Class)
	r.request, r.resumed, r.earlier = req, true, state.Earlier
	b.relay = r
	r.keepVias(hop)
	r.race.runners = []*runner{&b.runner}
	return r, hop, true
}

// Continue lets a resumed request ring on. plan is for when its hop fails, and may have that hop too.
func (r *Relay) Continue(plan Plan) {
	b := r.race.latest().branch
	r.more = plan.More
	// If it is only the way back that is lost, the same hop can take the request anew.
	same := func(h Hop) bool { return h.Flow.Remote == b.runner.hop.Flow.Remote }
	hops := slices.DeleteFunc(slices.Clone(plan.Hops), same)
	if i := slices.IndexFunc(plan.Hops, same); i >= 0 {
		b.anew = &plan.Hops[i]
	}
	if _, foreign := b.wayBack(); foreign && b.anew != nil && b.runner.fate == silent {
		hops = append(hops, *b.anew)
	}
	plan.Hops = hops
	r.race.inherit(plan)
	b.checkWayBack(r.forwarder.shard.Timers.Now() + transaction.Timeout)
}

// Graft takes over a branch that a response has revealed. The first node began it after it had
// stored the request, or its transaction has been given up.
// It reports whether that now has a transaction.
func (r *Relay) Graft(res *message.Message, s Stray) bool {
	if len(r.race.runners) == 0 || r.race.phase >= cancelling || res.CSeq != r.request.CSeq || res.FromTag != r.request.FromTag {
		return false
	}
	first, at := r.race.runners[0].branch, s.Hop.Flow.Listener()
	isNews := r.resumed && len(r.race.runners) == 1 && first.inherited && !slices.Contains(r.earlier, at)
	if s.Hop.Flow.Side != first.runner.hop.Flow.Side || !isNews && !res.Status.Success() {
		return false
	}
	hop := r.claimHop(s.Hop)
	sent := r.request.Clone()
	r.Procedure.Outbound(sent, hop)
	sent.PushVia(res.First(message.Via))
	sent, err := message.Parse(sent.Bytes())
	if err != nil {
		return false
	}
	b := r.newBranch(hop)
	b.client = r.forwarder.shard.Transactions.ResumeClient(sent, s.Hop.Flow, false, b)
	if b.client == nil {
		return false
	}
	r.race.join(&b.runner)
	return true
}

// claimHop takes a traced hop out of the queue, or completes it if it is not there.
func (r *Relay) claimHop(traced Hop) Hop {
	at := traced.Flow.Listener()
	if i := slices.IndexFunc(r.race.queue, func(h Hop) bool { return h.Flow.Listener() == at }); i >= 0 {
		hop := r.race.queue[i]
		r.race.queue = slices.Delete(r.race.queue, i, i+1)
		return hop
	}
	if traced.Flow.Side == transport.Core {
		next, _ := nexthop.ParseTarget("sip:" + at.String()) // an address is always a target
		traced.Target = NewTarget(next, "")
	}
	return traced
}

// Unheard reports whether the request ended for want of any response since it was taken
// over. It may have been answered through its first node, if that is only cut off from Redis.
func (r *Relay) Unheard() bool { return r.unheard }

// wayBack returns the flow to where the responses of an inherited branch go, and whether that is not this node's own address.
func (b *branch) wayBack() (transport.Flow, bool) {
	routes, via := b.relay.forwarder.core.network.Routes, b.client.Request().Via
	host, err := netip.ParseAddr(via.Host)
	addr := netip.AddrPortFrom(host, via.Port)
	flow, ok := routes.To(b.runner.hop.Flow.Side, transport.Unpinned, addr, netip.AddrPort{})
	return flow, err == nil && ok && !routes.Names(addr)
}

// checkWayBack gives an inherited branch up if nothing answers at the address to
// which its responses go, for as long as a restart may take. Nobody would hear its 2xx.
func (b *branch) checkWayBack(until time.Duration) {
	r := b.relay
	s, core := r.forwarder.shard, r.forwarder.core
	if !b.inherited || b.runner.fate != alive {
		return
	}
	flow, foreign := b.wayBack()
	if !foreign {
		return
	}
	if s.Timers.Now() >= until {
		b.abandon(nil)
		b.runner.passedOver = true // the hop is not to blame
		if b.anew != nil {
			r.race.queue = append(r.race.queue, *b.anew)
		}
		r.Step(func() { r.race.failed(&b.runner, ErrUnreachable) })
		return
	}
	core.ping(flow, "sip:"+flow.Remote.String(), flow.Local.String(), func(_ message.Status, err error) {
		if err != nil {
			s.Post(func() { s.After(Patience, func() { b.checkWayBack(until) }) })
		}
	})
}

// Yield forgets the request without a message, since another node goes on with it. Its procedure hears nothing.
func (r *Relay) Yield() {
	for _, b := range r.race.runners {
		if client := b.branch.client; client != nil {
			client.Forget()
		}
	}
	r.Procedure = nil
	r.finish(nil, nil)
}
