package rx_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

var (
	farPCRF    = diameter.NewNode("far.lab.test", "lab.test", 1)
	farSession = rx.Handle{SessionID: "other.test;1;1", Host: "far.lab.test", Realm: "lab.test"}
)

// redirects has the peer "manual" answer its next request with 3006.
func (p *peer) redirects(command diameter.Command, avps ...diameter.AVP) {
	p.t.Helper()
	p.Send(p.Answer(p.expect(command), diameter.RedirectIndication).Add(avps...))
}

// addPCRF starts one that no configuration names.
func (l *lab) addPCRF(host string) {
	server := pcrf.New(pcrf.Options{Host: host, DeriveOthers: true})
	l.t.Cleanup(server.Close)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pcrfs[host] = server
}

func TestAgentThatOffersRxGetsTheSTROfAnotherRun(t *testing.T) {
	play(t, "manual", func(l *lab) {
		p := l.accept()
		l.End(farSession)
		if str := p.expect(diameter.SessionTermination); str.Text(diameter.DestinationHost) != farSession.Host {
			t.Errorf("the STR is %v", str.AVPs)
		}
	})
}

func TestRefusalByTheWrongPCRFSettlesNothing(t *testing.T) {
	play(t, "a manual", func(l *lab) {
		l.End(farSession)
		time.Sleep(100 * time.Millisecond)
		p := l.accept()
		p.Send(farPCRF.Answer(p.expect(diameter.SessionTermination), diameter.Success))
		if n := len(l.got("a", diameter.SessionTermination)); n != 1 {
			t.Errorf("the other PCRF got %d STRs", n)
		}
	})
}

func TestRelayInTheAccountingApplication(t *testing.T) {
	play(t, "manual", func(l *lab) {
		l.accept(diameter.AcctApplicationID.Uint32(diameter.RelayApplication))
		if !l.Status().Peers["tcp://manual:3868"] {
			t.Error("the agent is down")
		}
	})
}

func TestRedirectIsFollowedAndTheSessionStaysThere(t *testing.T) {
	play(t, "manual", func(l *lab) {
		l.addPCRF("far.lab.test")
		p, s := l.accept(), l.start(rx.Request{})
		p.redirects(diameter.AA, diameter.RedirectHost.Text("aaa://dead.lab.test;transport=udp"), diameter.RedirectHost.Text("aaa://dead.lab.test"),
			diameter.RedirectHost.Text("aaa://far.lab.test:3868;transport=tcp"))
		if a := <-s.answers; a.Subscriber != subscriber {
			t.Fatalf("got %+v", a)
		}
		s.Authorise(components(rx.Audio), false)
		synctest.Wait()
		l.pcrfs["far.lab.test"].Release(phone)
		if e := <-s.events; e.Kind != rx.Aborted || e.Peer != "tcp://manual:3868" || l.pcrfs["far.lab.test"].Stats().Bearers != 1 {
			t.Errorf("got %+v", e)
		}
		if peers := l.Status().Peers; len(peers) != 1 {
			t.Errorf("the status has %v", peers)
		}
		l.wantNoSessions()
	})
}

func TestRedirectIsCachedForAsLongAsItSays(t *testing.T) {
	const allRealm = 2
	play(t, "manual", func(l *lab) {
		l.addPCRF("far.lab.test")
		p, s := l.accept(), l.start(rx.Request{})
		p.redirects(diameter.AA, diameter.RedirectHost.Text("aaa://far.lab.test"), diameter.RedirectHostUsage.Uint32(allRealm), diameter.RedirectMaxCacheTime.Uint32(2))
		<-s.answers
		l.open(nil, 0)
		time.Sleep(3 * time.Second)
		l.start(rx.Request{})
		p.expect(diameter.AA)
	})
}

func TestSTROfAnotherRunFollowsARedirect(t *testing.T) {
	play(t, "manual", func(l *lab) {
		l.addPCRF("far.lab.test")
		p, s := l.accept(), l.start(rx.Request{})
		p.redirects(diameter.AA, diameter.RedirectHost.Text("aaa://far.lab.test"))
		<-s.answers
		handle := s.Handle()
		_ = l.Shutdown(context.Background())

		l.restart()
		p = l.accept()
		l.End(handle)
		p.redirects(diameter.SessionTermination, diameter.RedirectHost.Text("aaa://far.lab.test"))
		l.wantNoSessions()
	})
}

func TestRedirectsAreBounded(t *testing.T) {
	play(t, "manual b?priority=1", func(l *lab) {
		p := l.accept()
		for i := range 50 {
			s := l.start(rx.Request{})
			host := fmt.Sprintf("nowhere%d.lab.test", i)
			l.setDown(host, true)
			p.redirects(diameter.AA, diameter.RedirectHost.Text("aaa://"+host), diameter.RedirectHost.Text("aaa://manual"))
			if a := <-s.answers; a.Subscriber != subscriber {
				t.Fatalf("the next peer was not asked: %+v", a)
			}
			l.misbehave("b", pcrf.Fault{Result: diameter.TooBusy}, diameter.AA) // so that it is not preferred
			l.start(rx.Request{})
			p.redirects(diameter.AA)
			synctest.Wait()
			l.misbehave("b", pcrf.Fault{})
		}
		if len(l.dialled("nowhere31.lab.test")) == 0 || len(l.dialled("nowhere32.lab.test")) > 0 {
			t.Error("it did not stop at 32 peers")
		}
	})
}

func TestDiameterURIs(t *testing.T) {
	for uri, want := range map[string]string{
		"aaa://PCRF.example.org": "tcp://pcrf.example.org:3868", "aaa://a.test:6666;transport=sctp;protocol=diameter": "sctp://a.test:6666",
		"aaas://a.test": "tls://a.test:5868", "a.test": "tcp://a.test:3868",
		"aaa://a.test;transport=udp": "", "http://a.test": "", "aaa://a.test/b.test;transport=sctp": "", "aaa://": "", "aaa://a\r\nb": "",
	} {
		if e, err := diameter.ParseURI(uri); (err == nil) != (want != "") || err == nil && e.Name() != want {
			t.Errorf("%q gave %v, %v", uri, e, err)
		}
	}
}

func TestClassGoesBackInEveryLaterRequest(t *testing.T) {
	play(t, "manual", func(l *lab) {
		p, s := l.accept(), l.start(rx.Request{})
		answer := func(want []string, class ...string) {
			t.Helper()
			aar := p.expect(diameter.AA)
			if got := slices.Collect(aar.Texts(diameter.Class)); !slices.Equal(got, want) {
				t.Errorf("the AAR has %q, want %q", got, want)
			}
			aaa := p.Answer(aar, diameter.Success)
			for _, value := range class {
				aaa.Add(diameter.Class.Text(value))
			}
			p.Send(aaa)
			synctest.Wait()
		}
		answer(nil, "a,\x00", "b")
		s.Authorise(components(rx.Audio), false)
		answer([]string{"a,\x00", "b"})
		s.Authorise(components(rx.Audio), false)
		answer([]string{"a,\x00", "b"}, "c")
		handle := s.Handle()
		s.Leave()
		l.End(handle)
		if got := slices.Collect(p.expect(diameter.SessionTermination).Texts(diameter.Class)); !slices.Equal(got, []string{"c"}) {
			t.Errorf("the STR has %q", got)
		}
	})
}

func TestNewConnectionWaitsForTheWatchdogs(t *testing.T) {
	play(t, "manual", func(l *lab) {
		p := l.greet()
		for range 3 {
			p.Send(p.Answer(p.expect(diameter.DeviceWatchdog), diameter.Success))
		}
		synctest.Wait()
		l.open(rx.ErrNoPeer, 0)
		time.Sleep(1250 * time.Millisecond) // a peer that answers no more is used all the same
		p.expect(diameter.DeviceWatchdog)
		l.start(rx.Request{})
		p.expect(diameter.AA)
	})
}

func TestOriginStateIsZeroIfSessionsOutliveTheClient(t *testing.T) {
	play(t, "a", func(l *lab) {
		_ = l.Shutdown(context.Background())
		l.config.SessionsOutlive = true
		l.restart()
		if cers := l.got("a", diameter.CapabilitiesExchange); cers[0].Has(diameter.OriginStateID, 0) || !cers[1].Has(diameter.OriginStateID, 0) {
			t.Errorf("the CERs are %v and %v", cers[0].AVPs, cers[1].AVPs)
		}
	})
}

func TestAnswerThatDeniesNetLocEndsTheWait(t *testing.T) {
	features := func(list uint32) diameter.AVP {
		return diameter.SupportedFeatures.Group(diameter.FeatureListID.Uint32(1), diameter.FeatureList.Uint32(list))
	}
	for _, c := range []struct {
		avp    diameter.AVP
		events int
	}{{features(0x13), 1}, {features(0x33), 0}, {diameter.NetLocAccessSupport.Uint32(0), 1}, {diameter.RATType.Uint32(1004), 0}} {
		play(t, "manual", func(l *lab) {
			p, s := l.accept(), l.start(rx.Request{Locate: true})
			p.Send(p.Answer(p.expect(diameter.AA), diameter.Success).Add(c.avp))
			synctest.Wait()
			if len(s.events) != c.events || c.events > 0 && (<-s.events).Kind != rx.NotLocated {
				t.Errorf("wrong events after %v", c.avp)
			}
		})
	}
}

func TestRefusedSubscriptionToThePLMNCostsNoIdentity(t *testing.T) {
	play(t, "a", func(l *lab) {
		subscribes := func(m *diameter.Message) bool { return m.Has(diameter.SpecificAction, diameter.PLMNChange) }
		l.pcrfs["a"].Change(func(o *pcrf.Options) {
			o.Misbehave = func(m *diameter.Message) (fault pcrf.Fault) {
				if subscribes(m) {
					fault.Result = diameter.InvalidAVPValue
				}
				return fault
			}
		})
		for range 2 {
			if a := <-l.start(rx.Request{FollowPLMN: true}).answers; a.Subscriber != subscriber {
				t.Errorf("got %+v", a)
			}
		}
		if aars := l.got("a", diameter.AA); len(aars) != 3 || !subscribes(aars[0]) {
			t.Errorf("the PCRF got %d AARs, want a refused one and two others", len(aars))
		}
	})
}

func TestApplicationIdentifier(t *testing.T) {
	play(t, "a", func(l *lab) {
		_ = l.Shutdown(context.Background())
		l.config.ApplicationID = "IMS Services"
		l.restart()
		l.open(nil, 0)
		if got := l.got("a", diameter.AA)[0].Text(diameter.AFApplicationIdentifier); got != "IMS Services" {
			t.Errorf("got %q", got)
		}
	})
}
