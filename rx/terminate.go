package rx

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// Bounds on STRs that could not be delivered at once.
const (
	maxFarewells     = 100_000
	farewellLifetime = time.Hour
	farewellTries    = 6
)

// farewell is an STR that has not been answered yet.
type farewell struct {
	route   route
	str     *diameter.Message // nil until first sent
	tries   int
	due     time.Time
	expires time.Time
}

// Handle returns the session's handle, or the zero Handle unless a PCRF has accepted it.
func (s *Session) Handle() Handle {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	if s.leg == nil {
		return Handle{}
	}
	return s.leg.route.handle()
}

// End sends the STR of a session that another client opened, or an earlier run of this one.
func (c *Client) End(h Handle) {
	c.mu.Lock()
	defer c.unlock()
	if h.SessionID != "" {
		c.terminate(h.route())
	}
}

// Resume takes over a session that another client opened, or an earlier run of this one.
// It sends nothing, and no answer is reported. With the zero Handle, the first Authorise opens a session.
func (c *Client) Resume(h Handle, r Request) *Session {
	r.OnAnswer, r.OnLateAnswer = nil, nil
	s := &Session{client: c, request: r, reopen: true}
	if h.SessionID == "" {
		return s
	}
	c.mu.Lock()
	defer c.unlock()
	s.leg, s.resumed = &leg{session: s, route: h.route()}, true
	c.legs[h.SessionID] = s.leg
	if s.leg.route.predates(c.states[h.Host]) {
		s.tell(Event{Kind: Interrupted})
	}
	return s
}

// Leave forgets the session without an STR, for another client to go on with it.
func (s *Session) Leave() {
	s.client.mu.Lock()
	defer s.client.unlock()
	if s.leg != nil {
		delete(s.client.legs, s.leg.route.id)
	}
	s.closed, s.leg, s.updates = true, nil, nil
}

func (c *Client) end(l *leg) {
	delete(c.legs, l.route.id)
	c.terminate(l.route)
}

func (c *Client) terminate(r route) {
	if f := (&farewell{route: r, expires: time.Now().Add(farewellLifetime)}); !c.sendFarewell(f) {
		c.postpone(f)
	}
}

// stray takes an answer that nothing waits for any more. If it opened a session, that is ended.
func (c *Client) stray(m *diameter.Message, p *peer) {
	id := m.Text(diameter.SessionID)
	if m.Command == diameter.AA && m.Result().OK() && strings.HasPrefix(id, c.prefix) && c.legs[id] == nil {
		r := route{id: id}
		r.follow(m, p)
		c.terminate(r)
	}
}

func (c *Client) sendFarewell(f *farewell) bool {
	l := c.linkFor(f.route)
	// A backlog of STRs leaves room for the AARs of new calls.
	if l == nil || len(l.pending) > maxPending/2 {
		return false
	}
	if f.str == nil {
		f.str = c.newRequest(diameter.SessionTermination, f.route).Add(diameter.TerminationCause.Uint32(diameter.Logout))
	}
	f.tries++
	l.ask(f.str, func(_ *diameter.Message, _ *peer, err error) {
		result, _ := errors.AsType[ResultError](err)
		switch {
		case f.route.unsure && diameter.Result(result) == diameter.UnknownSessionID:
			// The STR may have overtaken the AAR, whose answer has no connection to come back on.
			f.route.unsure, f.str, f.due = false, nil, time.Now().Add(patience)
			c.postpone(f)
		case err != nil && !diameter.Result(result).Permanent() && f.tries < farewellTries:
			f.due = time.Now().Add(time.Second / 4 << f.tries)
			c.postpone(f)
		}
	})
	return true
}

func (c *Client) postpone(f *farewell) {
	if len(c.farewells) < maxFarewells {
		c.farewells = append(c.farewells, f)
	} else if c.config.Observe != nil {
		c.later(func() { c.config.Observe(Exchange{Command: "STR", Err: ErrNoPeer}) })
	}
}

func (c *Client) resumeFarewells(now time.Time) {
	budget, dropped := 2000, 0 // at a time, for c.mu is held
	c.farewells = slices.DeleteFunc(c.farewells, func(f *farewell) bool {
		if budget > 0 && !now.Before(f.due) && c.sendFarewell(f) {
			budget--
			return true
		}
		if now.After(f.expires) {
			dropped++
		}
		return now.After(f.expires)
	})
	if dropped > 0 {
		c.later(func() {
			c.config.Logger.Warn("no Rx peer leads to the PCRF of some sessions: they get no STR", "sessions", dropped)
		})
	}
}
