package proxy

import (
	"strings"
	"testing"
	"time"
)

// These tests are about which hop is next, and when the node gives up.

func TestSlowHopStaysInTheRace(t *testing.T) {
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
	play(t, func(w *world) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		_, first := w.ring(phone)
		w.sleep(2 * time.Second)
		invite := second.expect("INVITE")
		second.send(invite.reply("100 Trying", ""))
		w.ecscf.drain()
		w.ecscf.send(first.reply("100 Trying", ""))
		w.ecscf.expect("CANCEL")
		second.send(invite.reply("503 Busy", "b"))
		w.answer(phone, w.ecscf.expect("INVITE"))
	}, twoECSCFs)
}

func TestHealthIsByTransport(t *testing.T) {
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
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		phone.change(func() { w.icmp = true })
		w.callAndHangUp(phone)
		w.wantMetric(2, "pcscf_ecscf_failures_total", "unreachable")
		w.ecscf.leave()
		sent := phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		phone.expectFailure("380", sent)
	}, "CORE_ECSCF=sip:127.0.0.3:5070,sip:127.0.0.4:5070,sip:127.0.0.2:5070")
}

func TestSlowPhoneOnTCPGetsOneCopy(t *testing.T) {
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
	play(t, func(w *world) {
		source, contact := w.phone("127.0.0.11:39351"), w.phone(aliceAt)
		c := w.call(source, "Contact: <sip:127.0.0.11:5060>")
		for _, firstAnswers := range []bool{true, false} {
			c.psap.send(c.psap.request("UPDATE"))
			first := contact.expect("UPDATE")
			w.sleep(2 * time.Second)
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
