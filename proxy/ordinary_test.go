package proxy

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

func TestIdentityIsAssertedFromTheRegisteredSet(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		for preferred, want := range map[string]string{
			"":                         "<" + danaSIP + ">",
			"<sip:boss@home.test>":     "<" + danaSIP + ">",
			"<sip:work@HOME.test;x=y>": "<sip:work@home.test>",
			"<tel:+44-7700-900021>, <sip:work@home.test>": "<sip:work@home.test>, <" + danaTel + ">",
			"<sip:+447700900021@home.test;user=phone>":    "<" + danaTel + ">",
		} {
			h.text("P-Preferred-Identity:"+strings.TrimRight(" "+preferred, " "), "P-Asserted-Identity: <sip:boss@home.test>", "Route: <sip:evil;lr>",
				"P-Charging-Vector: icid-value=evil", "Priority: psap-callback", "P-Private-Network-Indication: evil", "P-Served-User: <sip:evil>").
				want(message.PAssertedIdentity, want).want(message.Route, scscfRoute).lacks("evil", "boss", "psap-callback", "P-Preferred")
		}
	})
}

func TestTwoPhonesAtOneAddressKeepTheirIdentities(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		other := h.world.phone("127.0.0.21:6000")
		other.send(other.homeRegister("To: <sip:erin@home.test>"))
		h.accept(h.icscf.expect("REGISTER"), "P-Associated-URI:")
		other.expect("200")
		h.answerSubscribe()
		h.text("P-Preferred-Identity: <sip:erin@home.test>").want(message.PAssertedIdentity, "<"+danaSIP+">")
		h.phone = other
		h.text(danaFrom).want(message.PAssertedIdentity, "<sip:erin@home.test>")
	})
}

const farContact = "Contact: <sip:far@127.0.0.2:5090>"

// ordinaryCall places a call through the S-CSCF, which record-routes.
func (h *homeWorld) ordinaryCall(phoneMedia, farMedia string) (phone, far *end) {
	h.t.Helper()
	h.phone.send(h.phone.request("INVITE", "tel:+447700900500", danaFrom, isSDP, phoneSDP(phoneMedia)))
	h.phone.expect("100")
	invite := h.scscf.expect("INVITE")
	h.scscf.send(invite.reply("200 OK", "far", farContact, "Record-Route: <sip:127.0.0.2:5090;lr>, "+invite.all(message.RecordRoute),
		"P-Asserted-Identity: <tel:+447700900500>", "Privacy: id", "P-Charging-Vector: icid-value=1", isSDP, psapSDP(6000, farMedia)))
	phone, far = h.phone.callerEnd(h.phone.expect("200").lacks("P-Asserted", "P-Charging")), h.scscf.calleeEnd(invite, "far")
	h.phone.send(phone.request("ACK"))
	h.scscf.expect("ACK")
	return phone, far
}

func TestOrdinaryCall(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		phone, far := h.ordinaryCall("", "")
		for _, aar := range h.rxRequests(265) {
			if aar.Find(525|10415<<32) != nil {
				t.Error("an ordinary session has a Service-URN")
			}
		}
		if h.wantSessions(2); h.pcrf.Stats().Bearers != 1 {
			t.Error("the call has no bearer")
		}
		far.exchange(phone, "INFO")
		phone.exchange(far, "BYE")
		h.wantSessions(1)
		h.wantMetric(1, "pcscf_ordinary_requests_total", "originating", "answered")
		h.wantMetric(0, "pcscf_emergency_requests_total")
	})
}

func TestOrdinaryCallIsReleasedWithItsVoiceBearer(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		const video = "m=video 7000 RTP/AVP 96\r\n"
		phone, far := h.ordinaryCall(video, video)
		phone.exchange(far, "UPDATE")
		far.exchange(phone, "UPDATE", "Contact: <sip:moved@127.0.0.2:5090>")
		h.pcrf.LoseMedia(h.phone.addr.Addr(), 2)
		h.scscf.expectNothing()

		h.pcrf.LoseMedia(h.phone.addr.Addr(), 1)
		h.scscf.expect("BYE").has("BYE sip:moved@", "cause=503").want(message.From, phone.local).want(message.To, phone.remote).
			want(message.CSeq, "3 BYE").want(message.Route, "<sip:127.0.0.2:5090;lr>")
		h.phone.expect("BYE").want(message.From, phone.remote).want(message.CSeq, "102 BYE")
		h.wantSessions(1)

		sent := h.phone.send(h.phone.request("INVITE", "tel:+447700900500"))
		h.phone.expect("100")
		h.scscf.send(h.scscf.expect("INVITE").reply("180 Ringing", "far"))
		h.phone.expect("180")
		h.pcrf.LoseBearer(h.phone.addr.Addr())
		h.phone.expectFailure("503", sent)
		h.scscf.expect("CANCEL").has("cause=503")
	})
}

func TestTerminatingRequests(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.scscf.send(h.scscf.request("INVITE", "sip:"+danaAt, "Route: "+h.path, farContact, "P-Called-Party-ID: <"+danaTel+">", "Priority: psap-callback",
			"P-Asserted-Identity: <tel:+447700900500>", "Privacy: id", "P-Charging-Vector: icid-value=1", isSDP, psapSDP(6000, "")))
		h.scscf.expect("100")
		invite := h.phone.expect("INVITE").lacks("P-Asserted", "P-Charging", "psap-callback", "\nRoute:")
		h.phone.send(invite.reply("200 OK", "d", "Contact: <sip:"+danaAt+">", "P-Asserted-Identity: <sip:boss@home.test>", isSDP, phoneSDP("")))
		far := h.scscf.callerEnd(h.scscf.expect("200").want(message.PAssertedIdentity, "<"+danaTel+">"))
		h.phone.calleeEnd(invite, "d").exchange(far, "INFO")
		h.pcrf.LoseBearer(h.phone.addr.Addr())
		h.scscf.expect("BYE").has("BYE sip:far@").want(message.To, far.local)
		h.phone.expect("BYE").want(message.CSeq, "2 BYE")

		psap := h.core("127.0.0.4:5090")
		psap.send(psap.request("MESSAGE", "sip:elsewhere@127.0.0.12", "Route: "+h.path, "Priority: psap-callback", "P-Asserted-Identity: <tel:112>"))
		h.phone.expect("MESSAGE").has("Priority: psap-callback", "tel:112")

		stranger := h.core("127.0.0.9:5090")
		stranger.send(stranger.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
		stranger.expect("403")
		h.scscf.send(h.scscf.request("OPTIONS", "sip:"+danaAt, "Route: "+strings.Replace(h.path, "7f000015", "7f000016", 1)))
		h.scscf.expect("480")

		h.callAndHangUp(h.world.phone(aliceAt))
		h.callBack(alice.MSISDN.URI(), "Priority: psap-callback")
		h.parties[netip.MustParseAddrPort(aliceAt)].expect("INVITE").lacks("psap-callback")
	}, "CORE_TRUSTED=127.0.0.2,127.0.0.4", "CORE_PSAP_SOURCES=127.0.0.4")
}

func TestSubscriberTakesItsRouteFromANotify(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.phone.send(h.phone.request("SUBSCRIBE", danaSIP, danaFrom, "Event: reg"))
		notifier := h.scscf.calleeEnd(h.scscf.expect("SUBSCRIBE"), "n")
		h.scscf.send(notifier.request("NOTIFY", farContact))
		notify := h.phone.expect("NOTIFY")
		subscriber := h.phone.calleeEnd(notify, "")
		subscriber.local = notify.Get(message.To)
		subscriber.exchange(notifier, "SUBSCRIBE")
	})
}

func TestRoutesByName(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.dns.set("scscf.home.test", "127.0.0.2")
		h.dns.set("ecscf.home.test", "127.0.0.2")
		h.phone.send(h.phone.homeRegister())
		h.accept(h.icscf.expect("REGISTER"), "Service-Route: <sip:orig@scscf.home.test:5090;lr>")
		h.phone.expect("200")
		h.answerSubscribe()
		h.sleep(2 * time.Second)
		h.dns.fail()
		h.sleep(10 * time.Minute)
		h.text()
		h.callAndHangUp(h.phone).want(message.Route, "<sip:ecscf.home.test:5070;lr>")
	}, "CORE_ECSCF=sip:ecscf.home.test:5070")
}

func TestEmergencyCallsOnANormalRegistration(t *testing.T) {
	const abroadCell = "P-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=9997000010000101"
	for _, c := range []struct {
		name, uri, field string
		serving          identity.PLMN
		setting          string
		want             string // the URN in a 380 or at the E-CSCF, or "ordinary"
		redirected       bool
	}{
		{"abroad, a URN", "urn:service:sos.fire", "", "99970", "", "urn:service:sos.fire", true},
		{"abroad, 112", "tel:112", "", "99970", "", sosURN, true},
		{"abroad, a local number", "sip:110;phone-context=x@home.test;user=phone", "", "99970", "", "urn:service:sos.police", true},
		{"abroad by the phone's word", "tel:110", abroadCell, "", "", "urn:service:sos.police", true},
		{"the PCRF overrules the phone", "tel:110", abroadCell, "00101", "", "ordinary", false},
		{"another network's number", "tel:110", "", "99971", "", "ordinary", false},
		{"a service code clashes", "tel:119", "", "99970", "", "ordinary", false},
		{"at home, a number", "tel:112", "", "00101", "", sosURN, false},
		{"at home, a number to redirect", "tel:112", "", "00101", "EMERGENCY_UNDETECTED=redirect", sosURN, true},
		{"at home, a URN", sosURN, "", "", "EMERGENCY_UNDETECTED=redirect", sosURN, false},
		{"at home, a registration is required", sosURN, "", "00101", "EMERGENCY_REQUIRE_REGISTRATION=true", sosURN, true},
		{"a private network's number", "tel:112", "P-Private-Network-Indication: corp.test", "", "ACCESS_PRIVATE_NETWORKS=127.0.0.21", "ordinary", false},
		{"a private network's URN", sosURN, "P-Private-Network-Indication: corp.test", "", "ACCESS_PRIVATE_NETWORKS=127.0.0.21", sosURN, false},
		{"not a private network", "tel:112", "P-Private-Network-Indication: corp.test", "", "ACCESS_PRIVATE_NETWORKS=127.0.0.22", sosURN, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				h.pcrf.Change(func(o *pcrf.Options) { o.PLMN = c.serving })
				h.registered()
				sent := h.phone.send(h.phone.request("INVITE", c.uri, danaFrom, c.field+":"[min(1, len(c.field)):]))
				h.phone.expect("100")
				switch {
				case c.redirected:
					res := h.phone.expectFailure("380", sent).want(message.Contact, "<"+c.want+">").want(message.PAssertedIdentity, h.path).has("<type>emergency</type>")
					if strings.Contains(res.text, "emergency-registration") != strings.HasPrefix(c.uri, "urn:") {
						t.Errorf("the action is wrong in %s", res.Body)
					}
					if calls := h.calls("failed=true"); len(calls) != 1 || calls[0].Outcome != "redirected" || calls[0].Callback != danaTel {
						t.Errorf("the records are %+v", calls)
					}
					h.callAndHangUp(h.phone) // its anonymous call is not sent round again
				case c.want == "ordinary":
					h.scscf.expect("INVITE").has("INVITE " + c.uri)
				default:
					h.ecscf.expect("INVITE").has("INVITE "+c.want).want(message.PAssertedIdentity, "<"+danaTel+">, <"+danaSIP+">")
				}
			}, `EMERGENCY_VISITED_NUMBERS={999-70: {110: sos.police, 119: sos.fire}}`, "HOME_SERVICE_CODES=119", c.setting)
		})
	}
}

func TestPrivateNetworkWithoutARegistrationStillGetsThrough(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.phone.send(h.phone.request("INVITE", "tel:112", "P-Private-Network-Indication: corp.test"))
		h.ecscf.expect("INVITE").has("INVITE "+sosURN, danaTel)
	}, "ACCESS_PRIVATE_NETWORKS=127.0.0.21")
}

func TestCallbackFollowsATLSPhoneToItsNewConnection(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.phone = h.party(transport.Access, transport.TLS, "127.0.0.21:40001")
		h.registered()
		h.callAndHangUp(h.phone, danaFrom)
		h.phone.leave()
		h.phone = h.party(transport.Access, transport.TLS, "127.0.0.21:40002")
		h.wantUnregistered() // a registration holds for its own connection only
		h.registered()
		h.callBack(danaTel)
		h.phone.expect("INVITE")
	})
}
