package rx_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

func TestLoadIsSpreadWithinThePreferredPriority(t *testing.T) {
	play(t, "a b c?priority=1", func(l *lab) {
		for range 10 {
			l.open(nil, 0).Close()
		}
		for name, want := range map[string]int{"a": 5, "b": 5, "c": 0} {
			strs := l.got(name, diameter.SessionTermination)
			if len(l.got(name, diameter.AA)) != want || len(strs) != want {
				t.Errorf("%s had %d AARs and %d STRs, want %d", name, len(l.got(name, diameter.AA)), len(strs), want)
			}
			for _, str := range strs {
				if host := str.Text(diameter.DestinationHost); host != name+".lab.test" {
					t.Errorf("an STR to %s names %q", name, host)
				}
			}
		}
		l.wantNoSessions()
	})
}

func TestFailoverWithinTheTimeout(t *testing.T) {
	for name, c := range map[string]struct {
		fault pcrf.Fault
		wait  time.Duration
	}{
		"closes":         {pcrf.Fault{Hangup: true}, 0},
		"too busy":       {pcrf.Fault{Result: diameter.TooBusy}, 0},
		"cannot deliver": {pcrf.Fault{Result: diameter.UnableToDeliver}, 0},
		"silent":         {pcrf.Fault{Ignore: true}, 250 * time.Millisecond},
		"late":           {pcrf.Fault{Delay: 2 * time.Second}, 250 * time.Millisecond},
		"very late":      {pcrf.Fault{Delay: time.Minute}, 250 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, "a b?priority=1", func(l *lab) {
				l.misbehave("a", c.fault, diameter.AA)
				first := l.open(nil, c.wait)
				l.open(nil, 0).Close() // the next call does not pay again
				time.Sleep(90 * time.Second)
				if a, b := l.pcrfs["a"].Stats().Open, l.pcrfs["b"].Stats().Open; a != 0 || b != 1 {
					t.Errorf("a holds %d sessions and b %d", a, b)
				}
				first.Close()
				l.wantNoSessions()
			})
		})
	}
}

func TestAddressKnownToTheOtherPCRF(t *testing.T) {
	play(t, "a b?priority=1", func(l *lab) {
		l.pcrfs["a"].Change(func(o *pcrf.Options) { o.DeriveOthers = false })
		l.open(nil, 0).Close()
		l.pcrfs["b"].Change(func(o *pcrf.Options) { o.DeriveOthers = false })
		l.open(rx.ResultError(5065), 0).Close()
		if n := len(l.got("a", diameter.SessionTermination)); n != 0 {
			t.Errorf("%d STRs for sessions that were refused", n)
		}
	})
}

func TestUnknownAddressIsNotFinalWhileAPeerIsDown(t *testing.T) {
	play(t, "a b", func(l *lab) {
		l.pcrfs["a"].Change(func(o *pcrf.Options) { o.DeriveOthers = false })
		l.setDown("b", true)
		l.misbehave("b", pcrf.Fault{Hangup: true}, diameter.AA)
		s := l.start(rx.Request{}) // which ends b's connection
		<-s.answers
		s.Close()
		l.misbehave("b", pcrf.Fault{})
		s = l.start(rx.Request{})
		if a := <-s.answers; !a.Partial || !errors.Is(a.Err, rx.ResultError(5065)) {
			t.Errorf("got %+v", a)
		}
		s.Authorise([]rx.MediaComponent{{Number: 1, Type: rx.Audio}}, false)
		l.setDown("b", false)
		time.Sleep(2 * time.Second)
		if host := s.Handle().Host; host != "b.lab.test" {
			t.Errorf("the session is at %q", host)
		}
		s.Close()
		l.wantNoSessions()
	})
}

func TestLateAnswer(t *testing.T) {
	play(t, "a", func(l *lab) {
		l.misbehave("a", pcrf.Fault{Delay: time.Second}, diameter.AA)
		l.open(rx.ErrTimeout, 500*time.Millisecond).Close()
		s := l.open(rx.ErrTimeout, 500*time.Millisecond)
		if e := <-s.events; e.Kind != rx.Identified || e.Subscriber != subscriber || len(s.answers) != 0 {
			t.Errorf("got %+v", e)
		}
		s.Close()
		s.Close()
		if l.wantNoSessions(); len(l.got("a", diameter.SessionTermination)) != 2 {
			t.Error("each session needs one STR")
		}
	})
}

func TestLateRefusalCountsOnlyIfNoOtherPeerMayHaveThePhone(t *testing.T) {
	for first, wantTold := range map[diameter.Result]int{diameter.IPCANSessionNotAvailable: 1, diameter.TooBusy: 0} {
		play(t, "a b?priority=1", func(l *lab) {
			l.misbehave("a", pcrf.Fault{Result: first}, diameter.AA)
			l.misbehave("b", pcrf.Fault{Result: diameter.IPCANSessionNotAvailable, Delay: time.Second}, diameter.AA)
			late := make(chan rx.Answer, 2)
			defer l.start(rx.Request{OnLateAnswer: func(a rx.Answer) { late <- a }}).Close()
			time.Sleep(2 * time.Second)
			if len(late) != wantTold {
				t.Errorf("after %d from the first peer, %d late answers were told", first, len(late))
			}
		})
	}
}

func TestMediaDoesNotWaitOutADroppedFirstAAR(t *testing.T) {
	play(t, "a", func(l *lab) {
		l.misbehave("a", pcrf.Fault{Ignore: true}, diameter.AA)
		s := l.open(rx.ErrTimeout, 500*time.Millisecond)
		l.misbehave("a", pcrf.Fault{})
		s.Authorise([]rx.MediaComponent{{Number: 1, Type: rx.Audio}}, false)
		time.Sleep(6 * time.Second)
		if n := len(l.got("a", diameter.AA)); n != 3 || s.Handle() == (rx.Handle{}) {
			t.Errorf("%d AARs, and the session is %+v", n, s.Handle())
		}
		s.Close()
		l.wantNoSessions()
	})
}

func TestReconnectionAndTheSTRThatWaitsForIt(t *testing.T) {
	play(t, "a", func(l *lab) {
		s := l.open(nil, 0)
		l.setDown("a", true)
		l.misbehave("a", pcrf.Fault{Hangup: true}, diameter.SessionTermination)
		lost := time.Now()
		s.Close()
		synctest.Wait()
		l.misbehave("a", pcrf.Fault{})
		l.open(rx.ErrNoPeer, 0).Close()
		if err := l.Ready(t.Context()); !errors.Is(err, rx.ErrNoPeer) || l.Status().Peers["tcp://a:3868"] {
			t.Errorf("Ready gives %v", err)
		}

		time.Sleep(time.Minute)
		dials := l.dialled("a")[1:]
		last, before := dials[len(dials)-1].Sub(dials[len(dials)-2]), dials[len(dials)-2].Sub(dials[len(dials)-3])
		if dials[0].Sub(lost) > time.Second || last < 2*time.Second || last > 5*time.Second || last == before {
			t.Errorf("it dialled at %v", dials)
		}
		l.setDown("a", false)
		l.wantNoSessions()
		strs := l.got("a", diameter.SessionTermination)
		if len(strs) != 2 || strs[0].EndToEnd != strs[1].EndToEnd || strs[1].AppendTo(nil)[4]&0x10 == 0 {
			t.Error("the STR was not repeated with the T bit and the same End-to-End Identifier")
		}
		l.open(nil, 0)
	})
}

func TestWatchdog(t *testing.T) {
	play(t, "a", func(l *lab) {
		for range 30 {
			l.open(nil, 0).Close()
			time.Sleep(time.Second)
		}
		if n := len(l.got("a", diameter.DeviceWatchdog)) - openingWatchdogs; n != 0 {
			t.Errorf("%d DWRs on a busy connection", n)
		}
		time.Sleep(time.Minute)
		if n := len(l.got("a", diameter.DeviceWatchdog)) - openingWatchdogs; n < 7 || n > 15 || len(l.dialled("a")) != 1 {
			t.Errorf("%d DWRs in an idle minute", n)
		}

		l.misbehave("a", pcrf.Fault{Ignore: true}, diameter.DeviceWatchdog, diameter.AA)
		for start := time.Now(); l.Status().Peers["tcp://a:3868"]; time.Sleep(100 * time.Millisecond) {
			if time.Since(start) > 17*time.Second {
				t.Fatal("the frozen peer is still up after 2 Tw")
			}
		}
		l.open(rx.ErrNoPeer, 0)
		l.misbehave("a", pcrf.Fault{})
		time.Sleep(10 * time.Second)
		if l.open(nil, 0); len(l.dialled("a")) != 2 {
			t.Error("the frozen connection was not replaced")
		}
	})
}

func TestOneConnectionToEachIdentity(t *testing.T) {
	play(t, "a1 a2", func(l *lab) {
		time.Sleep(time.Minute)
		active, standby := "a1", "a2"
		if l.pcrfs[active].Stats().Connections == 0 {
			active, standby = standby, active
		}
		if l.pcrfs[standby].Stats().Connections != 0 || len(l.dialled(standby)) != 1 {
			t.Fatal("both addresses of one node are in use")
		}
		l.setDown(active, true)
		l.pcrfs[active].Close()
		time.Sleep(5 * time.Second)
		l.open(nil, 0)
	})
}

func TestCapabilities(t *testing.T) {
	for application, up := range map[uint32]bool{diameter.RxApplication: true, diameter.RelayApplication: true, 16777251: false} {
		play(t, "manual", func(l *lab) {
			l.accept(diameter.AuthApplicationID.Uint32(application))
			if l.Status().Peers["tcp://manual:3868"] != up {
				t.Errorf("a peer offering %d: up is not %v", application, up)
			}
			l.setDown("manual", true)
		})
	}
}

func TestDisconnectByThePeer(t *testing.T) {
	for cause, soon := range map[uint32]bool{0: true, 2: false} {
		play(t, "manual", func(l *lab) {
			p := l.accept()
			p.Send(diameter.NewRequest(diameter.DisconnectPeer, p.Host, p.Realm, diameter.DisconnectCause.Uint32(cause)))
			if dpa := p.expect(diameter.DisconnectPeer); dpa.Result() != diameter.Success {
				t.Errorf("the DPA has %d", dpa.Result())
			}
			l.open(rx.ErrNoPeer, 0)
			l.setDown("manual", true)
			p.Close()
			if time.Sleep(time.Second); (len(l.dialled("manual")) > 1) != soon {
				t.Errorf("after cause %d it dialled at %v", cause, l.dialled("manual"))
			}
		})
	}
}

func TestShutdownEndsWhatWasClosedAndTakesLeave(t *testing.T) {
	play(t, "a", func(l *lab) {
		l.misbehave("a", pcrf.Fault{Delay: 100 * time.Millisecond}, diameter.AA)
		l.start(rx.Request{}).Close()
		if err := l.Shutdown(context.Background()); err != nil || len(l.got("a", diameter.DisconnectPeer)) != 1 {
			t.Errorf("no DPR; %v", err)
		}
		l.open(rx.ErrNoPeer, 0)
		l.wantNoSessions()
	})
}
