package proxy

import (
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// These tests are about what nodes must settle after a time in which they could not talk.

const newTarget = "sip:desk@127.0.0.2:5070"

// wantBearerFor checks the port in the latest request for media, and that only its session is open.
func (w *world) wantBearerFor(port string) {
	w.t.Helper()
	var rule string
	for _, aar := range w.rxRequests(diameter.AA) {
		for text := range aar.Group(diameter.MediaComponentDescription).Group(diameter.MediaSubComponent).Texts(diameter.FlowDescription) {
			rule = text
		}
	}
	if !strings.HasSuffix(rule, " "+port) {
		w.t.Errorf("the last flow is %q, want one to port %s", rule, port)
	}
	w.wantSessions(1)
}

func (w *world) wantCalls(n float64) {
	w.t.Helper()
	var calls float64
	for _, h := range w.hosts {
		if h.node != nil {
			calls += h.metric("pcscf_calls")
		}
	}
	if calls != n {
		w.t.Errorf("the nodes have %v calls, want %v", calls, n)
	}
}

func TestCallThatTwoNodesKeptEndsAtBoth(t *testing.T) {
	t.Parallel()
	for _, through := range []string{"the node that was cut off", "the one that took over"} {
		t.Run(through, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				c := w.voiceCall(w.phone(aliceAt))
				w.sleep(time.Second)
				w.a.redis.SetDown(true)
				w.sleep(5 * time.Second)
				w.wantCalls(2)
				if through == "the one that took over" {
					c.moveTo(b)
				}
				c.phone.exchange(c.psap, "BYE")
				w.sleep(5 * time.Minute) // longer than any tombstone lasts
				w.a.redis.SetDown(false)
				w.sleep(8 * time.Second)
				w.wantCalls(0)
				w.wantKeys("call", 0)
			})
		})
	}
}

func TestNodeThatYieldsACallPassesOnWhatItSaw(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt))
		w.sleep(time.Second)
		w.a.redis.SetDown(true)
		w.sleep(5 * time.Second)
		c.moveTo(b)
		c.psap.offer(c.phone, "UPDATE", psapSDP(7000, ""), phoneSDP(""))
		moved := w.phone("127.0.0.11:6000").through(b)
		c.phone.party = moved
		c.phone.exchange(c.psap, "UPDATE", "Contact: <sip:127.0.0.11:6000>")
		w.a.redis.SetDown(false)
		w.sleep(8 * time.Second)
		w.wantCalls(1)
		w.restartPCRF()
		w.sleep(10 * time.Second)
		w.wantBearerFor("7000")
		c.moveTo(w.a)
		c.psap.exchange(c.phone, "BYE")
	})
}

func TestTwoHeirsOfOneCallSettleWhoKeepsIt(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt))
		w.sleep(time.Second)
		w.a.kill()
		w.sleep(5 * time.Second)
		w.a.start()
		w.sleep(5 * time.Second)
		b.redis.SetDown(true)
		w.sleep(5 * time.Second)
		w.wantCalls(2)
		c.moveTo(b)
		c.psap.offer(c.phone, "UPDATE", psapSDP(7000, ""), phoneSDP(""))
		b.redis.SetDown(false)
		w.sleep(8 * time.Second)
		w.wantCalls(1)
		w.wantBearerFor("7000")
	})
}

func TestCallThatItsNodeGaveUpIsRevivedByItsAnswer(t *testing.T) {
	t.Parallel()
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				outage(w, true)
				w.sleep(3 * time.Second)
				invite := w.dial(phone, isSDP, phoneSDP(""))
				w.ecscf.through(b).send(invite.reply("200 OK", "psap", psapContact, isSDP, psapSDP(6000, "")))
				w.sleep(2 * time.Second)
				ours := phone.callerEnd(phone.last("200"))
				w.sleep(time.Minute)
				phone.last("380")
				w.wantSessions(0)
				outage(w, false)
				w.sleep(8 * time.Second)
				w.wantBearerFor("6000")
				w.ecscf.drain()
				ours.exchange(w.ecscf.calleeEnd(invite, "psap"), "BYE")
				w.wantSessions(0)
				w.wantOutcome(callrecord.Answered)
			})
		})
	}
}

func TestAnswerInAProgressThatPassedTheNodeByGetsItsBearer(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		w.redis.SetDown(true)
		w.sleep(3 * time.Second)
		invite := w.dial(phone, isSDP, phoneSDP(""))
		w.ecscf.through(b).send(invite.reply("183 Progress", "psap", psapContact, "Require: 100rel", "RSeq: 1", isSDP, psapSDP(6000, "")))
		phone.expect("183")
		w.ecscf.through(w.a)
		w.answer(phone, invite)
		w.redis.SetDown(false)
		w.sleep(8 * time.Second)
		w.wantBearerFor("6000")
	})
}

func TestRepeatedProgressDoesNotUndoAnEarlyUpdate(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		w.redis.SetDown(true)
		w.sleep(3 * time.Second)
		invite := w.dial(phone, isSDP, phoneSDP(""))
		progress := invite.reply("183 Progress", "psap", psapContact, "Require: 100rel", "RSeq: 1", isSDP, psapSDP(6000, ""))
		w.ecscf.through(b).send(progress)
		phone.callerEnd(phone.expect("183")).offer(w.ecscf.through(w.a).calleeEnd(invite, "psap"), "UPDATE", phoneSDP(""), psapSDP(7000, ""))
		w.ecscf.send(progress)
		phone.expect("183")
		w.answer(phone, invite)
		w.wantBearerFor("7000")
	})
}

func TestResponseOnAConnectionWaitsForTheNodesToTalk(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.call(w.tcpPhone(aliceAt))
		w.sleep(time.Second)
		c.psap.through(b).send(c.psap.request("INFO"))
		info := c.phone.expect("INFO")
		w.redis.SetDown(true)
		c.phone.send(info.reply("200 OK", ""))
		w.sleep(time.Second)
		w.redis.SetDown(false)
		w.sleep(8 * time.Second)
		c.psap.expect("200")
	})
}

func TestGrantOfANewTargetLastsAsLongAsItsDialog(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.call(w.phone(aliceAt))
		w.a.redis.SetDown(true)
		c.moveTo(b)
		c.psap.exchange(c.phone, "UPDATE", "Contact: <"+newTarget+">")
		c.phone.target = newTarget
		w.a.redis.SetDown(false)
		w.sleep(2 * time.Hour)
		w.wantKeys("target", 1)
		b.kill()
		c.moveTo(w.a)
		c.phone.exchange(c.psap, "BYE")
		w.sleep(time.Minute)
		w.wantKeys("target", 0)
	})
}

func TestGrantOutlastsItsLeaseWhereNoNodeHasTheCall(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		w.restart()
		c.psap.exchange(c.phone, "UPDATE", "Contact: <"+newTarget+">")
		c.phone.target = newTarget
		w.sleep(2 * time.Hour)
		c.phone.exchange(c.psap, "BYE")
	})
}

func TestHeirFinishesWhatThePCRFHasNotDone(t *testing.T) {
	t.Parallel()
	t.Run("it had not answered", func(t *testing.T) {
		playReplicas(t, func(w *world, _ *host) {
			phone := w.phone(aliceAt)
			invite := w.dial(phone, isSDP, phoneSDP(""))
			w.misbehave(&pcrf.Fault{Ignore: true})
			w.answer(phone, invite, isSDP, psapSDP(6000, ""))
			w.wantMedia("0/2/6000")
			w.sleep(time.Second)
			w.a.kill()
			w.misbehave(nil)
			w.sleep(5 * time.Second)
			w.wantMedia("0/2/6000")
		})
	})
	t.Run("it has restarted since", func(t *testing.T) {
		play(t, func(w *world) {
			w.voiceCall(w.phone(aliceAt))
			w.sleep(2 * time.Minute)
			w.a.kill()
			w.restartPCRF()
			w.a.start()
			w.sleep(10 * time.Second)
			w.wantBearerFor("6000")
		}, withRedis)
	})
}

func TestHeirDoesNotReviveAForkThatHadItsBye(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.call(phone)
		second := c.invite.reply("200 OK", "other", psapContact)
		w.ecscf.send(second)
		phone.callerEnd(phone.expect("200")).exchange(w.ecscf.calleeEnd(c.invite, "other"), "BYE")
		w.sleep(time.Second)
		w.a.kill()
		w.a.start()
		w.sleep(5 * time.Second)
		w.ecscf.send(second)
		phone.expect("200")
		c.phone.exchange(c.psap, "BYE")
		w.wantCalls(0)
	}, withRedis)
}

func TestSlowRedisLeavesNoRegistrationUnwatched(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, _ *host) {
		w.registerRoamer(w.phone(aliceAt), alice)
		w.sleep(time.Second)
		w.redis.SetDelay(150 * time.Millisecond)
		w.a.stop()
		w.sleep(10 * time.Second)
		w.wantSessions(1)
	})
}

// An ICMP error names no transaction, so it ends some whose request has arrived.
func TestAnswerOfAHopThatSeemedClosedIsFollowed(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone, isSDP, phoneSDP(""))
		w.a.handler.Unreachable(invite.flow)
		w.sleep(600 * time.Millisecond)
		if w.ecscf.last("INVITE").Get(message.Via) == invite.Get(message.Via) {
			t.Fatal("the first transaction is still there")
		}
		w.answer(phone, invite, isSDP, psapSDP(6000, ""))
		w.wantBearerFor("6000")
		w.wantOutcome(callrecord.Answered)
	})
}

func TestGrantOutlastsACallThatItsSessionTimerEnds(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.answer(phone, w.dial(phone), "Session-Expires: 90")
		c.psap.exchange(c.phone, "REFER", "Contact: <"+newTarget+">")
		c.phone.target = newTarget
		w.sleep(2 * time.Hour)
		w.wantCalls(0)
		c.phone.exchange(c.psap, "BYE")
	})
}

func TestFrequentRefreshesDoNotPutOffTheMappingsRenewal(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		for range 12 {
			w.sleep(5 * time.Minute)
			c.phone.exchange(c.psap, "UPDATE")
		}
		w.reaches(aliceTel, c.phone.party)
	})
}

func TestReinviteThatEndsAfterAnUpdateGivesItsTarget(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt))
		c.moveTo(b)
		c.phone.send(c.phone.request("INVITE", isSDP, phoneSDP("")))
		c.phone.expect("100")
		reinvite := c.psap.expect("INVITE")
		c.phone.exchange(c.psap, "UPDATE")
		c.psap.send(reinvite.reply("200 OK", "", "Contact: <"+newTarget+">", isSDP, psapSDP(7000, "")))
		c.phone.expect("200")
		w.wantBearerFor("7000")
		c.phone.target = newTarget
		c.phone.exchange(c.psap, "BYE")
	})
}

func TestNodeThatYieldsEndsNoSessionThatItsHeirHas(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		w.misbehave(&pcrf.Fault{Delay: 800 * time.Millisecond})
		phone.send(phone.request("INVITE", sosURN, isSDP, phoneSDP("")))
		w.sleep(600 * time.Millisecond)
		invite := w.ecscf.last("INVITE")
		w.ecscf.send(invite.reply("180 Ringing", "psap"))
		w.sleep(time.Second)
		w.misbehave(nil)
		w.a.redis.SetDown(true)
		w.sleep(5 * time.Second)
		phone.through(b).drain()
		w.ecscf.through(b).drain()
		w.answer(phone, invite, isSDP, psapSDP(6000, ""))
		w.a.redis.SetDown(false)
		w.sleep(10 * time.Second)
		w.wantCalls(1)
		if strs := w.rxRequests(diameter.SessionTermination); len(strs) > 0 {
			t.Error("the call's session was ended")
		}
	})
}

func TestAnswerAfterTheCallersRefusalRevivesNothing(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, _ *host) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone, isSDP, phoneSDP(""))
		w.sleep(time.Minute)
		phone.last("380")
		w.ecscf.send(invite.reply("200 OK", "psap", psapContact, isSDP, psapSDP(6000, "")))
		w.sleep(5 * time.Second)
		w.wantSessions(0)
		w.wantOutcome(callrecord.NoECSCF)
	})
}

func TestYieldedCallKeepsItsBearerWhenItsKeeperHasGone(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone, isSDP, phoneSDP(""))
		w.ecscf.send(invite.reply("180 Ringing", "psap", psapContact))
		phone.expect("180")
		w.sleep(time.Second)
		w.a.redis.SetDown(true)
		w.sleep(5 * time.Second)
		w.ecscf.through(b).send(invite.reply("200 OK", "psap", psapContact, isSDP, psapSDP(6000, "")))
		w.sleep(time.Second)
		b.kill()
		w.sleep(8 * time.Second)
		w.a.redis.SetDown(false)
		w.sleep(time.Minute)
		w.wantCalls(1)
		w.wantBearerFor("6000")
		w.ecscf.drain()
		phone.through(w.a).callerEnd(phone.last("200")).exchange(w.ecscf.through(w.a).calleeEnd(invite, "psap"), "BYE")
	})
}

func TestAnswerLongAfterTheFirstRevivesNoCall(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		silent := w.dial(phone, isSDP, phoneSDP(""))
		w.sleep(2100 * time.Millisecond)
		invite := second.expect("INVITE")
		second.send(invite.reply("200 OK", "psap", "Contact: <sip:127.0.0.3:5070>"))
		phone.callerEnd(phone.expect("200")).exchange(second.calleeEnd(invite, "psap"), "BYE")
		w.sleep(40 * time.Second)
		w.ecscf.through(b).send(silent.reply("200 OK", "late", psapContact, isSDP, psapSDP(6000, "")))
		w.sleep(10 * time.Second)
		w.wantCalls(0)
		w.wantSessions(0)
	}, "CORE_ECSCF=sip:127.0.0.2:5070,sip:127.0.0.3:5070")
}

func TestLateReportLeavesAnOfferThatIsUnderWay(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt))
		w.sleep(time.Second)
		w.redis.SetDown(true)
		c.moveTo(b)
		c.psap.offer(c.phone, "UPDATE", psapSDP(7000, ""), phoneSDP(""))
		w.sleep(time.Second)
		c.moveTo(w.a)
		c.phone.send(c.phone.request("INVITE", isSDP, phoneSDP("")))
		reinvite := c.psap.expect("INVITE")
		c.psap.send(reinvite.reply("100 Trying", ""))
		w.redis.SetDown(false)
		w.sleep(8 * time.Second)
		w.wantBearerFor("7000")
		c.psap.send(reinvite.reply("200 OK", "", psapContact, isSDP, psapSDP(8000, "")))
		w.wantBearerFor("8000")
	})
}

func TestCallbackThatRedisMayHaveLostGetsNo404(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(w *world){
		"emptied": func(w *world) { w.redis.Flush() },
		"evicted": func(w *world) { w.redis.Evict() },
	} {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				w.sleep(5 * time.Second)
				w.ecscf.expectFailure("404", w.callBack(aliceTel))
				w.callAndHangUp(w.phone(aliceAt))
				w.sleep(time.Second)
				w.a.kill()
				lose(w)
				w.sleep(5 * time.Second)
				w.a.start()
				w.sleep(5 * time.Second)
				for _, node := range []*host{w.a, b} {
					w.ecscf.through(node).expectFailure("503", w.callBack(aliceTel))
				}
				if lost := b.metric("pcscf_redis_losses_total", name); lost != 1 {
					t.Errorf("it counts %v losses", lost)
				}
				w.sleep(31 * time.Minute)
				w.ecscf.expectFailure("404", w.callBack(aliceTel))
			})
		})
	}
}

func TestCallbackWhileRedisIsFullGetsNo404(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		w.redis.SetFull(true)
		w.callAndHangUp(phone)
		w.ecscf.through(b).expectFailure("503", w.callBack(aliceTel))
		w.redis.SetFull(false)
		w.sleep(2 * time.Second)
		w.reaches(aliceTel, phone.through(b))
	})
}

func TestBearerReturnsToAPCRFThatRefusesAnUpdateUntilItKnowsThePhone(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.voiceCall(w.phone(aliceAt))
		w.misbehave(&pcrf.Fault{Result: diameter.IPCANSessionNotAvailable})
		c.phone.offer(c.psap, "UPDATE", phoneSDP(""), psapSDP(7000, ""))
		w.sleep(time.Second)
		w.restartPCRF()
		w.misbehave(nil)
		w.sleep(10 * time.Second)
		w.wantBearerFor("7000")
	})
}
