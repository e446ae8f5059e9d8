package proxy

import (
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// These tests are about an address that changes hands while a request or its news is under way.

func TestReleaseThatTookLongToConfirmSparesTheNextCaller(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.nameless()
		phone := w.phone(aliceAt)
		w.voiceCall(phone)
		w.misbehave(&pcrf.Fault{Delay: 2 * time.Second, Result: diameter.IPCANSessionNotAvailable})
		w.detach("127.0.0.11")
		w.sleep(time.Second)
		w.misbehave(nil)
		w.attach("127.0.0.11", carol)
		id := w.callAndHangUp(phone).temporary()
		w.sleep(5 * time.Second)
		w.reaches(id, phone)
	})
}

func TestAnswerForAPhoneThatHasLeftGivesTheNextHolderNoBearer(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone, isSDP, phoneSDP(""))
		w.detach("127.0.0.11")
		w.attach("127.0.0.11", carol)
		w.answer(phone, invite, isSDP, psapSDP(6000, ""))
		w.wantMedia("")
	})
}

func TestSlowRegistrationIsNotTiedToTheNextHolder(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		const private = `Authorization: Digest username="001010000000021@ims.mnc001.mcc001.3gppnetwork.org", response="proof"`
		h.phone.send(h.phone.homeRegister(private))
		register := h.icscf.expect("REGISTER")
		h.sleep(400 * time.Millisecond)
		h.attach("127.0.0.21", erin)
		h.accept(register)
		h.phone.expect("200")
		h.sleep(time.Second)
		h.ecscf.drain()
		h.dial(h.phone, danaFrom).lacks("<" + danaTel + ">")
	})
}

func TestRegistrationThatIsBeingVerifiedTakesNoRequest(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.phone.send(h.phone.homeRegister())
		register := h.icscf.expect("REGISTER")
		h.detach("127.0.0.21")
		h.misbehave(&pcrf.Fault{Ignore: true})
		h.accept(register)
		h.sleep(time.Second)
		h.phone.drain()
		h.scscf.send(h.scscf.request("INVITE", "sip:"+danaAt, "Route: "+h.path))
		h.sleep(time.Second)
		h.phone.expectNothing()
		h.scscf.last("480")
	})
}

func TestLateAnswerToAnOldRegisterSparesTheNewRegistration(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.phone.send(h.phone.homeRegister(sosContact(h.phone), digest))
		old := h.icscf.expect("REGISTER")
		h.detach("127.0.0.21")
		h.attach("127.0.0.21", dana)
		h.phone.send(h.phone.homeRegister(sosContact(h.phone), digest))
		h.accept(h.icscf.expect("REGISTER"))
		h.accept(old)
		h.sleep(time.Second)
		h.wantSessions(1)
	})
}

func TestSlowUpdateIsNotRepeatedOnANewAssociation(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		verify := h.authenticated(1)
		c := h.call(h.phone, danaFrom)
		old := h.phone
		c.psap.send(c.psap.request("UPDATE"))
		branch := old.expect("UPDATE").Via.Branch
		h.authenticated(2, verify)
		h.sleep(10 * time.Second)
		for _, r := range append(old.drain(), h.phone.drain()...) {
			if r.name() == "UPDATE" && r.Via.Branch != branch {
				t.Fatal("the phone got the UPDATE as a second transaction")
			}
		}
	}, withIPsec)
}

func TestSlowRegistrarCostsNoRegistration(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.attach("127.0.0.21", erin) // whose phone the account is tethered to
		h.phone.send(h.phone.homeRegister(`Authorization: Digest username="001010000000021@ims.mnc001.mcc001.3gppnetwork.org", response="proof"`))
		register := h.icscf.expect("REGISTER")
		h.sleep(400 * time.Millisecond)
		h.accept(register)
		h.phone.expect("200")
		h.answerSubscribe()
		h.wantSessions(1)
		h.text(danaFrom)
	})
}

func TestRegisterUnderWayAtTheStopLeavesNoSession(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.phone.send(h.phone.homeRegister(sosContact(h.phone), digest))
		h.icscf.expect("REGISTER")
		h.wantSessions(1)
		h.a.stop()
		h.wantSessions(0)
	})
}

func TestEarlyQuestionAboutASlowRegistrationMayNameTheNextHolder(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered(digest)
		h.phone.send(h.phone.homeRegister(digest))
		register := h.icscf.expect("REGISTER")
		h.detach("127.0.0.21")
		h.attach("127.0.0.21", erin)
		h.sleep(400 * time.Millisecond)
		h.accept(register)
		h.sleep(time.Second)
		h.ecscf.drain()
		h.phone.drain()
		h.dial(h.phone, danaFrom).lacks("<" + danaTel + ">")
	})
}

func TestLateReleaseSparesARegistrationWhoseQuestionIsUnderWay(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered(digest)
		h.phone.send(h.phone.homeRegister(digest))
		register := h.icscf.expect("REGISTER")
		h.sleep(100 * time.Millisecond)
		h.detach("127.0.0.21")
		h.attach("127.0.0.21", dana)
		h.misbehave(&pcrf.Fault{Delay: 100 * time.Millisecond})
		h.sleep(200 * time.Millisecond)
		h.accept(register)
		h.sleep(time.Second)
		h.misbehave(nil)
		h.phone.drain()
		h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
		h.phone.expect("MESSAGE")
	})
}

func TestNextHopGetsTheCallerWhomALateAnswerHasNamed(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		second := h.core("127.0.0.3:5070")
		h.registered()
		h.attach("127.0.0.21", carol)
		h.misbehave(&pcrf.Fault{Delay: time.Second})
		h.phone.send(h.phone.request("INVITE", sosURN, danaFrom))
		h.sleep(3 * time.Second)
		h.ecscf.last("INVITE").has("<" + danaTel + ">")
		second.last("INVITE").lacks("<" + danaTel + ">").has("<" + carol.MSISDN.URI() + ">")
	}, "CORE_ECSCF=sip:127.0.0.2:5070,sip:127.0.0.3:5070")
}

func TestHeirToAnAddressCannotMoveItsLastHoldersDialog(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		w.attach("127.0.0.13", alice)
		thief := w.phone("127.0.0.13:5060")
		w.registerRoamer(thief, alice)
		w.sleep(time.Second)
		c := w.call(w.phone(aliceAt))
		w.sleep(time.Second)
		w.attach("127.0.0.13", carol)
		c.phone.party = thief.through(b)
		thief.send(c.phone.request("UPDATE", "Contact: <sip:127.0.0.13:5060>"))
		thief.expect("403")
		w.ecscf.expectNothing()
	})
}

func TestSlowPCRFKeepsNoCallFromItsPhonesOtherAddress(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.attach("127.0.0.13", alice)
		moved := w.phone("127.0.0.13:5060")
		w.registerRoamer(moved, alice)
		w.sleep(time.Second)
		c := w.call(w.phone(aliceAt))
		w.misbehave(&pcrf.Fault{Ignore: true})
		c.phone.party = moved
		moved.send(c.phone.request("UPDATE", "Contact: <sip:127.0.0.13:5060>"))
		w.sleep(600 * time.Millisecond)
		c.psap.send(c.psap.expect("UPDATE").reply("200 OK", ""))
		moved.expect("200")
		w.misbehave(nil)
		c.phone.exchange(c.psap, "BYE") // at once, since the dialog is there now
	})
}

func TestLateAnswerThatNamesNobodyVouchesForNoRegistration(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.nameless()
		h.registered(digest)
		h.phone.send(h.phone.homeRegister(digest))
		register := h.icscf.expect("REGISTER")
		h.detach("127.0.0.21")
		h.attach("127.0.0.21", erin)
		h.misbehave(&pcrf.Fault{Delay: 3 * time.Second})
		h.accept(register)
		h.sleep(5 * time.Second)
		h.misbehave(nil)
		h.phone.drain()
		h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
		h.sleep(time.Second)
		h.phone.expectNothing()
	})
}
