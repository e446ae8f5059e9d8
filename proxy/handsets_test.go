package proxy

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const anonymousAction = "<action>anonymous-emergencycall</action>"

func handset(t *testing.T, number string) string {
	t.Helper()
	paths, _ := filepath.Glob("testdata/handsets/" + number + "-*.sip")
	if len(paths) != 1 {
		t.Fatalf("no handset file %s", number)
	}
	data, err := os.ReadFile(paths[0])
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// keeps checks that the body, and each header that the P-CSCF does not own, left as it came.
func (r received) keeps(sent string) received {
	r.t.Helper()
	head, body, _ := strings.Cut(sent, "\r\n\r\n")
	if string(r.Body) != body {
		r.t.Errorf("the body changed:\n%s", r.Body)
	}
	for _, line := range strings.Split(head, "\r\n")[1:] {
		switch name, _, _ := strings.Cut(line, ":"); name {
		case "Via", "v", "Max-Forwards", "Route", "P-Preferred-Identity":
		default:
			r.has("\r\n" + line + "\r\n")
		}
	}
	return r
}

// forwarded sends a handset's INVITE, and returns it as the E-CSCF gets it.
func (w *world) forwarded(phone *party, number string) received {
	w.t.Helper()
	sent := phone.send(handset(w.t, number))
	phone.expect("100")
	return w.ecscf.expect("INVITE").keeps(sent).lacks("P-Preferred-Identity").want(message.Route, "<sip:127.0.0.2:5070;lr>")
}

func (w *world) registerHandsetA() *party {
	w.t.Helper()
	phone := w.phone(aliceAt)
	phone.send(handset(w.t, "04"))
	phone.expect("200")
	return phone
}

func TestHandsetsOfferingSecAgree(t *testing.T) {
	for _, giba := range []string{"true", "false"} {
		play(t, func(w *world) {
			for number, phone := range map[string]*party{"01": w.phone("127.0.0.11:39351"), "02": w.tcpPhone("127.0.0.12:40000")} {
				phone.send(handset(t, number))
				var res received
				if giba == "true" {
					res = phone.expect("420").want(message.Unsupported, "sec-agree")
				} else {
					res = phone.expect("403")
				}
				if res.has(anonymousAction); res.flow.Protocol != phone.protocol {
					t.Errorf("%s was answered over %s", number, res.flow.Protocol)
				}
			}
			w.wantSessions(0)
		}, "EMERGENCY_GIBA="+giba)
	}
}

func TestHandsetRegistersWithGIBA(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		phone.send(handset(t, "04"))
		phone.expect("200").want(message.PAssociatedURI, aliceIDs).want(message.Path, nodePath).lacks("600000").
			has(`@127.0.0.11:5060;sos>;+sip.instance="<urn:gsma:imei:00100000-000001-0>";+g.3gpp.icsi-ref=`, ";audio;expires=3600\r\n")

		w.attach("127.0.0.11", carol)
		phone.send(strings.Replace(handset(t, "04"), "CSeq: 1", "CSeq: 2", 1))
		phone.expect("403")
	})
}

func TestHandsetWithCompactHeadersOnIPv6(t *testing.T) {
	const identities = "<tel:+15550100005>, <sip:999070000000005@ims.mnc070.mcc999.3gppnetwork.org>"
	play(t, func(w *world) {
		w.attach("::1", identity.Subscriber{IMSI: "999070000000005", MSISDN: "15550100005", IMEI: "00100000000005"})
		phone := w.phone("[::1]:5062")
		phone.send(handset(t, "05"))
		phone.expect("200").want(message.PAssociatedURI, identities)
		aar := w.rxRequests(diameter.AA)[0]
		if got := aar.Text(diameter.FramedIPv6Prefix); got != "\x00\x80"+strings.Repeat("\x00", 15)+"\x01" || aar.Find(diameter.FramedIPAddress) != nil {
			t.Errorf("Framed-IPv6-Prefix is %x", got)
		}

		w.misbehave(&pcrf.Fault{Result: diameter.TooBusy}) // so that only the registration can identify it
		phone = w.tcpPhone("[::1]:41000")
		invite := w.forwarded(phone, "11").has("INVITE urn:service:sos.police SIP/2.0").want(message.PAssertedIdentity, identities)
		c := w.answer(phone, invite)
		c.answer.has("@[::1]:5060;transport=tcp;lr>")
		c.psap.exchange(c.phone, "BYE")
	})
}

func TestHandsetCallsAndCancels(t *testing.T) {
	play(t, func(w *world) {
		phone := w.registerHandsetA()
		invite := w.forwarded(phone, "06").want(message.PAssertedIdentity, aliceIDs)
		if invite.flow.Protocol != transport.TCP {
			t.Errorf("%d bytes went over %s", len(invite.text), invite.flow.Protocol)
		}
		w.ecscf.send(invite.reply("180 Ringing", "psap", psapContact))
		phone.expect("180")

		for range 2 {
			phone.send(handset(t, "16"))
			phone.expect("200")
		}
		cancel := w.ecscf.expect("CANCEL").want(message.Via, invite.First(message.Via)).want(message.Reason, `RELEASE_CAUSE;cause=1;text="User ends call"`)
		w.ecscf.expectNothing()
		w.ecscf.send(cancel.reply("200 OK", "psap"))
		w.ecscf.send(invite.reply("487 Request Terminated", "psap"))
		w.ecscf.expect("ACK").want(message.Via, invite.First(message.Via))
		phone.expectFailure("487", handset(t, "06"))
		w.wantSessions(1) // the registration's
	})
}

func TestHandsetCancelsDuringTheRxWait(t *testing.T) {
	play(t, func(w *world) {
		w.misbehave(&pcrf.Fault{Delay: 300 * time.Millisecond})
		phone := w.phone(aliceAt)
		phone.send(handset(t, "06"))
		phone.expect("100")
		phone.send(handset(t, "16"))
		ok, terminated := phone.expect("200"), phone.expectFailure("487", handset(t, "06"))
		if ok.ToTag != terminated.ToTag {
			t.Errorf("the To tags differ: %s, %s", ok.ToTag, terminated.ToTag)
		}
		w.sleep(time.Second)
		w.ecscf.expectNothing()
		if stats := w.pcrf.Stats(); stats.Opened != 1 || stats.Open != 0 {
			t.Errorf("the session was not opened and ended: %+v", stats)
		}
	})
}

func TestHandsetWithoutSIM(t *testing.T) {
	play(t, func(w *world) {
		w.attach("127.0.0.17", identity.Subscriber{IMEI: "00100000000007"})
		if id := w.forwarded(w.phone("127.0.0.17:5060"), "07").temporary(); strings.Contains(id, "00100000") {
			t.Errorf("%s reveals the IMEI", id)
		}
	})
}

func TestHandsetSendsLocation(t *testing.T) {
	play(t, func(w *world) {
		w.registerHandsetA()
		phone := w.tcpPhone("127.0.0.11:41000")
		invite := w.forwarded(phone, "08").want(message.PAssertedIdentity, aliceIDs)
		c := w.answer(phone, invite)
		w.wantMetric(0, "pcscf_emergency_identity_mismatches_total")

		aars := len(w.rxRequests(diameter.AA))
		update := phone.send(strings.NewReplacer("psap-0008", "psap", "<sip:127.0.0.1:5060;lr>", c.phone.routes[0]).Replace(handset(t, "15")))
		w.ecscf.send(w.ecscf.expect("UPDATE").keeps(update).reply("200 OK", ""))
		phone.expect("200")
		if len(w.rxRequests(diameter.AA)) != aars {
			t.Error("an UPDATE without SDP touched the Rx session")
		}
	})
}

func TestHandsetDialsNumbers(t *testing.T) {
	play(t, func(w *world) {
		w.registerHandsetA()
		phone := w.tcpPhone("127.0.0.11:41000")
		phone.send(handset(t, "14"))
		phone.expect("403")
		w.ecscf.expectNothing()
		w.forwarded(phone, "09").has("INVITE urn:service:sos SIP/2.0").want(message.PAssertedIdentity, aliceIDs)
	})
}
