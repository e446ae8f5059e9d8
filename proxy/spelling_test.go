package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// These tests are about peers that write what they mean in their own way.

const repairs = "pcscf_sip_repairs_total"

func TestCallbackToANumberHoweverItIsWritten(t *testing.T) {
	t.Parallel()
	for country, uris := range map[string][]string{
		"": {
			"sip:00447700900001@pcscf.test;user=phone", "tel:7700900001;phone-context=+44", "tel:0-7700-900001;phone-context=%2B44", "sip:447700900001@pcscf.test",
			"sip:900001;phone-context=+447700@pcscf.test;user=phone", "sip:%2B447700900001@pcscf.test", alice.IMSI.URI("99970"),
		},
		"+44": {"tel:07700900001;phone-context=psap.test", "sip:07700900001@pcscf.test", "sip:7700900001@pcscf.test", "tel:+44(0)7700900001"},
	} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			w.callAndHangUp(phone)
			for _, uri := range uris {
				w.reaches(uri, phone)
			}
			w.ecscf.expectFailure("404", w.callBack("tel:7700900001;phone-context=+43"))
			if country == "" {
				w.ecscf.expectFailure("404", w.callBack("sip:07700900001@pcscf.test"))
			}
		}, "NODE_COUNTRY_CODE="+country)
	}
}

func TestClaimOfOnesOwnNumberInAnotherFormIsNoMismatch(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		roamer := h.world.phone(aliceAt)
		h.registerRoamer(roamer, alice)
		h.callAndHangUp(roamer, "P-Preferred-Identity: <tel:07700900001;phone-context=home.test>").has(aliceTel)
		h.registered()
		h.text("P-Preferred-Identity: <tel:00"+danaTel[5:]+">").want(message.PAssertedIdentity, "<"+danaTel+">")
		h.wantMetric(0, "pcscf_emergency_identity_mismatches_total")
	}, "EMERGENCY_ON_IDENTITY_MISMATCH=reject")
}

func TestRegisteredNumberIsAssertedInItsGlobalForm(t *testing.T) {
	t.Parallel()
	for _, form := range []string{"tel:07700900021;phone-context=" + homeDomain, "tel:7700900021;phone-context=+44", "sip:00447700900021@home.test;user=phone"} {
		playHome(t, func(h *homeWorld) {
			h.nameless()
			h.registeredAs("P-Associated-URI: <" + danaSIP + ">, <" + form + ">")
			h.callAndHangUp(h.phone, danaFrom).has("<tel:+447700900021>")
			h.reaches("tel:+447700900021", h.phone)
		}, "NODE_COUNTRY_CODE=44")
	}
}

func TestExtensionIsNotMadeIntoAGlobalNumber(t *testing.T) {
	t.Parallel()
	for _, extension := range []string{"tel:0123;phone-context=" + homeDomain, "tel:07700900099;phone-context=home.test", "tel:00123456;phone-context=acme.test", "tel:2001;phone-context=+44"} {
		for others, want := range map[string]string{"": extension, ", <" + danaTel + ">": danaTel} {
			playHome(t, func(h *homeWorld) {
				h.nameless()
				h.registeredAs("P-Associated-URI: <" + danaSIP + ">, <" + extension + ">" + others)
				h.callAndHangUp(h.phone, danaFrom).want(message.PAssertedIdentity, "<"+want+">, <"+danaSIP+">")
				h.reaches(want, h.phone)
			}, "NODE_COUNTRY_CODE=44")
		}
	}
}

func TestWhatPlainlyMeansAnEmergencyIsOne(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, repaired := w.phone(aliceAt), 0.0
		for uri, want := range map[string]string{
			"urn:services:sos": "sos", "sip:urn:service:sos.fire": "sos.fire", "SIP:URN:Service:SOS@home.test": "sos", "<urn:service:sos.police>": "sos.police",
			"sip:urn%3Aservice%3Asos.ambulance@home.test;user=phone": "sos.ambulance", "urn:sos": "sos", "urn:service:sos@home.test": "sos",
			"sip:sos@home.test": "sos", "sips:sos.fire@home.test": "sos.fire", "urn:service:sos:fire": "sos.fire", "urn:services:test.sos": "test.sos",
		} {
			w.sleep(time.Second)
			phone.send(phone.request("INVITE", uri, "To: <"+strings.Trim(uri, "<>")+">"))
			phone.expect("100")
			c := w.answer(phone, w.ecscf.expect("INVITE").has("INVITE urn:service:"+want+" SIP"))
			c.phone.exchange(c.psap, "BYE")
			repaired++
			w.wantMetric(repaired, repairs)
		}
		for _, uri := range []string{"urn:service:sosa", "sip:sosa@home.test", "sip:sos.example.org", "sip:sos.help@home.test", "sip:bob@sos", "urn:service:counseling"} {
			phone.wantRefused(uri)
		}
	})
}

func TestRegisteredPhoneMayWithholdItsNumber(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.nameless()
		own := `Contact: <sip:u7@` + danaAt + `>;+sip.instance="<urn:uuid:1>"`
		h.registered(own)
		for _, contact := range []string{"Contact: <sip:u7@" + danaAt + ">", `Contact: <sip:` + danaAt + `>;+sip.instance="<urn:uuid:1>"`} {
			h.text(contact, "Privacy: id").want(message.PAssertedIdentity, "<"+danaSIP+">").want(message.Privacy, "id")
		}
		for _, contact := range []string{"Contact: <sip:" + danaAt + ">", "Contact: <sip:u8@" + danaAt + ">", strings.Replace(own, "uuid:1", "uuid:2", 1)} {
			h.phone.send(h.phone.request("MESSAGE", "tel:+447700900500", contact, "Privacy: id"))
			h.phone.expect("403")
		}
	})
}

func TestRequestAddressedLikeItsInviteGoesToItsDialogsPeer(t *testing.T) {
	t.Parallel()
	const route = "<sip:127.0.0.2:5070;lr>"
	for name, slip := range map[string]func(*end){
		"its Request-URI":    func(e *end) { e.target = sosURN },
		"the Service-Route":  func(e *end) { e.routes = []string{"<sip:127.0.0.1:5060;lr>", "<sip:orig@127.0.0.9:5070;lr>"} },
		"both, and no Route": func(e *end) { e.target, e.routes = sosURN, nil },
	} {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone, bystander := w.phone(aliceAt), w.core("127.0.0.9:5070")
				invite := w.dial(phone)
				recorded := "Record-Route: " + route + ", " + invite.all(message.RecordRoute)
				w.ecscf.send(invite.reply("183 Progress", "psap", psapContact, recorded, "Require: 100rel", "RSeq: 1"))
				ours, psap := phone.callerEnd(phone.expect("183")), w.ecscf.calleeEnd(invite, "psap")
				slip(ours)
				prack, _ := ours.exchange(psap, "PRACK")
				prack.has("PRACK sip:psap@127.0.0.2:5070 SIP").want(message.Route, route)
				w.ecscf.send(invite.reply("200 OK", "psap", "Contact: <"+newTarget+">", recorded))
				ours = phone.callerEnd(phone.expect("200"))
				slip(ours)
				phone.send(ours.request("ACK"))
				w.ecscf.expect("ACK").has("ACK "+newTarget).want(message.Route, route)
				w.wantMetric(2, repairs)
				w.sleep(time.Second)
				established{phone: ours, psap: psap}.moveTo(b)
				bye, _ := ours.exchange(psap, "BYE")
				bye.has("BYE "+newTarget).want(message.Route, route)
				bystander.expectNothing()
				w.wantSessions(0)
			})
		})
	}
}

func TestLargeRequestForAPhoneGoesByTCPIfItListens(t *testing.T) {
	t.Parallel()
	for want, ail := range map[transport.Protocol]func(*party){transport.TCP: func(*party) {}, transport.UDP: func(p *party) { p.noTCP = true }} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			w.callAndHangUp(phone)
			phone.change(func() { ail(phone) })
			w.callBack(aliceTel, padding)
			w.sleep(10 * time.Millisecond)
			invite := phone.expect("INVITE")
			if invite.flow.Protocol != want {
				t.Errorf("it came by %v, not %v", invite.flow.Protocol, want)
			}
			phone.send(invite.reply("486 Busy", "x"))
			w.ecscf.expect("486")
		})
	}
}

// registeredAs registers the phone at a registrar whose 200 has these fields.
func (h *homeWorld) registeredAs(fields ...string) {
	h.t.Helper()
	h.phone.send(h.phone.homeRegister(`Contact: <sip:` + danaAt + `>;+sip.instance="<urn:uuid:1>"`))
	h.accept(h.icscf.expect("REGISTER"), fields...)
	h.phone.expect("200")
	h.answerSubscribe()
}

func TestRegistrarThatRewritesTheContact(t *testing.T) {
	t.Parallel()
	for contact, want := range map[string]time.Duration{
		`Contact: <sip:a@10.0.0.1>;expires=900;+sip.instance="<urn:uuid:2>", <sip:b@10.0.0.1>;expires=600;+sip.instance="<urn:uuid:1>"`: 600 * time.Second,
		"Contact: <sip:b@10.0.0.1>;expires=300": 300 * time.Second,
		"Contact:":                              2 * time.Hour,
	} {
		playHome(t, func(h *homeWorld) {
			h.registeredAs(contact)
			h.sleep(want - time.Second)
			h.scscf.drain()
			h.text()
			h.sleep(3 * time.Second)
			h.wantUnregistered()
		})
	}
}

func TestDamagedLastNotifyEndsTheRegistration(t *testing.T) {
	t.Parallel()
	ended := `<registration aor="` + danaSIP + `" state="terminated"><contact state="terminated"><uri>sip:` + danaAt + `</uri>`
	for name, body := range map[string]string{
		"Latin-1":   "<?xml version=\"1.0\" encoding=\"ISO-8859-1\"?><reginfo>" + ended + "<display-name>D\xe4na</display-name></contact></registration></reginfo>",
		"ampersand": "<reginfo>" + ended + "<unknown-param>a&b</unknown-param></contact></registration></reginfo>",
		"cut short": "<reginfo>" + ended,
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				h.registeredAs("P-Associated-URI: <" + danaSIP + ">")
				h.scscf.send(h.scscf.calleeEnd(h.subscribe, "sub").request("NOTIFY", "Route:", "Event: reg", "Subscription-State: terminated", "\n"+body))
				h.scscf.expect("200")
				h.wantUnregistered()
			})
		})
	}
}

func TestUnescapedInstanceHidesNoEndOfAContact(t *testing.T) {
	t.Parallel()
	registration := func(aor, damage string) string {
		return `<registration aor="` + aor + `" state="active"><contact state="active"><uri>sip:192.0.2.9</uri><unknown-param name="video"/>` +
			`<unknown-param name="+sip.instance">"<urn:gsma:imei:35209900-176148-0>"</unknown-param></contact>` +
			`<contact state="terminated"><uri>sip:` + danaAt + `</uri></contact>` + damage + `</registration>`
	}
	for _, damage := range []string{"", "<a <"} {
		playHome(t, func(h *homeWorld) {
			h.registeredAs("P-Associated-URI: <" + danaSIP + ">, <" + danaTel + ">")
			body := "<reginfo>" + registration(danaSIP, damage) + registration(danaTel, "") + "</reginfo>"
			h.scscf.send(h.scscf.calleeEnd(h.subscribe, "sub").request("NOTIFY", "Route:", "Event: reg", "Subscription-State: active", "\n"+body))
			h.scscf.expect("200")
			h.wantUnregistered()
		})
	}
}

func TestSubscriptionIsRefreshedWithinItsDialog(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.phone.send(h.phone.homeRegister())
		h.accept(h.icscf.expect("REGISTER"))
		h.phone.expect("200")
		first := h.scscf.expect("SUBSCRIBE")
		h.scscf.send(first.reply("200 OK", "sub", "Expires: 1000", "Contact: <sip:notifier@127.0.0.2:5090>", "Record-Route: <sip:b;lr>, <sip:a;lr>"))
		for cseq, status := range []string{"200 OK", "481 Gone"} {
			h.sleep(500 * time.Second)
			refresh := h.scscf.expect("SUBSCRIBE").has("SUBSCRIBE sip:notifier@", ";tag=sub").want(message.CallID, first.CallID).want(message.From, first.Get(message.From))
			if refresh.all(message.Route) != "<sip:a;lr>, <sip:b;lr>" || int(refresh.CSeq) != cseq+2 {
				t.Errorf("the refresh is\n%s", refresh.text)
			}
			h.scscf.send(refresh.reply(status, "", "Expires: 1000"))
		}
		h.answerSubscribe()
		h.subscribe.lacks(first.CallID, "tag=sub")

		h.phone.send(h.phone.homeRegister("Expires: 0"))
		h.icscf.send(h.icscf.expect("REGISTER").reply("200 OK", "reg"))
		h.phone.expect("200")
		if got := h.notify("terminated"); got != "200" {
			t.Errorf("the last NOTIFY got %s", got)
		}
	})
}

func TestResourcePriorityIsTheOperators(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.callAndHangUp(h.world.phone(aliceAt), "Resource-Priority: ets.0").want(message.ResourcePriority, "esnet.1")
		h.registered()
		h.text("Resource-Priority: esnet.4").lacks("Resource-Priority")
		h.phone.send(h.phone.homeRegister(sosContact(h.phone)))
		h.icscf.expect("REGISTER").want(message.ResourcePriority, "esnet.1")
	}, "EMERGENCY_RESOURCE_PRIORITY=ESnet.1")
}

func TestPSAPMayLearnTheIMSIOfACallerWithoutANumber(t *testing.T) {
	t.Parallel()
	for setting, want := range map[string]string{"true": `"IMSI 999700000000077 IMEI 00100000000077" <`, "false": "<"} {
		play(t, func(w *world) {
			w.attach("127.0.0.13", identity.Subscriber{IMSI: "999700000000077", IMEI: "00100000000077"})
			phone := w.phone("127.0.0.13:5060")
			asserted := w.callAndHangUp(phone).Get(message.PAssertedIdentity)
			if !strings.HasPrefix(asserted, want+"sip:sos") {
				t.Errorf("with %s it asserts %s", setting, asserted)
			}
			w.reaches(message.ParseAddress(asserted).URI, phone)
			w.callAndHangUp(w.phone(aliceAt)).want(message.PAssertedIdentity, aliceIDs)
		}, "EMERGENCY_SHOW_IMSI_IMEI="+setting)
	}
}

func TestTestCallHasAServiceThatTheEmergencyAPNAdmits(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		phone.send(phone.request("INVITE", "urn:service:test.sos.fire"))
		w.ecscf.expect("INVITE").has("INVITE urn:service:test.sos.fire")
		if got := w.rxRequests(diameter.AA)[0].Text(diameter.ServiceURN); got != "sos.fire" {
			t.Errorf("the Service-URN is %q", got)
		}
	})
}
