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

// reaches checks that a callback rings the phone, which is then busy.
func (w *world) reaches(uri string, phone *party) {
	w.t.Helper()
	sent := w.callBack(uri)
	phone.send(phone.expect("INVITE").reply("486 Busy", "phone"))
	phone.expect("ACK")
	w.ecscf.expectFailure("486", sent)
}

func TestCallback(t *testing.T) {
	for _, hangsUp := range []string{"phone", "PSAP"} {
		play(t, func(w *world) {
			phone := w.phone(bobAt)
			id := w.callAndHangUp(phone, "Contact: <sip:uuid@127.0.0.12:5060>").temporary()

			w.callBack(id, "Priority: psap-callback", "Route: <sip:127.0.0.1:5062;lr>", "Record-Route: <sip:127.0.0.2:5070;lr>",
				"P-Charging-Vector: icid-value=1", "P-Asserted-Identity: <tel:112>", "Privacy: header; id")
			invite := phone.expect("INVITE").has("INVITE sip:uuid@127.0.0.12:5060 SIP/2.0", "Priority: psap-callback").
				want(message.PCalledPartyID, "<"+id+">").lacks("P-Charging", "P-Asserted", "\nRoute")
			phone.send(invite.reply("200 OK", "phone", "Contact: <sip:uuid@127.0.0.12:5060>", "P-Asserted-Identity: <tel:+1666>",
				"Record-Route: <sip:127.0.0.9;lr>", "Via: "+invite.First(message.Via)+", SIP/2.0/UDP 127.0.0.9"))
			answer := w.ecscf.expect("200").want(message.PAssertedIdentity, "<"+id+">").lacks("127.0.0.9").has("@127.0.0.1:5062;lr>")
			psap, callee := w.ecscf.callerEnd(answer), phone.calleeEnd(invite, "phone")
			psap.routes = psap.routes[1:] // it is the E-CSCF's own entry
			psap.send(psap.request("ACK"))
			phone.expect("ACK")
			w.wantSessions(1)

			if hangsUp == "phone" {
				callee.exchange(psap, "BYE")
			} else {
				psap.exchange(callee, "BYE")
			}
			w.wantSessions(0)
			w.wantMetric(1, "pcscf_callbacks_total", "answered")
		})
	}
}

func TestCallbackSpellings(t *testing.T) {
	play(t, func(w *world) {
		phone, other := w.phone(aliceAt), w.phone(bobAt)
		w.callAndHangUp(phone)
		for _, uri := range []string{"tel:+447700900001", "tel:+44-7700-900001", "sip:%2B447700900001@pcscf.test;user=phone", "sip:447700900001@127.0.0.1:5062"} {
			w.reaches(uri, phone)
		}
		w.reaches(strings.ToUpper(w.callAndHangUp(other).temporary()), other)
	})
}

func TestCallbackRefusals(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.callAndHangUp(phone)
		for _, uri := range []string{"tel:+447700900003", "sip:sosaaaaaaaaaaaaaaaaaaaaaaaa@pcscf.test", "sip:127.0.0.11:5060", "sip:*@pcscf.test", sosURN} {
			w.ecscf.expectFailure("404", w.callBack(uri))
		}
		// The trusted address counts on a core listener only.
		for _, stranger := range []*party{w.core("127.0.0.9:5070"), w.phone(bobAt), w.phone("127.0.0.2:5071")} {
			stranger.send(stranger.request("INVITE", "tel:+447700900001"))
			stranger.expect("403")
		}
		phone.expectNothing()
	})
}

func TestMappingHoldsDuringTheCallAndForItsTTL(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		long := w.call(phone)
		w.callAndHangUp(phone) // a later, shorter call must not cut it short
		for range 20 {
			w.sleep(7 * time.Minute)
			w.reaches("tel:+447700900001", phone)
		}
		long.phone.exchange(long.psap, "BYE")
		w.sleep(30*time.Minute - time.Second)
		w.reaches("tel:+447700900001", phone)
		w.sleep(15 * time.Minute)
		w.ecscf.expectFailure("404", w.callBack("tel:+447700900001"))

		w.callAndHangUp(phone)
		w.sleep(30 * time.Minute)
		w.ecscf.expectFailure("404", w.callBack("tel:+447700900001"))
	})
}

func TestCallerOfAFailedCallCanBeCalledBack(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		sent, invite := w.ring(phone)
		w.ecscf.send(invite.reply("486 Busy", "psap"))
		w.ecscf.expect("ACK")
		phone.expectFailure("486", sent)
		w.reaches("tel:+447700900001", phone)
	})
}

func TestCallbackToAReusedAddress(t *testing.T) {
	for name, holders := range map[string][2]identity.Subscriber{
		"IMSI":        {bob, carol},
		"same device": {bob, {IMSI: carol.IMSI, IMEI: bob.IMEI}},
		"IMEI":        {{IMEI: bob.IMEI}, carol},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				phone := w.phone(bobAt)
				w.attach("127.0.0.12", holders[0])
				id := w.callAndHangUp(phone).temporary()
				w.attach("127.0.0.12", holders[1])
				w.ecscf.expectFailure("480", w.callBack(id))
				w.ecscf.expectFailure("404", w.callBack(id))
				phone.expectNothing()
				w.wantSessions(0)

				w.sleep(time.Second)
				w.attach("127.0.0.12", holders[0])
				w.reaches(w.callAndHangUp(phone).temporary(), phone)
			})
		})
	}
}

func TestLateIdentityStillGuardsTheCallback(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.misbehave(&pcrf.Fault{Delay: time.Second})
		phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		w.sleep(500 * time.Millisecond)
		id := w.answer(phone, w.ecscf.expect("INVITE")).invite.temporary()
		w.sleep(time.Second)
		w.misbehave(nil)
		w.attach("127.0.0.11", carol)
		w.ecscf.expectFailure("480", w.callBack(id))
	})
}

func TestCallbackGoesThroughWhenThePCRFCannotSay(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.callAndHangUp(phone)
		w.misbehave(&pcrf.Fault{Result: diameter.IPCANSessionNotAvailable})
		w.reaches("tel:+447700900001", phone)

		w.misbehave(&pcrf.Fault{Ignore: true})
		w.callBack("tel:+447700900001")
		w.sleep(500 * time.Millisecond)
		phone.send(phone.expect("INVITE").reply("200 OK", "phone"))
		w.ecscf.expect("200").lacks("P-Asserted-Identity") // nobody vouched for who answered
	})
}

func TestCallbackTriesTheContactPortThenTheSourcePort(t *testing.T) {
	play(t, func(w *world) {
		source, contact := w.phone("127.0.0.11:39351"), w.phone(aliceAt)
		w.callAndHangUp(source, "Contact: <sip:127.0.0.11:5060>")
		w.reaches("tel:+447700900001", contact)

		contact.leave()
		w.callBack("tel:+447700900001")
		w.sleep(2 * time.Second)
		source.send(source.expect("INVITE").reply("200 OK", "phone", "Contact: <sip:127.0.0.11:5060>"))
		psap := w.ecscf.callerEnd(w.ecscf.expect("200"))
		psap.send(psap.request("ACK"))
		source.expect("ACK")
	})
}

func TestCallbackToAPhoneThatIsGone(t *testing.T) {
	play(t, func(w *world) {
		phone := w.tcpPhone("127.0.0.11:41000")
		w.callAndHangUp(phone, "Contact: <sip:127.0.0.11:5060;transport=tcp>")
		phone.leave()
		w.ecscf.expectFailure("480", w.callBack("tel:+447700900001"))
		w.wantSessions(0)
	})
}

func TestCallbackCancelledDuringTheRxWait(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.callAndHangUp(phone)
		w.misbehave(&pcrf.Fault{Delay: 100 * time.Millisecond})
		sent := w.callBack("tel:+447700900001")
		w.ecscf.send(sameBranch("CANCEL", sent))
		w.ecscf.expect("200")
		w.ecscf.expectFailure("487", sent)
		w.sleep(time.Second)
		phone.expectNothing()
		w.wantSessions(0)
	})
}
