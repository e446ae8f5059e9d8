package relay

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Ringing is an INVITE that a hop has taken, as another node needs it to go on. It is stored.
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
}

// Ringing returns the state of the request, and its hop, if one has taken it.
func (r *Relay) Ringing() (Ringing, Hop, bool) {
	b := r.ringer()
	if b == nil || r.race.phase != ringing || b.client.Request() == nil {
		return Ringing{}, Hop{}, false
	}
	hop := b.runner.hop
	state := Ringing{
		Request: r.request.Bytes(), Sent: b.client.Request().Bytes(), Class: r.class, ToPhone: hop.Flow.Side == transport.Access,
		Sender: r.server.Flow(), Hop: hop.Flow, BySize: b.bySize, Pinned: hop.Pinned, Private: hop.Private,
	}
	if hop.Target != nil {
		state.Target = hop.Target.Next.URI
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
	b := &branch{runner: runner{hop: hop}, bySize: state.BySize, inherited: true}
	if f.shard.Transactions.Invite(req, sender) != nil {
		return nil, Hop{}, false
	}
	b.client = f.shard.Transactions.ResumeClient(sent, to, b)
	if b.client == nil {
		return nil, Hop{}, false
	}
	r := f.newRelay(f.shard.Transactions.ResumeServer(req, sender), state.Class)
	r.request, b.relay = req, r
	r.add(b)
	return r, hop, true
}

// Continue lets a resumed request ring on. plan is for when its hop fails, and may have that hop too.
func (r *Relay) Continue(plan Plan) {
	b := r.branches[0]
	r.more = plan.More
	// If it is only the way back that is lost, the same hop can take the request anew.
	same := func(h Hop) bool { return h.Flow.Remote == b.runner.hop.Flow.Remote }
	hops := slices.DeleteFunc(slices.Clone(plan.Hops), same)
	if i := slices.IndexFunc(plan.Hops, same); i >= 0 {
		b.anew = &plan.Hops[i]
	}
	r.race.inherit(&b.runner, hops, plan.Deadline, plan.More != nil)
	b.checkWayBack(r.forwarder.shard.Timers.Now() + transaction.Timeout)
}

// checkWayBack gives an inherited branch up if nothing answers at the address to
// which its responses go, for as long as a restart may take. Nobody would hear its 2xx.
func (b *branch) checkWayBack(until time.Duration) {
	r := b.relay
	s, core := r.forwarder.shard, r.forwarder.core
	if !b.inherited || b.runner.fate != alive {
		return
	}
	via := b.client.Request().Via
	host, err := netip.ParseAddr(via.Host)
	addr := netip.AddrPortFrom(host, via.Port)
	flow, ok := core.network.Routes.To(b.runner.hop.Flow.Side, transport.Unpinned, addr, netip.AddrPort{})
	if err != nil || !ok || core.network.Routes.Names(addr) {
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
	core.ping(flow, "sip:"+addr.String(), flow.Local.String(), func(_ message.Status, err error) {
		if err != nil {
			s.Post(func() { s.After(Patience, func() { b.checkWayBack(until) }) })
		}
	})
}

// Yield forgets the request without a message, since another node goes on with it. Its procedure hears nothing.
func (r *Relay) Yield() {
	for _, b := range r.branches {
		if b.runner.fate == alive {
			b.client.Forget()
		}
	}
	r.Procedure = nil
	r.finish(nil, nil)
}
