package proxy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	withICSCF  = "CORE_ICSCF=sip:127.0.0.2:5080"
	homeDomain = "ims.mnc001.mcc001.3gppnetwork.org"
	danaAt     = "127.0.0.21:5060"
	danaAOR    = "sip:001010000000021@" + homeDomain
	danaSIP    = "sip:dana@home.test"
	danaTel    = "tel:+447700900021"
	scscfRoute = "<sip:orig@127.0.0.2:5090;lr>"
	danaFrom   = "From: <" + danaSIP + ">;tag=d"
)

var dana = identity.Subscriber{IMSI: "001010000000021", IMEI: "00100000000021", MSISDN: "447700900021"}

// homeWorld is the world with a home network, and a subscriber of it.
type homeWorld struct {
	*world
	icscf, scscf, phone *party
	path                string
	subscribe           received
}

func playHome(t *testing.T, test func(h *homeWorld), settings ...string) {
	t.Helper()
	play(t, func(w *world) {
		w.attach("127.0.0.21", dana)
		test(&homeWorld{world: w, icscf: w.core("127.0.0.2:5080"), scscf: w.core("127.0.0.2:5090"), phone: w.phone(danaAt)})
	}, append([]string{withICSCF}, settings...)...)
}

func (p *party) homeRegister(fields ...string) string {
	start, rest, _ := strings.Cut(p.request("REGISTER", "sip:"+homeDomain, "From:", "To:", "Contact:", "CSeq:"), "\r\n")
	return compose(start, append(strings.Split(rest, "\r\n")[:3],
		"CSeq: 1 REGISTER", "From: <"+danaAOR+">;tag=r", "To: <"+danaAOR+">", "Contact: <sip:"+p.addr.String()+">", "Expires: 600000"), fields...)
}

func sosContact(p *party) string { return "Contact: <sip:" + p.addr.String() + ";sos>" }

// accept answers a REGISTER as a registrar would.
func (h *homeWorld) accept(req received, fields ...string) {
	h.path = req.all(message.Path)
	res := req.reply("200 OK", "reg", "Path: "+h.path, "Contact: <sip:other@127.0.0.99>;expires=5, "+req.Get(message.Contact)+";expires=3600")
	start, rest, _ := strings.Cut(strings.TrimSuffix(res, "\r\nContent-Length: 0\r\n\r\n"), "\r\n")
	h.icscf.send(compose(start, append(strings.Split(rest, "\r\n"),
		"Service-Route: "+scscfRoute, "P-Associated-URI: <"+danaSIP+">, <"+danaTel+">, <sip:work@home.test>", "P-Charging-Function-Addresses: ccf=1.2.3.4"), fields...))
}

// registered registers the phone, and answers the node's SUBSCRIBE if one comes.
func (h *homeWorld) registered(fields ...string) {
	h.t.Helper()
	h.phone.send(h.phone.homeRegister(fields...))
	h.accept(h.icscf.expect("REGISTER"))
	h.phone.expect("200")
	h.answerSubscribe()
}

func (h *homeWorld) answerSubscribe() {
	for _, h.subscribe = range h.scscf.drain() {
		h.scscf.send(h.subscribe.reply("200 OK", "sub", "Expires: 7200"))
	}
}

func (h *homeWorld) wantUnregistered() {
	h.t.Helper()
	h.phone.send(h.phone.request("MESSAGE", "tel:+447700900500", danaFrom))
	h.phone.expect("403")
}

// text sends an ordinary MESSAGE, and returns it as the S-CSCF gets it.
func (h *homeWorld) text(fields ...string) received {
	h.t.Helper()
	h.phone.send(h.phone.request("MESSAGE", "tel:+447700900500", fields...))
	req := h.scscf.expect("MESSAGE")
	h.scscf.send(req.reply("200 OK", "x"))
	h.phone.expect("200")
	return req
}

func TestRegistrationThroughTheICSCF(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.wantUnregistered()
		h.phone.send(h.phone.homeRegister("Path: <sip:evil;lr>", "P-Visited-Network-ID: evil", "Route: <sip:evil;lr>",
			`Authorization: Digest username="dana", realm="home.test", nonce="", response="", Integrity-Protected = "yes"`))
		req := h.icscf.expect("REGISTER").lacks("evil", `"yes"`).has(`integrity-protected="no"`, "icid-value=").
			want(message.Require, "path").want(message.PVisitedNetworkID, homeDomain).want(message.Route, "<sip:127.0.0.2:5080;lr>")
		h.icscf.send(req.reply("401 Unauthorized", "reg", `WWW-Authenticate: Digest realm="home.test", nonce="a,ck=b"`))
		h.phone.expect("401").has(`WWW-Authenticate: Digest realm="home.test", nonce="a,ck=b"`)
		h.wantUnregistered()
		h.wantSessions(0)

		const answer = `Authorization: Digest username="dana", realm="home.test", nonce="n", response="0123"`
		h.phone.send(h.phone.homeRegister(answer))
		h.accept(h.icscf.expect("REGISTER").has(`integrity-protected="ip-assoc-pending"`))
		h.phone.expect("200").lacks("P-Charging").want(message.Path, h.path)
		h.answerSubscribe()
		h.subscribe.want(message.Event, "reg").want(message.Route, scscfRoute).want(message.PAssertedIdentity, h.path).has("SUBSCRIBE " + danaSIP)
		h.text()
		h.wantSessions(1)

		h.sleep(50 * time.Minute)
		path := h.path
		h.phone.send(h.phone.homeRegister(answer))
		h.accept(h.icscf.expect("REGISTER").has(`integrity-protected="ip-assoc-pending"`).want(message.Path, path))
		h.phone.expect("200")
		h.scscf.expectNothing()
		h.sleep(59 * time.Minute)
		h.text()
		h.sleep(time.Minute + time.Second)
		h.answerSubscribe()
		h.wantUnregistered()
		h.wantSessions(0)
		h.wantMetric(2, "pcscf_home_registrations_total", "normal", "registered")
	})
}

func TestDeregistration(t *testing.T) {
	for _, fields := range [][]string{{"Expires: 0"}, {"Expires: 0", "Contact: *"}, {"Contact: <sip:" + danaAt + ">;expires=0"}} {
		playHome(t, func(h *homeWorld) {
			h.registered()
			h.registered("Contact:")                                 // only asks
			h.registered("Contact: <sip:127.0.0.21:4000>;expires=0") // a contact of before
			h.text()
			h.phone.send(h.phone.homeRegister(fields...))
			h.icscf.send(h.icscf.expect("REGISTER").reply("200 OK", "reg"))
			h.phone.expect("200")
			h.wantUnregistered()
			h.wantSessions(0)
		})
	}
}

func TestEmergencyAndNormalRegistrationsAreIndependent(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered(sosContact(h.phone))
		if h.subscribe.Message != nil {
			t.Error("the node subscribed to an emergency registration")
		}
		h.wantUnregistered()
		emergencyPath := h.path
		if h.registered(); h.path == emergencyPath {
			t.Error("both have one Path")
		}
		h.text()
		h.phone.send(h.phone.homeRegister("Expires: 0"))
		h.icscf.send(h.icscf.expect("REGISTER").reply("200 OK", "reg"))
		h.phone.expect("200")
		h.callAndHangUp(h.phone, danaFrom).want(message.PAssertedIdentity, "<"+danaTel+">, <"+danaSIP+">")
		h.wantMetric(1, "pcscf_emergency_requests_total", "registered", "answered")

		h.callBack(danaTel)
		h.phone.expect("INVITE")
	}, "EMERGENCY_ANONYMOUS=false", "EMERGENCY_REQUIRE_REGISTRATION=true")
}

func TestICSCFFailover(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		first := h.core("127.0.0.3:5080")
		h.phone.send(h.phone.homeRegister())
		first.send(first.expect("REGISTER").reply("480 Unavailable", "x"))
		h.accept(h.icscf.expect("REGISTER"))
		h.phone.expect("200")
		h.answerSubscribe()

		h.phone.send(h.phone.homeRegister())
		h.icscf.expectNothing()
		h.sleep(2 * time.Second)
		h.icscf.expect("REGISTER")
		h.sleep(14 * time.Second)
		h.phone.expect("504")
		h.text() // the registration stands

		h.phone.send(h.phone.homeRegister(sosContact(h.phone)))
		h.icscf.drain()
		all := first.drain()
		first.send(all[len(all)-1].reply("100 Trying", ""))
		h.sleep(4 * time.Second)
		h.phone.expect("200").has(danaTel).want(message.Path, nodePath)
	}, "CORE_ICSCF=sip:127.0.0.3:5080,sip:127.0.0.2:5080")
}

func TestWhoIsAHomeSubscriber(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		roamer := h.world.phone(aliceAt)
		roamer.send(roamer.homeRegister(sosContact(roamer))) // the PCRF knows better
		roamer.expect("403")
		unknown := h.world.phone("127.0.0.77:5060")
		unknown.send(unknown.homeRegister(sosContact(unknown)))
		h.accept(h.icscf.expect("REGISTER"))
		unknown.expect("200")
		unknown.send(unknown.register(alice))
		unknown.expect("403")

		onEmergencyAPN := h.world.phone("127.0.9.1:5060")
		onEmergencyAPN.send(onEmergencyAPN.homeRegister())
		onEmergencyAPN.expect("403")
		h.icscf.expectNothing()
	}, "ACCESS_EMERGENCY_RANGES=127.0.9.0/24")
}

func TestWithoutIPsecAHomePhoneIsNotStranded(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.phone.send(h.phone.homeRegister(offer(1), "Require: sec-agree"))
		h.phone.expect("420").want(message.Unsupported, "sec-agree")
		h.phone.send(h.phone.homeRegister(sosContact(h.phone), offer(1), "Require: sec-agree"))
		h.phone.expect("420").has("anonymous-emergencycall")
		h.phone.send(h.phone.homeRegister(sosContact(h.phone)))
		h.phone.expect("200")
		h.icscf.expectNothing()
		h.callAndHangUp(h.phone).has(danaTel)
	})
}

func (h *homeWorld) notify(state string, registrations ...string) string {
	h.t.Helper()
	notifier := h.scscf.calleeEnd(h.subscribe, "sub")
	body := `<?xml version="1.0"?><reginfo xmlns="urn:ietf:params:xml:ns:reginfo" version="1" state="partial">` + strings.Join(registrations, "") + "</reginfo>"
	h.scscf.send(notifier.request("NOTIFY", "Route:", "Event: reg", "Subscription-State: "+state, "\n"+body))
	return h.scscf.drain()[0].name()
}

func contactState(aor, contact, state string) string {
	return fmt.Sprintf(`<registration aor="%s" id="a" state="active"><contact id="c" state="%s" event="x"><uri> %s </uri></contact></registration>`, aor, state, contact)
}

func TestRegEvent(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		const own = "sip:" + danaAt
		if got := h.notify("active;expires=1000", contactState("sip:new@home.test", own, "active"), contactState("sip:work@home.test", own, "terminated"),
			contactState(danaSIP, "sip:127.0.0.99", "terminated")) + h.notify("active", "<broken"); got != "200400" {
			t.Fatalf("the NOTIFYs got %s", got)
		}
		h.text("P-Preferred-Identity: <sip:new@home.test>").want(message.PAssertedIdentity, "<sip:new@home.test>")
		h.text("P-Preferred-Identity: <sip:work@home.test>").want(message.PAssertedIdentity, "<"+danaSIP+">")

		old := h.subscribe
		h.sleep(500 * time.Second)
		h.answerSubscribe()
		renewed := h.subscribe // since the 200 had no Contact
		if h.subscribe = old; renewed.CallID == old.CallID || h.notify("active") != "481" {
			t.Fatal("the subscription was not replaced")
		}
		h.subscribe = renewed
		stranger := h.core("127.0.0.9:5090")
		stranger.send(stranger.calleeEnd(renewed, "sub").request("NOTIFY", "Route:"))
		stranger.expect("403")
		h.notify("terminated", contactState(danaSIP, own, "terminated"), `<registration aor="`+danaTel+`" state="terminated"/>`, contactState("sip:new@home.test", own, "terminated"))
		h.wantUnregistered()
		h.wantSessions(0)
	})
}

func TestRegistrationEndsWithItsAddress(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.pcrf.Release(h.phone.addr.Addr())
		h.wantSessions(0)
		h.wantUnregistered()
	})
	for name, use := range map[string]func(*homeWorld){
		"originating": (*homeWorld).wantUnregistered,
		"terminating": func(h *homeWorld) {
			h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
			h.scscf.expect("480")
		},
		"emergency": func(h *homeWorld) { h.callAndHangUp(h.phone, danaFrom).has(string(carol.MSISDN)).lacks(danaTel) },
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				h.registered()
				h.attach("127.0.0.21", carol) // and the ASR is lost
				use(h)
				h.wantSessions(0)
			})
		})
	}
}
