package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

func TestEveryMethodInBothDirections(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		for _, method := range []string{"INVITE", "UPDATE", "PRACK", "INFO", "MESSAGE", "OPTIONS", "REFER", "NOTIFY", "SUBSCRIBE", "PUBLISH", "NEWMETHOD"} {
			for _, ends := range [][2]*end{{c.phone, c.psap}, {c.psap, c.phone}} {
				req, _ := ends[0].exchange(ends[1], method, "\n\x00\xff binary")
				req.has(method+" "+ends[0].target+" SIP/2.0", "\x00\xff binary").want(message.MaxForwards, "69").lacks("\nRoute:")
				if method == "INVITE" {
					ends[0].send(ends[0].request("ACK"))
					ends[1].expect("ACK")
				}
			}
		}
		w.wantSessions(1)
		c.psap.exchange(c.phone, "BYE")
		w.wantSessions(0)
	})
}

func TestEarlyDialog(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone)
		w.ecscf.send(invite.reply("183 Progress", "psap", "Contact: <sip:announcer@127.0.0.2:5070>", "Require: 100rel"))
		early, psap := phone.callerEnd(phone.expect("183")), w.ecscf.calleeEnd(invite, "psap")
		early.exchange(psap, "PRACK")
		psap.exchange(early, "UPDATE")

		// Some phones keep the route set of the early dialog.
		early.target = w.answer(phone, invite).phone.target
		early.exchange(psap, "BYE")
		w.wantSessions(0)
	})
}

func TestPhoneReachesOnlyThePeerOfItsOwnDialog(t *testing.T) {
	for name, tamper := range map[string]func(w *world, e *end){
		"no token and another target": func(_ *world, e *end) { e.routes, e.target = nil, "sip:psap@127.0.0.9:5070" },
		"no token and another phone":  func(w *world, e *end) { e.routes, e.party = nil, w.phone(bobAt) },
		"altered token":               func(_ *world, e *end) { e.routes[0] = e.routes[0][:12] + "_" + e.routes[0][13:] },
		"another target":              func(_ *world, e *end) { e.target = "sip:psap@127.0.0.9:5070" },
		"another user":                func(_ *world, e *end) { e.target = "sip:+19005550100@127.0.0.2:5070" },
		"maddr":                       func(_ *world, e *end) { e.target += ";maddr=127.0.0.9" },
		"added Route":                 func(_ *world, e *end) { e.routes = append(e.routes, "<sip:127.0.0.9:5070;lr>") },
		"changed Route":               func(_ *world, e *end) { e.routes[1] = "<sip:127.0.0.9:5070;lr>" },
		"dropped Route":               func(_ *world, e *end) { e.routes = e.routes[:1] },
		"another call":                func(_ *world, e *end) { e.callID = "other" },
		"another tag":                 func(_ *world, e *end) { e.remote += "2" },
		"another phone":               func(w *world, e *end) { e.party = w.phone(bobAt) },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				phone, victim := w.phone(aliceAt), w.core("127.0.0.9:5070")
				invite := w.dial(phone)
				c := w.answer(phone, invite, "Record-Route: <sip:127.0.0.2:5070;lr>, "+invite.all(message.RecordRoute))
				tamper(w, c.phone)
				c.phone.send(c.phone.request("ACK"))
				c.phone.send(c.phone.request("BYE"))
				c.phone.expect("403")
				w.ecscf.expectNothing()
				victim.expectNothing()
				w.wantSessions(1)
			})
		})
	}
}

func TestTokensWorkOnTheirOwnSideOnly(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		c.phone.routes, c.psap.routes = c.psap.routes, c.phone.routes
		for _, e := range []*end{c.phone, c.psap} {
			e.send(e.request("BYE"))
			e.expect("403")
		}
	})
}

func TestPhoneCannotAimTheCoreAtAnother(t *testing.T) {
	play(t, func(w *world) {
		phone, victim := w.phone(aliceAt), w.phone(bobAt)
		c := w.call(phone, "Contact: <sip:127.0.0.12:5060>", "Via: SIP/2.0/UDP 127.0.0.12:5060;branch=z9hG4bKx;received=127.0.0.12;maddr=127.0.0.12")
		c.invite.has("maddr=127.0.0.12;received=127.0.0.11\r\n")
		c.psap.send(c.psap.request("INFO"))
		phone.send(phone.expect("INFO").reply("200 OK", ""))
		w.ecscf.expect("200")
		w.callBack("tel:+447700900001")
		phone.expect("INVITE")
		victim.expectNothing()
	})
}

func TestRouteSetIsFollowed(t *testing.T) {
	for name, c := range map[string]struct{ recordRoute, uri, route string }{
		"loose":  {"<sip:far.example;lr>, <sip:127.0.0.2:5070;lr;x=1>", "sip:psap@127.0.0.7", "<sip:127.0.0.2:5070;lr;x=1>, <sip:far.example;lr>"},
		"named":  {"<sip:ecscf.example;lr>", "sip:psap@127.0.0.7", "<sip:ecscf.example;lr>"},
		"strict": {"<sip:127.0.0.2:5070>", "sip:127.0.0.2:5070", "<sip:psap@127.0.0.7>"},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				phone := w.phone(aliceAt)
				invite := w.dial(phone)
				w.ecscf.send(invite.reply("200 OK", "psap", "Contact: <sip:psap@127.0.0.7>", "Record-Route: "+c.recordRoute+", "+invite.all(message.RecordRoute)))
				e := phone.callerEnd(phone.expect("200"))
				phone.send(e.request("BYE"))
				w.ecscf.expect("BYE").has("BYE "+c.uri+" SIP/2.0").want(message.Route, c.route)
			})
		})
	}
}

func TestStrictRouterBeforeTheNode(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		target := c.psap.target
		c.psap.target, c.psap.routes = strings.Trim(c.psap.routes[0], "<>"), []string{"<" + target + ">"}
		bye, _ := c.psap.exchange(c.phone, "BYE")
		bye.has("BYE " + target + " SIP/2.0").lacks("Route")
	})
}

func TestPeerThatDropsRecordRoute(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.answer(phone, w.dial(phone), "Record-Route:")
		c.phone.exchange(c.psap, "BYE")
	})
}

func TestTargetRefresh(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		c.psap.exchange(c.phone, "UPDATE", "Contact: <sip:fire@127.0.0.5:5070>")
		c.phone.target, c.psap.party = "sip:fire@127.0.0.5:5070", w.core("127.0.0.5:5070")
		c.phone.send(c.phone.request("UPDATE"))
		c.psap.send(c.psap.expect("UPDATE").reply("200 OK", "", "Contact: <sip:police@127.0.0.6:5070>"))
		c.phone.expect("200")
		c.phone.target, c.psap.party = "sip:police@127.0.0.6:5070", w.core("127.0.0.6:5070")
		c.phone.exchange(c.psap, "BYE")
	})
}

func TestDialogSurvivesARestart(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		w.restart()
		c.psap.exchange(c.phone, "INFO")
		c.phone.exchange(c.psap, "BYE")
	})
}

func TestReachingAPhoneWhoseConnectionClosed(t *testing.T) {
	play(t, func(w *world) {
		connection := w.tcpPhone("127.0.0.11:41000")
		c := w.call(connection, "Contact: <sip:127.0.0.11:5060>")
		c.psap.exchange(c.phone, "INFO")

		connection.leave()
		c.phone.party = w.tcpPhone("127.0.0.11:41001")
		c.phone.exchange(c.psap, "INFO")
		c.psap.exchange(c.phone, "INFO")

		c.phone.leave()
		listener := w.phone(aliceAt)
		c.phone.party = listener
		if info, _ := c.psap.exchange(c.phone, "INFO"); info.flow.Protocol != transport.TCP {
			t.Error("no new connection was tried")
		}
		listener.change(func() { listener.noTCP = true })
		if info, _ := c.psap.exchange(c.phone, "INFO"); info.flow.Protocol != transport.UDP {
			t.Error("UDP was not tried")
		}
	})
}

func TestFailuresWithinADialogLeaveTheCallUp(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		c.phone.send(c.phone.request("INFO"))
		w.ecscf.send(w.ecscf.expect("INFO").reply("503 Busy", "", "Retry-After: 60"))
		c.phone.expect("500").lacks("Retry-After")

		c.phone.send(c.phone.request("INFO"))
		reinvite := c.phone.send(c.phone.request("INVITE"))
		c.phone.expect("100")
		w.sleep(32 * time.Second)
		c.phone.expectFailure("408", reinvite)
		c.phone.expectNothing() // no 408 to the INFO
		w.wantSessions(1)
	})
}

func TestCallWithoutBYEIsForgottenAndStillRouted(t *testing.T) {
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		w.sleep(2*time.Hour - time.Second)
		w.wantSessions(1)
		w.sleep(time.Second)
		w.wantSessions(0)
		c.phone.expectNothing()
		c.phone.exchange(c.psap, "BYE")
	}, "LIMITS_CALL_DURATION=2h")
}
