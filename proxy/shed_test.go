package proxy

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const nobodyExempt = "LIMITS_EXEMPT=[]"

func TestClassification(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		p, rules := h.phone, h.a.node.rules
		for text, want := range map[string]overload.Class{
			p.homeRegister(): overload.Register,
			p.homeRegister("Contact: <sip:sosa@x>;sost=1"):                      overload.Register,
			p.homeRegister("m: <sip:a@x;SOS>"):                                  overload.EmergencyRegister,
			p.request("INVITE", "tel:+447700900500", "Subject: "+sosURN):        overload.Ordinary,
			p.request("INVITE", "tel:1", `To: "tag=1" <sip:a@x;tag=1>`):         overload.Ordinary,
			p.request("SUBSCRIBE", sosURN):                                      overload.Ordinary,
			"\r\n" + p.request("INVITE", "URN:Service:SOS.fire"):                overload.Emergency,
			p.request("MESSAGE", "sip:1-1-%32@x;user=phone"):                    overload.Emergency,
			p.request("INVITE", "tel:110"):                                      overload.Emergency,
			p.request("INVITE", "sip:psap@x", "To:", "t: <sip:a@x>\r\n ;tag=1"): overload.Dialog,
			p.request("CANCEL", "tel:1"):                                        overload.Dialog,
			"SIP/2.0 200 OK\r\n\r\n":                                            overload.Dialog,
		} {
			if got := rules.Classify(transport.Flow{}, []byte(text)); got != want {
				t.Errorf("%v, not %v:\n%s", got, want, text)
			}
		}
		for text, want := range map[string]overload.Class{
			p.request("INVITE", danaTel):                                              overload.Emergency,
			p.request("INVITE", "sip:x", "Route: "+h.path):                            overload.Ordinary,
			p.request("INVITE", "sip:x", "Route: "+h.path, "Priority: psap-callback"): overload.Emergency,
		} {
			if got := rules.Classify(transport.Flow{Side: transport.Core, Remote: h.ecscf.addr}, []byte(text)); got != want {
				t.Errorf("%v, not %v:\n%s", got, want, text)
			}
		}
	}, "EMERGENCY_VISITED_NUMBERS={999-70: {110: sos}}", "CORE_PSAP_SOURCES=127.0.0.2")
}

func TestBacklogShedsTheLowestClassFirst(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		// Stall the shards, and fill one of them.
		resume := make(chan struct{})
		for _, s := range h.a.node.pool.Shards() {
			s.Post(func() { <-resume })
		}
		h.sleep(0)
		roamer, filler := h.world.phone(aliceAt), h.world.phone("127.0.0.99:5060")
		fill := func(to int) {
			for h.a.node.pool.Backlog() < to {
				filler.deliver(filler.request("ACK", "sip:x", "Call-ID: one shard"))
			}
		}
		fill(1024)
		spread := map[string]bool{}
		for range 50 {
			h.phone.send(h.phone.homeRegister("\nbody"))
			after := h.phone.expect("503").Get(message.RetryAfter)
			if n, _ := strconv.Atoi(after); n < 5 || n > 60 {
				t.Errorf("Retry-After is %q", after)
			}
			spread[after] = true
		}
		if len(spread) < 10 {
			t.Errorf("the retries come at %v", spread)
		}
		h.phone.send(h.phone.request("MESSAGE", "tel:+447700900500"))
		h.phone.expect("503").has("Retry-After")
		fill(4000)
		roamer.send(roamer.register(alice))
		roamer.expect("503")
		roamer.send(roamer.request("INVITE", sosURN))
		close(resume)
		roamer.expect("100")
		h.ecscf.expect("INVITE").has(aliceIDs)
		h.wantMetric(50, "pcscf_shed_total", `"register"`, "load")
		h.wantMetric(0, "pcscf_shed_total", `"emergency"`)
		h.registered()
	})
}

func TestLimitsLeaveRoomForEmergencyCalls(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		count := func(uri string) (admitted int) {
			for ; ; admitted++ {
				h.phone.send(h.phone.request("INVITE", uri, "Call-ID: one shard"))
				if h.phone.drain()[0].name() == "503" {
					return admitted
				}
			}
		}
		share := h.a.node.pool.Shards()[0].Share(640)
		if ordinary, emergency := count("tel:+447700900500"), count(sosURN); ordinary != overload.Ordinary.Share(share) || ordinary+emergency != share || emergency == 0 {
			t.Errorf("of %d calls %d were ordinary and %d emergency calls", share, ordinary, emergency)
		}
		if calls := h.calls("failed=true"); len(calls) != 1 || calls[0].Outcome != "overload" {
			t.Errorf("the records are %+v", calls)
		}
	}, "LIMITS_CALLS=640")
}

func TestOnePhoneCannotStarveTheRest(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		flooder := h.world.phone(bobAt)
		for range 1000 {
			flooder.send(flooder.homeRegister())
			flooder.send(flooder.request("OPTIONS", "sip:pcscf.test"))
			flooder.send("garbage")
		}
		if got := len(h.icscf.drain()); got != 40 {
			t.Errorf("%d REGISTERs got through, not two seconds' worth", got)
		}
		h.registered()
		flooder.drain()
		h.dial(flooder) // its first emergency call
		for range 100 {
			flooder.send(flooder.request("INVITE", sosURN))
		}
		h.wantMetric(61, "pcscf_shed_total", `"emergency"`, "source")
		h.wantMetric(32, "pcscf_calls")
		h.sleep(3 * rxPace)
		h.ecscf.drain()
		h.callAndHangUp(h.world.phone(aliceAt))
	}, nobodyExempt)
}

func TestCallsThatAPhoneNeverEndsGiveWay(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		first := w.call(phone)
		w.call(phone)
		w.call(phone)
		w.wantSessions(2)
		first.psap.exchange(first.phone, "BYE")
	}, nobodyExempt, "LIMITS_SOURCE_CALLS=2")
}

func TestRxIsReservedForEmergencyCalls(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.misbehave(&pcrf.Fault{Delay: 400 * time.Millisecond})
		for i := range 2000 {
			phone := h.world.phone(fmt.Sprintf("127.1.%d.%d:5060", i/250, 1+i%250))
			phone.send(phone.register(alice))
		}
		h.wantMetric(2000-1024, "pcscf_rx_requests_total", "busy")
		roamer := h.world.phone(aliceAt)
		roamer.send(roamer.request("INVITE", sosURN))
		h.sleep(400*time.Millisecond + rxPace)
		h.ecscf.expect("INVITE").has(aliceIDs)
	})
}

func TestOrdinaryCallsNeverPushAnEmergencyCallOut(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		h.ecscf.send(h.dial(h.phone, danaFrom).reply("182 Queued", "psap", psapContact))
		for range 3 {
			h.phone.send(h.phone.request("INVITE", "tel:+447700900500", danaFrom))
		}
		h.ecscf.expectNothing()
		h.wantMetric(3, "pcscf_calls")
	}, nobodyExempt, "LIMITS_SOURCE_CALLS=2")
}
