package rx

import (
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// Why an answer brings nothing. A PCRF's refusal is a [ResultError].
var (
	ErrNoPeer  = errors.New("rx: no peer is up")
	ErrTimeout = errors.New("rx: no answer in time")
	// ErrBusy: the room that is left at the peers is kept for emergency calls.
	ErrBusy = errors.New("rx: too many requests are under way")

	errMalformed = errors.New("rx: the answer is malformed or has no result")
)

// ResultError is a Result-Code or Experimental-Result-Code other than success.
// 5065 means that nobody holds the address.
type ResultError uint32

func (e ResultError) Error() string { return "rx: refused with result " + strconv.Itoa(int(e)) }

// Request opens a session.
type Request struct {
	// Address is the phone's.
	Address netip.Addr
	// Service is the emergency service without "urn:service:", such as
	// "sos.fire". It is empty for an ordinary session.
	Service string
	// Priority is the Reservation-Priority, from 1 to 15. Zero sends none.
	Priority int
	// Locate asks for the phone's location, which comes as an event.
	Locate bool
	// FollowPLMN subscribes to changes of the serving network, without which a PCRF need not name it in its answer.
	FollowPLMN bool
	// Deferrable makes an emergency session give way to the others when a peer falls behind.
	// An ordinary session always does, and sooner.
	Deferrable bool

	// OnAnswer is called once, within Config.Timeout. If no peer is up, that
	// happens before Open returns.
	OnAnswer func(Answer)
	// OnLateAnswer, if set, gets a PCRF's acceptance or refusal that came after OnAnswer
	// was told of a failure. It does so even if the session has been closed meanwhile.
	// The answer to a later attempt at opening the session is an Identified event alone.
	OnLateAnswer func(Answer)
	// OnEvent, if set, hears what the PCRF says later.
	OnEvent func(Event)
}

// Answer is the outcome of Open.
type Answer struct {
	// Subscriber can lack any identity, even when Err is nil.
	Subscriber Subscriber
	// PLMN is the network that serves the phone, as five or six digits, if the PCRF says.
	PLMN string
	// Discarded counts identities that were not digits of a legal length.
	Discarded int
	Err       error
	// Partial is set with a 5065 if a peer that may have the phone could not be asked.
	Partial bool
}

// Session is an Rx session. It must be closed, whatever its answer was.
type Session struct {
	client  *Client
	request Request

	// Client.mu guards the rest.
	leg        *leg // the one that a PCRF accepted
	closed     bool
	opening    *opening // nil unless a peer is being sought
	unanswered int      // first AARs under way
	tried      []*peer  // in the last search
	failure    error    // of a peer that could not say whether it has the phone, likewise
	reopen     bool     // the last search failed for want of a peer, not by a refusal
	losses     int      // 1 once a PCRF has forgotten it, and one more for each 5065 since
	located    bool     // or it is known that no location will come
	plain      bool     // a PCRF has refused its subscription to the PLMN
	resumed    bool     // another client opened it, and knows what it granted
	subscriber Subscriber

	updates  []update
	updating bool
	retryAt  time.Time // of updates that no PCRF would answer
	ending   *route    // whose STR waits for that update
	granted  []int     // the numbers of the media components that the PCRF has
	refused  []MediaType
}

// opening is the search for a peer that answers.
type opening struct {
	deadline time.Time
	timer    *time.Timer
}

// leg is a Diameter session. Each peer that is tried gets its own Session-Id:
// ending the losers then cannot end the winner, even at one and the same PCRF.
type leg struct {
	session     *Session
	route       route
	first       bool // it is of the search that Open began, before the address could change hands
	followsPLMN bool
	asked       time.Time
}

// Open asks who holds an address.
func (c *Client) Open(r Request) *Session {
	s := &Session{client: c, request: r}
	c.mu.Lock()
	defer c.unlock()
	s.open()
	return s
}

func (s *Session) open() {
	s.opening, s.tried, s.failure = &opening{deadline: time.Now().Add(s.client.config.Timeout)}, nil, nil
	switch {
	case s.tryNextPeer():
	case !s.client.closed && s.client.anyPeer((*peer).usable):
		s.resolve(Answer{Err: ErrBusy})
	default:
		s.resolve(Answer{Err: ErrNoPeer})
	}
}

// room returns how many requests a peer may have unanswered for the session to
// add one. A PCRF serves its queue in order, so a short queue is the emergency call's reserve.
func (s *Session) room() int {
	switch {
	case s.request.Service == "":
		return ordinaryRoom
	case s.request.Deferrable:
		return 2 * ordinaryRoom
	}
	return maxPending
}

// tryNextPeer sends the first AAR to a peer that has not had it, if there is one.
func (s *Session) tryNextPeer() bool {
	c := s.client
	p, candidates := c.pick(s.tried, s.room())
	if p == nil || c.closed || s.closed {
		return false
	}
	s.tried = append(s.tried, p)
	s.ask(p.shortcut())

	// Each peer gets its share of the time, and may still win after it.
	share := time.Until(s.opening.deadline) / time.Duration(min(candidates, 3))
	if s.opening.timer == nil {
		s.opening.timer = time.AfterFunc(share, s.silence)
	} else {
		s.opening.timer.Reset(share)
	}
	return true
}

// ask begins a leg at a usable peer.
func (s *Session) ask(p *peer) {
	c := s.client
	c.sessions++
	l := &leg{
		session: s, route: route{id: c.prefix + strconv.FormatUint(uint64(c.sessions), 10), peer: p},
		first: s.request.OnAnswer != nil, followsPLMN: s.request.FollowPLMN && !s.plain && !p.plain, asked: time.Now(),
	}
	c.legs[l.route.id] = l
	s.unanswered++
	p.link.ask(s.firstAAR(l), l.answered)
}

// silence runs when the latest peer has had its share of the time.
func (s *Session) silence() {
	s.client.mu.Lock()
	defer s.client.unlock()
	if s.opening == nil {
		return
	}
	now := time.Now()
	silent := s.tried[len(s.tried)-1]
	silent.penalise()
	if silent.link != nil {
		silent.link.probe(now)
	}
	switch {
	case !now.Before(s.opening.deadline):
		s.resolve(Answer{Err: ErrTimeout})
	case !s.tryNextPeer():
		s.opening.timer.Reset(s.opening.deadline.Sub(now))
	}
}

func (s *Session) resolve(a Answer) {
	if s.opening.timer != nil {
		s.opening.timer.Stop()
	}
	if done := s.request.OnAnswer; done != nil {
		s.client.later(func() { done(a) })
	}
	result, _ := errors.AsType[ResultError](a.Err)
	// A PCRF that has restarted may not know the phone again yet.
	forgotten := s.losses > 0 && diameter.Result(result) == diameter.IPCANSessionNotAvailable
	s.opening, s.request.OnAnswer, s.reopen = nil, nil, a.Partial || forgotten || !diameter.Result(result).Permanent()
	if a.Err != nil && s.reopen && len(s.updates) > 0 {
		s.retryLater()
	}
	if forgotten {
		s.retryAt = time.Now().Add(time.Second << min(s.losses, 8))
		s.losses++
	}
}

// answered takes the outcome of a leg's first AAR.
func (l *leg) answered(aaa *diameter.Message, via *peer, err error) {
	s, c := l.session, l.session.client
	s.unanswered--
	if aaa != nil {
		l.route.follow(aaa, via)
	}
	if err != nil {
		l.route.peer = via
		l.failed(err)
		return
	}
	via.plain = via.plain || s.plain
	if s.leg != nil || s.closed {
		c.end(l)
	} else {
		s.leg = l
	}
	subscriber, discarded := subscriberOf(aaa)
	if s.leg == l {
		s.subscriber = subscriber
	}
	answer := Answer{Subscriber: subscriber, PLMN: plmnOf(aaa), Discarded: discarded}
	if s.request.OnAnswer == nil {
		l.tellLate(answer)
	}
	if l.first {
		s.request.OnLateAnswer = nil
	}
	switch {
	case s.request.OnAnswer != nil || s.leg != l:
	case subscriber.Known():
		s.tell(Event{Kind: Identified, Subscriber: subscriber, Age: time.Since(l.asked)})
	default:
		s.tell(Event{Kind: Reopened})
	}
	if s.opening != nil {
		s.resolve(answer)
	}
	if s.leg == l && s.request.Locate && !s.located && deniesLocation(aaa) {
		s.located = true
		s.tell(Event{Kind: NotLocated})
	}
	s.sendUpdate()
}

func (l *leg) tellLate(a Answer) {
	if late := l.session.request.OnLateAnswer; late != nil && l.first {
		l.session.client.later(func() { late(a) })
	}
}

func (l *leg) failed(err error) {
	s, c := l.session, l.session.client
	result, refused := errors.AsType[ResultError](err)
	if refused {
		delete(c.legs, l.route.id) // RFC 6733 8.1: no session came to be
	} else {
		l.route.unsure = true // one may have, or may yet
		c.end(l)
	}
	// A PCRF from before Release 13 may not know the subscription. That must not cost the identities.
	unknownValue := diameter.Result(result) == diameter.InvalidAVPValue || diameter.Result(result) == diameter.AVPUnsupported
	if l.followsPLMN && unknownValue && s.opening != nil && l.route.peer.usable() {
		s.plain = true
		s.ask(l.route.peer)
		return
	}
	peerFailed := !diameter.Result(result).Permanent()
	// Without a routing agent to find it, the phone's session may be at another PCRF.
	elsewhere := diameter.Result(result) == diameter.IPCANSessionNotAvailable && !l.route.peer.relay
	if peerFailed {
		l.route.peer.penalise()
		s.failure = err
	}
	if s.opening != nil && (peerFailed || elsewhere) && s.tryNextPeer() {
		return
	}
	inconclusive := peerFailed || elsewhere && s.failure != nil
	switch {
	case s.unanswered > 0:
	case s.opening != nil && inconclusive:
		s.resolve(Answer{Err: s.failure})
	case s.opening != nil:
		s.resolve(Answer{Err: err, Partial: elsewhere && s.missedAPeer()})
	case !inconclusive:
		l.tellLate(Answer{Err: err, Partial: elsewhere && s.missedAPeer()})
	}
}

func (s *Session) missedAPeer() bool {
	return s.client.anyPeer(func(p *peer) bool {
		return p.referrer == nil && !slices.Contains(s.tried, p) && (p.link != nil || !p.hasTwin())
	})
}

// Close ends the session with an STR. If the PCRF has yet to answer, the STR follows its answer.
func (s *Session) Close() {
	s.client.mu.Lock()
	defer s.client.unlock()
	s.close()
}

func (s *Session) close() {
	l := s.leg
	s.closed, s.leg, s.updates = true, nil, nil
	switch {
	case l == nil:
	case s.updating:
		// Were the STR to overtake the AAR, the AAR would open the session anew.
		delete(s.client.legs, l.route.id)
		s.ending = &l.route
	default:
		s.client.end(l)
	}
}
