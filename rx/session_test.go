package rx_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

func components(kinds ...rx.MediaType) (list []rx.MediaComponent) {
	for i, kind := range kinds {
		list = append(list, rx.MediaComponent{Number: i + 1, Type: kind, Status: rx.Enabled})
	}
	return list
}

// wantMedia compares the AARs that a peer got: "-" has no media, "12" components 1 and 2, "1f" is forked.
func (l *lab) wantMedia(name, want string) {
	l.t.Helper()
	var got []string
	for _, aar := range l.got(name, diameter.AA) {
		text := ""
		for c := range aar.Groups(diameter.MediaComponentDescription) {
			n, _ := c.Uint32(diameter.MediaComponentNumber)
			text += fmt.Sprint(n)
		}
		if aar.Has(diameter.SIPForkingIndication, 1) {
			text += "f"
		}
		got = append(got, text+"-"[min(1, len(text)):])
	}
	if strings.Join(got, " ") != want {
		l.t.Errorf("%s got AARs %q, want %q", name, got, want)
	}
}

func TestFlowDescriptions(t *testing.T) {
	play(t, "a", func(l *lab) {
		at := netip.MustParseAddrPort
		l.open(nil, 0).Authorise([]rx.MediaComponent{{Number: 1, Flows: []rx.Flow{
			{Phone: at("[2001:db8:0:1::7]:4000"), Remote: at("[2001:db8:0:2::1]:6000")},
			{Phone: at("192.0.2.7:0"), Remote: netip.AddrPortFrom(netip.Addr{}, 2855), TCP: true},
		}}}, false)
		var got []string
		for sub := range l.got("a", diameter.AA)[1].Group(diameter.MediaComponentDescription).Groups(diameter.MediaSubComponent) {
			got = slices.AppendSeq(got, sub.Texts(diameter.FlowDescription))
		}
		if !slices.Equal(got, []string{
			"permit out 17 from 2001:db8:0:2::/64 to 2001:db8:0:1::7 4000", "permit in 17 from 2001:db8:0:1::/64 to 2001:db8:0:2::1 6000",
			"permit out 6 from any to 192.0.2.7", "permit in 6 from 192.0.2.7 to any 2855",
		}) {
			t.Errorf("got %q", got)
		}
	})
}

func TestRefusedMediaLineCostsOnlyItself(t *testing.T) {
	play(t, "a", func(l *lab) {
		s := l.open(nil, 0)
		l.pcrfs["a"].Change(func(o *pcrf.Options) { o.Open5GS = true })
		s.Authorise(components(rx.Text, rx.Audio, rx.Video), false)
		if e := <-s.events; e.Kind != rx.MediaRefused || e.Err != rx.ResultError(5005) { //nolint:errorlint // it is not wrapped
			t.Errorf("got %+v", e)
		}
		synctest.Wait()
		s.Authorise(components(rx.Text, rx.Audio, rx.Video), false)
		l.wantMedia("a", "- 2 1 2 3 23")
		if stats := l.pcrfs["a"].Stats(); stats.Flowless != 0 || stats.Open != 1 {
			t.Errorf("the PCRF has %+v", stats)
		}
	})
}

func TestRefusalOfLinesThatWereGrantedSparesTheAudio(t *testing.T) {
	play(t, "a", func(l *lab) {
		s := l.open(nil, 0)
		s.Authorise(components(rx.Audio, rx.Text), false)
		synctest.Wait()
		l.pcrfs["a"].Change(func(o *pcrf.Options) { o.Open5GS = true })
		s.Authorise(components(rx.Audio, rx.Text), false)
		l.wantMedia("a", "- 1 2 12 1 2 1")
		if stats := l.pcrfs["a"].Stats(); stats.Open != 1 || stats.Flowless == 0 { // which is why no new line shares an AAR
			t.Errorf("the PCRF has %+v", stats)
		}
	})
}

func TestUpdatesGoOneAtATimeAndTheSTRLast(t *testing.T) {
	play(t, "a", func(l *lab) {
		l.misbehave("a", pcrf.Fault{Delay: 100 * time.Millisecond}, diameter.AA)
		s := l.start(rx.Request{})
		s.Authorise(components(rx.Audio, rx.Video, rx.Text), false) // replaced before it could leave
		s.Authorise(components(rx.Audio), false)
		s.Authorise(components(rx.Audio, rx.Video), true)
		time.Sleep(250 * time.Millisecond)
		s.Close()
		l.wantMedia("a", "- 1 1f")
		if len(l.got("a", diameter.SessionTermination)) != 0 {
			t.Error("the STR overtook an AAR")
		}
		l.wantNoSessions()
	})
}

func TestRemovalOfMediaThatWasNeverGrantedIsNotSent(t *testing.T) {
	play(t, "a", func(l *lab) {
		s, list := l.open(nil, 0), components(rx.Audio, rx.Video)
		for _, status := range []rx.FlowStatus{rx.Removed, rx.Enabled, rx.Removed} {
			list[1].Status = status
			s.Authorise(slices.Clone(list), false)
			synctest.Wait()
		}
		l.wantMedia("a", "- 1 1 2 12")
	})
}

func TestSessionStaysWithItsPCRF(t *testing.T) {
	play(t, "a b?priority=1", func(l *lab) {
		s := l.open(nil, 0)
		l.setDown("a", true)
		l.misbehave("a", pcrf.Fault{Hangup: true}, diameter.AA)
		s.Authorise(components(rx.Audio), false)
		time.Sleep(3 * time.Second)
		l.misbehave("a", pcrf.Fault{})
		l.setDown("a", false)
		time.Sleep(10 * time.Second)
		l.wantMedia("a", "- 1 1")
		l.wantMedia("b", "")
		if host := l.got("a", diameter.AA)[2].Text(diameter.DestinationHost); host != "a.lab.test" {
			t.Errorf("Destination-Host is %q", host)
		}
	})
}

func TestMediaOpensASessionThatThePCRFLacks(t *testing.T) {
	play(t, "a", func(l *lab) {
		l.misbehave("a", pcrf.Fault{Result: diameter.TooBusy}, diameter.AA)
		s := l.open(rx.ResultError(3004), 0)
		l.misbehave("a", pcrf.Fault{})
		s.Authorise(components(rx.Audio), false)
		l.wantMedia("a", "- - 1")

		l.pcrfs["a"].Close() // and it restarts, empty
		l.mu.Lock()
		l.pcrfs["a"] = pcrf.New(pcrf.Options{Host: "a.lab.test", DeriveOthers: true})
		l.mu.Unlock()
		defer l.pcrfs["a"].Close()
		time.Sleep(time.Second)
		s.Authorise(components(rx.Audio), false)
		if synctest.Wait(); l.pcrfs["a"].Stats().Bearers != 1 {
			t.Errorf("the new PCRF has %+v", l.pcrfs["a"].Stats())
		}
		s.Close()
		l.wantNoSessions()
	})
}

func TestLocations(t *testing.T) {
	for info, want := range map[string]string{
		"\x82\x62\xf2\x10\x12\x34\x62\xf2\x10\x00\xab\xcd\xef":         "3GPP-E-UTRAN;utran-cell-id-3gpp=2620112340ABCDEF",
		"\x81\x13\x00\x14\xf0\xab\xcd\xef":                             "3GPP-E-UTRAN;utran-cell-id-3gpp=31041000000ABCDEF",
		"\x80\x62\xf2\x10\x12\x34":                                     "3GPP-E-UTRAN;utran-cell-id-3gpp=262011234",
		"\x89\x62\xf2\x10\x12\x34\x56\x62\xf2\x10\x12\x34\x56\x78\x90": "3GPP-NR;utran-cell-id-3gpp=26201123456123456789",
		"\x87\x62\xf2\x10\x01\x23\x45\x67\x89":                         "3GPP-NR;utran-cell-id-3gpp=26201000000123456789",
		"\x87\x62\xf2\x10\x00\x00\x00\x01\x00":                         "3GPP-NR;utran-cell-id-3gpp=26201000000000000010",
		"\x88\x62\xf2\x10\x12\x34\x56":                                 "3GPP-NR;utran-cell-id-3gpp=26201123456",
		"\x84\x62\xf2\x10\x12\x34\x62\xf2\x10\x01\x23\x45":             "3GPP-E-UTRAN;utran-cell-id-3gpp=262011234",
		"\x86\x62\xf2\x10\x12\x34\x62\xf2\x10\x81\x23\x45":             "3GPP-E-UTRAN;utran-cell-id-3gpp=262011234",
		"\x8b\x62\xf2\x10\x12\x34\x56\x62\xf2\x10\x16\x01\x23\x45":     "3GPP-NR;utran-cell-id-3gpp=26201123456",
		"\x82\x62\xf2\x10\x12\x34\x62":                                 "",
		"\x80\x6a\xf2\x10\x12\x34":                                     "",
		"\x00\x62\xf2\x10\x12\x34\x56\x78":                             "",
	} {
		play(t, "a", func(l *lab) {
			l.pcrfs["a"].Change(func(o *pcrf.Options) { o.Location = []byte(info) })
			e := <-l.start(rx.Request{Locate: true}).events
			if got := e.Location.AccessNetworkInfo(); want == "" && e.Kind != rx.NotLocated || want != "" && got != want+";network-provided" {
				t.Errorf("%x gives event %d, %s", info, e.Kind, got)
			}
		})
	}
}

func TestAbortIsAnsweredAndThenTerminated(t *testing.T) {
	play(t, "manual", func(l *lab) {
		p, s := l.accept(), l.start(rx.Request{})
		aar := p.expect(diameter.AA)
		p.Send(p.Answer(aar, diameter.Success))
		p.Send(diameter.NewRequest(diameter.AbortSession, aar.Find(diameter.SessionID), p.Host, p.Realm, diameter.AbortCause.Uint32(0)))
		if asa := p.expect(diameter.AbortSession); asa.Result() != diameter.Success || (<-s.events).Kind != rx.Aborted {
			t.Errorf("the ASA has %d", asa.Result())
		}
		p.Send(p.Answer(p.expect(diameter.SessionTermination), diameter.Success))
		s.Authorise(components(rx.Audio), false)
		s.Close()
		p.expect(diameter.DeviceWatchdog) // and nothing before it
	})
}
