package policy

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/rx"
)

// PCRF is a Function over Diameter Rx.
type PCRF struct {
	client  *rx.Client
	metrics *metrics.Set
	log     *slog.Logger
}

// OverRx starts connecting to the PCRFs, and returns at once.
func OverRx(config rx.Config, series *metrics.Set) (*PCRF, error) {
	config.Observe = func(x rx.Exchange) {
		series.RxRequests.WithLabelValues(x.Command, resultOf(x.Err)).Inc()
		if x.Command == "AAR" {
			series.RxDuration.Observe(x.Elapsed.Seconds())
		}
	}
	client, err := rx.NewClient(config)
	if err != nil {
		return nil, err
	}
	return &PCRF{client, series, config.Logger}, nil
}

// resultOf names the outcome of a request as the metrics do.
func resultOf(err error) string {
	_, refused := errors.AsType[rx.ResultError](err)
	switch {
	case err == nil:
		return "success"
	case nobodyHolds(err):
		return "unknown_address"
	case refused:
		return "refused"
	case errors.Is(err, rx.ErrTimeout):
		return "timeout"
	case errors.Is(err, rx.ErrNoPeer):
		return "no_peer"
	case errors.Is(err, rx.ErrBusy):
		return "busy"
	}
	return "failed"
}

func nobodyHolds(err error) bool {
	return errors.Is(err, rx.ResultError(diameter.IPCANSessionNotAvailable))
}

// Status implements Function.
func (p *PCRF) Status() Status {
	pool := p.client.Status()
	s := Status{RxSessions: pool.Sessions}
	for _, name := range slices.Sorted(maps.Keys(pool.Peers)) {
		s.RxPeers = append(s.RxPeers, Peer{Role: "Rx", Name: name, Up: pool.Peers[name], Asked: true, Since: pool.Conditions[name].Since, Cause: pool.Conditions[name].Cause})
	}
	return s
}

// Ready implements Function.
func (p *PCRF) Ready(ctx context.Context) { _ = p.client.Ready(ctx) } // the pool logs each peer that is down

// Shutdown implements Function.
func (p *PCRF) Shutdown(ctx context.Context) { _ = p.client.Shutdown(ctx) } // past the grace there is nothing more to do

// Reconfigure takes the peers and the timers of a configuration.
func (p *PCRF) Reconfigure(config rx.Config) error { return p.client.Reconfigure(config) }

// Disable names the peers that are asked last.
func (p *PCRF) Disable(names []string) { p.client.Disable(names) }

// rxSession translates between an rx.Session and its Listener.
type rxSession struct {
	pcrf     *PCRF
	request  Request
	session  *rx.Session
	hasMedia atomic.Bool
	// toldLate is set from a late answer until the event that repeats it.
	toldLate atomic.Bool
}

// Open implements Function.
func (p *PCRF) Open(r Request) Session {
	s := &rxSession{pcrf: p, request: r}
	s.session = p.client.Open(s.rxRequest())
	return s
}

// Resume implements Function.
func (p *PCRF) Resume(h Handle, r Request) Session {
	s := &rxSession{pcrf: p, request: r}
	s.hasMedia.Store(true)
	s.session = p.client.Resume(h.rx(), s.rxRequest())
	return s
}

// End implements Function.
func (p *PCRF) End(h Handle) { p.client.End(h.rx()) }

func (h Handle) rx() rx.Handle {
	if h.IsN5() { // of a node that is configured otherwise
		return rx.Handle{}
	}
	return rx.Handle{SessionID: h.SessionID, Host: h.Host, Realm: h.Realm, State: h.State, Class: h.Class}
}

func (s *rxSession) rxRequest() rx.Request {
	r := &s.request
	return rx.Request{
		Address: r.Address, Service: r.Service, Priority: r.Priority, Locate: r.Locate, FollowPLMN: r.FollowPLMN, Deferrable: r.Deferrable,
		OnAnswer: s.answered, OnLateAnswer: s.answeredLate, OnEvent: s.heard,
	}
}

func (s *rxSession) Authorise(media []Media, forked bool) {
	s.hasMedia.Store(true)
	s.session.Authorise(media, forked)
}

func (s *rxSession) Handle() Handle {
	h := s.session.Handle()
	return Handle{SessionID: h.SessionID, Host: h.Host, Realm: h.Realm, State: h.State, Class: h.Class}
}

func (s *rxSession) Pending() bool { return s.session.Pending() }
func (s *rxSession) Close()        { s.session.Close() }
func (s *rxSession) Leave()        { s.session.Leave() }

func (s *rxSession) answered(a rx.Answer) {
	p := s.pcrf
	if a.Discarded > 0 {
		p.metrics.RxDiscarded.Add(float64(a.Discarded))
		p.log.Warn("the PCRF gave an identity that is not well formed")
	}
	if errors.Is(a.Err, rx.ErrNoPeer) || errors.Is(a.Err, rx.ErrBusy) { // no request left, so none was observed
		p.metrics.RxRequests.WithLabelValues("AAR", resultOf(a.Err)).Inc()
	}
	s.request.Listener.Answered(Answer{outcomeOf(a), a.Subscriber, identity.PLMN(a.PLMN), a.Err})
}

func outcomeOf(a rx.Answer) Outcome {
	if a.Err == nil {
		return Accepted
	}
	if result, _ := errors.AsType[rx.ResultError](a.Err); diameter.Result(result).Permanent() && !a.Partial {
		return Refused
	}
	return Unanswered
}

func (s *rxSession) answeredLate(a rx.Answer) {
	switch outcomeOf(a) {
	case Accepted:
		s.toldLate.Store(true)
		s.request.Listener.Heard(Event{Kind: AnsweredLate, Subscriber: a.Subscriber})
	case Refused:
		s.request.Listener.Heard(Event{Kind: RefusedLate, Err: a.Err})
	}
}

var eventKinds = map[rx.EventKind]EventKind{
	rx.Identified: Identified, rx.Located: Located, rx.NotLocated: NotLocated, rx.MediaRefused: MediaRefused,
	rx.BearerLost: BearerLost, rx.Aborted: Aborted, rx.Interrupted: Interrupted, rx.Reopened: Reopened,
}

func (s *rxSession) heard(e rx.Event) {
	repeat := s.toldLate.Swap(false)
	if (e.Kind == rx.Identified || e.Kind == rx.Reopened) && repeat {
		return
	}
	event := Event{Kind: eventKinds[e.Kind], Subscriber: e.Subscriber, Media: e.Media, Err: e.Err, Age: e.Age}
	if e.Kind == rx.Located {
		event.Location = e.Location.AccessNetworkInfo()
	}
	s.request.Listener.Heard(event)
	switch {
	case e.Kind != rx.Aborted || e.Cause != rx.BearerReleased:
	case s.hasMedia.Load():
		go s.checkConnection(e.Subscriber, e.Peer)
	default:
		s.request.Listener.Heard(Event{Kind: Released, Subscriber: e.Subscriber})
	}
}

// checkConnection asks whether the phone is still attached. A PCRF gives one and the same cause
// when the connection ends and when a call merely loses all its bearers (TS 29.214 4.4.6.1 and 4.4.6.2).
func (s *rxSession) checkConnection(holder identity.Subscriber, peer string) {
	r, asked, answered := &s.request, time.Now(), make(chan struct{})
	conclude := func(a rx.Answer) {
		switch {
		case nobodyHolds(a.Err) && s.pcrf.client.Status().Peers[peer]: // else only peers that never had the phone were asked
			r.Listener.Heard(Event{Kind: Released, Subscriber: holder})
		case a.Subscriber.Known():
			r.Listener.Heard(Event{Kind: Identified, Subscriber: a.Subscriber, Age: time.Since(asked)})
		}
	}
	check := s.pcrf.client.Open(rx.Request{Address: r.Address, Service: r.Service, Deferrable: true, OnLateAnswer: conclude, OnAnswer: func(a rx.Answer) {
		conclude(a)
		close(answered)
	}})
	<-answered
	check.Close()
}
