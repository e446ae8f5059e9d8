package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// These tests are about news that crosses other news on its way.

func TestNotifyDoesNotUndoARefreshThroughAnotherNode(t *testing.T) {
	t.Parallel()
	for name, news := range map[string]string{
		"a new identity":    contactState("sip:new@home.test", "sip:"+danaAt, "active"),
		"the old one's end": contactState(danaSIP, "sip:"+danaAt, "terminated") + contactState(danaTel, "sip:"+danaAt, "terminated") + contactState("sip:work@home.test", "sip:"+danaAt, "terminated"),
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				b := h.addHost()
				h.registered()
				h.sleep(time.Second)
				b.redis.SetDelay(40 * time.Millisecond)
				moved := h.world.phone("127.0.0.21:6000").through(b)
				moved.send(moved.homeRegister())
				h.sleep(100 * time.Millisecond)
				h.accept(h.icscf.through(b).expect("REGISTER"))
				h.sleep(time.Millisecond)
				h.scscf.drain()
				if status := h.notify("active", news); status != "200" {
					t.Fatalf("the NOTIFY got %s", status)
				}
				h.sleep(time.Second)
				moved.drain()
				h.scscf.send(h.scscf.request("MESSAGE", "sip:127.0.0.21:6000", "Route: "+h.path))
				moved.expect("MESSAGE")
			}, withRedis)
		})
	}
}

func TestSlowRedisRefusesNoRequestAlongThePath(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		b := h.addHost()
		h.registered()
		h.sleep(time.Second)
		h.redis.SetDelay(150 * time.Millisecond)
		h.scscf.through(b).send(h.scscf.request("INVITE", "sip:"+danaAt, "Route: "+h.path))
		h.sleep(450 * time.Millisecond)
		h.phone.expect("INVITE")
	}, withRedis)
}

func TestCallRightAfterARegistrationThroughAnotherNodeIsAsserted(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		b := h.addHost()
		h.nameless()
		h.sleep(time.Second)
		h.a.redis.SetDelay(40 * time.Millisecond)
		h.phone.send(h.phone.homeRegister(sosContact(h.phone), digest))
		h.sleep(100 * time.Millisecond)
		h.accept(h.icscf.expect("REGISTER"))
		h.phone.through(b).send(h.phone.request("INVITE", "urn:service:sos", danaFrom))
		h.sleep(200 * time.Millisecond)
		h.ecscf.expect("INVITE").has("<" + danaTel + ">")
	}, withRedis)
}

func TestLateIdentityOutlastsNewMedia(t *testing.T) {
	t.Parallel()
	for _, delay := range []time.Duration{1200 * time.Millisecond, 8 * time.Second} {
		play(t, func(w *world) {
			w.misbehave(&pcrf.Fault{Delay: delay})
			phone := w.phone(aliceAt)
			phone.send(phone.request("INVITE", "urn:service:sos", isSDP, phoneSDP("")))
			phone.expect("100")
			w.sleep(600 * time.Millisecond)
			c := w.answer(phone, w.ecscf.expect("INVITE"), isSDP, psapSDP(6000, ""))
			c.phone.offer(c.psap, "UPDATE", phoneSDP(""), psapSDP(6002, ""))
			w.sleep(20 * time.Second)
			c.psap.exchange(c.phone, "BYE")
			if calls := w.calls(""); calls[0].IMSI.Value != string(alice.IMSI) {
				t.Errorf("with an answer after %v the record is %+v", delay, calls[0])
			}
		})
	}
}

func TestEvidenceLastsAsLongAsTheMappingThatAnOlderCallKeeps(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.call(w.phone(aliceAt)) // which never has its BYE
		w.sleep(time.Minute)
		w.attach("127.0.0.13", alice)
		second := w.phone("127.0.0.13:5060")
		c := w.call(second)
		w.detach("127.0.0.13")
		c.phone.exchange(c.psap, "BYE")
		w.nameless()
		w.attach("127.0.0.13", carol)
		w.sleep(3 * time.Hour)
		second.drain()
		w.callBack("tel:+" + string(alice.MSISDN))
		second.expectNothing()
		w.ecscf.expect("480")
	})
}

func TestTakenOverCallHearsOfTheReleaseByItsRegistration(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		w.registerRoamer(phone, alice)
		c := w.call(phone)
		w.a.kill()
		w.sleep(10 * time.Second)
		w.detach("127.0.0.11")
		c.moveTo(b)
		sent := c.psap.send(c.psap.request("INVITE"))
		c.psap.expect("100")
		c.psap.expectFailure("481", sent)
		phone.expectNothing()
	})
}

func TestRegisterThatAlsoRemovesAnOldContact(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.phone.send(h.phone.homeRegister("Contact: <sip:127.0.0.21:7000>;expires=0, <sip:" + danaAt + ">;expires=600"))
		req := h.icscf.expect("REGISTER")
		h.icscf.send(req.reply("200 OK", "reg", "Service-Route: "+scscfRoute, "P-Associated-URI: <"+danaSIP+">",
			"Contact: <sip:"+danaAt+">;expires=600, <sip:"+danaAt+";transport=tcp>;expires=5"))
		h.phone.expect("200")
		h.answerSubscribe()
		h.sleep(time.Minute)
		h.text(danaFrom)
	})
}

func TestRefusedByeToANewTargetCanBeRepeated(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		c.psap.exchange(c.phone, "UPDATE", "Contact: <sip:desk@127.0.0.2:5070>")
		c.phone.target = "sip:desk@127.0.0.2:5070"
		c.phone.send(c.phone.request("BYE"))
		c.psap.send(c.psap.expect("BYE").reply("500 Try again", ""))
		c.phone.expect("500")
		c.phone.exchange(c.psap, "BYE")
	})
}

// outages are the ways in which the first node can miss what another tells it.
var outages = map[string]func(w *world, down bool){
	"Redis is down":       func(w *world, down bool) { w.redis.SetDown(down) },
	"its node is cut off": func(w *world, down bool) { w.a.redis.SetDown(down) },
}

func TestNewMediaReachesTheOwnerAfterAnOutage(t *testing.T) {
	t.Parallel()
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				outage(w, true)
				w.sleep(3 * time.Second)
				c := w.voiceCall(phone)
				w.wantMedia("0/2/6000")
				c.moveTo(b)
				c.psap.offer(c.phone, "UPDATE", psapSDP(7000, ""), phoneSDP(""))
				outage(w, false)
				w.sleep(20 * time.Second)
				w.wantMedia("0/2/7000")
			})
		})
	}
}

func TestLateReportDoesNotUndoNewerMedia(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt))
		w.redis.SetDown(true)
		w.sleep(3 * time.Second)
		c.moveTo(b)
		c.psap.offer(c.phone, "UPDATE", psapSDP(7000, ""), phoneSDP(""))
		w.sleep(time.Second)
		c.moveTo(w.a)
		c.phone.offer(c.psap, "UPDATE", phoneSDP(""), psapSDP(8000, ""))
		w.redis.SetDown(false)
		w.sleep(20 * time.Second)
		w.wantMedia("0/2/6000 0/2/8000")
	})
}

func TestByeReachesTheOwnerAfterAnOutage(t *testing.T) {
	t.Parallel()
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				outage(w, true)
				w.sleep(3 * time.Second)
				c := w.call(w.phone(aliceAt))
				c.moveTo(b)
				c.psap.exchange(c.phone, "BYE")
				w.sleep(10 * time.Second)
				outage(w, false)
				w.sleep(20 * time.Second)
				w.wantSessions(0)
			})
		})
	}
}

func TestRefusalReachesTheOwnerAfterAnOutage(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		_, invite := w.ring(phone)
		w.redis.SetDown(true)
		w.sleep(2 * time.Second)
		w.ecscf.through(b).send(invite.reply("486 Busy Here", "psap"))
		w.sleep(time.Second)
		w.redis.SetDown(false)
		w.sleep(8 * time.Second)
		phone.last("486")
	})
}

func TestInheritedCallKnowsThatItsAddressHasChangedHands(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.call(phone)
		w.attach("127.0.0.11", carol)
		w.callAndHangUp(phone)
		w.sleep(time.Second)
		w.a.kill()
		w.a.start()
		w.sleep(10 * time.Second)
		sent := c.psap.send(c.psap.request("INVITE"))
		c.psap.expect("100")
		c.psap.expectFailure("481", sent)
		phone.expectNothing()
	}, withRedis)
}

func TestDialogDoesNotTakeTheNextHoldersAssociation(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.authenticated(1)
		c := h.call(h.phone, danaFrom)
		h.detach("127.0.0.21")
		h.attach("127.0.0.21", erin)
		asErin := func(field string) string { return strings.ReplaceAll(field, "dana", "erin") }
		open, next := h.world.phone(danaAt), h.world.phone("127.0.0.21:7000")
		next.protectedPort = 7001
		open.send(open.homeRegister(offer(1), "To: <"+erinSIP+">", asErin(akaOpening)))
		h.icscf.send(h.icscf.expect("REGISTER").reply("401 Unauthorized", "reg", akaChallenge))
		verify := "Security-Verify: " + open.expect("401").Get(message.SecurityServer)
		next.send(next.homeRegister(offer(1), verify, "To: <"+erinSIP+">", asErin(akaAnswer)))
		h.accept(h.icscf.expect("REGISTER"), "P-Associated-URI: <"+erinSIP+">")
		next.expect("200")
		h.answerSubscribe()
		c.psap.send(c.psap.request("INFO"))
		next.expectNothing()
		c.psap.expect("481")
	}, withIPsec)
}

func TestCallbackWaitsForASlowRedisRatherThanTrustAnOldMapping(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		w.callAndHangUp(w.phone(aliceAt))
		w.sleep(time.Second)
		w.attach("127.0.0.11", carol)
		w.attach("127.0.0.13", alice)
		moved := w.phone("127.0.0.13:5060").through(b)
		w.ecscf.through(b)
		w.callAndHangUp(moved)
		w.sleep(time.Second)
		w.redis.SetDelay(150 * time.Millisecond)
		w.ecscf.through(w.a)
		w.callBack("tel:+" + string(alice.MSISDN))
		w.sleep(time.Second)
		moved.last("INVITE")
	})
}

func TestCallerWhoLeavesAtOnceSharesNoIdentityWithTheNext(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		const contact = "Contact: <sip:" + aliceAt + `>;+sip.instance="<urn:gsma:imei:00100000-000001-0>"`
		phone := w.phone(aliceAt)
		w.registerRoamer(phone, alice)
		w.misbehave(&pcrf.Fault{Ignore: true})
		call := func(meanwhile func()) string {
			phone.send(phone.request("INVITE", sosURN, contact))
			phone.expect("100")
			meanwhile()
			w.sleep(600 * time.Millisecond)
			c := w.answer(phone, w.ecscf.last("INVITE"))
			c.phone.exchange(c.psap, "BYE")
			return c.invite.temporary()
		}
		if call(func() { w.detach("127.0.0.11") }) == call(func() {}) {
			t.Error("both have one identity")
		}
	})
}

func TestCallThatEndsEarlyInALongOutageLeavesNoRecord(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		c.psap.exchange(c.phone, "UPDATE", "Contact: <sip:desk@127.0.0.2:5070>")
		w.sleep(time.Second)
		w.wantKeys("call", 1)
		w.a.redis.SetDown(true)
		c.psap.exchange(c.phone, "BYE")
		w.sleep(5 * time.Minute)
		w.a.redis.SetDown(false)
		w.sleep(5 * time.Second)
		w.wantKeys("call", 0)
		w.wantKeys("target", 0)
	}, withRedis)
}

func TestPhoneThatRegistersAgainElsewhereIsNotSentTheOldAssociation(t *testing.T) {
	t.Parallel()
	for name, before := range map[string]func(h *homeWorld){
		"registered": func(h *homeWorld) { h.authenticated(1) },
		"in a call when its connection ended": func(h *homeWorld) {
			h.authenticated(1)
			h.call(h.phone, danaFrom)
			h.detach("127.0.0.21")
			h.attach("127.0.0.21", dana)
		},
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				b := h.addHostAt("127.0.0.7")
				before(h)
				h.sleep(time.Minute)
				h.icscf.through(b)
				h.scscf.through(b)
				next, verify := h.challenged(h.world.phone(danaAt).through(b), 2)
				next.through(b).send(next.homeRegister(offer(2), verify, akaAnswer))
				h.accept(h.icscf.expect("REGISTER"))
				next.expect("200")
				h.answerSubscribe()
				h.sleep(time.Second)
				h.scscf.through(h.a).send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
				if from := next.expect("MESSAGE").flow.Local.Addr(); from != b.addr {
					t.Errorf("it came from %s", from)
				}
			}, withRedis, withIPsec)
		})
	}
}

// callWhileBusy returns a call whose first AAR was refused. Its session is opened when it is answered.
func (w *world) callWhileBusy(phone *party) established {
	w.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
	invite := w.dial(phone, isSDP, phoneSDP(""))
	w.misbehave(nil)
	return w.answer(phone, invite, isSDP, psapSDP(6000, ""))
}

func TestCallerWhoIsNamedByAReopenedSessionIsFoundAgain(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.callWhileBusy(w.phone(aliceAt))
		w.detach("127.0.0.11")
		w.attach("127.0.0.13", alice)
		moved := w.phone("127.0.0.13:5060")
		w.registerRoamer(moved, alice)
		w.callBack(c.invite.temporary())
		moved.expect("INVITE")
	})
}

func TestChangeOfHandsCountsAgainstACallerWhoWasNeverHeardAgain(t *testing.T) {
	t.Parallel()
	for name, next := range map[string]func(*world, *host) *host{
		"on one node": func(w *world, _ *host) *host { return w.a },
		"on two":      func(_ *world, b *host) *host { return b },
	} {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				w.callAndHangUp(phone)
				w.sleep(time.Second)
				w.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
				c := w.voiceCall(phone)
				w.misbehave(nil)
				w.sleep(6 * time.Second)
				c.psap.exchange(c.phone, "BYE")
				w.attach("127.0.0.11", carol)
				w.registerRoamer(phone.through(next(w, b)), carol)
				w.sleep(time.Second)
				w.ecscf.expectFailure("480", w.callBack(c.invite.temporary()))
			})
		})
	}
}

func TestBearerReturnsOnceARestartedPCRFKnowsThePhone(t *testing.T) {
	t.Parallel()
	for holder, sessions := range map[identity.Subscriber]int{alice: 1, carol: 0} {
		play(t, func(w *world) {
			w.voiceCall(w.phone(aliceAt))
			w.restartPCRF()
			w.detach("127.0.0.11")
			w.sleep(5 * time.Second)
			w.attach("127.0.0.11", holder)
			w.sleep(20 * time.Second)
			w.wantSessions(sessions)
		})
	}
}

func TestLateReportOfNewMediaSurvivesAPlainRefresh(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt))
		w.redis.SetDown(true)
		w.sleep(3 * time.Second)
		c.moveTo(b)
		c.psap.offer(c.phone, "UPDATE", psapSDP(7000, ""), phoneSDP(""))
		w.sleep(time.Second)
		c.moveTo(w.a)
		c.psap.exchange(c.phone, "UPDATE")
		w.redis.SetDown(false)
		w.sleep(20 * time.Second)
		w.wantMedia("0/2/6000 0/2/7000")
	})
}

func TestCallbackKeepsTheAssociationAtAnotherNode(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		b := h.addHostAt("127.0.0.7")
		h.authenticated(1)
		h.callAndHangUp(h.phone, danaFrom)
		h.ecscf.through(b)
		h.callBack(danaTel)
		invite := h.phone.expect("INVITE")
		h.phone.send(invite.reply("200 OK", "d", "Contact: <sip:"+h.phone.addr.String()+">"))
		psap, callee := h.ecscf.callerEnd(h.ecscf.expect("200")), h.phone.calleeEnd(invite, "d")
		h.sleep(2 * time.Hour)
		psap.exchange(callee, "BYE")
		h.sleep(5 * time.Minute)
		h.wantAssociations(0)
	}, withRedis, withIPsec)
}

func TestOldWaysRefusalWaitsForAPhoneThatIsBeingPaged(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		old, paged := w.phone(aliceAt), w.phone("127.0.0.11:6000")
		w.callAndHangUp(old)
		w.sleep(time.Second)
		w.callAndHangUp(paged)
		w.callBack("tel:+" + string(alice.MSISDN))
		invite := paged.expect("INVITE")
		w.sleep(2100 * time.Millisecond)
		old.send(old.expect("INVITE").reply("404 Not Found", "o"))
		w.sleep(7 * time.Second)
		paged.send(invite.reply("200 OK", "a", "Contact: <sip:127.0.0.11:6000>"))
		w.ecscf.expect("200")
	})
}
