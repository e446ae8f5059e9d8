package n5

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/rx"
)

// session implements policy.Session. It has at most one appSession at a time, and one goroutine sends its requests in order.
type session struct {
	client  *Client
	request policy.Request

	// Client.mu guards the rest.
	current  *appSession
	closed   bool
	deadline *time.Timer // nil once the listener has had its answer
	accepted bool        // the listener has heard that the first search succeeded
	working  bool
	unknown  bool // nobody holds the address, so media opens no session
	losses   int  // 1 once a PCF has forgotten it, and one more each time that the phone was unknown since
	doubts   map[sbi.Root]*doubt

	located     bool      // or it is known that no location will come
	locatedAt   time.Time // by the PCF
	plmn        identity.PLMN
	fellBack    bool
	relocations int

	latest  []policy.Media
	updates []update
	sending bool
	retry   *time.Timer
	refused []rx.MediaType

	news    []func() // for the listener, in order
	telling bool
}

// Open implements policy.Function.
func (c *Client) Open(r policy.Request) policy.Session {
	s := &session{client: c, request: r, working: true}
	c.mu.Lock()
	defer c.mu.Unlock()
	s.deadline = time.AfterFunc(c.timeout(), s.timeOut)
	c.spawn(func() {
		s.conclude(s.newSearch(true, nil).run())
		s.work()
	})
	return s
}

// Resume implements policy.Function.
func (c *Client) Resume(h policy.Handle, r policy.Request) policy.Session {
	s := &session{client: c, request: r}
	if !h.IsN5() {
		return s
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	a := &appSession{session: s, key: h.Key, uri: h.SessionID, resumed: true, won: true, forked: true, granted: map[int]int{}}
	s.current, c.byKey[a.key] = a, a
	c.enrol(a)
	c.spawn(func() { c.checkResumed(a) })
	return s
}

// End implements policy.Function.
func (c *Client) End(h policy.Handle) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if h.IsN5() {
		c.delete(&deletion{claim: claim{uri: h.SessionID, key: h.Key}})
	}
}

func (s *session) address() netip.Addr { return s.request.Address.Unmap().WithZone("") }

func (s *session) urgency() sbi.Urgency {
	switch {
	case s.request.Service == "":
		return sbi.Ordinary
	case s.request.Deferrable:
		return sbi.Deferrable
	}
	return sbi.Emergency
}

func (s *session) lock() { s.client.mu.Lock() }

// unlock releases Client.mu, and then tells the listener what has come due.
func (s *session) unlock() {
	mu := &s.client.mu
	if !s.telling {
		s.telling = true
		for len(s.news) > 0 {
			news := s.news
			s.news = nil
			mu.Unlock()
			for _, tell := range news {
				tell()
			}
			mu.Lock()
		}
		s.telling = false
	}
	mu.Unlock()
}

func (s *session) tell(e policy.Event) {
	if !s.closed || e.Kind == policy.AnsweredLate || e.Kind == policy.RefusedLate || e.Kind == policy.Released {
		s.news = append(s.news, func() { s.request.Listener.Heard(e) })
	}
}

func (s *session) answer(a policy.Answer) {
	s.deadline.Stop()
	s.deadline = nil
	s.news = append(s.news, func() { s.request.Listener.Answered(a) })
}

func (s *session) timeOut() {
	s.lock()
	defer s.unlock()
	if s.deadline != nil {
		s.answer(policy.Answer{Err: fmt.Errorf("n5: %w", errTimeout)})
	}
}

// conclude takes the outcome of the first search.
func (s *session) conclude(err error) {
	if err == nil {
		return
	}
	s.lock()
	defer s.unlock()
	s.unknown = errors.Is(err, errUnknownAddress)
	outcome := policy.Unanswered
	if s.unknown || isRefusal(err) {
		outcome = policy.Refused
	}
	switch err := fmt.Errorf("n5: %w", err); {
	case s.deadline != nil:
		s.answer(policy.Answer{Outcome: outcome, Err: err})
	case outcome == policy.Refused:
		s.tell(policy.Event{Kind: policy.RefusedLate, Err: err})
	}
}

// adopt takes an appSession that a search has created. Any but the first is deleted.
func (s *session) adopt(a *appSession, answer *appSessionContext) {
	if old := s.current; old != nil && old == a.search.leaves && old.uri != a.uri && !s.closed {
		s.client.end(old)
		s.current = nil
	}
	a.won = s.current == nil && !s.closed
	if a.won {
		s.current = a
		for _, e := range a.early { // first, so that a location can go with the request that waits for the answer
			s.hear(e)
		}
		s.hear(answer.Events)
		if answer.lacks(featureNetLoc) {
			s.cannotLocate()
		}
	}
	a.early = nil
	switch first := a.search.first && !s.accepted; {
	case first && s.deadline != nil:
		s.answer(policy.Answer{Outcome: policy.Accepted, Subscriber: a.subscriber, PLMN: s.plmn})
	case first:
		s.tell(policy.Event{Kind: policy.AnsweredLate, Subscriber: a.subscriber})
	case !a.won:
	case a.subscriber.Known():
		s.tell(policy.Event{Kind: policy.Identified, Subscriber: a.subscriber, Age: time.Since(a.search.began)})
	default:
		s.tell(policy.Event{Kind: policy.Reopened})
	}
	s.accepted = s.accepted || a.search.first
	switch {
	case !a.won:
		s.client.end(a)
	case a.termination != "":
		s.abort(a)
	}
}

// abort follows a PCF's request to terminate.
func (s *session) abort(a *appSession) {
	if s.current == a {
		s.tell(policy.Event{Kind: policy.Aborted})
		s.close()
	}
	if a.termination == pduSessionTermination && !a.released {
		a.released = true
		s.tell(policy.Event{Kind: policy.Released, Subscriber: a.subscriber})
	}
}

// lose forgets an appSession that its PCF no longer has.
func (s *session) lose(a *appSession) {
	s.client.forget(a)
	if s.current == a {
		s.current, s.losses = nil, 1
	}
}

func (s *session) Handle() policy.Handle {
	s.lock()
	defer s.unlock()
	if s.current == nil {
		return policy.Handle{}
	}
	return policy.Handle{SessionID: s.current.uri, Key: s.current.key}
}

func (s *session) Close() {
	s.lock()
	defer s.unlock()
	s.close()
}

func (s *session) close() {
	if a := s.stop(); a != nil {
		s.client.end(a)
	}
}

func (s *session) Leave() {
	s.lock()
	defer s.unlock()
	if a := s.stop(); a != nil {
		s.client.forget(a)
	}
}

func (s *session) stop() (last *appSession) {
	if s.retry != nil {
		s.retry.Stop()
	}
	last = s.current
	s.closed, s.current, s.updates = true, nil, nil
	return last
}
