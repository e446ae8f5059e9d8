package proxy

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

var padding = "\n" + strings.Repeat("x", 1300)

// ring starts a call, and returns the INVITE as sent and as the first E-CSCF got it.
func (w *world) ring(phone *party) (sent string, got received) {
	w.t.Helper()
	sent = phone.send(phone.request("INVITE", sosURN))
	phone.expect("100")
	return sent, w.ecscf.expect("INVITE")
}

func names(all []received) string {
	var list []string
	for _, r := range all {
		list = append(list, r.name())
	}
	return strings.Join(list, " ")
}

func TestFailoverOnResponses(t *testing.T) {
	for status, failsOver := range map[string]bool{
		"302": true, "380": true, "408": true, "480": true, "500": true, "503": true, "504": true,
		"404": false, "486": false, "488": false, "600": false, "603": false,
	} {
		t.Run(status, func(t *testing.T) {
			play(t, func(w *world) {
				phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
				sent, invite := w.ring(phone)
				w.ecscf.send(invite.reply(status+" No", "a", "\nthe body"))
				w.ecscf.expect("ACK")
				if !failsOver {
					phone.expectFailure(status, sent).has("the body")
					second.expectNothing()
					return
				}
				again := second.expect("INVITE").want(message.Route, "<sip:127.0.0.3:5070;lr>").
					want(message.PAssertedIdentity, aliceIDs).want(message.MaxForwards, "69")
				phone.expectNothing()
				second.send(again.reply(status+" No", "b"))
				phone.expectFailure("380", sent).want(message.PAssertedIdentity, nodePath).want(message.Contact, "<urn:service:sos>").has("<type>emergency</type>")
				w.wantSessions(0)
				w.wantMetric(1, "pcscf_emergency_requests_total", "no_ecscf")
			}, twoECSCFs)
		})
	}
}

func TestSilenceCostsTwoSecondsAndEightInAll(t *testing.T) {
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		sent, _ := w.ring(phone)
		w.sleep(1999 * time.Millisecond)
		second.expectNothing()
		w.sleep(time.Millisecond)
		second.expect("INVITE")
		w.sleep(5999 * time.Millisecond)
		phone.expectNothing()
		w.sleep(time.Millisecond)
		phone.expectFailure("380", sent)

		w.ecscf.drain()
		second.drain()
		w.sleep(time.Minute)
		w.ecscf.expectNothing()
		second.expectNothing()
	}, twoECSCFs)
}

func TestManySilentECSCFsStayWithinTheBudget(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		sent, _ := w.ring(phone)
		w.sleep(8 * time.Second)
		phone.expectFailure("380", sent)
	}, twoECSCFs+",sip:127.0.0.4,sip:127.0.0.5,sip:127.0.0.6,sip:127.0.0.7")
}

func TestTransportErrorFailsOverAtOnce(t *testing.T) {
	play(t, func(w *world) {
		w.callAndHangUp(w.phone(aliceAt))
		w.wantMetric(1, "pcscf_ecscf_failures_total", "unreachable")
	}, "CORE_ECSCF=sip:127.0.0.3:5070;transport=tcp,sip:127.0.0.2:5070")
}

func TestCancelAfterFailover(t *testing.T) {
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		sent, first := w.ring(phone)
		w.sleep(2 * time.Second)
		invite := second.expect("INVITE")
		second.send(invite.reply("100 Trying", ""))
		w.ecscf.drain()

		phone.send(sameBranch("CANCEL", sent))
		phone.expect("200")
		cancel := second.expect("CANCEL").want(message.Via, invite.First(message.Via)).want(message.Route, invite.all(message.Route))
		w.ecscf.expectNothing() // no CANCEL before a provisional response
		second.send(cancel.reply("487 Request Terminated", "b", "CSeq: 1 INVITE"))
		phone.expectFailure("487", sent)

		w.ecscf.send(first.reply("180 Ringing", "a"))
		w.ecscf.expect("CANCEL")
		phone.expectNothing()
	}, twoECSCFs)
}

func TestCancelStopsFailover(t *testing.T) {
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		sent, invite := w.ring(phone)
		w.ecscf.send(invite.reply("100 Trying", ""))
		phone.send(sameBranch("CANCEL", sent))
		phone.expect("200")
		w.ecscf.send(invite.reply("503 Busy", "a"))
		phone.expectFailure("487", sent)
		second.expectNothing()
	}, twoECSCFs)
}

func TestAnswerThatCrossesACancelIsRelayed(t *testing.T) {
	for _, rang := range []bool{true, false} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			sent, invite := w.ring(phone)
			if rang {
				w.ecscf.send(invite.reply("100 Trying", ""))
			}
			phone.send(sameBranch("CANCEL", sent))
			phone.drain()
			w.ecscf.drain()
			w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
			phone.callerEnd(phone.expect("200")).exchange(w.ecscf.calleeEnd(invite, "psap"), "BYE")
			w.wantSessions(0)
		})
	}
}

func TestAnotherPhoneCannotCancel(t *testing.T) {
	play(t, func(w *world) {
		phone, other := w.phone(aliceAt), w.phone(bobAt)
		sent, invite := w.ring(phone)
		other.send(sameBranch("CANCEL", sent))
		other.expect("481")
		other.send(invite.reply("486 Busy", "x"))
		w.answer(phone, invite)
	})
}

func TestSlowECSCFStillWinsIfTheNextIsDead(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		_, invite := w.ring(phone)
		w.sleep(3 * time.Second)
		w.ecscf.send(invite.reply("180 Ringing", "psap"))
		phone.expect("180")
		w.sleep(time.Minute)
		w.ecscf.drain()
		w.answer(phone, invite)
	}, twoECSCFs)
}

func TestCallMayQueueUntilTimerC(t *testing.T) {
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		_, invite := w.ring(phone)
		for range 3 {
			w.ecscf.send(invite.reply("182 Queued", "a"))
			phone.expect("182")
			w.sleep(14 * time.Minute)
			w.ecscf.expectNothing()
		}
		w.sleep(time.Minute)
		w.ecscf.expect("CANCEL")
		again := second.expect("INVITE")
		w.ecscf.send(invite.reply("487 Request Terminated", "a"))
		w.sleep(time.Second)
		second.send(again.reply("200 OK", "b", psapContact))
		phone.expect("200")
	}, twoECSCFs)
}

func TestProbesSteerCalls(t *testing.T) {
	play(t, func(w *world) {
		phone, first, second := w.phone(aliceAt), w.ecscf, w.core("127.0.0.3:5070")
		first.change(func() { first.deaf = true })
		w.sleep(12 * time.Second)
		w.wantMetric(0, "pcscf_ecscf_up", "127.0.0.2")
		w.wantMetric(1, "pcscf_ecscf_up", "127.0.0.3")

		sent := phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		first.expectNothing()
		second.send(second.expect("INVITE").reply("503 Busy", "b"))
		first.send(first.expect("INVITE").reply("503 Busy", "a")) // unhealthy, and still tried
		phone.expectFailure("380", sent)
		first.drain()

		first.change(func() { first.deaf = false })
		w.sleep(5 * time.Second)
		w.callAndHangUp(phone)
	}, twoECSCFs, "CORE_PROBE_INTERVAL=5s")
}

func TestRetransmissions(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		sent, invite := w.ring(phone)
		phone.send(sent)
		phone.expect("100")
		w.ecscf.expectNothing()
		w.sleep(500 * time.Millisecond)
		if again := w.ecscf.expect("INVITE"); again.text != invite.text {
			t.Errorf("the retransmission differs:\n%s", again.text)
		}
		w.ecscf.send(invite.reply("180 Ringing", "psap"))
		phone.send(sent)
		if got := names(phone.drain()); got != "180 180" {
			t.Errorf("the phone got %s", got)
		}

		c := w.answer(phone, invite)
		phone.send(sent)
		phone.expectNothing()
		w.ecscf.send(invite.reply("200 OK", "psap", psapContact))
		phone.expect("200").want(message.RecordRoute, c.answer.all(message.RecordRoute))

		bye := phone.send(c.phone.request("BYE"))
		w.ecscf.send(w.ecscf.expect("BYE").reply("200 OK", ""))
		w.sleep(31 * time.Second)
		phone.send(bye)
		if got := names(phone.drain()); got != "200 200" {
			t.Errorf("the phone got %s", got)
		}
		w.ecscf.expectNothing()
	})
}

func TestForkedAnswers(t *testing.T) {
	play(t, func(w *world) {
		phone, other := w.phone(aliceAt), w.core("127.0.0.4:5070")
		first := w.call(phone)
		w.ecscf.send(first.invite.reply("200 OK", "fork", "Contact: <sip:psap@127.0.0.4:5070>"))
		fork := phone.callerEnd(phone.expect("200"))
		fork.exchange(other.calleeEnd(first.invite, "fork"), "BYE")
		w.wantSessions(1)
		first.phone.exchange(first.psap, "BYE")
		w.wantSessions(0)
	})
}

func TestLargeRequestsGoByTCP(t *testing.T) {
	for name, c := range map[string]struct {
		uriParams string
		prepare   func(*party)
		want      transport.Protocol
		fallbacks float64
	}{
		"taken":         {"", func(*party) {}, transport.TCP, 0},
		"refused":       {"", func(p *party) { p.noTCP = true }, transport.UDP, 1},
		"reset":         {"", func(p *party) { p.resetsTCP = true }, transport.UDP, 1},
		"pinned to UDP": {";transport=udp", func(*party) {}, transport.UDP, 0},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				w.ecscf.change(func() { c.prepare(w.ecscf) })
				phone := w.phone(aliceAt)
				large := w.callAndHangUp(phone, padding)
				if large.has("Via: SIP/2.0/" + strings.ToUpper(c.want.String()) + " 127.0.0.1:5062;"); large.flow.Protocol != c.want {
					t.Errorf("it went over %s", large.flow.Protocol)
				}
				if small := w.callAndHangUp(phone); small.flow.Protocol != transport.UDP {
					t.Errorf("a small request went over %s", small.flow.Protocol)
				}
				w.wantMetric(c.fallbacks, "pcscf_sip_udp_fallbacks_total")
			}, "CORE_ECSCF=sip:127.0.0.2:5070"+c.uriParams)
		})
	}
}

func TestNoUDPRequestExceeds1300Bytes(t *testing.T) {
	play(t, func(w *world) {
		c, largest := w.call(w.phone(aliceAt)), 0
		for size := 850; size < 1100; size++ {
			if info, _ := c.phone.exchange(c.psap, "INFO", padding[:size]); !info.flow.Reliable() {
				largest = max(largest, len(info.text))
			}
		}
		if largest > 1300 || largest < 1295 {
			t.Errorf("the largest request over UDP had %d bytes", largest)
		}
	})
}

func TestRequestsKeepTheirOrderBehindOneThatDials(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		w.ecscf.change(func() { w.ecscf.dialTime = 100 * time.Millisecond })
		c.phone.send(c.phone.request("UPDATE", padding))
		c.phone.send(c.phone.request("INFO"))
		c.phone.send(c.phone.request("BYE"))
		w.sleep(100 * time.Millisecond)
		if got := names(w.ecscf.drain()); got != "UPDATE INFO BYE" {
			t.Errorf("the order is %s", got)
		}
	})
}

func TestResponsesKeepTheirOrder(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		for range 50 {
			w.sleep(rxPace)
			_, invite := w.ring(phone)
			statuses := []string{"183", "180", "181", "200"}
			for _, status := range statuses {
				w.ecscf.deliver(invite.reply(status+" x", "psap", psapContact))
			}
			if got := strings.Fields(names(phone.drain())); !slices.Equal(got, statuses) {
				t.Fatalf("the order is %s", got)
			}
		}
	})
}

func TestEachECSCFGetsItsTurnAfterLongRinging(t *testing.T) {
	play(t, func(w *world) {
		third, invite := w.core("127.0.0.4:5070"), w.dial(w.phone(aliceAt))
		w.ecscf.send(invite.reply("180 Ringing", "a"))
		w.sleep(20 * time.Second)
		w.ecscf.send(invite.reply("480 Unavailable", "a"))
		w.sleep(2 * time.Second)
		third.expect("INVITE")
	}, twoECSCFs+",sip:127.0.0.4:5070")
}
