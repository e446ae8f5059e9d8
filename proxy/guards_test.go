package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// In these tests a guard must read a message as its procedure does.

func TestNoSpellingEarnsAnotherAllowance(t *testing.T) {
	for _, field := range []string{"To: <" + sosURN + ">;tag=", "To: <" + sosURN + ">;tag", "Subject: a\nTo: <sip:x>;tag=1\r\nTo: <" + sosURN + ">"} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			for range 100 {
				phone.send(phone.request("INVITE", sosURN, "To:", field))
			}
			w.wantMetric(60, "pcscf_shed_total", `"emergency"`, "source")
		}, nobodyExempt)
	}
	playHome(t, func(h *homeWorld) {
		for _, field := range []string{"Subject: ;sos;", toDana + ";tag=1", "Subject: a\nContact: <sip:x;sos>"} {
			if class := h.a.node.rules.Classify(transport.Flow{}, []byte(h.phone.homeRegister(field))); class != overload.Register {
				t.Errorf("with %q a normal REGISTER is of class %v", field, class)
			}
		}
		callback := h.ecscf.request("INVITE", danaTel, "Subject: <sip:reg-1@x>")
		if class := h.a.node.rules.Classify(transport.Flow{Side: transport.Core}, []byte(callback)); class != overload.Emergency {
			t.Errorf("a callback is of class %v", class)
		}
	})
}

func TestEmergencyRegisterBringsNoOtherContact(t *testing.T) {
	for _, contacts := range []string{"<sip:normal@" + danaAt + ">, <sip:" + danaAt + ";sos>", "<sip:" + danaAt + ";sos>\r\nm: <sip:normal@" + danaAt + ">, *"} {
		playHome(t, func(h *homeWorld) {
			h.phone.send(h.phone.homeRegister("Contact: " + contacts))
			h.icscf.expect("REGISTER").want(message.Contact, "<sip:"+danaAt+";sos>")
		}, "ACCESS_EMERGENCY_RANGES=127.0.0.21")
	}
}

func TestTokenOfAnEndedCallReachesNobody(t *testing.T) {
	eachNode(t, func(h *homeWorld, later *host) {
		phone, outsider := h.world.phone(aliceAt), h.core("127.0.0.9:5070").through(later)
		c := h.call(phone)
		trusted := *c.psap
		c.psap.party = outsider
		c.psap.send(c.psap.request("INFO", "Priority: psap-callback")) // a PSAP need not be trusted while its call lasts
		phone.through(later).send(phone.expect("INFO").lacks("psap-callback").reply("200 OK", ""))
		outsider.expect("200")
		c.phone.through(h.a)
		c.phone.exchange(&trusted, "BYE")
		h.sleep(time.Second)
		h.attach("127.0.0.11", carol)
		for _, text := range []string{c.psap.request("INVITE", "Priority: psap-callback"), c.psap.request("UPDATE", "Priority: psap-callback"), c.psap.request("MESSAGE")} {
			outsider.send(text)
			if got := names(outsider.drain()); !strings.HasSuffix(got, "403") {
				t.Errorf("got %s for:\n%s", got, text)
			}
		}
		phone.expectNothing()
	})
}

func TestLargestRequestLeavesWithinTheLimit(t *testing.T) {
	play(t, func(w *world) {
		phone := w.tcpPhone("127.0.0.11:41000")
		sized := func(size int) string {
			text := phone.request("INVITE", sosURN, "Call-ID: c", "From: <sip:a@x>;tag=1", "\n"+strings.Repeat("x", 10_000))
			return strings.Replace(text, "\r\n\r\n", "\r\nSubject: "+strings.Repeat("s", size-len(text)-len("\r\nSubject: "))+"\r\n\r\n", 1)
		}
		for _, size := range []int{maxRequest + 1, 65_359} {
			phone.send(sized(size))
			phone.expect("513").has("60000")
		}
		phone.send(sized(maxRequest))
		if left := len(w.ecscf.expect("INVITE").text); left > 65_507 {
			t.Errorf("it left as %d bytes", left)
		}
	})
}
