package proxy

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
)

func TestAnonymousCall(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		phone.send(phone.request("INVITE", "sip:1-1-0;phone-context=x@ims.example;user=phone", "Route: <sip:127.0.0.9;lr>"))
		phone.expect("100")
		invite := w.ecscf.expect("INVITE").has("INVITE urn:service:sos.police SIP/2.0", "To: <sip:1-1-0;", "received=127.0.0.11;rport=5060").
			want(message.PAssertedIdentity, aliceIDs).want(message.MaxForwards, "69").want(message.Route, "<sip:127.0.0.2:5070;lr>")
		if vector := invite.Get(message.PChargingVector); !regexp.MustCompile(`^icid-value=\w{16,};orig-ioi=pcscf.test$`).MatchString(vector) {
			t.Errorf("P-Charging-Vector is %q", vector)
		}
		aar := w.rxRequests(diameter.AA)[0]
		if aar.Text(diameter.ServiceURN) != "sos.police" || aar.Text(diameter.FramedIPAddress) != "\x7f\x00\x00\x0b" || !aar.Has(diameter.AFRequestedData, 1) {
			t.Errorf("the AAR is %v", aar.AVPs)
		}

		c := w.answer(phone, invite, "P-Asserted-Identity: <tel:110>", "P-Charging-Vector: icid-value=1", "P-Charging-Function-Addresses: ccf=a")
		c.answer.want(message.PAssertedIdentity, "<tel:110>").lacks("P-Charging", "127.0.0.1:5062")
		w.wantSessions(1)
		w.wantMetric(1, "pcscf_calls")
		c.phone.exchange(c.psap, "BYE")
		w.wantSessions(0)
		w.wantMetric(0, "pcscf_calls")
		w.wantMetric(1, "pcscf_emergency_requests_total", `"INVITE"`, `"anonymous"`, `"police"`, `"answered"`)
	}, `EMERGENCY_NUMBERS={"110": sos.police}`)
}

func TestEmergencyMessage(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(bobAt)
		phone.send(phone.request("MESSAGE", "tel:112", "Contact:", "\nhelp"))
		text := w.ecscf.expect("MESSAGE").has("MESSAGE urn:service:sos SIP/2.0", "\r\n\r\nhelp").lacks("Record-Route")
		w.ecscf.send(text.reply("202 Accepted", "psap"))
		phone.expect("202")
		w.wantSessions(0)

		w.ecscf.send(w.ecscf.request("MESSAGE", text.temporary(), "\nwhere are you?"))
		phone.send(phone.expect("MESSAGE").has("where are you?").reply("200 OK", "phone"))
		w.ecscf.expect("200")
		w.wantSessions(0)
	})
}

func TestNothingThatAPhoneClaimsIsPassedOn(t *testing.T) {
	for name, field := range map[string]string{
		"plain":            "P-Asserted-Identity: <tel:+1666>\r\nP-Asserted-Identity: <sip:666@x>",
		"letter case":      "p-aSSERTED-iDENTITY: <tel:+1666>",
		"space":            "P-Asserted-Identity \t: <tel:+1666>",
		"folded":           "P-Asserted-Identity:\r\n <tel:+1666>",
		"folded name":      "P-Asserted-Identity\r\n : <tel:+1666>",
		"bare LF":          "Subject: a\nP-Asserted-Identity: <tel:+1666>",
		"bare CR":          "Subject: a\rP-Asserted-Identity: <tel:+1666>",
		"LF in a fold":     "Subject: a\r\n b\nP-Asserted-Identity: <tel:+1666>",
		"LF before a fold": "Subject: a\nP-Asserted-Identity:\r\n <tel:+1666>",
		"LF in a name":     "X\nP-Asserted-Identity: <tel:+1666>",
		"LF in Contact":    "Contact: <sip:127.0.0.11>\nP-Asserted-Identity: <tel:+1666>",
		"NUL in the name":  "P-Asserted-Identity\x00: <tel:+1666>",
		"no-break space":   "P-Asserted-Identity\u00a0: <tel:+1666>",
		"long s":           "P-A\u017fserted-Identity: <tel:+1666>",
		"no colon":         "P-Asserted-Identity <tel+1666>",
		"preferred":        "P-Preferred-Identity: <tel:+1666>",
		"charging":         "P-Charging-Vector: icid-value=+1666\r\nP-Charging-Function-Addresses: ccf=+1666",
		"priority":         "Resource-Priority: esnet.4;+1666",
		"location":         "P-Access-Network-Info: 3GPP-E-UTRAN;utran-cell-id-3gpp=+1666; Network-Provided",
		"quoted location":  `P-Access-Network-Info: 3GPP-E-UTRAN;x=";utran-cell-id-3gpp=+1666;network-provided`,
		"route":            "Route: <sip:+1666@127.0.0.9;lr>, <sip:+1666@127.0.0.8;lr>",
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				c := w.call(w.phone(aliceAt), field)
				c.invite.lacks("+1666").want(message.PAssertedIdentity, aliceIDs)
				if name == "route" {
					return
				}
				info, _ := c.phone.exchange(c.psap, "INFO", field)
				info.lacks("+1666")
				c.psap.send(c.psap.request("INFO"))
				c.phone.send(c.phone.expect("INFO").reply("200 OK", "", field))
				c.psap.expect("200").lacks("+1666")
			})
		})
	}
}

func TestOnlyWhatTheNodeOwnsIsRemoved(t *testing.T) {
	play(t, func(w *world) {
		w.dial(w.phone(aliceAt), "P-Access-Network-Info: 3GPP-NR;network-provided, 3GPP-NR-TDD;utran-cell-id-3gpp=1",
			"Require: sec-agree, precondition", "Proxy-Require: sec-agree", "Security-Verify: ipsec-3gpp", "Privacy: id").
			want(message.PAccessNetworkInfo, "3GPP-NR-TDD;utran-cell-id-3gpp=1").want(message.Require, "precondition").
			lacks("sec-agree", "Security-Verify", "Proxy-Require").want(message.PAssertedIdentity, aliceIDs).has("Privacy: id")
	})
}

func TestCallsGoThroughWhateverThePCRFDoes(t *testing.T) {
	for name, c := range map[string]struct {
		fault pcrf.Fault
		wait  time.Duration
	}{
		"silent":   {pcrf.Fault{Ignore: true}, 500 * time.Millisecond},
		"late":     {pcrf.Fault{Delay: 2 * time.Second}, 500 * time.Millisecond},
		"busy":     {pcrf.Fault{Result: diameter.TooBusy}, 0},
		"refusing": {pcrf.Fault{Result: diameter.InvalidAVPValue}, 0},
		"crashing": {pcrf.Fault{Hangup: true}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				w.misbehave(&c.fault)
				phone := w.phone(aliceAt)
				phone.send(phone.request("INVITE", sosURN, "P-Preferred-Identity: <tel:+447700900001>"))
				phone.expect("100")
				if c.wait > 0 {
					w.sleep(c.wait - time.Millisecond)
					w.ecscf.expectNothing()
					w.sleep(time.Millisecond)
				}
				invite := w.ecscf.expect("INVITE")
				invite.temporary()
				call := w.answer(phone, invite)
				call.phone.exchange(call.psap, "BYE")
				w.sleep(time.Minute)
				w.wantSessions(0)
				w.wantMetric(1, "pcscf_emergency_identities_total", `source="none"`)
			})
		})
	}
}

func TestCallWithoutAnyPCRF(t *testing.T) {
	play(t, func(w *world) { w.callAndHangUp(w.phone(aliceAt)).temporary() }, "RX_PEERS=")
}

func TestIdentityFromTheRegistration(t *testing.T) {
	for name, c := range map[string]struct {
		fields     func(*party) []string
		identified bool
	}{
		"tel URI":      {func(*party) []string { return []string{"P-Preferred-Identity: <tel:+44-7700-900001>"} }, true},
		"From":         {func(*party) []string { return []string{"From: <sip:999700000000001@ims.example>;tag=1"} }, true},
		"IMEI":         {func(p *party) []string { return []string{instance(p, "", alice.IMEI)} }, true},
		"IMEI as user": {func(*party) []string { return []string{"P-Preferred-Identity: <sip:00100000-000001-0@127.0.0.11>"} }, true},
		"no claim":     {func(*party) []string { return nil }, false},
		"someone else": {func(p *party) []string {
			return []string{instance(p, "", carol.IMEI), "From: <tel:+447700900003>;tag=1"}
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				phone := w.phone(aliceAt)
				phone.send(phone.register(alice))
				phone.expect("200")
				w.misbehave(&pcrf.Fault{Result: diameter.UnableToDeliver})
				if invite := w.dial(phone, c.fields(phone)...); c.identified {
					invite.want(message.PAssertedIdentity, aliceIDs)
				} else {
					invite.temporary()
				}
			})
		})
	}
}

func TestRegistrationIsNotAppliedToTheNextHolderOfItsAddress(t *testing.T) {
	play(t, func(w *world) {
		phone, claim := w.phone(aliceAt), "P-Preferred-Identity: <tel:+447700900001>"
		phone.send(phone.register(alice))
		phone.expect("200")
		w.attach("127.0.0.11", bob)
		w.callAndHangUp(phone, claim).temporary()
		w.wantSessions(0)
		w.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
		w.callAndHangUp(phone, claim).temporary()
	})
}

func TestIPv6PhoneIsItsPrefix(t *testing.T) {
	play(t, func(w *world) {
		w.attach("2001:db8:0:1::", alice)
		phone := w.phone("[2001:db8:0:1::a]:5060")
		phone.send(phone.register(alice))
		phone.expect("200")
		w.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
		claim := "P-Preferred-Identity: <tel:+447700900001>"
		w.callAndHangUp(w.phone("[2001:db8:0:1::b]:5060"), claim).want(message.PAssertedIdentity, aliceIDs)
		w.callAndHangUp(w.phone("[2001:db8:0:2::a]:5060"), claim).temporary()
	})
}

func TestTelURICheck(t *testing.T) {
	for _, policy := range []string{"assert", "reject"} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			phone.send(phone.register(alice))
			phone.expect("200")
			w.callAndHangUp(phone)
			w.callAndHangUp(phone, "P-Preferred-Identity: <sip:+447700900001@ims.example;user=phone>")
			w.wantMetric(0, "pcscf_emergency_identity_mismatches_total")

			invite := phone.send(phone.request("INVITE", sosURN, "P-Preferred-Identity: <tel:+447700900003>"))
			if phone.expect("100"); policy == "assert" {
				w.ecscf.expect("INVITE").want(message.PAssertedIdentity, aliceIDs)
			} else {
				phone.expectFailure("403", invite)
				w.ecscf.expectNothing()
				w.wantSessions(1)
			}
			w.wantMetric(1, "pcscf_emergency_identity_mismatches_total")
		}, "EMERGENCY_ON_IDENTITY_MISMATCH="+policy)
	}
}

func TestAnonymousCallsOff(t *testing.T) {
	for giba, action := range map[string]string{"on": "<action>emergency-registration</action>", "off": ""} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			invite := phone.send(phone.request("INVITE", "tel:112"))
			phone.expect("100")
			phone.expectFailure("380", invite).want(message.PAssertedIdentity, nodePath).want(message.Contact, "<urn:service:sos>").
				has("<alternative-service><type>emergency</type><reason>", "</reason>"+action+"</alternative-service>")
			w.ecscf.expectNothing()
			w.wantSessions(0)
		}, "EMERGENCY_ANONYMOUS=off", "EMERGENCY_GIBA="+giba)
	}
}

func TestTemporaryIdentityFollowsTheSubscriber(t *testing.T) {
	play(t, func(w *world) {
		first := w.callAndHangUp(w.phone(bobAt)).temporary()
		w.attach("127.0.0.13", bob)
		w.attach("127.0.0.12", identity.Subscriber{IMSI: carol.IMSI})
		moved := w.phone("127.0.0.13:5060")
		if again := w.callAndHangUp(moved).temporary(); again != first {
			t.Errorf("the subscriber had %s, and now has %s", first, again)
		}
		if w.callAndHangUp(w.phone(bobAt)).temporary() == first {
			t.Error("the next holder of the address got the same identity")
		}
		w.callBack(first)
		moved.expect("INVITE")
	})
}

func TestStrangersKeepTheirIdentityAndCannotTakeAnother(t *testing.T) {
	play(t, func(w *world) {
		one, other := w.phone("127.0.0.21:5060"), w.phone("127.0.0.22:5060")
		first := w.callAndHangUp(one, instance(one, "", carol.IMEI)).temporary()
		if w.callAndHangUp(one, instance(one, "", carol.IMEI)).temporary() != first {
			t.Error("the same device at the same address got a new identity")
		}
		if w.callAndHangUp(other, instance(one, "", carol.IMEI)).temporary() == first {
			t.Error("a claimed IMEI took over an identity")
		}
		if w.callAndHangUp(one, instance(one, "", bob.IMEI)).temporary() == first {
			t.Error("another device at the address got the same identity")
		}
	})
}

func TestLogsMaskIdentities(t *testing.T) {
	for setting, shown := range map[string]bool{"false": false, "true": true} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			phone.send(phone.register(alice))
			phone.expect("200")
			w.callAndHangUp(phone)
			temporary := w.callAndHangUp(w.phone(bobAt)).temporary()
			log := w.log()
			for _, secret := range []string{string(alice.IMSI), string(alice.MSISDN), temporary[4:31]} {
				if strings.Contains(log, secret) != shown {
					t.Errorf("with log.identities %s, %s in:\n%s", setting, secret, log)
				}
			}
		}, "LOG_IDENTITIES="+setting)
	}
}
