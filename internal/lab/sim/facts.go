package sim

import (
	"net/netip"
	"slices"
	"strings"
	"time"
)

// facts are the truth of a history, and what crossed the wire. The judge reads nothing else.
type facts struct {
	troubles     []trouble
	lives        []*life
	holders      map[netip.Addr]*phone  // the latest of each address
	owners       map[string]*subscriber // by URI
	temporary    map[string][]assertion // of each temporary identity
	calls        map[string]*call
	callsInOrder []*call
	exchanges    map[exchangeID]*exchange
	inOrder      []*exchange

	attempts    []*attempt
	callbacks   []*callback
	ordinary    []*exchange
	terminating []terminating
	watches     []watchSample
	samples     []bearerSample
}

func newFacts() facts {
	return facts{holders: map[netip.Addr]*phone{}, owners: map[string]*subscriber{}, temporary: map[string][]assertion{}, calls: map[string]*call{}, exchanges: map[exchangeID]*exchange{}}
}

type exchangeID struct {
	callID, method string
	cseq           int
}

// exchange is what became of one request of a simulated party.
type exchange struct {
	sender    *agent
	request   *sip
	leg       *leg // if it is within a dialog
	forbidden bool

	sent, ended time.Duration // ended is forever if its sender left first
	final       *sip          // nil without one

	arrived    time.Duration // at a node, or forever
	rivalled   time.Duration // when a second node got a copy, or forever
	takers     []*life       // that got a copy of the request
	carriers   []*life       // that got or sent any of its messages
	forwarded  time.Duration // by a node, or forever
	heard      time.Duration // when a node first got a response to it, or forever
	departures []packet      // the first copy of each transaction by which nodes forwarded it
	answers    []packet      // the final responses that nodes sent
	deliveries []*delivery
}

// delivery is a request that has reached a party, as one transaction.
type delivery struct {
	to        *agent
	packet    packet
	nth       int
	decided   time.Duration // when its first copy left
	at, ended time.Duration
	responses []*sip
	status    int  // the final one, if any
	leg       *leg // that accepted it, if it is an INVITE

	acknowledged bool
}

// attempt is an emergency INVITE or MESSAGE.
type attempt struct {
	place    *place
	call     *call // nil for a MESSAGE
	exchange *exchange
}

// identities returns those that the last PSAP to get it was given.
func (a *attempt) identities() []string {
	deliveries := a.exchange.deliveries
	if len(deliveries) == 0 {
		return nil
	}
	return deliveries[len(deliveries)-1].packet.sip.asserted()
}

// assertion is a request that has told its recipient who a phone is.
type assertion struct {
	phone    *phone
	delivery *delivery
}

type callback struct {
	attempt *attempt
	uri     string
	call    *call
	place   *place // where the subscriber was, if anywhere
}

type terminating struct {
	subscriber *subscriber
	exchange   *exchange
}

// telling is the PCRF's word to a node about a phone.
type telling struct {
	news news
	to   *life
	at   time.Duration
}

type news uint8

const (
	isThere    news = iota // it was named
	mayBeGone              // the session of a call was aborted, which may be for its bearer alone
	isGone                 // its connection has ended
	isReplaced             // another subscriber was named at its address
)

func (p *phone) tell(what news, to *life) {
	p.tellings = append(p.tellings, telling{what, to, p.agent.w.now()})
}

func (p *phone) named(to *life) {
	p.tell(isThere, to)
	for earlier := p.predecessor; earlier != nil; earlier = earlier.predecessor {
		if earlier.subscriber != p.subscriber {
			earlier.tell(isReplaced, to)
		}
	}
}

func (p *phone) abortedAt(to *life, hadMedia bool) {
	if hadMedia {
		p.tell(mayBeGone, to)
	} else {
		p.tell(isGone, to)
	}
}

// confirmAbort is for a refusal that says nobody has the address. Just after an ASR, it settles what that meant.
func (p *phone) confirmAbort(to *life) {
	const justAfter = 100 * time.Millisecond
	if p != nil && slices.ContainsFunc(p.tellings, func(t telling) bool { return t.news == mayBeGone && t.to == to && p.agent.w.now()-t.at < justAfter }) {
		p.tell(isGone, to)
	}
}

func (w *world) newExchange(sender *agent, request *sip) *exchange {
	e := &exchange{sender: sender, request: request, sent: w.now(), ended: forever, arrived: forever, rivalled: forever, forwarded: forever, heard: forever}
	w.facts.exchanges[exchangeID{request.callID, request.method, request.cseq}] = e
	w.facts.inOrder = append(w.facts.inOrder, e)
	if c := w.facts.calls[request.callID]; c != nil {
		c.exchanges = append(c.exchanges, e)
	}
	return e
}

// exchangeOf counts an ACK with its INVITE. It returns nil for the node's own requests.
func (w *world) exchangeOf(m *sip) *exchange {
	id := exchangeID{m.callID, m.method, m.cseq}
	if m.method == "ACK" {
		id.method = "INVITE"
	}
	e := w.facts.exchanges[id]
	if e == nil || m.method == "BYE" && !strings.Contains(m.text, e.request.branch) {
		return nil
	}
	w.busyTil = max(w.busyTil, w.now())
	return e
}

func including(lives []*life, l *life) []*life {
	if slices.Contains(lives, l) {
		return lives
	}
	return append(lives, l)
}

func (w *world) reachedNode(m *sip, l *life) {
	e := w.exchangeOf(m)
	if e == nil {
		return
	}
	e.carriers = including(e.carriers, l)
	if !m.isRequest() {
		e.heard = min(e.heard, w.now())
	} else if m.method != "ACK" {
		e.arrived, e.takers = min(e.arrived, w.now()), including(e.takers, l)
		if l != e.takers[0] {
			e.rivalled = min(e.rivalled, w.now())
		}
	}
}

func (w *world) leftNode(p packet, to netip.AddrPort) {
	m, e := p.sip, w.exchangeOf(p.sip)
	w.inspectDeparture(m, to, e)
	if e == nil {
		return
	}
	e.carriers = including(e.carriers, p.life)
	if m.isRequest() {
		e.forwarded = min(e.forwarded, w.now())
		if e.departure(m) == nil {
			e.departures = append(e.departures, p)
		}
	} else if m.status >= 200 {
		e.answers = append(e.answers, p)
	}
}

func (e *exchange) departure(request *sip) *packet {
	if i := slices.IndexFunc(e.departures, func(p packet) bool { return p.sip.branch == request.branch }); i >= 0 {
		return &e.departures[i]
	}
	return nil
}

func (w *world) delivered(to *agent, p packet) *delivery {
	d := &delivery{to: to, packet: p, decided: p.left, at: w.now(), ended: forever}
	if e := w.exchangeOf(p.sip); e != nil {
		if first := e.departure(p.sip); first != nil {
			d.decided = first.left
		}
		e.deliveries = append(e.deliveries, d)
		d.nth = len(e.deliveries)
	}
	return d
}

// knownToBeOver reports whether a call has had its BYE, and every node has had the chance to hear of it.
func (c *call) knownToBeOver() bool {
	w := c.w
	if c.caller == nil || w.whyUnended(c) != "" || w.apart(span{c.invite.exchange.sent, w.now()}, w.facts.lives) {
		return false
	}
	return slices.ContainsFunc(slices.Concat(c.caller.byes, c.caller.peer().byes), func(bye *exchange) bool {
		return bye.final != nil && bye.final.succeeded() && bye.ended+time.Second+w.lag(bye.ended) < w.now()
	})
}

func isTemporary(uri string) bool { return strings.HasSuffix(uri, "@"+nodeDomain) }
