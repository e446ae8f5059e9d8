package proxy

import (
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// These tests are about a node that goes, or is cut off, at an awkward moment.

const viaSecond = "Record-Route: <sip:127.0.0.3:5070;lr>"

func (w *world) wantOutcome(want callrecord.Outcome) {
	w.t.Helper()
	if calls := w.calls("since=24h"); len(calls) != 1 || calls[0].Outcome != want {
		w.t.Errorf("the records are %+v, want one that is %s", calls, want)
	}
}

// last returns the latest message with this method or status, and drops the rest.
func (p *party) last(what string) (found received) {
	p.w.t.Helper()
	all := p.drain()
	for _, r := range all {
		if r.name() == what {
			found = r
		}
	}
	if found.Message == nil {
		p.w.t.Fatalf("%s wanted %s, got %q", p.addr, what, names(all))
	}
	return found
}

func TestCallThatNoHopHadAnsweredOutlivesItsNode(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"killed", "restarted"} {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				lost := w.dial(phone, isSDP, phoneSDP(""))
				w.sleep(200 * time.Millisecond)
				w.a = leaveWays[name](w, b)
				for w.ecscf.idle() {
					w.sleep(100 * time.Millisecond)
				}
				again := w.ecscf.expect("INVITE").want(message.Via, lost.all(message.Via))
				c := w.answer(phone, again, isSDP, psapSDP(6000, ""))
				w.wantMedia("0/2/6000")
				c.phone.exchange(c.psap, "BYE")
				w.wantSessions(0)
				w.wantOutcome(callrecord.Answered)
			})
		})
	}
}

func TestCallWhoseCallerHasGivenUpIsNotPlacedAgain(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.dial(w.phone(aliceAt))
		w.sleep(200 * time.Millisecond)
		w.a.kill()
		w.sleep(time.Minute)
		w.a.start()
		w.sleep(time.Minute)
		w.ecscf.expectNothing()
	}, withRedis)
}

func TestNodeIsKilledAsItsCallFailsOver(t *testing.T) {
	t.Parallel()
	for _, stored := range []bool{true, false} {
		for _, final := range []string{"200", "503"} {
			playReplicas(t, func(w *world, b *host) {
				phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
				sent := phone.send(phone.request("INVITE", sosURN, isSDP, phoneSDP("")))
				first := w.ecscf.expect("INVITE")
				w.ecscf.send(first.reply("100 Trying", ""))
				w.sleep(200 * time.Millisecond)
				w.a.redis.SetHung(!stored)
				w.ecscf.send(first.reply("503 Busy", "a"))
				invite := second.expect("INVITE")
				w.sleep(200 * time.Millisecond)
				w.a.kill()
				w.a, w.ecscf = b, second
				second.send(invite.reply("180 Ringing", "psap", psapContact))
				phone.last("180")
				second.drain()
				if final == "503" {
					second.send(invite.reply("503 Busy", "psap"))
					w.sleep(9 * time.Second)
					phone.send(sameBranch("ACK", sent, "To: "+phone.last("380").Get(message.To)))
					w.wantSessions(0)
					return
				}
				c := w.answer(phone, invite, viaSecond, isSDP, psapSDP(6000, ""))
				w.wantMedia("0/2/6000")
				w.sleep(20 * time.Minute) // past Timer C
				w.wantSessions(1)
				c.phone.exchange(c.psap, "BYE")
				w.wantSessions(0)
				w.wantOutcome(callrecord.Answered)
			}, twoECSCFs)
		}
	}
}

func TestLateRefusalOfAnEarlierHopSparesATakenOverCall(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone, slow, second := w.phone(aliceAt), w.ecscf, w.core("127.0.0.3:5070")
		_, first := w.ring(phone)
		w.sleep(2 * time.Second)
		invite := second.expect("INVITE")
		second.send(invite.reply("100 Trying", ""))
		w.sleep(200 * time.Millisecond)
		w.a.kill()
		w.a, w.ecscf = b, second
		slow.send(first.reply("503 Busy", "a"))
		w.sleep(20 * time.Second)
		second.expectNothing()
		w.answer(phone, invite, viaSecond)
	}, twoECSCFs)
}

func TestTakenOverCallLeavesAHopThatDies(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		_, invite := w.ring(phone)
		w.ecscf.send(invite.reply("100 Trying", ""))
		w.sleep(200 * time.Millisecond)
		w.a.kill()
		w.a = b
		w.sleep(10 * time.Second)
		w.ecscf.leave()
		for waited := 0; second.idle() && waited < 60; waited++ {
			w.sleep(500 * time.Millisecond)
		}
		w.ecscf = second
		w.answer(phone, second.expect("INVITE"), viaSecond)
	}, twoECSCFs, "CORE_PROBE_INTERVAL=5s")
}

func TestRetriedInviteIsTakenOverByTheNodeThatRefusedTheFirst(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone, second := w.phone(aliceAt).through(b), w.core("127.0.0.3:5070")
		same := []string{"Call-ID: retried", "From: <sip:anonymous@anonymous.invalid>;tag=a"}
		sent := phone.send(phone.request("INVITE", sosURN, same...))
		phone.expect("100")
		w.sleep(200 * time.Millisecond)
		w.ecscf.through(b).send(w.ecscf.expect("INVITE").reply("422 Too Small", "a", "Min-SE: 1800"))
		phone.expectFailure("422", sent)
		w.ecscf.expect("ACK")
		w.sleep(100 * time.Millisecond)

		invite := w.dial(phone.through(w.a), append(same, "CSeq: 2 INVITE")...)
		w.ecscf.through(w.a).send(invite.reply("100 Trying", ""))
		w.sleep(200 * time.Millisecond)
		w.a.kill()
		w.ecscf.through(b).send(invite.reply("503 Busy", "a"))
		second.expect("INVITE")
	}, twoECSCFs)
}

func TestReplicaLeavesTheBearerOfANodeThatIsOnlyCutOff(t *testing.T) {
	t.Parallel()
	t.Run("answered", func(t *testing.T) {
		playReplicas(t, func(w *world, _ *host) {
			c := w.voiceCall(w.phone(aliceAt), "Session-Expires: 90")
			w.sleep(time.Second)
			w.a.redis.SetDown(true)
			for range 10 {
				w.sleep(45 * time.Second)
				c.phone.send(c.phone.request("UPDATE"))
				c.psap.send(c.psap.expect("UPDATE").reply("200 OK", "", "Session-Expires: 90"))
				c.phone.expect("200")
			}
			w.wantSessions(1)
		})
	})
	t.Run("ringing", func(t *testing.T) {
		playReplicas(t, func(w *world, b *host) {
			phone := w.phone(aliceAt)
			_, invite := w.ring(phone)
			w.ecscf.send(invite.reply("100 Trying", ""))
			w.sleep(time.Second)
			w.a.redis.SetDown(true)
			w.answer(phone, invite)
			w.sleep(20 * time.Minute) // past Timer C
			w.wantSessions(1)
			if b.metric("pcscf_calls_taken_over_total") != 1 {
				t.Error("the replica did not take the call over")
			}
		})
	})
}

func TestCallThatWasAnsweredBehindItsNodesBackEnds(t *testing.T) {
	t.Parallel()
	for _, cutFor := range []time.Duration{0, 10 * time.Second, 3 * time.Minute} {
		for _, byeAfter := range []time.Duration{0, 10 * time.Second, 20 * time.Minute} {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				_, invite := w.ring(phone)
				w.ecscf.send(invite.reply("180 Ringing", "psap", psapContact))
				phone.expect("180")
				w.sleep(time.Second)
				w.a.redis.SetDown(true)
				w.sleep(cutFor)
				w.ecscf.through(b).send(invite.reply("200 OK", "psap", psapContact))
				w.sleep(3 * time.Second)
				caller := phone.callerEnd(phone.last("200"))
				w.sleep(cutFor)
				w.a.redis.SetDown(false)
				w.sleep(byeAfter)
				w.wantSessions(1)
				phone.drain()
				caller.exchange(w.ecscf.through(w.a).calleeEnd(invite, "psap"), "BYE")
				w.sleep(2 * time.Minute)
				w.wantSessions(0)
				if calls := w.metric("pcscf_calls") + b.metric("pcscf_calls"); calls != 0 {
					t.Errorf("cut for %v, with the BYE %v later, %v calls are left", cutFor, byeAfter, calls)
				}
			})
		}
	}
}

func TestCallThatBeganAndEndedBehindItsNodesBackIsNotRevived(t *testing.T) {
	t.Parallel()
	for _, early := range []string{"100 Trying", "180 Ringing"} {
		playReplicas(t, func(w *world, b *host) {
			phone := w.phone(aliceAt)
			_, invite := w.ring(phone)
			w.ecscf.send(invite.reply(early, "psap", psapContact))
			w.redis.SetDown(true)
			w.sleep(5 * time.Second)
			w.ecscf.through(b).send(invite.reply("200 OK", "psap", psapContact))
			w.sleep(2 * time.Second)
			phone.through(b).callerEnd(phone.last("200")).exchange(w.ecscf.calleeEnd(invite, "psap"), "BYE")
			w.sleep(5 * time.Second)
			w.redis.SetDown(false)
			w.sleep(2 * time.Minute)
			w.wantSessions(0)
			w.wantOutcome(callrecord.Answered)
		})
	}
}

func TestAnswerThatCrossesTheByeGrantsNoTarget(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, _ *host) {
		c := w.call(w.phone(aliceAt))
		c.phone.send(c.phone.request("UPDATE"))
		update := c.psap.expect("UPDATE")
		c.phone.exchange(c.psap, "BYE")
		c.psap.send(update.reply("200 OK", "", psapContact))
		w.wantKeys("target", 0)
	})
}

func TestTakenOverCallGetsItsBearerBackFromARestartedPCRF(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, _ *host) {
		w.voiceCall(w.phone(aliceAt))
		w.sleep(time.Second)
		w.a.kill()
		w.sleep(10 * time.Second)
		w.restartPCRF()
		w.sleep(10 * time.Second)
		if stats := w.pcrf.Stats(); stats.Bearers != 1 {
			t.Errorf("the PCRF has %+v", stats)
		}
	})
}

func TestTakenOverOrdinaryCallIsReleasedWithItsVoiceBearer(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		h.registered()
		const video = "m=video 7000 RTP/AVP 96\r\n"
		phone, _ := h.ordinaryCall(video, video)
		h.sleep(time.Second)
		h.a.kill()
		h.a.start()
		h.sleep(10 * time.Second)
		h.scscf.drain()
		h.pcrf.LoseMedia(h.phone.addr.Addr(), 2)
		h.scscf.expectNothing()
		h.pcrf.LoseMedia(h.phone.addr.Addr(), 1)
		h.scscf.expect("BYE").want(message.From, phone.local).want(message.To, phone.remote).want(message.Route, "<sip:127.0.0.2:5090;lr>")
		h.phone.expect("BYE").want(message.From, phone.remote)
	}, withRedis)
}

func TestEndedCallsTokenIsRefusedByEveryNode(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c, stranger := w.call(w.phone(aliceAt)), w.core("127.0.0.9:5070")
		c.phone.exchange(c.psap, "BYE")
		w.sleep(5 * time.Minute)
		for _, node := range []*host{w.a, b} {
			for _, method := range []string{"UPDATE", "MESSAGE", "NOTIFY", "SUBSCRIBE"} {
				c.psap.party = stranger.through(node)
				stranger.send(c.psap.request(method))
				stranger.expect("403")
			}
			for _, method := range []string{"UPDATE", "MESSAGE"} {
				c.psap.party = w.ecscf.through(node)
				w.ecscf.send(c.psap.request(method))
				w.ecscf.expect("481")
			}
		}
		c.phone.expectNothing()
	})
}

func TestSlowRedisCostsNoRegistration(t *testing.T) {
	t.Parallel()
	slowly := func(h *homeWorld, b *host, fields ...string) {
		h.sleep(time.Second)
		h.redis.SetDelay(150 * time.Millisecond)
		h.phone.through(b).send(h.phone.homeRegister(fields...))
		h.sleep(400 * time.Millisecond)
		h.icscf.through(b)
		h.accept(h.icscf.last("REGISTER"))
		h.phone.expect("200")
		h.scscf.through(b)
		h.answerSubscribe()
		h.sleep(time.Second)
		h.redis.SetDelay(0)
		h.sleep(5 * time.Second)
	}
	reached := func(h *homeWorld, path string) bool {
		h.scscf.through(h.a).send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+path))
		h.sleep(400 * time.Millisecond)
		return len(h.phone.drain()) > 0
	}
	t.Run("another registration", func(t *testing.T) {
		playHome(t, func(h *homeWorld) {
			b := h.addHost()
			h.registered(sosContact(h.phone))
			urgent := h.path
			slowly(h, b)
			if !reached(h, urgent) || !reached(h, h.path) {
				t.Error("one of the two is lost")
			}
		}, withRedis)
	})
	t.Run("its end", func(t *testing.T) {
		playHome(t, func(h *homeWorld) {
			b := h.addHost()
			h.registered()
			slowly(h, b, "Expires: 0")
			if reached(h, h.path) {
				t.Error("it is still registered")
			}
		}, withRedis)
	})
}
