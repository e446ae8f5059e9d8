package proxy

import (
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
)

func TestRegisterTable(t *testing.T) {
	otherDevice := identity.Subscriber{IMSI: alice.IMSI, IMEI: carol.IMEI}
	for _, form := range []struct {
		name    string
		network identity.Subscriber
		claims  identity.Subscriber
		fields  []string
		// With GIBA and anonymous calls, with GIBA alone, with anonymous calls alone, with neither.
		want [4]string
	}{
		{"Security-Client", alice, alice, []string{"Security-Client: ipsec-3gpp"}, [4]string{"420", "420", "403", "380"}},
		{"Require", identity.Subscriber{}, alice, []string{"require: path, SEC-AGREE"}, [4]string{"420", "420", "403", "380"}},
		{"GIBA", alice, alice, []string{"Supported: sec-agree"}, [4]string{"200", "200", "403", "380"}},
		{"no IMEI from the PCRF", identity.Subscriber{IMSI: alice.IMSI}, otherDevice, nil, [4]string{"200", "200", "403", "380"}},
		{"no IMEI from the phone", alice, alice, []string{`Contact: <sip:a@127.0.0.11;SOS>;+sip.instance="<urn:uuid:1>"`}, [4]string{"200", "200", "403", "380"}},
		{"another IMSI", alice, identity.Subscriber{IMSI: carol.IMSI, IMEI: alice.IMEI}, nil, [4]string{"403", "403", "403", "380"}},
		{"another IMEI", alice, otherDevice, nil, [4]string{"403", "403", "403", "380"}},
		{"digest", alice, alice, []string{`Authorization: Digest username="a"`}, [4]string{"403", "380", "403", "380"}},
		{"no IMSI from the PCRF", identity.Subscriber{IMEI: alice.IMEI}, alice, nil, [4]string{"403", "380", "403", "380"}},
	} {
		for i, policy := range [][2]string{{"on", "on"}, {"on", "off"}, {"off", "on"}, {"off", "off"}} {
			t.Run(form.name+"/giba "+policy[0]+"/anonymous "+policy[1], func(t *testing.T) {
				play(t, func(w *world) {
					w.attach("127.0.0.11", form.network)
					phone := w.phone(aliceAt)
					phone.send(phone.register(form.claims, form.fields...))
					res := phone.expect(form.want[i])
					switch {
					case res.Status == 200:
						w.wantSessions(1)
						return
					case res.Status == 380:
						res.has("<type>emergency</type>").lacks("<action>").want(message.PAssertedIdentity, nodePath)
					case policy[1] == "on":
						res.has(anonymousAction).want(message.ContentType, "application/3gpp-ims+xml")
					default:
						res.lacks(anonymousAction)
					}
					w.wantSessions(0)
				}, "EMERGENCY_GIBA="+policy[0], "EMERGENCY_ANONYMOUS="+policy[1])
			})
		}
	}
}

func TestRegisterWithSilentPCRF(t *testing.T) {
	play(t, func(w *world) {
		w.misbehave(&pcrf.Fault{Ignore: true})
		phone := w.phone(aliceAt)
		register := phone.send(phone.register(alice))
		w.sleep(400 * time.Millisecond)
		phone.send(register)
		phone.expectNothing()
		w.sleep(100 * time.Millisecond)
		phone.expect("403").has(anonymousAction)
		if n := len(w.rxRequests(diameter.AA)); n != 1 {
			t.Errorf("%d AARs for one REGISTER", n)
		}
	})
}

func TestRegistrationWithoutMSISDNHandsOutTheTemporaryIdentity(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(bobAt)
		phone.send(phone.register(bob))
		handedOut := phone.expect("200").all(message.PAssociatedURI)
		w.callAndHangUp(phone, "P-Preferred-Identity: "+handedOut).want(message.PAssertedIdentity, handedOut).temporary()
		w.wantMetric(0, "pcscf_emergency_identity_mismatches_total")
	})
}

func TestRegistrationExpires(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		for range 2 {
			phone.send(phone.register(alice, "Expires: 60"))
			phone.expect("200").has(";expires=60\r\n")
			w.sleep(50 * time.Second)
			w.wantSessions(1)
		}
		w.callAndHangUp(phone)
		w.sleep(11 * time.Second)
		w.wantSessions(0)
		invite := phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		phone.expectFailure("380", invite)
	}, "EMERGENCY_ANONYMOUS=false")
}

func TestZeroExpiryEndsTheRegistration(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		phone.send(phone.register(alice))
		phone.expect("200")
		phone.send(phone.register(alice, "Expires: 0"))
		phone.expect("200").lacks("Contact")
		w.wantSessions(0)
	})
}

func TestAClaimEvictsNobody(t *testing.T) {
	play(t, func(w *world) {
		phone, impostor := w.phone(aliceAt), w.phone(bobAt)
		phone.send(phone.register(alice))
		phone.expect("200")
		impostor.send(impostor.register(alice, instance(phone, ";sos", alice.IMEI), "Expires: 0"))
		impostor.expect("403")
		w.callAndHangUp(phone).want(message.PAssertedIdentity, aliceIDs)
	}, "EMERGENCY_ANONYMOUS=false")
}

func TestOrdinaryRequestsAreRefused(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		for _, request := range []string{
			phone.register(alice, "Contact: <sip:a@127.0.0.11>"),
			phone.request("INVITE", "sip:victim@127.0.0.2:5070", "Route: <sip:127.0.0.2:5070;lr>", "Priority: emergency"),
			phone.request("INVITE", "tel:+447700900003", "To: <urn:service:sos>"),
			phone.request("SUBSCRIBE", sosURN),
			phone.request("OPTIONS", "sip:victim@127.0.0.2:5070"),
		} {
			phone.send(request)
			phone.expect("403")
		}
		w.ecscf.expectNothing()
		w.wantMetric(5, "pcscf_sip_refusals_total", "not_emergency")
	}, "ACCESS_EMERGENCY_RANGES=127.0.0.0/24")
}
