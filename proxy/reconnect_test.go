package proxy

import (
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// These tests are about a phone that can be reached only on its own connection, and loses that.

const tlsContact = "Contact: <sip:127.0.0.11:5061;transport=tls>"

func (w *world) tlsPhone(addr string) *party { return w.party(transport.Access, transport.TLS, addr) }

func TestAnswerFollowsAPhoneThatReconnectsWhileItRings(t *testing.T) {
	t.Parallel()
	for name, showsUp := range map[string]func(w *world, early, psap *end){
		"by registering": func(w *world, early, _ *end) { w.registerRoamer(early.party, alice) },
		"by an UPDATE":   func(_ *world, early, psap *end) { early.exchange(psap, "UPDATE", tlsContact) },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				old := w.tlsPhone("127.0.0.11:41000")
				invite := w.dial(old, tlsContact)
				w.ecscf.send(invite.reply("180 Ringing", "psap", psapContact))
				early := old.callerEnd(old.expect("180"))
				old.leave()
				w.sleep(time.Second)
				early.party = w.tlsPhone("127.0.0.11:41001")
				showsUp(w, early, w.ecscf.calleeEnd(invite, "psap"))
				w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
				early.party.callerEnd(early.expect("200")).exchange(w.ecscf.calleeEnd(invite, "psap"), "BYE")
			})
		})
	}
}

func TestCallbackTakesTheConnectionThatBroughtTheBye(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		old := w.tlsPhone("127.0.0.11:41000")
		c := w.call(old, tlsContact)
		old.leave()
		w.sleep(time.Second)
		c.phone.party = w.tlsPhone("127.0.0.11:41001")
		c.phone.exchange(c.psap, "BYE")
		w.callBack("tel:+" + string(alice.MSISDN))
		c.phone.expect("INVITE")
	})
}

func TestAckTakesTheConnectionThatBroughtTheAnswer(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		old := w.tlsPhone("127.0.0.11:41000")
		w.callAndHangUp(old, tlsContact)
		w.callBack("tel:+" + string(alice.MSISDN))
		invite := old.expect("INVITE")
		old.send(invite.reply("180 Ringing", "a", tlsContact))
		w.ecscf.expect("180")
		old.leave()
		again := w.tlsPhone("127.0.0.11:41001")
		again.send(invite.reply("200 OK", "a", tlsContact))
		psap := w.ecscf.callerEnd(w.ecscf.expect("200"))
		psap.send(psap.request("ACK"))
		again.expect("ACK")
	})
}

func TestDialIsRepeatedWhileAPhoneIsPaged(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.tcpPhone(aliceAt)
		w.callAndHangUp(phone, "Contact: <sip:"+aliceAt+";transport=tcp>")
		phone.change(func() { phone.hangsOnTCP = true })
		w.callBack("tel:+" + string(alice.MSISDN))
		for dial := range 4 {
			w.sleep(2 * time.Second)
			phone.change(func() { phone.hangsOnTCP = dial < 3 })
			phone.disconnect()
		}
		phone.expect("INVITE")
	})
}

func TestAnswerAlsoTakesTheNewConnectionWhileTheOldSeemsAlive(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		invite := w.dial(w.tlsPhone("127.0.0.11:41000"), tlsContact)
		w.sleep(time.Second)
		again := w.tlsPhone("127.0.0.11:41001")
		w.registerRoamer(again, alice)
		w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
		again.expect("200")
	})
}

func TestAnswerToAnUpdateFollowsThePhone(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		old := w.tlsPhone("127.0.0.11:41000")
		c := w.call(old, tlsContact)
		c.phone.send(c.phone.request("UPDATE", tlsContact))
		update := c.psap.expect("UPDATE")
		old.leave()
		again := w.tlsPhone("127.0.0.11:41001")
		w.registerRoamer(again, alice)
		c.psap.send(update.reply("200 OK", ""))
		again.expect("200")
	})
}

func TestPendingRequestTakesAWayThatAppears(t *testing.T) {
	t.Parallel()
	for name, send := range map[string]func(w *world, c established){
		"UPDATE": func(_ *world, c established) { c.psap.send(c.psap.request("UPDATE")) },
		"INVITE": func(w *world, _ established) { w.callBack("tel:+" + string(alice.MSISDN)) },
	} {
		for _, through := range []int{0, 1} {
			playReplicas(t, func(w *world, b *host) {
				old := w.phone(aliceAt)
				c := w.call(old)
				old.leave()
				w.sleep(time.Second)
				c.psap.through([]*host{w.a, b}[through])
				send(w, c)
				w.sleep(5 * time.Second)
				w.attach("127.0.0.13", alice)
				moved := w.phone("127.0.0.13:5060")
				w.registerRoamer(moved, alice)
				w.sleep(2 * time.Second)
				moved.last(name)
			})
		}
	}
}

func TestNoSpellingOfTheTargetNamesAnotherHost(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		target := c.phone.target
		for _, suffix := range []string{";%6daddr=192.0.2.9", ";maddr=;maddr=192.0.2.9", ";x=@192.0.2.9"} {
			c.phone.target = target + suffix
			c.phone.send(c.phone.request("INFO"))
			c.phone.expect("403")
		}
		c.phone.target = target + "?Route=%3Csip:192.0.2.9%3E"
		req, _ := c.phone.exchange(c.psap, "INFO")
		req.lacks("192.0.2.9")
	})
}

func TestAckOnANewConnectionMovesTheDialog(t *testing.T) {
	t.Parallel()
	for _, through := range []int{0, 1} {
		playReplicas(t, func(w *world, b *host) {
			old := w.tlsPhone("127.0.0.11:41000")
			invite := w.dial(old, tlsContact)
			w.ecscf.send(invite.reply("183 Progress", "psap", psapContact, "Require: 100rel"))
			phone, psap := old.callerEnd(old.expect("183")), w.ecscf.calleeEnd(invite, "psap")
			ack := phone.request("ACK")
			phone.exchange(psap, "PRACK")
			w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
			old.expect("200")
			old.leave()
			phone.party = w.tlsPhone("127.0.0.11:41001").through([]*host{w.a, b}[through])
			phone.send(ack)
			psap.expect("ACK")
			psap.exchange(phone, "BYE")
		})
	}
}

func TestTakenOverCallIsAnsweredOnTheConnectionOfAnEarlyUpdate(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		old := w.tlsPhone("127.0.0.11:41000")
		invite := w.dial(old, tlsContact)
		w.ecscf.send(invite.reply("180 Ringing", "psap", psapContact))
		phone := old.callerEnd(old.expect("180"))
		w.sleep(time.Second)
		w.a.kill()
		old.leave()
		phone.party = w.tlsPhone("127.0.0.11:41001").through(b)
		phone.exchange(w.ecscf.through(b).calleeEnd(invite, "psap"), "UPDATE", tlsContact)
		w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
		phone.expect("200")
	})
}

func TestNextCallbackTakesTheConnectionThatRefusedTheLast(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		old := w.tlsPhone("127.0.0.11:41000")
		w.callAndHangUp(old, tlsContact)
		sent := w.callBack("tel:+" + string(alice.MSISDN))
		invite := old.expect("INVITE")
		again := w.tlsPhone("127.0.0.11:41001")
		again.send(invite.reply("486 Busy Here", "a"))
		w.ecscf.expectFailure("486", sent)
		old.leave()
		w.callBack("tel:+" + string(alice.MSISDN))
		again.expect("INVITE")
	})
}

func TestRefusalOfASecondCopyWaitsForALiveConnection(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		first, second := w.tlsPhone("127.0.0.11:41000"), w.tlsPhone("127.0.0.11:41001")
		c := w.call(first, tlsContact)
		c.psap.send(c.psap.request("UPDATE"))
		update := first.expect("UPDATE")
		w.registerRoamer(second, alice)
		w.sleep(2 * time.Second)
		second.send(second.expect("UPDATE").reply("500 Out of order", ""))
		w.sleep(8 * time.Second)
		first.send(update.reply("200 OK", ""))
		c.psap.expect("200")
	})
}

func TestDialogFallsBackOnTheConnectionThatItLeft(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		first, brief := w.tlsPhone("127.0.0.11:41000"), w.tlsPhone("127.0.0.11:41001")
		c := w.call(first, tlsContact)
		c.phone.party = brief
		c.phone.exchange(c.psap, "INFO")
		brief.leave()
		c.phone.party = first
		c.psap.exchange(c.phone, "BYE")
	})
}
