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

// These tests are about callers and clients that look alike: one address, one account, one number or one Contact.

func TestSecondClientDoesNotTakeTheCall(t *testing.T) {
	t.Parallel()
	for name, contact := range map[string]string{
		"with an instance of its own": `Contact: <sip:127.0.0.21:5066>;+sip.instance="<urn:uuid:1>"`,
		"without":                     "Contact: <sip:127.0.0.21:5066>",
	} {
		t.Run(name, func(t *testing.T) {
			eachNode(t, func(h *homeWorld, later *host) {
				caller, other := h.phone, h.world.phone("127.0.0.21:5066")
				h.registered(instance(caller, ";sos", dana.IMEI))
				c := h.call(caller, danaFrom)
				h.sleep(time.Second)
				h.phone = other
				h.registered(contact)
				h.sleep(time.Second)
				c.psap.through(later).send(c.psap.request("UPDATE"))
				if name == "without" {
					other.send(other.expect("UPDATE").reply("481 Unknown", ""))
				}
				caller.send(caller.expect("UPDATE").reply("200 OK", ""))
				c.psap.expect("200")
				h.wantMetric(1, "pcscf_calls")
				if name != "without" {
					h.reaches(danaTel, caller)
				}
				other.expectNothing()
			})
		})
	}
}

// registerAs registers an account by digest, with these identities, and lets it call.
func (h *homeWorld) registerAs(user string, phone *party, identities string) {
	h.t.Helper()
	phone.send(phone.homeRegister("To: <sip:"+user+"@home.test>", strings.Replace(digest, "dana", user, 1)))
	h.accept(h.icscf.expect("REGISTER"), "P-Associated-URI: <sip:"+user+"@home.test>, <"+identities+">")
	phone.expect("200")
	h.answerSubscribe()
}

func TestEachAssertedURILeadsToItsOwnCaller(t *testing.T) {
	t.Parallel()
	for name, numbers := range map[string][2]string{
		"a shared number": {danaTel, danaTel},
		"extensions":      {"tel:+441632960000;ext=139", "tel:+441632960000;ext=140"},
		"local numbers":   {"tel:1001;phone-context=a.test", "tel:1001;phone-context=b.test"},
	} {
		t.Run(name, func(t *testing.T) {
			eachNode(t, func(h *homeWorld, later *host) {
				h.nameless()
				h.attach("127.0.0.22", erin)
				other := h.world.phone("127.0.0.22:5060")
				h.registerAs("dana", h.phone, numbers[0])
				h.registerAs("erin", other, numbers[1])
				h.callAndHangUp(h.phone, danaFrom).has(danaSIP, numbers[0])
				h.sleep(time.Second)
				h.callAndHangUp(other, "From: <"+erinSIP+">;tag=e").has(erinSIP, numbers[1])
				h.sleep(time.Second)
				h.ecscf.through(later)
				h.reaches(danaSIP, h.phone)
				h.reaches(erinSIP, other)
				h.reaches(numbers[1], other)
				if numbers[0] != numbers[1] {
					h.reaches(numbers[0], h.phone)
				}
				if name == "extensions" {
					h.reaches("sip:+441632960000;ext=1-39@home.test;user=phone", h.phone)
				}
			})
		})
	}
}

func TestTwoLinesOnOnePort(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.nameless()
		h.registerAs("dana", h.phone, danaTel)
		h.callAndHangUp(h.phone, danaFrom)
		h.sleep(time.Second)
		h.registerAs("erin", h.phone, erinTel)
		h.reaches(danaTel, h.phone)
	})
}

func TestStrangersWithOneContactUserAreToldApart(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		const contact = "Contact: <sip:ue@" + aliceAt + ">"
		phone := w.phone(aliceAt)
		w.misbehave(&pcrf.Fault{Delay: 700 * time.Millisecond})
		call := func() string {
			phone.send(phone.request("INVITE", sosURN, contact))
			phone.expect("100")
			w.sleep(600 * time.Millisecond)
			c := w.answer(phone, w.ecscf.expect("INVITE"))
			w.sleep(time.Second)
			c.phone.exchange(c.psap, "BYE")
			return c.invite.temporary()
		}
		first := call()
		w.attach("127.0.0.11", carol)
		if call() == first {
			t.Error("both have one identity")
		}
		w.misbehave(nil)
		w.ecscf.expectFailure("480", w.callBack(first))
	})
}

func TestReleaseDuringACallIsNotForgotten(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]*pcrf.Fault{"a prompt PCRF": nil, "a slow one": {Delay: 700 * time.Millisecond}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				w.nameless()
				phone := w.phone(aliceAt)
				c := w.voiceCall(phone)
				w.misbehave(fault)
				w.detach("127.0.0.11")
				w.sleep(time.Second)
				w.misbehave(nil)
				w.attach("127.0.0.11", carol)
				sent := c.psap.send(c.psap.request("INVITE"))
				c.psap.expect("100")
				c.psap.expectFailure("481", sent)
				for range 4 { // no BYE comes, so the call keeps its mapping
					w.ecscf.expectFailure("480", w.callBack(c.invite.temporary()))
					w.sleep(time.Hour)
				}
				phone.expectNothing()
			})
		})
	}
}

func TestMessageOnABriefConnectionSparesTheWayOfACall(t *testing.T) {
	t.Parallel()
	for _, nameless := range []bool{false, true} {
		eachNode(t, func(h *homeWorld, later *host) {
			if nameless {
				h.nameless()
			}
			phone := h.world.phone(aliceAt)
			called := h.callAndHangUp(phone, instance(phone, "", alice.IMEI)).First(message.PAssertedIdentity)
			for port := 41000; port < 41004; port++ {
				h.sleep(time.Minute)
				brief := h.tcpPhone(fmt.Sprint("127.0.0.11:", port)).through(later)
				brief.send(brief.request("MESSAGE", sosURN, instance(brief, ";transport=tcp", alice.IMEI)))
				h.ecscf.through(later).send(h.ecscf.expect("MESSAGE").reply("200 OK", "psap"))
				brief.leave()
			}
			h.sleep(time.Second)
			h.reaches(strings.Trim(called, "<>"), phone)
		})
	}
}

func TestCallbackTriesTheNextWayAfterARefusal(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		responses []string
		next      bool
	}{
		{[]string{"404 Not Found"}, true},
		{[]string{"480 Unavailable"}, true},
		{[]string{"503 Unavailable"}, true},
		{[]string{"486 Busy"}, false},
		{[]string{"180 Ringing", "480 No Answer"}, false},
	} {
		playHome(t, func(h *homeWorld) {
			h.attach("127.0.0.23", dana)
			urgent := h.world.phone("127.0.0.23:5060")
			h.callAndHangUp(urgent)
			h.sleep(time.Second)
			h.registered()
			h.callBack(danaTel)
			invite := h.phone.expect("INVITE")
			for _, status := range tc.responses {
				h.phone.send(invite.reply(status, "d"))
			}
			if tried := !urgent.idle(); tried != tc.next || tried != h.ecscf.idle() {
				t.Errorf("after %v the next way got %q, and the PSAP %q", tc.responses, names(urgent.drain()), names(h.ecscf.drain()))
			}
		})
	}
}

func TestLongCallbackHoldsEveryAssertedIdentity(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered("Expires: 600000")
		h.callAndHangUp(h.phone, danaFrom).has(danaSIP, danaTel)
		h.callBack(danaTel)
		h.phone.send(h.phone.expect("INVITE").reply("200 OK", "d", "Contact: <sip:"+danaAt+">"))
		h.ecscf.expect("200")
		h.sleep(55 * time.Minute)
		h.reaches(danaSIP, h.phone)
	})
}

func TestSessionThatOpensLateSaysNothingOfTheCaller(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
		c := w.voiceCall(w.phone(aliceAt))
		w.sleep(time.Second)
		w.attach("127.0.0.11", carol)
		w.misbehave(nil)
		w.sleep(time.Minute)
		w.wantSessions(1)
		c.psap.exchange(c.phone, "BYE")
		if calls := w.calls(""); calls[0].IMSI.Value != "" {
			t.Errorf("the record is %+v", calls[0])
		}
		w.attach("127.0.0.13", carol)
		moved := w.phone("127.0.0.13:5060")
		w.registerRoamer(moved, carol)
		w.callBack(c.invite.temporary())
		moved.expectNothing()
	})
}

func TestRefusalByAPhoneThatHasMovedGoesBack(t *testing.T) {
	t.Parallel()
	for _, icmp := range []bool{false, true} {
		play(t, func(w *world) {
			old, moved := w.phone(aliceAt), w.phone("127.0.0.11:6000")
			c := w.call(old)
			old.leave()
			old.change(func() { w.icmp = icmp })
			w.registerRoamer(moved, alice)
			c.psap.send(c.psap.request("REFER"))
			moved.send(moved.expect("REFER").reply("403 Forbidden", ""))
			w.sleep(4 * time.Second)
			c.psap.expect("403")
		})
	}
}

func TestCallOutlastsAnotherNumberOfItsSIM(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registeredUnnamed(sosContact(h.phone))
		h.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
		c := h.voiceCall(h.phone)
		h.attach("127.0.0.21", identity.Subscriber{IMSI: dana.IMSI, MSISDN: "447700900099"})
		h.misbehave(nil)
		h.sleep(time.Minute)
		c.psap.exchange(c.phone, "UPDATE")
	})
}

func TestRepeatedAnswerDoesNotMoveTheDialogBack(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		old := w.phone(aliceAt)
		c := w.call(old)
		c.psap.send(c.psap.request("INVITE"))
		c.psap.expect("100")
		answer := old.send(old.expect("INVITE").reply("200 OK", "", "Contact: <sip:"+aliceAt+">"))
		c.psap.expect("200")
		c.phone.party = w.phone("127.0.0.11:6000")
		c.phone.exchange(c.psap, "UPDATE", "Contact: <sip:127.0.0.11:6000>")
		old.send(answer)
		c.psap.expect("200")
		c.psap.exchange(c.phone, "BYE")
	})
}

func TestStrangerWhoAnswersACallbackDoesNotOutdateTheEvidence(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		old, moved := w.phone(aliceAt), w.phone("127.0.0.13:5060")
		w.callAndHangUp(old)
		w.attach("127.0.0.11", carol)
		w.attach("127.0.0.13", alice)
		w.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
		w.callBack(aliceTel)
		invite := old.expect("INVITE")
		old.send(invite.reply("200 OK", "carol", "Contact: <sip:"+aliceAt+">"))
		psap := w.ecscf.callerEnd(w.ecscf.expect("200"))
		w.misbehave(nil)
		w.sleep(time.Second)
		w.callAndHangUp(moved)
		old.calleeEnd(invite, "carol").exchange(psap, "UPDATE", "Contact: <sip:carol@"+aliceAt+">")
		w.misbehave(&pcrf.Fault{Result: diameter.TooBusy})
		w.reaches(aliceTel, moved)
	})
}

func TestReleaseWhileTheRegistrarDecidesEndsTheRegistration(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.nameless()
		h.phone.send(h.phone.homeRegister(sosContact(h.phone)))
		register := h.icscf.expect("REGISTER")
		h.detach("127.0.0.21")
		h.attach("127.0.0.21", erin)
		h.accept(register)
		h.phone.expect("200")
		h.sleep(time.Minute)
		h.callAndHangUp(h.phone, danaFrom).temporary()
	})
}

func TestLateReleaseOfAnOldConnectionSparesARegistrationUnderWay(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.phone.send(h.phone.homeRegister())
		register := h.icscf.expect("REGISTER")
		h.pcrf.Release(h.phone.addr.Addr()) // she has attached again meanwhile
		h.sleep(10 * time.Millisecond)
		h.accept(register)
		h.phone.expect("200")
		h.answerSubscribe()
		h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
		h.phone.expect("MESSAGE")
	})
}

func TestRefreshDoesNotOutliveAReleaseThatThePCRFConfirms(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		next  identity.Subscriber
		delay time.Duration
	}{{}, {delay: 700 * time.Millisecond}, {erin, 0}, {erin, 700 * time.Millisecond}, {identity.Subscriber{IMSI: erin.IMSI}, 0}} {
		playHome(t, func(h *homeWorld) {
			h.registered(toDana, digest)
			h.phone.send(h.phone.homeRegister(toDana, digest))
			register := h.icscf.expect("REGISTER")
			h.detach("127.0.0.21")
			if tc.next.Known() {
				h.attach("127.0.0.21", tc.next)
			}
			h.misbehave(&pcrf.Fault{Delay: tc.delay})
			h.accept(register)
			h.phone.expect("200")
			h.answerSubscribe()
			h.sleep(time.Second)
			h.misbehave(nil)
			h.nameless()
			h.attach("127.0.0.21", erin)
			h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
			h.scscf.expect("480")
		})
	}
}

func TestCallbackToASIMsNumberDoesNotRingAnAccountBehindIt(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		owner, tethered := h.world.phone(aliceAt), h.world.phone("127.0.0.11:6000")
		h.callAndHangUp(owner).has("tel:+" + string(alice.MSISDN))
		h.sleep(time.Second)
		h.registerAs("erin", tethered, "tel:1632960130;phone-context=+44")
		h.callAndHangUp(tethered, "From: <"+erinSIP+">;tag=e").has("tel:+441632960130")
		h.sleep(time.Second)
		h.reaches("tel:+"+string(alice.MSISDN), owner)
		h.reaches("tel:+441632960130", tethered)
	})
}
