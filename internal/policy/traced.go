package policy

import (
	"fmt"
	"net/netip"
	"strings"
)

// Tap hears of the exchanges about a phone, in words.
type Tap interface {
	Active() bool
	Note(phone netip.Addr, sent bool, text string)
}

// Traced shows a tap the sessions that are opened while it is active.
func Traced(f Function, tap Tap) Function { return &traced{f, tap} }

type traced struct {
	Function
	tap Tap
}

func (t *traced) Open(r Request) Session {
	if !t.tap.Active() {
		return t.Function.Open(r)
	}
	s := &tracedSession{tap: t.tap, phone: r.Address, listener: r.Listener}
	t.tap.Note(r.Address, true, Question)
	r.Listener = s
	s.Session = t.Function.Open(r)
	return s
}

type tracedSession struct {
	Session
	tap      Tap
	phone    netip.Addr
	listener Listener
}

func (s *tracedSession) Authorise(media []Media, forked bool) {
	s.tap.Note(s.phone, true, fmt.Sprint("bearers for ", len(media), " media lines"))
	s.Session.Authorise(media, forked)
}

func (s *tracedSession) Close() {
	s.tap.Note(s.phone, true, "end the session")
	s.Session.Close()
}

func (s *tracedSession) Answered(a Answer) {
	who := a.Subscriber
	s.tap.Note(s.phone, false, strings.Join(strings.Fields(fmt.Sprint(a.Text(), " ", who.IMSI, " ", who.NAI, " ", who.MSISDN, " ", who.IMEI)), " "))
	s.listener.Answered(a)
}

func (s *tracedSession) Heard(e Event) {
	s.tap.Note(s.phone, false, strings.TrimSpace(e.Text()+" "+e.Location))
	s.listener.Heard(e)
}

// Question is what Open asks, in words.
const Question = "who holds the address?"

// Text says what an answer came to, without personal data.
func (a Answer) Text() string {
	switch {
	case a.Err != nil:
		return a.Err.Error()
	case a.Subscriber.Known():
		return "names the subscriber"
	}
	return "names nobody"
}

var eventTexts = [...]string{
	AnsweredLate: "accepts, too late", RefusedLate: "refuses, too late", Identified: "names the subscriber again", Reopened: "has a new session",
	Located: "gives the cell", NotLocated: "cannot give the cell", MediaRefused: "refuses a bearer", BearerLost: "a bearer is lost",
	Aborted: "ends the session", Released: "the phone has detached", Interrupted: "the session is in doubt",
}

// Text says what has happened, without personal data.
func (e Event) Text() string {
	if e.Err != nil {
		return eventTexts[e.Kind] + ": " + e.Err.Error()
	}
	return eventTexts[e.Kind]
}
