package proxy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	withIPsec    = "IPSEC_ENABLED=true"
	ck, ik       = "00112233445566778899aabbccddeeff", "ffeeddccbbaa99887766554433221100"
	akaChallenge = `WWW-Authenticate: Digest realm="home.test", nonce="n", algorithm=AKAv1-MD5, CK="` + ck + `",ik = ` + ik
	akaOpening   = `Authorization: Digest username="dana", realm="home.test", nonce="", response=""`
	akaAnswer    = `Authorization: Digest username="dana", realm="home.test", nonce="n", response="0123", algorithm=AKAv1-MD5`
)

// offer returns a phone's nth Security-Client.
func offer(n int) string {
	end := fmt.Sprintf("spi-c=%d;spi-s=%d;port-c=%d;port-s=7000", 1000+2*n, 1001+2*n, 7000+n)
	return "Security-Client: ipsec-3gpp;alg=hmac-md5-96;" + end + ", ipsec-3gpp; alg=HMAC-SHA-1-96; ealg=aes-cbc; " + end + ", ipsec-3gpp;alg=aes-gmac;" + end
}

// challenged plays the first half of an authentication, and returns the phone at its protected ports and its Security-Verify.
func (h *homeWorld) challenged(from *party, n int, fields ...string) (protected *party, verify string) {
	h.t.Helper()
	from.send(from.homeRegister(append([]string{offer(n), "Require: sec-agree", "Proxy-Require: sec-agree", akaOpening}, fields...)...))
	h.icscf.send(h.icscf.expect("REGISTER").lacks("sec-agree", "Security-").reply("401 Unauthorized", "reg", akaChallenge))
	res := from.expect("401").lacks(ck, ik).has(`nonce="n"`, "alg=hmac-sha-1-96;ealg=aes-cbc", "port-s=6100")
	protected = h.world.phone(from.addr.Addr().String() + ":7000")
	protected.protectedPort = uint16(7000 + n)
	return protected, "Security-Verify: " + strings.ToUpper(res.Get(message.SecurityServer))
}

func (h *homeWorld) authenticated(n int, fields ...string) (verify string) {
	h.t.Helper()
	h.phone, verify = h.challenged(h.phone, n, fields...)
	h.phone.send(h.phone.homeRegister(offer(n), verify, akaAnswer))
	h.accept(h.icscf.expect("REGISTER").has(`integrity-protected="yes"`))
	h.phone.expect("200")
	h.answerSubscribe()
	return verify
}

func TestProtectedRegistration(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		plain := h.phone
		h.authenticated(1)
		h.wantAssociations(1)
		phone, far := h.ordinaryCall("", "")
		if req, _ := far.exchange(phone, "INFO"); req.flow.Local.Port() != 5100 || req.Via.Port != 6100 || !strings.Contains(phone.routes[0], ":6100") {
			t.Errorf("a request left on %v, with the route %s:\n%s", req.flow, phone.routes[0], req.text)
		}

		protected := h.phone
		h.phone = plain
		h.wantUnregistered()
		phone.party = plain
		plain.send(phone.request("BYE"))
		plain.expect("403")
		h.attach("127.0.0.21", bob)
		h.callAndHangUp(plain, danaFrom).temporary()

		protected.protectedPort++ // no association has this port
		protected.send(protected.request("MESSAGE", "tel:+447700900500"))
		protected.expectNothing()
		h.wantMetric(1, "pcscf_sip_refusals_total", "unprotected")
		protected.protectedPort--
		h.callAndHangUp(protected).want(message.PAssertedIdentity, "<"+danaTel+">, <"+danaSIP+">")

		h.sleep(time.Hour + 30*time.Second)
		h.wantAssociations(1)
		h.sleep(3 * time.Second)
		h.wantAssociations(0)
		if log := h.log(); strings.Contains(log, ck) || strings.Contains(log, ik) {
			t.Errorf("keys are in the log: %s", log)
		}
	}, withIPsec, "LOG_LEVEL=debug", "LOG_IDENTITIES=true")
}

func TestReauthenticationMovesACallToTheNewAssociation(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		verify := h.authenticated(1)
		phone, far := h.ordinaryCall("", "")
		for n := 2; n <= 3; n++ {
			verify = h.authenticated(n, verify)
			h.wantAssociations(2)
			phone.party = h.phone
			h.sleep(time.Minute)
			h.wantAssociations(2)
			for _, want := range []int{5100 + n%2, 5100 + (n+1)%2} { // the old one, until the phone has answered on the new
				if req, _ := far.exchange(phone, "INFO"); int(req.flow.Local.Port()) != want {
					t.Errorf("after authentication %d a request left from %v, not from port %d", n, req.flow.Local, want)
				}
			}
			h.sleep(33 * time.Second)
			h.wantAssociations(1)
			phone.exchange(far, "INFO")
		}
		h.phone.send(h.phone.homeRegister(offer(4), verify, akaAnswer)) // a refresh without a challenge
		h.accept(h.icscf.expect("REGISTER").has(`integrity-protected="yes"`))
		h.phone.expect("200")
		h.wantAssociations(1)

		h.phone, verify = h.challenged(h.phone, 3, verify) // with the ports that it has
		h.sleep(time.Second)
		h.phone.send(h.phone.homeRegister(offer(3), verify, akaAnswer))
		h.accept(h.icscf.expect("REGISTER").has(`integrity-protected="yes"`))
		h.phone.expect("200")
		h.wantAssociations(1)
		h.text()

		h.phone.send(h.phone.homeRegister(offer(4), verify, akaAnswer, "Expires: 0"))
		h.icscf.send(h.icscf.expect("REGISTER").reply("200 OK", "reg"))
		h.phone.expect("200")
		h.sleep(33 * time.Second)
		h.wantAssociations(0)
	}, withIPsec)
}

func TestPhoneThatRebootsWithTheSamePorts(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		plain := h.phone
		h.authenticated(1)
		h.phone, _ = h.challenged(plain, 1)
		h.wantUnregistered() // its new association has proved nothing yet
		h.phone = plain
		h.authenticated(1)
		h.text()
		h.wantAssociations(1)
	}, withIPsec)
}

func TestCallbackOutlivesTheAssociation(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		plain := h.phone
		h.authenticated(1)
		h.callAndHangUp(h.phone)
		h.callBack(danaTel)
		h.phone.send(h.phone.expect("INVITE").reply("486 Busy", "d"))
		h.sleep(2 * time.Hour)
		h.ecscf.drain()
		h.callBack(danaTel)
		plain.expect("INVITE")
	}, withIPsec, "CALLBACK_TTL=3h")
}

func TestBadOffers(t *testing.T) {
	const good = "ipsec-3gpp;alg=hmac-md5-96;spi-c=1001;spi-s=1002;port-c=7001;port-s=7000"
	for field, want := range map[string]string{
		"Security-Client: " + strings.Replace(good, "7001", "70000", 1):    "400",
		"Security-Client: " + strings.Replace(good, "1002", "1001", 1):     "400",
		"Security-Client: " + strings.Replace(good, "spi-c=1001;", "", 1):  "400",
		"Security-Client: " + good + ";ealg=des-ede3-cbc":                  "494",
		"Security-Client: " + good + ";mod=tun":                            "494",
		"Security-Client: tls":                                             "494",
		"Security-Client:":                                                 "494",
		`Authorization: Digest username="a\", integrity-protected="yes"`:   "400",
		`Authorization: Digest username="dana", username="boss", nonce=""`: "400",
	} {
		playHome(t, func(h *homeWorld) {
			h.phone.send(h.phone.homeRegister("Require: sec-agree", field))
			if res := h.phone.expect(want); want == "494" {
				res.has("Security-Server: ipsec-3gpp")
			}
			h.phone.send(h.phone.homeRegister("Require: sec-agree", field, sosContact(h.phone)))
			h.phone.expect("420")
			h.icscf.expectNothing()
			h.wantAssociations(0)
		}, withIPsec)
	}
}

func TestFailedAuthenticationsLeaveNoAssociation(t *testing.T) {
	for name, fail := range map[string]func(h *homeWorld, phone *party, verify string){
		"altered Security-Verify": func(_ *homeWorld, phone *party, verify string) {
			phone.send(phone.homeRegister(offer(1), strings.Replace(verify, "AES-CBC", "NULL", 1), akaAnswer))
			phone.expect("494")
		},
		"no Security-Verify": func(_ *homeWorld, phone *party, _ string) {
			phone.send(phone.homeRegister(offer(1), akaAnswer))
			phone.expect("494")
		},
		"altered Security-Client": func(_ *homeWorld, phone *party, verify string) {
			phone.send(phone.homeRegister(offer(2), verify, akaAnswer))
			phone.expect("494")
		},
		"another user": func(_ *homeWorld, phone *party, verify string) {
			phone.send(phone.homeRegister(offer(1), verify, strings.Replace(akaAnswer, "dana", "boss", 1)))
			phone.expect("403")
		},
		"no answer to the challenge": func(h *homeWorld, phone *party, verify string) {
			phone.send(phone.homeRegister(offer(1), verify, akaOpening))
			h.icscf.send(h.icscf.expect("REGISTER").has(`integrity-protected="no"`).reply("403 Forbidden", "reg"))
			phone.expect("403")
		},
		"silence": func(h *homeWorld, _ *party, _ string) { h.sleep(4*time.Minute - 2*time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				phone, verify := h.challenged(h.phone, 1)
				fail(h, phone, verify)
				h.wantAssociations(1)
				h.sleep(2 * time.Second)
				h.wantAssociations(0)
				h.icscf.expectNothing()
			}, withIPsec)
		})
	}
}

func TestChallengeThatCannotBeUsed(t *testing.T) {
	for challenge, want := range map[string]string{
		`WWW-Authenticate: Digest nonce="n"`:                           "500",
		`WWW-Authenticate: Digest nonce="n", ck="` + ck + `", ik="12"`: "500",
		`WWW-Authenticate: Digest nonce="n, ck="` + ck + `", ik=` + ik: "500",
		akaChallenge: "503",
	} {
		playHome(t, func(h *homeWorld) {
			h.a.kernel.broken = true
			for contact, want := range map[string]string{"Contact: <sip:" + danaAt + ">": want, sosContact(h.phone): "420"} {
				h.phone.send(h.phone.homeRegister(offer(1), akaOpening, contact))
				h.icscf.send(h.icscf.expect("REGISTER").reply("401 Unauthorized", "reg", challenge))
				h.phone.expect(want).lacks(ck)
				h.wantAssociations(0)
			}
		}, withIPsec)
	}
}

func TestKeysNeverReachAPhoneThatMadeNoOffer(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.phone.send(h.phone.homeRegister(akaOpening))
		h.icscf.send(h.icscf.expect("REGISTER").reply("401 Unauthorized", "reg", akaChallenge, `www-authenticate: Digest nonce="n ck="`+ck+`"`))
		h.phone.expect("401").has("AKAv1-MD5").lacks(ck, ik)
	})
}

func TestFloodOfHalfFinishedRegistrations(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.authenticated(1)
		flooder := h.world.phone("127.0.0.66:5060")
		for n := range 50 {
			h.challenged(flooder, 1+n)
		}
		h.wantAssociations(2)
		for n := range 50 {
			flooder.send(flooder.homeRegister(strings.ReplaceAll(offer(1+n), "port-s=7000", fmt.Sprint("port-s=", 8000+n)), strings.Replace(akaOpening, "dana", fmt.Sprint(n), 1)))
			h.icscf.send(h.icscf.expect("REGISTER").reply("401 Unauthorized", "reg", akaChallenge))
		}
		h.wantAssociations(1 + 6)
		h.text()
		h.sleep(4 * time.Minute)
		h.wantAssociations(1)
		h.restart()
		h.wantAssociations(0)
	}, withIPsec)
}

func TestEmergencyCallKeepsItsAssociation(t *testing.T) {
	for name, end := range map[string]func(h *homeWorld){
		"expiry": func(h *homeWorld) { h.sleep(2 * time.Minute) },
		"ASR":    func(h *homeWorld) { h.pcrf.Release(h.phone.addr.Addr()) },
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				h.authenticated(1)
				h.sleep(58 * time.Minute)
				c := h.call(h.phone)
				end(h)
				h.sleep(10 * time.Minute)
				h.wantUnregistered()
				c.psap.exchange(c.phone, "UPDATE")
				c.phone.exchange(c.psap, "BYE")
				h.sleep(33 * time.Second)
				h.wantAssociations(0)
			}, withIPsec)
		})
	}
}

func TestEmergencyAndNormalAssociationsShareAServerPort(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		plain := h.phone
		verify := h.authenticated(1)
		normal, path := h.phone, h.path
		urgent, urgentVerify := h.challenged(plain, 2, sosContact(plain))
		urgent.send(urgent.homeRegister(offer(2), urgentVerify, akaAnswer, sosContact(plain)))
		h.accept(h.icscf.expect("REGISTER"))
		urgent.expect("200")
		for route, port := range map[string]uint16{path: 5100, h.path: 5101} {
			h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+route))
			if got := urgent.expect("MESSAGE").flow.Local.Port(); got != port {
				t.Errorf("a request for %s left from port %d", route, got)
			}
		}
		normal.send(normal.homeRegister(offer(3), verify, akaAnswer))
		h.icscf.send(h.icscf.expect("REGISTER").reply("401 Unauthorized", "reg", akaChallenge))
		urgent.expect("401").has("port-c=5102")
		h.wantAssociations(3)
	}, withIPsec)
}

func TestRegistrationInTheClearEndsTheOldAssociationAtOnce(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		plain := h.phone
		h.authenticated(1)
		h.phone = plain
		h.authenticated(2)
		h.wantAssociations(1)
		h.text()
	}, withIPsec)
}

func TestProtectedRegisterMustHaveItsOwnAddressInVia(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		verify := h.authenticated(1)
		h.phone.send(strings.Replace(h.phone.homeRegister(offer(2), verify, akaAnswer), "UDP 127.0.0.21", "UDP 127.0.0.22", 1))
		h.phone.expect("403").has("Via is not")
	}, withIPsec)
}

func TestRestartKeepsTheAssociationsOfLiveRegistrations(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*host){"stopped": (*host).stop, "killed": (*host).kill} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				h.challenged(h.world.phone("127.0.0.22:5060"), 1) // it never answers
				verify := h.authenticated(1)
				c := h.call(h.phone)
				h.sleep(time.Second)
				end(h.a)
				h.a.start()
				h.sleep(5 * time.Second)
				h.wantAssociations(1)
				c.psap.exchange(c.phone, "BYE")
				h.text()
				h.authenticated(2, verify)
				h.sleep(2 * time.Hour)
				h.wantAssociations(0)
			}, withIPsec, withRedis)
		})
	}
}
