package proxy

import "testing"

func TestForkThatAnswersAfterTheCallHasEnded(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.callAndHangUp(phone)
		w.ecscf.send(invite.reply("200 OK", "fork", psapContact, "P-Charging-Vector: icid-value=1"))
		phone.callerEnd(phone.expect("200").lacks("P-Charging")).exchange(w.ecscf.calleeEnd(invite, "fork"), "BYE")
	})
}

func TestLateForkKeepsBothEndsPorts(t *testing.T) {
	play(t, func(w *world) {
		phone, sendsFrom := w.phone(aliceAt), w.core("127.0.0.2:39999")
		sent := phone.send(phone.request("INVITE", sosURN, "Contact: <sip:127.0.0.11:7000>"))
		phone.expect("100")
		invite := w.ecscf.expect("INVITE")
		w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
		phone.callerEnd(phone.expect("200")).exchange(w.ecscf.calleeEnd(invite, "psap"), "BYE")

		fork := invite.reply("200 OK", "fork", "Contact: <sip:psap@psap.invalid;transport=unknown>")
		w.phone(bobAt).send(fork)
		phone.expectNothing()
		sendsFrom.send(fork)
		phone.send(phone.callerEnd(phone.expect("200")).request("ACK"))
		w.ecscf.expect("ACK")
		phone.send(sameBranch("CANCEL", sent))
		phone.expect("200")
	})
}

func TestRepeatedAnswerFollowsAPhoneThatMoved(t *testing.T) {
	play(t, func(w *world) {
		phone, moved := w.phone(aliceAt), w.phone("127.0.0.11:45000")
		sent, invite := w.ring(phone)
		ok := w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
		phone.expect("200")
		moved.send(sent)
		w.ecscf.send(ok)
		moved.expect("200")
		w.ecscf.expectNothing()
	})
}
