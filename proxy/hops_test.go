package proxy

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// These tests are about which hop is next, and when the node gives up.

func TestSlowHopStaysInTheRace(t *testing.T) {
	t.Parallel()
	for name, refusal := range map[string][]string{"503": {"503 Busy"}, "100 and 503": {"100 Trying", "503 Busy"}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
				_, invite := w.ring(phone)
				w.sleep(2 * time.Second)
				again := second.expect("INVITE")
				for _, status := range refusal {
					second.send(again.reply(status, "b"))
				}
				w.sleep(500 * time.Millisecond)
				phone.expectNothing()
				w.ecscf.drain()
				w.answer(phone, invite)
			}, twoECSCFs)
		})
	}
}

func TestOvertakenHopIsAskedAgain(t *testing.T) {
	t.Parallel()
	for _, refusal := range []string{"503 Busy", "403 Forbidden"} {
		play(t, func(w *world) {
			phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
			_, first := w.ring(phone)
			w.sleep(2 * time.Second)
			invite := second.expect("INVITE")
			second.send(invite.reply("100 Trying", ""))
			w.ecscf.drain()
			w.ecscf.send(first.reply("100 Trying", ""))
			w.ecscf.expect("CANCEL")
			second.send(invite.reply(refusal, "b"))
			w.answer(phone, w.ecscf.expect("INVITE"))
		}, twoECSCFs)
	}
}

func TestHealthIsByTransport(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.ecscf.change(func() { w.ecscf.hangsOnTCP = true })
		phone.send(phone.request("INVITE", sosURN, padding))
		phone.expect("100")
		w.sleep(time.Second)
		c := w.answer(phone, w.ecscf.expect("INVITE"))
		for range 3 { // the probes keep it in mind
			w.sleep(time.Minute)
			c.phone.exchange(c.psap, "INFO", padding)
			w.callAndHangUp(phone, padding)
		}
		w.wantMetric(1, "pcscf_ecscf_up")
		w.ecscf.change(func() { w.ecscf.hangsOnTCP = false })
		w.sleep(6 * time.Second)
		if !w.callAndHangUp(phone, padding).flow.Reliable() {
			t.Error("TCP is not used again")
		}
	}, "CORE_PROBE_INTERVAL=5s")
}

func TestHopThatDiesWhileItRings(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		uriParams string
		icmp      bool
		within    time.Duration
	}{
		"its connection ends": {";transport=tcp", false, 0},
		"its port is closed":  {"", true, 5 * time.Second},
		"its host is gone":    {"", false, 15 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				phone, first, second := w.phone(aliceAt), w.ecscf, w.core("127.0.0.3:5070")
				first.change(func() { w.icmp = c.icmp })
				_, invite := w.ring(phone)
				first.send(invite.reply("180 Ringing", "a"))
				phone.expect("180")
				w.sleep(time.Minute)
				first.leave()
				for waited := time.Duration(0); waited < c.within && second.idle(); waited += 100 * time.Millisecond {
					w.sleep(100 * time.Millisecond)
				}
				w.ecscf = second
				second.send(second.expect("INVITE").reply("200 OK", "b", "Contact: <sip:127.0.0.3:5070>"))
				phone.expect("200")
			}, "CORE_ECSCF=sip:127.0.0.2:5070"+c.uriParams+",sip:127.0.0.3:5070", "CORE_PROBE_INTERVAL=5s")
		})
	}
}

func (p *party) idle() (empty bool) {
	p.change(func() { empty = len(p.inbox) == 0 })
	return empty
}

func TestHopThatOnlyLostItsConnectionKeepsTheCall(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		_, invite := w.ring(phone)
		w.ecscf.send(invite.reply("100 Trying", ""))
		w.ecscf.disconnect()
		if again := w.ecscf.expect("INVITE"); again.text != invite.text {
			t.Errorf("the check is a new request:\n%s", again.text)
		}
		w.ecscf.send(invite.reply("100 Trying", ""))
		w.sleep(time.Minute)
		second.expectNothing()
		w.answer(phone, invite)
	}, "CORE_ECSCF=sip:127.0.0.2:5070;transport=tcp,sip:127.0.0.3:5070")
}

func TestHopThatIgnoresProbesKeepsARingingCall(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.ecscf.change(func() { w.ecscf.deaf = true })
		w.restart()
		phone := w.phone(aliceAt)
		_, invite := w.ring(phone)
		w.ecscf.send(invite.reply("100 Trying", ""))
		w.sleep(5 * time.Minute)
		w.answer(phone, invite)
		w.ecscf.change(func() { w.ecscf.deaf = false })
	}, "CORE_PROBE_INTERVAL=5s")
}

func TestICMPErrorsFailOverAtOnce(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		phone.change(func() { w.icmp = true })
		w.callAndHangUp(phone)
		w.wantMetric(2, "pcscf_ecscf_failures_total", "unreachable")
		w.ecscf.leave()
		sent := phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		w.sleep(500 * time.Millisecond) // they may only be restarting
		phone.expectFailure("380", sent)
	}, "CORE_ECSCF=sip:127.0.0.3:5070,sip:127.0.0.4:5070,sip:127.0.0.2:5070")
}

func TestSlowPhoneOnTCPGetsOneCopy(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		connection, listener := w.tcpPhone("127.0.0.11:41000"), w.phone(aliceAt)
		c := w.call(connection, "Contact: <sip:127.0.0.11:5060>")
		for _, text := range []string{c.psap.request("UPDATE"), c.psap.request("INVITE"), w.ecscf.request("MESSAGE", aliceTel)} {
			c.psap.send(text)
			req := connection.expect(text[:strings.IndexByte(text, ' ')])
			w.sleep(10 * time.Second)
			listener.expectNothing()
			c.psap.drain()
			connection.send(req.reply("200 OK", "a"))
			c.psap.expect("200")
		}
	})
}

func TestRefusalOfASecondCopyDoesNotWin(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		source, contact := w.phone("127.0.0.11:39351"), w.phone(aliceAt)
		c := w.call(source, "Contact: <sip:127.0.0.11:5060>")
		for _, firstAnswers := range []bool{true, false} {
			c.psap.send(c.psap.request("UPDATE"))
			first := contact.expect("UPDATE")
			w.sleep(4 * time.Second)
			source.send(source.expect("UPDATE").reply("500 Out of order", ""))
			c.psap.expectNothing()
			contact.drain()
			if firstAnswers {
				source.send(first.reply("200 OK", ""))
				c.psap.expect("200")
			} else {
				w.sleep(4 * time.Second)
				c.psap.expect("500").has("Out of order")
			}
		}
	})
}

func TestRefusalWaitsForAHopThatIsOnlySlow(t *testing.T) {
	t.Parallel()
	for _, rings := range []bool{true, false} {
		play(t, func(w *world) {
			phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
			sent, invite := w.ring(phone)
			w.sleep(2 * time.Second)
			second.send(second.expect("INVITE").reply("403 Forbidden", "b"))
			w.sleep(time.Second)
			phone.expectNothing()
			w.ecscf.drain()
			if rings {
				w.answer(phone, invite)
				return
			}
			w.sleep(time.Second)
			phone.expectFailure("403", sent)
		}, twoECSCFs)
	}
}

func TestOnlyHopThatRestartsGetsTheCall(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.ecscf.leave()
		phone.change(func() { w.icmp = true })
		phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		w.sleep(300 * time.Millisecond)
		w.ecscf = w.core("127.0.0.2:5070")
		w.sleep(200 * time.Millisecond)
		w.answer(phone, w.ecscf.expect("INVITE"))
	})
}

func TestOnlyHopThatFreezesKeepsAQueuedCall(t *testing.T) {
	t.Parallel()
	for _, thaws := range []bool{true, false} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			sent, invite := w.ring(phone)
			w.ecscf.send(invite.reply("182 Queued", "psap"))
			phone.expect("182")
			w.ecscf.change(func() { w.ecscf.deaf = true })
			w.sleep(30 * time.Second)
			phone.expectNothing()
			w.ecscf.last("INVITE") // the check
			defer w.ecscf.change(func() { w.ecscf.deaf = false })
			if thaws {
				w.answer(phone, invite)
				return
			}
			for phone.idle() {
				w.sleep(100 * time.Millisecond)
			}
			phone.expectFailure("380", sent)
			w.ecscf.last("CANCEL")
		}, "CORE_PROBE_INTERVAL=5s")
	}
}

func TestEarlyDialogThatWasDisownedIsStillAnswered(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone)
		w.ecscf.send(invite.reply("183 Progress", "psap", psapContact))
		phone.send(phone.callerEnd(phone.expect("183")).request("UPDATE"))
		w.ecscf.send(w.ecscf.expect("UPDATE").reply("481 Unknown", ""))
		phone.expect("481")
		c := w.answer(phone, invite)
		w.wantSessions(1)
		c.psap.exchange(c.phone, "INVITE")
	})
}

func TestAckLeavesAConnectionThatHasClosed(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		connection, listener := w.tcpPhone("127.0.0.11:41000"), w.phone(aliceAt)
		listener.change(func() { listener.noTCP = true })
		c := w.call(connection, "Contact: <sip:127.0.0.11:5060>")
		c.psap.exchange(c.phone, "INVITE")
		connection.leave()
		c.psap.send(c.psap.request("ACK"))
		if vias := slices.Collect(listener.expect("ACK").Values(message.Via)); len(vias) != 2 || !strings.Contains(vias[0], "UDP") {
			t.Errorf("its Vias are %q", vias)
		}
	})
}

func TestLastHopGetsItsTimeAfterAnotherHasRung(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		_, invite := w.ring(phone)
		w.ecscf.send(invite.reply("180 Ringing", "a"))
		phone.expect("180")
		w.sleep(20 * time.Second)
		w.ecscf.send(invite.reply("503 Busy", "a"))
		w.sleep(5 * time.Second)
		second.send(second.last("INVITE").reply("180 Ringing", "b"))
		phone.expect("180")
	}, twoECSCFs)
}

func TestFrozenHopKeepsTheCallThatAnotherRefuses(t *testing.T) {
	t.Parallel()
	for _, responses := range [][]string{{"100 Trying", "503 Busy"}, {"403 Forbidden"}} {
		play(t, func(w *world) {
			phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
			invite := w.queueAndFreeze(phone, second)
			copied := second.expect("INVITE")
			for _, status := range responses {
				second.send(copied.reply(status, "b"))
			}
			w.sleep(10 * time.Second)
			w.ecscf.change(func() { w.ecscf.deaf = false })
			if got := names(w.ecscf.drain()); strings.Contains(got, "CANCEL") {
				t.Errorf("after %v it got %s", responses, got)
			}
			w.answer(phone, invite)
		}, twoECSCFs, "CORE_PROBE_INTERVAL=5s")
	}
}

func TestHopThatRestartsIsTriedAgainWhileAnotherIsSilent(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.core("127.0.0.3:5070")
		w.ecscf.leave()
		phone.change(func() { w.icmp = true })
		phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		w.ecscf = w.core("127.0.0.2:5070")
		w.sleep(2500 * time.Millisecond)
		w.answer(phone, w.ecscf.expect("INVITE"))
	}, twoECSCFs)
}

func TestRefusalIsForgottenOnceAnotherHopRings(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, second, third := w.phone(aliceAt), w.core("127.0.0.3:5070"), w.core("127.0.0.4:5070")
		sent, invite := w.ring(phone)
		w.sleep(2 * time.Second)
		second.send(second.expect("INVITE").reply("403 Forbidden", "b"))
		w.ecscf.send(invite.reply("180 Ringing", "a"))
		phone.expect("180")
		w.ecscf.send(invite.reply("503 Busy", "a"))
		third.send(third.expect("INVITE").reply("503 Busy", "c"))
		phone.expectFailure("380", sent)
	}, twoECSCFs+",sip:127.0.0.4:5070")
}

func TestHopThatRingsOvertakesOneThatOnlyTries(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		_, invite := w.ring(phone)
		w.sleep(2 * time.Second)
		second.send(second.expect("INVITE").reply("100 Trying", ""))
		w.ecscf.drain()
		w.ecscf.send(invite.reply("180 Ringing", "psap"))
		phone.expect("180")
		second.expect("CANCEL")
		w.answer(phone, invite)
	}, twoECSCFs)
}

func TestFrozenHopThatReturnsOvertakesOneThatOnlyTries(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		invite := w.queueAndFreeze(phone, second)
		second.send(second.expect("INVITE").reply("100 Trying", ""))
		w.ecscf.change(func() { w.ecscf.deaf = false })
		w.ecscf.drain()
		w.ecscf.send(invite.reply("182 Queued", "psap"))
		phone.expect("182")
		second.expect("CANCEL")
		w.answer(phone, invite)
	}, twoECSCFs, "CORE_PROBE_INTERVAL=5s")
}

func TestRefusalBehindAFrozenHopLetsAThirdBeTried(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, second, third := w.phone(aliceAt), w.core("127.0.0.3:5070"), w.core("127.0.0.4:5070")
		w.queueAndFreeze(phone, second)
		second.send(second.expect("INVITE").reply("403 Forbidden", "b"))
		third.send(third.expect("INVITE").reply("180 Ringing", "c"))
		phone.expect("180")
		w.ecscf.last("CANCEL")
	}, twoECSCFs+",sip:127.0.0.4:5070", "CORE_PROBE_INTERVAL=5s")
}

// queueAndFreeze has the first E-CSCF queue a call and fall silent, until the next has that call too.
func (w *world) queueAndFreeze(phone, next *party) received {
	_, invite := w.ring(phone)
	w.ecscf.send(invite.reply("182 Queued", "psap"))
	phone.expect("182")
	w.ecscf.change(func() { w.ecscf.deaf = true })
	for next.idle() {
		w.sleep(100 * time.Millisecond)
	}
	return invite
}

func TestHungTCPIsLeftAfterAnotherHopHasFailed(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		second.change(func() { second.hangsOnTCP = true })
		phone.send(phone.request("INVITE", sosURN, padding))
		phone.expect("100")
		invite := w.ecscf.expect("INVITE")
		w.sleep(2500 * time.Millisecond)
		w.ecscf.send(invite.reply("100 Trying", ""))
		w.ecscf.send(invite.reply("503 Busy", "a"))
		w.sleep(time.Second)
		second.send(second.last("INVITE").reply("180 Ringing", "b"))
		phone.expect("180")
	}, "CORE_ECSCF=sip:127.0.0.2:5070;transport=udp,sip:127.0.0.3:5070")
}
