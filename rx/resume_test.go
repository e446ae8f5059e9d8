package rx_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

func TestSessionThatWasLeftIsResumed(t *testing.T) {
	play(t, "a", func(l *lab) {
		left := l.open(nil, 0)
		handle := left.Handle()
		left.Leave()
		left.Close()
		if got := l.got("a", diameter.SessionTermination); len(got) != 0 {
			t.Fatal("a session that was left got an STR")
		}

		resumed := l.Resume(handle, rx.Request{Address: phone, Service: "sos"})
		resumed.Authorise(components(rx.Audio), false)
		synctest.Wait()
		if stats := l.pcrfs["a"].Stats(); stats.Open != 1 || stats.Bearers != 1 {
			t.Errorf("the PCRF has %+v, want the one session with its bearer", stats)
		}
		resumed.Close()
		l.wantNoSessions()
	})
}

func TestResumeWithoutAHandleOpensASessionForMedia(t *testing.T) {
	play(t, "a", func(l *lab) {
		s := l.Resume(rx.Handle{}, rx.Request{Address: phone, Service: "sos"})
		l.wantMedia("a", "")
		s.Authorise(components(rx.Audio), false)
		l.wantMedia("a", "- 1")
		s.Close()
		l.wantNoSessions()
	})
}

func TestSessionHearsOfALostConnection(t *testing.T) {
	play(t, "a", func(l *lab) {
		s := l.open(nil, 0)
		l.misbehave("a", pcrf.Fault{Hangup: true}, diameter.AA)
		l.start(rx.Request{})
		time.Sleep(time.Millisecond * 10)
		select {
		case e := <-s.events:
			if e.Kind != rx.Interrupted {
				t.Errorf("got %+v", e)
			}
		default:
			t.Error("it heard nothing")
		}
	})
}

func TestMediaIsAskedForUntilAPCRFAnswers(t *testing.T) {
	for name, before := range map[string]func(l *lab) session{
		"a session that never opened": func(l *lab) session {
			l.misbehave("a", pcrf.Fault{Ignore: true}, diameter.AA)
			return l.start(rx.Request{})
		},
		"one that is open": func(l *lab) session {
			s := l.open(nil, 0)
			l.misbehave("a", pcrf.Fault{Result: diameter.TooBusy}, diameter.AA)
			return s
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, "a", func(l *lab) {
				s := before(l)
				s.Authorise(components(rx.Audio), false)
				time.Sleep(time.Minute)
				if asked := len(l.got("a", diameter.AA)); asked > 17 {
					t.Errorf("it asked %d times in a minute", asked)
				}
				l.misbehave("a", pcrf.Fault{})
				time.Sleep(time.Minute)
				if stats := l.pcrfs["a"].Stats(); stats.Bearers != 1 {
					t.Errorf("the PCRF has %+v", stats)
				}
				s.Close()
				l.wantNoSessions()
			})
		})
	}
}

func TestBusyPeerIsNotOutvotedByOneThatLacksThePhone(t *testing.T) {
	play(t, "a b?priority=1", func(l *lab) {
		l.misbehave("a", pcrf.Fault{Result: diameter.TooBusy}, diameter.AA)
		l.pcrfs["b"].Change(func(o *pcrf.Options) { o.DeriveOthers = false })
		l.open(rx.ResultError(diameter.TooBusy), 0)
	})
}
