package proxy

import (
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// These tests are about how a subscriber is reached now.

// eachNode plays a test on one node, and with the later steps on another replica.
func eachNode(t *testing.T, test func(h *homeWorld, later *host), settings ...string) {
	t.Run("alone", func(t *testing.T) { playHome(t, func(h *homeWorld) { test(h, h.a) }, settings...) })
	t.Run("replicas", func(t *testing.T) {
		playHome(t, func(h *homeWorld) { test(h, h.addHost()) }, append(settings, withRedis)...)
	})
}

func TestCallbackFollowsARoamerThatRegistersAgain(t *testing.T) {
	t.Parallel()
	for name, at := range map[string]string{"port": "127.0.0.11:6000", "address": "127.0.0.13:5060"} {
		t.Run(name, func(t *testing.T) {
			eachNode(t, func(h *homeWorld, later *host) {
				old, moved := h.world.phone(aliceAt), h.world.phone(at)
				h.registerRoamer(old, alice)
				h.callAndHangUp(old)
				if name == "address" {
					h.detach("127.0.0.11")
					h.attach("127.0.0.13", alice)
				}
				h.sleep(time.Second)
				h.registerRoamer(moved.through(later), alice)
				h.reaches(aliceTel, moved.through(h.a))
				h.reaches(aliceIMSI, moved)
				old.expectNothing()
			})
		})
	}
}

func TestCallbackFollowsAHomePhoneThatRegistersAgain(t *testing.T) {
	t.Parallel()
	for _, nameless := range []bool{false, true} {
		for _, at := range []string{"127.0.0.21:6000", "127.0.0.23:5060"} {
			eachNode(t, func(h *homeWorld, later *host) {
				if nameless {
					h.nameless()
				}
				old := h.phone
				h.registered(toDana, digest, instance(old, "", dana.IMEI))
				oldPath := h.path
				h.callAndHangUp(old, danaFrom)
				h.attach("127.0.0.23", dana)
				h.sleep(time.Second)
				h.phone = h.world.phone(at).through(later)
				h.icscf.through(later)
				h.scscf.through(later)
				h.registered(toDana, digest, instance(h.phone, "", dana.IMEI))
				h.sleep(time.Second)
				h.reaches(danaTel, h.phone.through(h.a))
				h.scscf.through(h.a).send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+oldPath))
				h.phone.expect("MESSAGE")
				old.expectNothing()
			})
		}
	}
}

func TestAnotherDeviceOfTheAccountIsNotTheCaller(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.nameless()
		caller := h.phone
		h.registered(toDana, digest)
		path := h.path
		h.callAndHangUp(caller, danaFrom)
		h.attach("127.0.0.23", erin)
		h.phone = h.world.phone("127.0.0.23:5060")
		h.registered(toDana, digest)
		h.reaches(danaTel, caller)
		h.scscf.send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+path))
		caller.expect("MESSAGE")
		h.phone.expectNothing()
	})
}

func TestCallbackFallsBackOnAnOlderWay(t *testing.T) {
	t.Parallel()
	eachNode(t, func(h *homeWorld, later *host) {
		h.registered()
		h.attach("127.0.0.23", dana) // her emergency connection
		urgent := h.world.phone("127.0.0.23:5060")
		h.callAndHangUp(urgent)
		h.sleep(time.Second)
		h.ecscf.through(later)
		h.reaches(danaTel, urgent.through(later))

		urgent.leave()
		h.callBack(danaTel, isSDP, psapSDP(6000, ""))
		h.sleep(2 * time.Second)
		h.phone.through(later).send(h.phone.expect("INVITE").reply("200 OK", "d", "Contact: <sip:"+danaAt+">", isSDP, phoneSDP("")))
		psap := h.ecscf.callerEnd(h.ecscf.expect("200"))
		psap.send(psap.request("ACK"))
		h.phone.expect("ACK")
		aars := h.rxRequests(diameter.AA)
		if addr, _ := pcrf.Address(aars[len(aars)-1]); addr != h.phone.addr.Addr() {
			t.Errorf("the bearer is for %v", addr)
		}
	})
}

func TestCallerWhoseAddressWasReusedIsReachedOnceItRegisters(t *testing.T) {
	t.Parallel()
	eachNode(t, func(h *homeWorld, later *host) {
		old, moved := h.world.phone(aliceAt), h.world.phone("127.0.0.13:5060")
		h.callAndHangUp(old)
		h.attach("127.0.0.11", carol)
		h.ecscf.expectFailure("480", h.callBack(aliceTel))
		h.attach("127.0.0.13", alice)
		h.sleep(time.Second)
		h.registerRoamer(moved.through(later), alice)
		h.ecscf.through(later)
		h.reaches(aliceTel, moved)
		h.sleep(30 * time.Minute)
		h.ecscf.expectFailure("404", h.callBack(aliceTel))
	})
}

func TestMessageWithoutAContactSparesTheCalls(t *testing.T) {
	t.Parallel()
	eachNode(t, func(h *homeWorld, later *host) {
		phone := h.world.phone(aliceAt)
		h.callAndHangUp(phone, "Contact: <sip:alice@127.0.0.11:5060>")
		h.sleep(20 * time.Minute)
		brief := h.tcpPhone("127.0.0.11:41000").through(later)
		brief.send(brief.request("MESSAGE", sosURN, "Contact:"))
		h.ecscf.through(later).send(h.ecscf.expect("MESSAGE").reply("200 OK", "psap"))
		brief.leave()
		h.sleep(20 * time.Minute)
		h.callBack(aliceTel)
		phone.expect("INVITE").has("INVITE sip:alice@127.0.0.11:5060 ")
	})
}

func TestDialogFollowsAPhoneThatMoves(t *testing.T) {
	t.Parallel()
	for name, move := range map[string]func(h *homeWorld, c established, later *host) *party{
		"by re-INVITE": func(h *homeWorld, c established, later *host) *party {
			c.phone.party = h.world.phone("127.0.0.11:6000").through(later)
			c.psap.through(later)
			c.phone.exchange(c.psap, "INVITE", "Contact: <sip:127.0.0.11:6000>")
			return c.phone.party
		},
		"in its answer": func(h *homeWorld, c established, later *host) *party {
			c.psap.through(later).send(c.psap.request("UPDATE"))
			c.phone.through(later).send(c.phone.expect("UPDATE").reply("200 OK", "", "Contact: <sip:127.0.0.11:6000>"))
			c.psap.expect("200")
			return h.world.phone("127.0.0.11:6000")
		},
		"by registering": func(h *homeWorld, _ established, later *host) *party {
			moved := h.world.phone("127.0.0.11:6000").through(later)
			h.registerRoamer(moved, alice)
			return moved
		},
		"to another address": func(h *homeWorld, c established, later *host) *party {
			h.attach("127.0.0.13", alice)
			c.phone.party = h.world.phone("127.0.0.13:5060").through(later)
			c.phone.send(c.phone.request("UPDATE"))
			c.phone.expect("403") // the network has not tied it to her yet
			h.registerRoamer(c.phone.party, alice)
			c.psap.through(later)
			c.phone.exchange(c.psap, "UPDATE", "Contact: <sip:127.0.0.13:5060>")
			return c.phone.party
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachNode(t, func(h *homeWorld, later *host) {
				old := h.world.phone(aliceAt)
				c := h.call(old)
				h.sleep(time.Second)
				c.phone.party = move(h, c, later)
				h.sleep(time.Second)
				for _, node := range []*host{later, h.a} {
					c.psap.through(node)
					c.phone.through(node)
					c.psap.exchange(c.phone, "INFO")
				}
				c.psap.exchange(c.phone, "BYE")
				h.reaches(aliceTel, c.phone.party)
				old.expectNothing()
			})
		})
	}
}

func TestAnotherSubscriberCannotMoveADialog(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c, thief := w.call(w.phone(aliceAt)), w.phone(bobAt)
		w.registerRoamer(thief, bob)
		c.phone.party = thief
		thief.send(c.phone.request("UPDATE", "Contact: <sip:"+bobAt+">"))
		thief.expect("403")
		w.ecscf.expectNothing()
	})
}

func TestDialogDoesNotReachTheNextHolder(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.call(phone)
		w.attach("127.0.0.11", carol)
		w.registerRoamer(phone, carol)
		sent := c.psap.send(c.psap.request("INVITE"))
		c.psap.expect("100")
		c.psap.expectFailure("481", sent)
		phone.expectNothing()
	})
}

func TestAckFollowsTheWayThatWorked(t *testing.T) {
	t.Parallel()
	for name, between := range map[string]func(*world){"with its call": func(*world) {}, "by its token alone": (*world).restart} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				connection, listener := w.tcpPhone("127.0.0.11:41000"), w.phone(aliceAt)
				listener.change(func() { listener.noTCP = true })
				c := w.call(connection, "Contact: <sip:127.0.0.11:5060>")
				connection.leave()
				between(w)
				c.phone.party = listener
				c.psap.exchange(c.phone, "INVITE")
				c.psap.send(c.psap.request("ACK"))
				listener.expect("ACK")
			})
		})
	}
}

func TestSlowAnswerBringsNoSecondCopyByAnotherWay(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		source, listener := w.phone("127.0.0.11:41000"), w.phone(aliceAt)
		c := w.call(source, "Contact: <sip:127.0.0.11:5060>")
		c.psap.send(c.psap.request("UPDATE"))
		w.sleep(3600 * time.Millisecond)
		source.expectNothing()
		listener.last("UPDATE")
		w.sleep(time.Second)
		source.send(source.last("UPDATE").reply("200 OK", ""))
		c.psap.expect("200")
	})
}

func TestCallbackHoldsTheMapping(t *testing.T) {
	t.Parallel()
	eachNode(t, func(h *homeWorld, later *host) {
		phone := h.world.phone(aliceAt)
		h.callAndHangUp(phone)
		h.ecscf.through(later)
		h.callBack(aliceTel)
		phone.through(later).send(phone.expect("INVITE").reply("200 OK", "a", "Contact: <sip:"+aliceAt+">"))
		psap := h.ecscf.callerEnd(h.ecscf.expect("200"))
		h.sleep(2 * time.Hour)
		psap.send(psap.request("BYE"))
		phone.send(phone.expect("BYE").reply("200 OK", ""))
		psap.expect("200")
		h.sleep(29 * time.Minute)
		h.reaches(aliceTel, phone)
		h.reaches(aliceIMSI, phone)
		h.sleep(2 * time.Minute) // one that is not answered holds nothing
		h.ecscf.expectFailure("404", h.callBack(aliceTel))
	})
}
