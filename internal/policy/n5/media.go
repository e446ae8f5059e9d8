package n5

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/rx"
)

const (
	maxUpdates = 32
	// quickTries is how often media is asked for before its lack is reported. The client goes on asking.
	quickTries = 3
)

// update is the content of one request for media. Without any, it only asks for the location.
type update struct {
	media  []policy.Media
	forked bool
	agreed bool // it is all the media, and supersedes what was asked before
	// inherited is set if it removes the media of a session that shared the appSession.
	inherited bool
	tries     int
	losses    int // of the appSession that it was sent in
}

// Authorise asks for audio first, and then for each other line that is new, so that no refusal costs the voice.
func (s *session) Authorise(media []policy.Media, forked bool) {
	s.lock()
	defer s.unlock()
	if !forked {
		s.updates = nil
	}
	s.latest = media
	s.queue(update{media: media, forked: forked, agreed: !forked})
}

func (s *session) Pending() bool {
	s.lock()
	defer s.unlock()
	return s.sending || len(s.updates) > 0
}

func (s *session) queue(u update) {
	if !s.closed && len(s.updates) < maxUpdates {
		s.updates = append(s.updates, u)
		s.wake()
	}
}

func (s *session) wake() {
	if !s.working && !s.closed {
		s.working = true
		s.client.spawn(s.work)
	}
}

// work sends the updates one at a time, since HTTP/2 keeps no order between streams.
func (s *session) work() {
	s.lock()
	defer s.unlock()
	for len(s.updates) > 0 && (s.current != nil || !s.unknown) {
		u, ok := s.next()
		if !ok {
			continue
		}
		s.sending = true
		pause := s.send(u)
		s.sending = false
		if pause > 0 && !s.closed {
			s.wakeAfter(pause)
			break
		}
	}
	s.working = false
}

func (s *session) wakeAfter(pause time.Duration) {
	if s.retry != nil {
		s.retry.Stop()
	}
	s.retry = time.AfterFunc(pause, func() {
		s.lock()
		defer s.unlock()
		s.wake()
	})
}

// next takes the first update, and reports whether it can be sent as it is.
func (s *session) next() (update, bool) {
	u, a := s.updates[0], s.current
	s.updates = s.updates[1:]
	if u.media == nil {
		return u, a != nil && !s.located
	}
	has := func(m policy.Media) bool { return a != nil && a.has(m.Number) }
	u.media = slices.DeleteFunc(slices.Clone(u.media), func(m policy.Media) bool {
		if u.inherited && a != nil && wantedBy(s.client.byURI[a.uri], m.Number) { // by a later call
			return true
		}
		return m.Status == rx.Removed && !has(m) && (a == nil || !a.resumed) || !has(m) && slices.Contains(s.refused, m.Type)
	})
	isNew := func(m policy.Media) bool { return m.Type != rx.Audio && m.Status != rx.Removed && !has(m) }
	if len(u.media) > 1 && slices.ContainsFunc(u.media, isNew) {
		s.split(u, isNew)
		return u, false
	}
	return u, len(u.media) > 0
}

func (a *appSession) has(number int) bool {
	_, ok := a.granted[number]
	return ok
}

// split queues the lines that may go together, and then each that must go alone, audio first.
func (s *session) split(u update, alone func(policy.Media) bool) {
	var parts []update
	if together := slices.DeleteFunc(slices.Clone(u.media), alone); len(together) > 0 {
		parts = append(parts, update{media: together, forked: u.forked})
	}
	for _, m := range slices.SortedStableFunc(slices.Values(u.media), func(a, b policy.Media) int { return cmp.Compare(a.Type, b.Type) }) {
		if alone(m) {
			parts = append(parts, update{media: []policy.Media{m}, forked: u.forked})
		}
	}
	s.updates = append(parts, s.updates...)
}

// send returns how long to wait before the next request. It releases Client.mu meanwhile.
func (s *session) send(u update) (pause time.Duration) {
	u.tries++
	a, began := s.current, time.Now()
	var err error
	if a == nil {
		err = s.createWith(u)
	} else {
		err = s.modify(a, u)
	}
	gone := a != nil && (problemIn(err).Status == http.StatusNotFound || lacksPDUSession(err))
	switch {
	case err == nil || s.closed || u.media == nil:
	case gone && u.losses < 2:
		if lacksPDUSession(err) {
			s.client.end(a)
		}
		s.lose(a)
		u.losses++
		u.media, u.tries = s.latest, 0
		s.again(u)
	case errors.Is(err, errUnknownAddress): // a PCF or a BSF that has restarted may not know the phone again yet
		s.again(u)
		s.losses = max(s.losses, 1) + 1
		return time.Second << min(s.losses-2, 8)
	case errors.Is(err, errNoLocation): // each further create would leave a session
		s.unknown = true
	case !isRefusal(err):
		return s.failed(a, u, err, time.Since(began))
	case len(u.media) > 1:
		s.split(u, func(policy.Media) bool { return true })
	default:
		if kind := u.media[0].Type; kind != rx.Audio {
			s.refused = append(s.refused, kind)
		}
		s.tell(policy.Event{Kind: policy.MediaRefused, Err: fmt.Errorf("n5: %w", err)})
	}
	return 0
}

func (s *session) failed(a *appSession, u update, err error, took time.Duration) (pause time.Duration) {
	if u.tries == quickTries {
		s.tell(policy.Event{Kind: policy.MediaRefused, Err: fmt.Errorf("n5: %w", err)})
	}
	// A session without bearers is not worth waiting for, if another PCF may have the phone.
	bare := a != nil && a == s.current && len(a.granted) == 0 && !a.resumed
	if bare && u.tries == quickTries && errors.Is(err, sbi.ErrDown) {
		s.client.end(a)
		s.current, s.losses = nil, 1
	} else if bare && (u.tries >= quickTries || took > 2*time.Second) {
		if moved := s.move(a, u); moved {
			return 0
		}
	}
	if !s.again(u) || u.tries == 1 && errors.Is(err, sbi.ErrLost) { // connections end as a matter of course
		return 0
	}
	return pauseAfter(u.tries)
}

// move asks the other PCFs for a session with the media, and reports whether one has taken the place of a.
func (s *session) move(a *appSession, u update) bool {
	x := s.newSearch(false, u.media)
	x.leaves, x.left = a, sbi.RootOf(a.uri, sbi.PolicyAuthorization)
	s.unlock()
	err := x.run()
	s.lock()
	return err == nil && s.current != nil && s.current.search == x && !s.current.resumed
}

// again puts an update back, unless a later agreement has superseded it.
func (s *session) again(u update) bool {
	superseded := slices.ContainsFunc(s.updates, func(later update) bool { return later.agreed && later.tries == 0 })
	if !superseded {
		s.updates = slices.Insert(s.updates, 0, u)
	}
	return !superseded
}

// createWith opens the session that could not be had without media, or has been lost.
func (s *session) createWith(u update) error {
	x := s.newSearch(false, u.media)
	s.unlock()
	err := x.run()
	s.lock()
	if a := s.current; err == nil && a != nil && (a.search != x || a.resumed) { // that one lacks the media
		s.again(u)
	}
	return err
}

func (s *session) modify(a *appSession, u update) error {
	c := s.client
	data := appSessionContextUpdateData{Events: s.subscription(a.key), Media: componentsOf(u.media, a.granted)}
	switch {
	case u.media == nil:
	case u.forked:
		data.Forking, a.forked = "SEVERAL_DIALOGUES", true
	case a.forked:
		data.Forking = "SINGLE_DIALOGUE"
	}
	request := sbi.Request{Service: sbi.PolicyAuthorization, Method: http.MethodPatch, URL: a.uri, ContentType: "application/merge-patch+json", Urgency: s.urgency(), Once: true}
	claim := a.claim()
	s.unlock()
	if c.config.BarePatch {
		request.Body = sbi.Encode(data)
	} else {
		request.Body = sbi.Encode(wrapped[appSessionContextUpdateData]{data})
	}
	var res sbi.Response
	err := c.confirm(&claim, request.Urgency)
	if err == nil {
		res, err = c.do(request)
	}
	c.count("modify", err)
	var answer appSessionContext
	sbi.Decode(res.Body, &answer)
	s.lock()
	if err != nil || s.current != a {
		return err
	}
	a.grant(u.media)
	a.forked = a.forked && (u.forked || u.media == nil) // a second SINGLE_DIALOGUE could undo the first
	a.epoch, a.doubted = claim.epoch, false
	if res.Moved != "" {
		c.withdraw(a)
		a.uri = res.Moved
		c.enrol(a)
		s.tell(policy.Event{Kind: policy.Reopened})
	}
	s.hear(answer.Events)
	return nil
}
