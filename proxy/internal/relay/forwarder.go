package relay

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/shard"
)

const (
	// A larger request needs a congestion-controlled transport (RFC 3261 18.1.1).
	maxUDPRequest = 1300
	// How long a large request waits for a new connection before it goes by UDP.
	connectWait = 500 * time.Millisecond
)

// Screen edits each response before its procedure sees it.
type Screen func(m *message.Message, from transport.Flow)

// Forwarder starts the relays of one shard.
type Forwarder struct {
	shard  *shard.Shard
	core   *Core
	signer *routetoken.Signer
	screen Screen
	// detours has the way by which an INVITE got through, if that was not the first.
	detours map[inviteID]Hop
}

type inviteID struct {
	callID, fromTag string
	cseq            uint32
}

// NewForwarder returns the forwarder of a shard.
func NewForwarder(s *shard.Shard, core *Core, signer *routetoken.Signer, screen Screen) *Forwarder {
	return &Forwarder{shard: s, core: core, signer: signer, screen: screen, detours: map[inviteID]Hop{}}
}

// Start begins the server transaction of a request. An INVITE gets its 100.
func (f *Forwarder) Start(req *message.Message, from transport.Flow, class overload.Class) *Relay {
	f.core.claims.add(req, from)
	r := f.newRelay(f.shard.Transactions.NewServer(req, from), class)
	if req.Method == message.INVITE {
		r.server.Respond(r.Reply(message.Trying))
	}
	return r
}

func (f *Forwarder) newRelay(server *transaction.Server, class overload.Class) *Relay {
	r := &Relay{forwarder: f, server: server, class: class}
	r.race.course = track{r}
	if server.Request.Method == message.INVITE {
		server.OnCancel = r.cancel
	}
	f.shard.Serve(r)
	return r
}

// Cancel follows RFC 3261 16.10, and reports whether this node has the INVITE. A CANCEL
// is never refused for load: it frees state, and there is at most one for each INVITE.
func (f *Forwarder) Cancel(req *message.Message, from transport.Flow) bool {
	invite := f.shard.Transactions.Invite(req, from)
	if invite == nil {
		return false
	}
	server := f.shard.Transactions.NewServer(req, from)
	server.Respond(invite.ReplyToCancel(req))
	cancel(invite, req)
	return true
}

// CancelFor is Cancel for a CANCEL that another replica has received, and answers.
func (f *Forwarder) CancelFor(req *message.Message, from transport.Flow) bool {
	invite := f.shard.Transactions.Invite(req, from)
	if invite != nil {
		cancel(invite, req)
	}
	return invite != nil
}

func cancel(invite *transaction.Server, req *message.Message) {
	if invite.OnCancel != nil {
		invite.OnCancel(slices.Collect(req.Values(message.Reason)))
	}
}

// remember keeps the way that worked for a re-INVITE. The ACK has no response by which to find it.
func (f *Forwarder) remember(winner *branch, res *message.Message) {
	r := winner.relay
	if res.Method != message.INVITE || r.request.ToTag == "" || winner == r.race.runners[0].branch {
		return
	}
	id := inviteID{res.CallID, res.FromTag, res.CSeq}
	f.detours[id] = winner.runner.hop
	f.shard.After(transaction.Timeout, func() { delete(f.detours, id) })
}

// Ack forwards the ACK for a 2xx: by the way that its INVITE took, else by the first hop that takes it.
func (f *Forwarder) Ack(ack *message.Message, hops []Hop) {
	if len(hops) == 0 {
		return
	}
	if hop, ok := f.detours[inviteID{ack.CallID, ack.FromTag, ack.CSeq}]; ok && hop.Flow.Side == hops[0].Flow.Side {
		hops = slices.Insert(hops, 0, hop)
	}
	ack.SpendHop()
	f.sendAck(ack, hops[0], hops[1:])
}

func (f *Forwarder) sendAck(ack *message.Message, hop Hop, others []Hop) {
	f.chooseTransport(ack, 0, hop, func(flow transport.Flow) {
		f.shard.Transactions.AddAckVia(ack, flow)
		if !flow.Reliable() || len(others) == 0 {
			f.shard.Send(flow, ack)
			return
		}
		f.shard.SendOr(flow, ack, func() {
			ack.Pop(message.Via)
			f.sendAck(ack, others[0], others[1:])
		})
	})
}

// Send sends a request of the node's own to one hop. started, if set, gets its transaction.
func (f *Forwarder) Send(req *message.Message, to Hop, user transaction.User, started func(*transaction.Client)) {
	f.chooseTransport(req, 0, to, func(flow transport.Flow) {
		client := f.shard.Transactions.NewClient(req, flow, "", user)
		if started != nil {
			started(client)
		}
	})
}

// chooseTransport calls send with the flow for a request: the hop's own, or TCP if the
// request is large and its TCP works. extra is what the Via will add beyond the usual.
func (f *Forwarder) chooseTransport(req *message.Message, extra int, to Hop, send func(transport.Flow)) {
	const longestBranch, longestVia = "z9hG4bK1234567890123", 128
	network := f.core.network
	size := req.Len() + len("Via: \r\n") + extra
	if to.Pinned || to.Flow.Protected || to.Flow.Reliable() ||
		size < maxUDPRequest-longestVia || size+len(network.Routes.Via(to.Flow, longestBranch)) <= maxUDPRequest {
		send(to.Flow)
		return
	}
	tcp, listens := network.Routes.To(to.Flow.Side, transport.TCP, to.Flow.Listener(), to.Flow.Local)
	if !listens && to.Flow.Side == transport.Access {
		send(to.Flow)
		return
	}
	hung := f.core.streams.isHung(to.Flow.Remote)
	decide := func() {
		if !hung && network.Sockets.Reach(tcp) == transport.Connected {
			send(tcp)
			return
		}
		f.core.metrics.UDPFallbacks.Inc()
		send(to.Flow)
	}
	if hung || network.Sockets.Reach(tcp) != transport.Untried {
		decide()
		return
	}
	f.shard.Hold(req.CallID)
	network.Sockets.Connect(tcp, connectWait, func() {
		f.shard.Post(func() { f.shard.Release(req.CallID, decide) })
	})
}

// AwaitNames continues once each target has been looked up, or the time has passed.
func (f *Forwarder) AwaitNames(targets []nexthop.Target, limit time.Duration, then func()) {
	if len(targets) == 0 {
		then()
		return
	}
	await := func(ctx context.Context) (struct{}, error) {
		ctx, cancel := context.WithTimeout(ctx, limit)
		defer cancel()
		f.core.resolver.Await(ctx, targets...)
		return struct{}{}, nil
	}
	shard.Await(f.shard, overload.Emergency, await, func(struct{}, error) { then() })
}

// HopsTo returns the ways to targets in the core.
func (f *Forwarder) HopsTo(targets ...*Target) []Hop { return f.core.HopsTo(targets...) }

// HopTo returns the way to an address in the core.
func (f *Forwarder) HopTo(protocol transport.Protocol, addr, local netip.AddrPort) (Hop, bool) {
	return f.core.HopTo(protocol, addr, local)
}

// HopsByRoute follows a request's route set into the core.
func (f *Forwarder) HopsByRoute(req *message.Message, began Hop) []Hop {
	return f.core.hopsByRoute(req, began)
}
