package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The timers of RFC 3261.
const (
	t1      = 500 * time.Millisecond
	t2      = 4 * time.Second
	timeout = 64 * t1
)

// slowness is how long a slow party takes. It is more than the node's patience with one hop.
const slowness = 2500 * time.Millisecond

// agent is the transport and the transactions of a simulated party (RFC 3261 sections 17 and 18).
type agent struct {
	w            *world
	name         string
	side         transport.Side
	network      netip.Addr // an IPv6 phone has a whole /64
	address      netip.Addr
	port         uint16
	user         string // of its Contact
	listensOnTCP bool
	sendsByTCP   bool
	phone        *phone // nil in the core
	ecscf        *ecscf // whose site it is, if any
	// serve takes a new request outside a dialog.
	serve func(*server)

	gone        bool
	trouble     Action
	own         *connection // on which it sends requests
	connections []*connection
	clients     map[transactionID]*client
	servers     map[transactionID]*server
	legs        []*leg
	pending     int // transactions without a final response
}

type transactionID struct{ branch, method string }

func (w *world) newAgent(name string, side transport.Side, at netip.AddrPort, serve func(*server)) *agent {
	a := &agent{
		w: w, name: name, user: name, side: side, network: networkOf(at.Addr()), address: at.Addr(), port: at.Port(), serve: serve,
		clients: map[transactionID]*client{}, servers: map[transactionID]*server{},
	}
	w.agents[a.network] = a
	return a
}

func (a *agent) listener() netip.AddrPort { return netip.AddrPortFrom(a.address, a.port) }

func (a *agent) listensAt(at netip.AddrPort) bool {
	return at == a.listener() && a.trouble != ECSCFDead
}

func (a *agent) mute() bool { return a.gone || a.trouble == ECSCFDead || a.trouble == ECSCFSilent }

// stream returns the protocol of the agent's connections.
func (a *agent) stream() transport.Protocol {
	if a.phone != nil && a.phone.subscriber.habit == byTLS {
		return transport.TLS
	}
	return transport.TCP
}

func (a *agent) sentBy(protected bool) string {
	if protected {
		return netip.AddrPortFrom(a.address, phoneServerPort).String()
	}
	return a.listener().String()
}

func (a *agent) contactURI(user string, protected bool) string {
	uri := "sip:" + user + "@" + a.sentBy(protected)
	if a.sendsByTCP {
		return uri + ";transport=" + a.stream().String()
	}
	return uri
}

// after is a timer that stops when the agent has gone.
func (a *agent) after(delay time.Duration, do func()) {
	a.w.after(delay, func() {
		if !a.gone {
			do()
		}
	})
}

func (a *agent) closeConnections() {
	for _, c := range a.connections {
		c.hangUp()
	}
	a.connections = nil
}

// connect returns the agent's own connection, or nil if no node takes one.
func (a *agent) connect(m *sip) *connection {
	if a.own.usable() {
		return a.own
	}
	d := a.w.roll(a.name, "connect", m)
	l := a.w.balance(a, d)
	if l == nil {
		return nil
	}
	if a.tethered() {
		a.phone.move()
		a.phone.place.anchor, a.phone.place.secure = l, a.stream() == transport.TLS
	}
	a.own = l.sockets.accept(a, netip.AddrPortFrom(a.address, uint16(20000+d.below(40000))))
	return a.own
}

// way is how a request and all that belongs to it are sent.
type way struct {
	byTCP       bool
	association *association // nil in the clear
}

func (a *agent) wayOf(d draft) way { return way{d.byTCP || a.sendsByTCP, d.association} }

func (a *agent) send(m *sip, by way) {
	switch {
	case a.mute():
	case !by.byTCP:
		a.w.datagramToNode(a, m, by.association, nil)
	default:
		c := a.connect(m)
		if c != nil {
			c.toNode(m)
		}
	}
}

// repeat sends again at growing intervals, until the transaction's time is up or it is no longer needed.
func (a *agent) repeat(longest time.Duration, needed func() bool, send func()) {
	deadline, interval := a.w.now()+timeout, t1
	var again func()
	again = func() {
		if needed() && a.w.now() < deadline {
			send()
			interval = min(2*interval, longest)
			a.after(interval, again)
		}
	}
	a.after(interval, again)
}

// draft is a request before it has its Via.
type draft struct {
	method, uri string
	from, to    string
	callID      string
	cseq        int
	lines       []string
	body        string
	byTCP       bool // whatever the agent's habit
	association *association
}

func (a *agent) write(d draft) *sip {
	protocol := "UDP"
	if d.byTCP || a.sendsByTCP {
		protocol = strings.ToUpper(a.stream().String())
	}
	branch := a.w.dice.on(d.callID, d.method, d.to).nth(d.cseq)
	lines := []string{
		fmt.Sprintf("Via: SIP/2.0/%s %s;branch=z9hG4bK%x;rport", protocol, a.sentBy(d.association != nil), uint64(branch)), "Max-Forwards: 70",
		"From: " + d.from, "To: " + d.to, "Call-ID: " + d.callID, fmt.Sprintf("CSeq: %d %s", d.cseq, d.method), foreignField,
	}
	return compose(d.method+" "+d.uri+" SIP/2.0", append(lines, d.lines...), d.body)
}

// client is a client transaction.
type client struct {
	agent    *agent
	request  *sip
	way      way
	exchange *exchange
	// hear gets each provisional response, the first final one and every 2xx to an INVITE; or nil for a timeout.
	hear func(*sip)

	proceeding, finished bool
}

func (a *agent) request(d draft, hear func(*sip)) *client {
	return a.begin(a.write(d), a.wayOf(d), hear)
}

func (a *agent) begin(request *sip, by way, hear func(*sip)) *client {
	c := &client{agent: a, request: request, way: by, hear: hear, exchange: a.w.newExchange(a, request)}
	a.clients[transactionID{request.branch, request.method}] = c
	a.pending++
	invite := request.method == "INVITE"
	waiting := func() bool { return !c.finished && (!invite || !c.proceeding) }
	a.send(request, by)
	switch {
	case by.byTCP:
	case invite:
		a.repeat(timeout, waiting, func() { a.send(request, by) })
	default:
		a.repeat(t2, waiting, func() { a.send(request, by) })
	}
	a.after(timeout, func() {
		if waiting() {
			c.giveUp()
		}
	})
	return c
}

// onFinal lets hear have the final response to a request that is no INVITE, or nil for a timeout.
func onFinal(hear func(*sip)) func(*sip) {
	return func(response *sip) {
		if response == nil || response.status >= 200 {
			hear(response)
		}
	}
}

func (c *client) giveUp() {
	if !c.finished {
		c.finish()
		c.hear(nil)
	}
}

func (c *client) finish() {
	c.finished = true
	c.agent.pending--
	c.exchange.ended = c.agent.w.now()
}

func (c *client) receive(response *sip) {
	invite, first := c.request.method == "INVITE", !c.finished
	c.proceeding = true
	if response.status >= 200 && first {
		c.finish()
		c.exchange.final = response
	}
	if response.status >= 300 && invite {
		c.agent.send(c.request.onSameBranch("ACK", response.get("To")), c.way)
	}
	if first || invite && response.succeeded() {
		c.hear(response)
	}
}

// server is a server transaction.
type server struct {
	agent    *agent
	request  *sip
	latest   packet // the copy whose way the responses take
	delivery *delivery
	tag      string
	last     *sip
	early    *leg // that its 183 began, if any
	finished bool
}

func (s *server) respond(status int, body string, lines ...string) {
	if s.finished {
		return
	}
	a := s.agent
	s.last = s.request.reply(status, s.tag, body, append(lines, foreignField)...)
	s.delivery.responses = append(s.delivery.responses, s.last)
	s.resend()
	if status < 200 {
		return
	}
	s.finish()
	s.delivery.status = status
	if s.request.method == "INVITE" && (status < 300 || s.latest.connection == nil) {
		a.repeat(t2, func() bool { return !s.delivery.acknowledged }, s.resend)
	}
}

func (s *server) finish() {
	s.finished = true
	if s.early != nil {
		s.early.end()
	}
	s.agent.pending--
	s.delivery.ended = s.agent.w.now()
}

func (s *server) resend() {
	switch a, c := s.agent, s.latest.connection; {
	case s.last != nil && c != nil && a.trouble == ECSCFSilent: // its TCP keeps trying
		a.after(t1, s.resend)
	case s.last == nil || a.mute():
	case c == nil:
		a.w.datagramToNode(a, s.last, a.phone.inPlaceOf(s.latest.association), s.latest.life)
	case c.usable():
		c.toNode(s.last)
	default:
		a.send(s.last, way{byTCP: true}) // RFC 3261 18.2.2
	}
}

// forget is what a crash does to the requests that are being served.
func (a *agent) forget() {
	for id, s := range a.servers {
		if !s.finished {
			s.finish()
			delete(a.servers, id)
		}
	}
}

func (a *agent) arrive(p packet) {
	protocol := "udp"
	switch {
	case p.connection != nil:
		protocol = a.stream().String()
	case p.association != nil:
		protocol = "esp"
	}
	a.w.noteMessage(p.life, a.name, p.sip, outward, protocol)
	if a.trouble == ECSCFSlow {
		a.after(slowness, func() { a.receive(p) })
	} else {
		a.receive(p)
	}
}

func (a *agent) receive(p packet) {
	m := p.sip
	switch {
	case a.mute():
	case !m.isRequest():
		if c := a.clients[transactionID{m.branch, m.method}]; c != nil {
			c.receive(m)
		}
	case m.method == "ACK":
		a.acknowledged(m)
	default:
		a.receiveRequest(p)
	}
}

func (a *agent) acknowledged(ack *sip) {
	if s := a.servers[transactionID{ack.branch, "INVITE"}]; s != nil && s.delivery.status >= 300 {
		s.delivery.acknowledged = true
	} else if l := a.legOf(ack); l != nil {
		for _, d := range l.invites[ack.cseq] {
			d.acknowledged = true
		}
	}
}

func (a *agent) receiveRequest(p packet) {
	m := p.sip
	id := transactionID{m.branch, m.method}
	if s := a.servers[id]; s != nil {
		s.latest = p
		s.resend()
		return
	}
	s := &server{agent: a, request: m, latest: p, delivery: a.w.delivered(a, p)}
	s.tag = fmt.Sprintf("%s-%d", a.name, s.delivery.nth)
	a.servers[id] = s
	a.pending++
	switch {
	case m.method == "CANCEL":
		a.cancel(s)
	case m.toTag == "":
		a.serve(s)
	case a.legOf(m) == nil:
		s.respond(481, "")
	default:
		a.legOf(m).serve(s)
	}
}

func (a *agent) cancel(s *server) {
	invite := a.servers[transactionID{s.request.branch, "INVITE"}]
	if invite == nil {
		s.respond(481, "")
		return
	}
	s.respond(200, "")
	invite.respond(487, "")
}

func (a *agent) legOf(request *sip) *leg {
	i := slices.IndexFunc(a.legs, func(l *leg) bool {
		return l.call.id == request.callID && l.tag == request.toTag && l.peerTag == request.fromTag
	})
	if i < 0 {
		return nil
	}
	return a.legs[i]
}
