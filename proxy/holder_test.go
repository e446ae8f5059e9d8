package proxy

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// These tests are about who holds an address.

const (
	aliceTel   = "tel:+447700900001"
	aliceIMSI  = "sip:999700000000001@ims.mnc070.mcc999.3gppnetwork.org"
	aliceClaim = "P-Preferred-Identity: <" + aliceTel + ">"
	digest     = `Authorization: Digest username="dana", realm="home.test", nonce="n", response="0123"`
	toDana     = "To: <sip:dana@" + homeDomain + ">"
	erinSIP    = "sip:erin@home.test"
	erinTel    = "tel:+447700900022"
)

var erin = identity.Subscriber{IMSI: "001010000000022", IMEI: "00100000000022", MSISDN: "447700900022"}

func (w *world) registerRoamer(phone *party, s identity.Subscriber) {
	w.t.Helper()
	phone.send(phone.register(s))
	w.sleep(10 * time.Millisecond)
	phone.expect("200")
}

// registerErin registers another home subscriber by digest.
func (h *homeWorld) registerErin(phone *party) {
	h.t.Helper()
	phone.send(phone.homeRegister("To: <"+erinSIP+">", strings.Replace(digest, "dana", "erin", 1)))
	h.accept(h.icscf.expect("REGISTER"), "P-Associated-URI: <"+erinSIP+">, <"+erinTel+">")
	phone.expect("200")
	h.answerSubscribe()
}

// registeredUnnamed registers Dana by digest while the PCRF is silent, and for good.
func (h *homeWorld) registeredUnnamed(fields ...string) {
	h.t.Helper()
	h.misbehave(&pcrf.Fault{Ignore: true})
	h.phone.send(h.phone.homeRegister(append(fields, toDana, digest)...))
	h.sleep(500 * time.Millisecond)
	h.accept(h.icscf.drain()[0])
	h.phone.expect("200")
	h.answerSubscribe()
	h.sleep(time.Second)
	h.misbehave(nil)
}

func TestPresentHolderNeverVouchesForAnOlderRegistration(t *testing.T) {
	t.Parallel()
	for name, next := range map[string]identity.Subscriber{"with a number": erin, "without": {IMSI: erin.IMSI}} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				h.registeredUnnamed()
				h.attach("127.0.0.21", next)
				for range 2 { // the second time, its session has been opened again
					h.wantUnregistered()
					h.callAndHangUp(h.phone, danaFrom).lacks(danaTel, "Identity: <"+danaSIP)
					h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
					h.scscf.expect("480")
					h.sleep(time.Minute)
				}
				h.misbehave(&pcrf.Fault{Result: diameter.TooBusy}) // the node has learnt it
				h.wantUnregistered()
				h.callAndHangUp(h.phone, danaFrom).lacks(danaTel, "Identity: <"+danaSIP)
			})
		})
	}
}

func TestNextHoldersRegistrationDoesNotTieAnOlderOne(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registeredUnnamed(sosContact(h.phone))
		h.attach("127.0.0.21", identity.Subscriber{IMSI: erin.IMSI})
		h.registerErin(h.phone)
		h.callAndHangUp(h.phone).lacks(danaTel, danaSIP)
		h.callAndHangUp(h.phone, "From: <"+erinSIP+">;tag=e").want(message.PAssertedIdentity, "<"+erinTel+">, <"+erinSIP+">")
	})
}

func TestRegistrationMadeWhileThePCRFWasSilentServesItsOwner(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registeredUnnamed()
		h.text(danaFrom).want(message.PAssertedIdentity, "<"+danaSIP+">") // the PCRF names her number
		h.callAndHangUp(h.phone, danaFrom).has(danaTel, danaSIP)
	})
}

func TestCallbackUsesWhatAnyNodeHasLearnt(t *testing.T) {
	t.Parallel()
	for name, nodes := range map[string][3]int{"one node": {0, 0, 0}, "the caller's": {0, 1, 0}, "the next holder's": {0, 1, 1}, "a third": {0, 1, 2}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				hosts, phone := []*host{w.a, w.addHost(), w.addHost()}, w.phone(aliceAt)
				w.callAndHangUp(phone)
				w.detach("127.0.0.11")
				w.attach("127.0.0.11", carol)
				w.ecscf.through(hosts[nodes[1]])
				w.registerRoamer(phone.through(hosts[nodes[1]]), carol)
				w.callAndHangUp(phone)
				w.sleep(time.Second)
				w.misbehave(&pcrf.Fault{Delay: 700 * time.Millisecond})
				w.ecscf.through(hosts[nodes[2]])
				sent := w.callBack(aliceTel)
				w.sleep(500 * time.Millisecond)
				w.ecscf.expectFailure("480", sent)
				phone.expectNothing()
			}, withRedis)
		})
	}
}

func TestCallbackStopsRingingWhenThePCRFNamesAnother(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.callAndHangUp(phone)
		w.attach("127.0.0.11", carol)
		w.misbehave(&pcrf.Fault{Delay: 700 * time.Millisecond})
		sent := w.callBack(aliceTel)
		w.sleep(500 * time.Millisecond)
		phone.send(phone.expect("INVITE").reply("180 Ringing", "carol"))
		w.ecscf.expect("180")
		w.sleep(200 * time.Millisecond)
		phone.expect("CANCEL")
		w.ecscf.expectFailure("480", sent)
		w.wantMetric(1, "pcscf_callbacks_total", "address_reused")
	})
}

func TestOrdinaryCallsStopWhenThePCRFNamesAnother(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.attach("127.0.0.21", carol)
		h.misbehave(&pcrf.Fault{Delay: 700 * time.Millisecond})
		sent := h.phone.send(h.phone.request("INVITE", "tel:+447700900500", danaFrom))
		h.sleep(500 * time.Millisecond)
		h.scscf.send(h.scscf.expect("INVITE").reply("100 Trying", ""))
		h.sleep(200 * time.Millisecond)
		h.phone.expect("100")
		h.phone.expectFailure("403", sent)
		h.scscf.expect("CANCEL")
	})
}

func TestIdentitiesOfAllZerosAreNone(t *testing.T) {
	t.Parallel()
	const zeros = "000000000000000"
	for name, holders := range map[string][2]identity.Subscriber{
		"MSISDN": {{IMSI: alice.IMSI, MSISDN: zeros}, {IMSI: bob.IMSI, MSISDN: zeros}},
		"IMEI":   {{IMEI: "00000000000000"}, {IMEI: "00000000000000"}},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				first, second := w.phone(aliceAt), w.phone(bobAt)
				w.attach("127.0.0.11", holders[0])
				w.attach("127.0.0.12", holders[1])
				one, other := w.callAndHangUp(first).temporary(), w.callAndHangUp(second).temporary()
				w.reaches(one, first)
				w.reaches(other, second)
			})
		})
	}
}

func TestStaleCopyNeverEndsTheNextHoldersRegistration(t *testing.T) {
	t.Parallel()
	for name, linked := range map[string]bool{"linked": true, "without the rights to talk": false} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				b, phone := w.addHost(), w.phone(aliceAt)
				w.a.redis.SetDenied(!linked)
				b.redis.SetDenied(!linked)
				w.sleep(10 * time.Second)
				w.registerRoamer(phone, alice)
				w.attach("127.0.0.11", carol)
				w.registerRoamer(phone.through(b), carol)
				for range 2 {
					w.callAndHangUp(phone.through(w.a)).has(string(carol.MSISDN))
					w.sleep(time.Second)
				}
				w.wantSessions(1)
			}, withRedis, "EMERGENCY_ANONYMOUS=off")
		})
	}
}

func TestOnlyAReleasedConnectionFreesTheAddress(t *testing.T) {
	t.Parallel()
	for cause := range uint32(5) {
		for _, nameless := range []bool{false, true} {
			play(t, func(w *world) {
				phone := w.phone(aliceAt)
				w.registerRoamer(phone, alice)
				c := w.voiceCall(phone)
				if nameless {
					w.nameless()
				}
				w.pcrf.AbortCalls(aliceAddr, cause)
				w.sleep(time.Second)
				w.wantSessions(1)
				c.psap.exchange(c.phone, "BYE")
				w.reaches(aliceTel, phone)
				w.callAndHangUp(phone, aliceClaim).want(message.PAssertedIdentity, aliceIDs)
			}, "EMERGENCY_ANONYMOUS=off")
		}
	}
}

func TestCallbackAfterTheConnectionHasEnded(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.nameless()
		phone := w.phone(aliceAt)
		device := instance(phone, "", alice.IMEI)
		c := w.answer(phone, w.dial(phone, device, isSDP, phoneSDP("")), isSDP, psapSDP(6000, ""))
		w.detach("127.0.0.11")
		w.attach("127.0.0.11", carol)
		w.ecscf.expectFailure("480", w.callBack(c.invite.temporary()))
		phone.expectNothing()
		if w.callAndHangUp(phone, device).temporary() == c.invite.temporary() {
			t.Error("the next holder of the address took the identity over by a claim")
		}
	})
}

func TestSessionsOfRegistrationsAreOpenedAgain(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*homeWorld){
		"the node restarts":  func(h *homeWorld) { h.restart() },
		"the PCRF restarts":  func(h *homeWorld) { h.restartPCRF() },
		"a replica inherits": func(h *homeWorld) { b := h.addHost(); h.a.stop(); h.a = b },
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				h.registerRoamer(h.world.phone(aliceAt), alice)
				h.nameless()
				h.registered()
				h.sleep(time.Second)
				lose(h)
				h.sleep(5 * time.Second)
				h.wantSessions(2)
				h.detach("127.0.0.21")
				h.attach("127.0.0.21", carol)
				h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
				h.scscf.expect("480")
				h.phone.expectNothing()
				h.wantSessions(1)
			}, withRedis)
		})
	}
}

func TestSessionsAreOpenedAgainAtAPace(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		const phones = 400
		for i := range phones {
			addr, s := fmt.Sprintf("127.1.%d.%d", i/250, 1+i%250), identity.Subscriber{IMSI: identity.IMSI(fmt.Sprint(999700000001000 + i)), IMEI: alice.IMEI}
			w.attach(addr, s)
			w.registerRoamer(w.phone(addr+":5060"), s)
		}
		w.restartPCRF()
		for w.pcrf.Stats().Open == 0 {
			w.sleep(10 * time.Millisecond)
		}
		if open := w.pcrf.Stats().Open; open > 100 {
			t.Errorf("%d sessions were opened at once", open)
		}
		w.sleep(time.Second)
		w.wantSessions(phones)
	})
}

func TestUnconfirmedRegistrationGetsCallsAndNoMessages(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
		h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
		h.phone.send(h.phone.expect("MESSAGE").reply("200 OK", "d")) // its session still stands
		h.scscf.expect("200")
		h.restartPCRF()
		h.sleep(time.Second)
		h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
		h.scscf.expect("480")
		h.scscf.send(h.scscf.request("INVITE", "sip:"+danaAt, "Route: "+h.path))
		h.phone.expect("INVITE")
	})
}

func TestLiveCallGetsItsBearerBackAfterAPCRFRestart(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.voiceCall(w.phone(aliceAt))
		w.wantMedia("0/2/6000")
		w.restartPCRF()
		w.sleep(2 * time.Second)
		if stats := w.pcrf.Stats(); stats.Open != 1 || stats.Bearers != 1 {
			t.Errorf("the PCRF has %+v", stats)
		}
		c.phone.exchange(c.psap, "BYE")
		w.wantSessions(0)
	})
}

func TestBothFormsOfANumberAreAsserted(t *testing.T) {
	t.Parallel()
	const sipForm = "sip:+447700900021@home.test"
	for _, associated := range []string{"<" + sipForm + ">, <" + danaTel + ">", "<" + danaTel + ">, <" + sipForm + ">", "<" + sipForm + ">"} {
		playHome(t, func(h *homeWorld) {
			h.nameless()
			h.phone.send(h.phone.homeRegister())
			h.accept(h.icscf.expect("REGISTER"), "P-Associated-URI: "+associated)
			h.phone.expect("200")
			h.callAndHangUp(h.phone, "From: <"+sipForm+">;tag=d").want(message.PAssertedIdentity, "<"+danaTel+">, <"+sipForm+">")
			h.reaches(danaTel, h.phone)
			h.reaches(sipForm, h.phone)
		})
	}
}

func TestWhateverIsAssertedCanBeCalledBack(t *testing.T) {
	t.Parallel()
	for _, associated := range []string{"<" + danaSIP + ">, <" + danaTel + ">", "<" + danaSIP + ">", "<sip:7001234@home.test>", "<tel:1234;phone-context=home.test>"} {
		playHome(t, func(h *homeWorld) {
			b, roamer := h.addHost(), h.world.phone(aliceAt)
			invites := map[*party]received{roamer: h.callAndHangUp(roamer)}
			h.nameless()
			h.phone.send(h.phone.homeRegister())
			h.accept(h.icscf.expect("REGISTER"), "P-Associated-URI: "+associated)
			h.phone.expect("200")
			invites[h.phone] = h.callAndHangUp(h.phone, "From: <"+danaAOR+">;tag=d")
			h.sleep(29 * time.Minute)
			h.ecscf.through(b)
			for phone, invite := range invites {
				for id := range invite.Values(message.PAssertedIdentity) {
					h.reaches(strings.Trim(id, "<>"), phone.through(b))
				}
			}
			h.sleep(2 * time.Minute)
			for _, id := range []string{aliceIMSI, danaSIP, "sip:999700000000003@ims.mnc070.mcc999.3gppnetwork.org"} {
				h.ecscf.expectFailure("404", h.callBack(id))
			}
		}, withRedis)
	}
}

func TestAnotherAccountAtTheCallersPort(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered(toDana, digest)
		h.callAndHangUp(h.phone, danaFrom)
		h.registerErin(h.phone) // and no PCRF says a word
		h.ecscf.expectFailure("480", h.callBack(danaTel))
		h.phone.expectNothing()
	}, "RX_PEERS=")
}

func TestTetheredAccountGetsNoCallbackOfTheSIM(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.callAndHangUp(h.phone, danaFrom)
		tethered := h.world.phone("127.0.0.21:6000")
		h.registerErin(tethered)
		h.reaches(danaTel, h.phone)
		tethered.expectNothing()
	})
}
