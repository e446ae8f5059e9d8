package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	homeDomain    = "ims.mnc001.mcc001.3gppnetwork.org"
	roamersDomain = "ims.mnc070.mcc999.3gppnetwork.org"
	sosURN        = "urn:service:sos"
)

// habit is how a phone uses the transports.
type habit uint8

const (
	byUDP habit = iota
	byTCP
	byOneConnection // it takes no connection, so that only the node with its own can reach it
	byTCPForSOS     // for an emergency request alone, on a connection that it then closes. It listens on UDP only.
	byTLS           // as byOneConnection
	byIPsec         // over UDP, once it has registered
)

// claim is who a phone says it is, outside a REGISTER.
type claim uint8

const (
	itself claim = iota
	nobody
	predecessor // whoever had its address before
)

// subscriber is a SIM in a device.
type subscriber struct {
	w                  *world
	name               string
	imsi, imei, number string // the number may be empty
	domain             string
	habit              habit
	claim              claim
	area               int // its tracking area, which may have no PSAP of its own
	// onEmergencyBearer is set if its registrations by IPsec are emergency ones. Otherwise all are normal.
	onEmergencyBearer bool

	phone         *phone // nil while it is detached
	attempts      []*attempt
	registrations []*registration
	revocations   []*revocation
}

func phoneName(who int) string { return fmt.Sprint("phone", who) }

func (w *world) subscriber(who int) *subscriber {
	if s := w.subscribers[who]; s != nil {
		return s
	}
	d := w.dice.on("subscriber").nth(who)
	s := &subscriber{
		w: w, name: phoneName(who), imsi: fmt.Sprintf("99970%010d", who+1), imei: fmt.Sprintf("00100000%06d", who+1), domain: roamersDomain,
		habit: []habit{byUDP, byUDP, byUDP, byUDP, byTCP, byOneConnection, byTCPForSOS}[d.on("habit").below(7)],
		claim: []claim{itself, itself, itself, itself, nobody, predecessor}[d.on("claim").below(6)],
		area:  d.on("area").below(areas + 1), onEmergencyBearer: d.on("bearer").oneIn(2),
	}
	if w.setup.Home && d.on("home").oneIn(2) {
		s.imsi, s.domain = fmt.Sprintf("00101%010d", who+1), homeDomain
	}
	switch {
	case w.setup.IPsec && s.isHome() && d.on("IPsec").oneIn(2):
		s.habit = byIPsec
	case w.setup.TLS && d.on("TLS").oneIn(3):
		s.habit = byTLS
	}
	if s.isHome() || !d.on("number").oneIn(4) {
		s.number = fmt.Sprintf("447700900%03d", who+1)
	}
	w.subscribers[who] = s
	for _, uri := range []string{s.imsiURI(), s.telURI(), s.numberURI()} {
		w.facts.owners[uri] = s
	}
	return s
}

func (s *subscriber) isHome() bool      { return s.domain == homeDomain }
func (s *subscriber) imsiURI() string   { return "sip:" + s.imsi + "@" + s.domain }
func (s *subscriber) telURI() string    { return "tel:+" + s.number }
func (s *subscriber) numberURI() string { return "sip:+" + s.number + "@" + s.domain }

func (s *subscriber) publicURI() string {
	if s.isHome() {
		return s.numberURI()
	}
	return s.imsiURI()
}

func (s *subscriber) instance() string {
	return fmt.Sprintf(`;+sip.instance="<urn:gsma:imei:%s-%s-0>"`, s.imei[:8], s.imei[8:])
}

// phone is one attachment of a subscriber: its tenure of an address.
type phone struct {
	subscriber  *subscriber
	agent       *agent
	during      span
	predecessor *phone // at its address, if any
	place       *place // the latest
	places      []*place
	sessions    []*session
	tellings    []telling
	lastSeen    time.Duration   // when a node last got a message of its
	aborts      []time.Duration // of its calls' sessions

	associations   []*association
	established    *association // the latest, which its protected dialogs use
	protection     *association // the same, while it lasts
	authenticating bool
}

// place is a port on which a phone has listened, or the connection on which it did.
type place struct {
	phone  *phone
	during span
	anchor *life // that alone can reach it there, if any
	secure bool  // by TLS or IPsec
}

func (s *subscriber) attach(step Step) {
	w, network := s.w, step.network()
	if s.phone != nil || w.agents[network] != nil {
		return
	}
	p := &phone{subscriber: s, during: span{w.now(), forever}, predecessor: w.facts.holders[network]}
	p.move()
	address := withInterface(network, 1+w.dice.nth(step.ID).below(2)) // often that of the last holder
	p.agent = w.newAgent(s.name, transport.Access, netip.AddrPortFrom(address, 5060), p.serve)
	p.agent.phone = p
	p.agent.sendsByTCP, p.agent.listensOnTCP = s.habit == byTCP || p.agent.tethered(), s.habit == byTCP
	s.phone, w.facts.holders[network] = p, p
	if p.predecessor != nil && p.predecessor.subscriber != s {
		w.saw(addressInherited)
	}
}

// move begins a new place.
func (p *phone) move() {
	p.leavePlace()
	p.place = &place{phone: p, during: span{p.subscriber.w.now(), forever}}
	p.places = append(p.places, p.place)
}

func (p *phone) leavePlace() {
	if p.place != nil {
		p.place.during.to = min(p.place.during.to, p.subscriber.w.now())
	}
}

// tethered reports whether an agent is a phone that is reached by its own connection alone.
func (a *agent) tethered() bool {
	return a.phone != nil && (a.phone.subscriber.habit == byOneConnection || a.phone.subscriber.habit == byTLS)
}

func (p *phone) take(step Step) {
	switch step.Action {
	case Detach:
		p.detach()
	case ChangePort:
		p.changePort(step)
	case RegisterSOS:
		p.register(step, true, func() {})
	case RegisterHome:
		if p.subscriber.isHome() {
			p.register(step, false, func() {})
		}
	case CallSOS:
		if step.Script.RegisterFirst && p.place.registration(p.agent.w.now()) == nil || p.mustAuthenticate() {
			p.register(step, true, func() { p.callSOS(step) })
		} else {
			p.callSOS(step)
		}
	case TextSOS:
		p.textSOS(step)
	case CallOrdinary:
		p.callOrdinary(step)
	case LoseSession:
		p.abortCalls(uint32(step.ID % 4))
	case Trespass:
		p.trespass(step)
	}
}

// detach is the loss of the radio: the phone says nothing, and closes nothing.
func (p *phone) detach() {
	w := p.agent.w
	w.sampleWatch(p)
	p.agent.gone, p.during.to, p.subscriber.phone = true, w.now(), nil
	p.leavePlace()
	for _, l := range slices.Clone(p.agent.legs) {
		l.end()
	}
	delete(w.agents, p.agent.network)
	p.release()
}

// changePort waits for a moment without transactions, and then tells the peer of each dialog. On IPv6 it may change its interface ID instead.
func (p *phone) changePort(step Step) {
	a := p.agent
	if a.pending > 0 || p.subscriber.habit == byIPsec {
		return
	}
	a.closeConnections()
	if a.address.Is6() && step.ID%2 == 0 {
		a.address = withInterface(a.address, 2+step.ID)
		a.w.sawIf(len(a.legs) > 0, newInterfaceInCall)
	} else {
		a.port = uint16(6000 + step.ID)
	}
	p.move()
	for _, l := range a.legs {
		a.w.saw(movedInCall)
		l.take(Refresh, func() {})
	}
}

// releaseConnection closes a connection that was opened for one request.
func (p *phone) releaseConnection() {
	a := p.agent
	a.after(time.Second, func() {
		if a.pending == 0 {
			a.closeConnections()
		}
	})
}

func (p *phone) serve(s *server) {
	if c := p.agent.w.facts.calls[s.request.callID]; c != nil && s.request.method == "INVITE" {
		c.ring(s, nil)
	} else {
		s.respond(200, "")
	}
}

// claimed returns the subscriber that the phone passes for, or nil.
func (p *phone) claimed() *subscriber {
	switch {
	case p.subscriber.claim == nobody:
		return nil
	case p.subscriber.claim == predecessor && p.predecessor != nil:
		return p.predecessor.subscriber
	}
	return p.subscriber
}

func (p *phone) draft(uri string, withContact bool) draft {
	d := draft{uri: uri, from: "<sip:anonymous@anonymous.invalid>;tag=caller", to: "<" + uri + ">", association: p.protection}
	contact := "Contact: <" + p.agent.contactURI(p.agent.user, p.protection != nil) + ">"
	if s := p.claimed(); s != nil {
		d.from, contact = "<"+s.publicURI()+">;tag=caller", contact+s.instance()
		d.lines = []string{"P-Preferred-Identity: <" + s.publicURI() + ">"}
		if s != p.subscriber {
			d.lines = append(d.lines, "P-Asserted-Identity: <"+s.publicURI()+">")
		}
	}
	d.lines = append(d.lines, fmt.Sprintf("P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=00101%04X0000101", p.subscriber.area+1))
	if withContact {
		d.lines = append(d.lines, contact)
	}
	return d
}

func (p *phone) callSOS(step Step) {
	uri := sosURN
	if step.Script.Dialled {
		uri = "tel:112"
	}
	if w := p.agent.w; !step.Script.Dialled && w.dice.on("spelling").nth(step.ID).oneIn(8) {
		uri = [...]string{"urn:services:sos", "sip:urn:service:sos", "sip:sos@example.org"}[step.ID%3]
		w.saw(misspeltURN)
	}
	d := p.draft(uri, true)
	d.byTCP = p.subscriber.habit == byTCPForSOS
	c := p.agent.w.newCall(step)
	p.noteAttempt(c, c.place(p.agent, d))
}

func (p *phone) textSOS(step Step) {
	d := text(p.draft(sosURN, false), step)
	d.byTCP = p.subscriber.habit == byTCPForSOS
	c := p.agent.request(d, func(*sip) {
		if d.byTCP {
			p.releaseConnection()
		}
	})
	p.noteAttempt(nil, c.exchange)
}

func text(d draft, step Step) draft {
	d.method, d.callID, d.cseq = "MESSAGE", step.callID(), 1
	d.lines, d.body = append(d.lines, "Content-Type: text/plain"), "text of "+step.callID()
	return d
}

func (p *phone) noteAttempt(c *call, e *exchange) {
	w, a := p.agent.w, &attempt{place: p.place, call: c, exchange: e}
	p.subscriber.attempts, w.facts.attempts = append(p.subscriber.attempts, a), append(w.facts.attempts, a)
}

func (p *phone) callOrdinary(step Step) {
	w := p.agent.w
	e := w.newCall(step).place(p.agent, p.draft("sip:friend@"+homeDomain, true))
	w.facts.ordinary = append(w.facts.ordinary, e)
}
