package proxy

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

func TestMalformedRequestsGetTheCause(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		var answers []string
		for _, text := range []string{
			phone.request("INVITE", sosURN, "CSeq: 1 BYE"),
			phone.request("INVITE", sosURN, "Call-ID:"),
			phone.request("INVITE", sosURN, "From: <sip:a@b>\nP-Asserted-Identity: <tel:+1666>"),
			phone.request("INVITE", sosURN, "Max-Forwards: 0"),
			phone.request("INVITE", "sip:a@b", "no colon"),
			"garbage",
			phone.request("INVITE", sosURN, "Via:"),
			phone.request("ACK", sosURN, "CSeq: x"),
		} {
			// The answer to a malformed request may itself lack a header, so it is not parsed.
			w.raw = func(data []byte) {
				line, rest, _ := strings.Cut(string(data), "\r\n")
				if answers = append(answers, line); strings.Contains(rest, "1666") {
					t.Errorf("the answer echoes too much:\n%s", data)
				}
			}
			phone.send(text)
		}
		w.raw = nil
		want := `SIP/2.0 400 Bad Request - CSeq names another method
SIP/2.0 400 Bad Request - missing Call-ID
SIP/2.0 400 Bad Request - bare line break in From
SIP/2.0 483 Too Many Hops - Max-Forwards is 0
SIP/2.0 400 Bad Request - header line without a colon`
		if got := strings.Join(answers, "\n"); got != want {
			t.Errorf("the answers are:\n%s", got)
		}
		w.ecscf.expectNothing()
		w.wantMetric(3, "pcscf_sip_refusals_total", "garbage")
		w.wantMetric(4, "pcscf_sip_refusals_total", "malformed")
	})
}

func TestMissingMaxForwardsIsAdded(t *testing.T) {
	play(t, func(w *world) { w.dial(w.phone(aliceAt), "Max-Forwards:").want(message.MaxForwards, "70") })
}

func TestResponseGoesToTheViaPortWithoutRport(t *testing.T) {
	play(t, func(w *world) {
		source, listener := w.phone("127.0.0.11:39351"), w.phone(aliceAt)
		source.send(source.request("OPTIONS", "sip:127.0.0.1", "Via: SIP/2.0/UDP phone.example;branch=z9hG4bK1"))
		listener.expect("200").want(message.Via, "SIP/2.0/UDP phone.example;branch=z9hG4bK1;received=127.0.0.11")
	})
}

func TestOptionsToTheNode(t *testing.T) {
	play(t, func(w *world) {
		for _, p := range []*party{w.phone(aliceAt), w.tcpPhone("[::1]:41000"), w.ecscf, w.core("127.0.0.9:5070")} {
			for _, request := range []string{
				p.request("OPTIONS", "sip:127.0.0.1:5060"), p.request("OPTIONS", "sip:ping@PCSCF.test"),
				p.request("OPTIONS", "sip:someone@far.example", "Max-Forwards: 0"),
			} {
				p.send(request)
				p.expect("200").has("Allow: INVITE")
			}
		}
	})
}

func TestFullNodeRefusesAndRecovers(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.call(phone, "Call-ID: one shard")
		phone.send(phone.request("INVITE", sosURN, "Call-ID: one shard"))
		phone.expect("503")
		c.phone.exchange(c.psap, "BYE")
		w.call(phone, "Call-ID: one shard")
	}, "LIMITS_CALLS=1")
}

func TestPanicCostsOneRequest(t *testing.T) {
	play(t, func(w *world) {
		phone, routes := w.phone(aliceAt), w.a.node.network.Routes
		w.a.node.network.Routes = nil
		sent := phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		phone.expectFailure("500", sent)
		w.a.node.network.Routes = routes
		w.wantSessions(0)
		if calls := w.calls("failed=true"); len(calls) != 1 || calls[0].Status != 500 {
			t.Errorf("the records are %+v", calls)
		}
		w.wantMetric(1, "pcscf_panics_total")
		w.callAndHangUp(phone)
	})
}

func TestDrainWaitsForRingingCalls(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone)
		if status, _ := w.get("/readyz"); status != 200 {
			t.Errorf("/readyz is %d while serving", status)
		}
		start := time.Now()
		drained := make(chan time.Duration)
		go func() {
			w.a.node.drain(context.Background())
			drained <- time.Since(start)
		}()
		ready, _ := w.get("/readyz")
		if healthy, _ := w.get("/healthz"); ready != 503 || healthy != 200 {
			t.Errorf("while draining /readyz is %d and /healthz %d", ready, healthy)
		}
		w.sleep(300 * time.Millisecond)
		w.answer(phone, invite)
		if took := <-drained; took < 300*time.Millisecond+ackWait || took > 400*time.Millisecond+ackWait {
			t.Errorf("draining took %v on the fake clock", took)
		}
	})
}
