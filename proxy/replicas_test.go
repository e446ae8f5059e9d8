package proxy

import (
	"context"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// These tests are about which node decides.

func playReplicas(t *testing.T, test func(w *world, b *host), settings ...string) {
	t.Helper()
	play(t, func(w *world) { test(w, w.addHost()) }, append(settings, withRedis)...)
}

// moveTo sends all of a call's later messages to a replica.
func (c established) moveTo(h *host) {
	c.phone.through(h)
	c.psap.through(h)
}

// leaveWays are the ways in which the first node can go. Each returns the node that serves afterwards.
var leaveWays = map[string]func(w *world, b *host) *host{
	"killed":  func(w *world, b *host) *host { w.a.kill(); return b },
	"drained": func(w *world, b *host) *host { w.a.node.drain(context.Background()); w.a.stop(); return b },
	"its host dies": func(w *world, b *host) *host {
		w.a.redis.Vanish()
		w.a.kill()
		w.sleep(5 * time.Second)
		return b
	},
	"restarted": func(w *world, b *host) *host { b.stop(); w.a.kill(); w.a.start(); return w.a },
}

func TestRefreshesThroughAnotherNodeKeepTheCall(t *testing.T) {
	t.Parallel()
	ways := maps.Clone(leaveWays)
	ways["alive"] = func(_ *world, b *host) *host { return b }
	for name, leave := range ways {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				c := w.voiceCall(w.phone(aliceAt), "Session-Expires: 1800")
				w.wantMedia("0/2/6000")
				w.sleep(2 * time.Minute) // until its record says that the PCRF has that media
				next := leave(w, b)
				c.moveTo(next)
				for range 4 {
					w.sleep(15 * time.Minute)
					c.phone.send(c.phone.request("UPDATE"))
					c.psap.send(c.psap.expect("UPDATE").reply("200 OK", "", "Session-Expires: 1800"))
					c.phone.expect("200")
				}
				c.psap.offer(c.phone, "INVITE", psapSDP(6010, "a=sendonly\r\n"), phoneSDP("a=recvonly\r\n"))
				w.wantMedia("0/1/6010")
				if stats := w.pcrf.Stats(); stats.Open != 1 || stats.Opened != 1 {
					t.Errorf("the PCRF has %+v", stats)
				}
				w.reaches(aliceTel, c.phone.party)
				c.phone.exchange(c.psap, "BYE")
				w.wantSessions(0)
				w.wantKeys("call", 0)
				w.sleep(31 * time.Minute)
				w.ecscf.expectFailure("404", w.callBack(aliceTel))
			})
		})
	}
}

func TestSilentCallOfADeadNodeKeepsItsMapping(t *testing.T) {
	t.Parallel()
	for name, leave := range leaveWays {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				c := w.voiceCall(w.phone(aliceAt))
				w.sleep(time.Second)
				w.a = leave(w, b)
				w.sleep(time.Hour)
				w.reaches(aliceTel, c.phone.party)
				w.wantMetric(1, "pcscf_calls_taken_over_total")
				c.psap.exchange(c.phone, "BYE")
				if calls := w.calls("since=4h"); len(calls) != 1 || calls[0].Cause != "the far end hung up" || calls[0].MSISDN.Value != string(alice.MSISDN) {
					t.Errorf("the records are %+v", calls)
				}
			})
		})
	}
}

func TestRefreshThatRedisCouldNotPassOnKeepsTheBearer(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt), "Session-Expires: 90")
		w.sleep(30 * time.Second)
		w.redis.SetDown(true)
		c.moveTo(b)
		for range 5 {
			w.sleep(45 * time.Second)
			c.phone.send(c.phone.request("UPDATE"))
			c.psap.send(c.psap.expect("UPDATE").reply("200 OK", "", "Session-Expires: 90"))
			c.phone.expect("200")
		}
		w.wantSessions(1)
		c.phone.exchange(c.psap, "BYE")
		w.redis.SetDown(false)
		w.sleep(2 * time.Minute)
		w.wantSessions(0)
		w.wantMetric(0, "pcscf_calls")
	})
}

func TestNodeThatWasOnlyCutOffGetsItsCallBack(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.voiceCall(w.phone(aliceAt))
		w.sleep(time.Second)
		w.a.redis.SetDown(true)
		w.sleep(time.Minute)
		if b.metric("pcscf_calls") != 1 {
			t.Error("the replica has not taken the call over")
		}
		w.a.redis.SetDown(false)
		w.sleep(2 * time.Minute)
		if b.metric("pcscf_calls") != 0 {
			t.Error("the replica has kept the call")
		}
		w.wantSessions(1)
		c.phone.exchange(c.psap, "BYE")
		w.wantSessions(0)
	})
}

func TestEveryMessageOfACallOnTheOtherNode(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		w.pcrf.Change(func(o *pcrf.Options) { o.Location = []byte(cell) })
		phone := w.phone(aliceAt)
		sent := phone.send(phone.request("INVITE", sosURN, isSDP, phoneSDP("")))
		phone.expect("100")
		invite := w.ecscf.expect("INVITE")
		w.ecscf.through(b).send(invite.reply("100 Trying", ""))
		w.sleep(500 * time.Millisecond)
		phone.through(b).send(sent)
		phone.expect("100")
		w.ecscf.expectNothing()

		w.ecscf.send(invite.reply("183 Progress", "psap", psapContact, "Require: 100rel", isSDP, psapSDP(6000, "")))
		early, psap := phone.callerEnd(phone.expect("183")), w.ecscf.calleeEnd(invite, "psap")
		prack, _ := early.exchange(psap, "PRACK")
		prack.want(message.PAccessNetworkInfo, networkCell)
		c := w.answer(phone, invite)
		w.wantMedia("0/2/6000")

		bye := phone.send(c.phone.request("BYE"))
		w.ecscf.through(w.a).send(w.ecscf.expect("BYE").reply("200 OK", ""))
		phone.expect("200")
		w.sleep(500 * time.Millisecond)
		phone.through(w.a).send(bye)
		phone.expect("200")
		w.ecscf.expectNothing()
		w.wantSessions(0)
		w.wantMetric(0, "pcscf_calls")
	})
}

func TestCancelReachesTheCallThroughAnyNode(t *testing.T) {
	t.Parallel()
	ways := maps.Clone(leaveWays)
	ways["alive"] = func(_ *world, b *host) *host { return b }
	for name, leave := range ways {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				sent, invite := w.ring(phone)
				w.ecscf.send(invite.reply("180 Ringing", "psap"))
				phone.expect("180")
				w.sleep(200 * time.Millisecond)
				next := leave(w, b)
				thief := w.phone(bobAt).through(next)
				thief.send(sameBranch("CANCEL", sent))
				thief.expect("481")

				phone.through(next).send(sameBranch("CANCEL", sent))
				phone.expect("200")
				cancel := w.ecscf.through(next).expect("CANCEL").want(message.Via, invite.First(message.Via))
				w.ecscf.send(cancel.reply("200 OK", "psap"))
				w.ecscf.send(invite.reply("487 Request Terminated", "psap"))
				w.ecscf.expect("ACK")
				phone.expectFailure("487", sent)
				w.sleep(time.Minute)
				phone.expectNothing()
				w.wantSessions(0)
				w.wantKeys("ringing", 0)
			})
		})
	}
}

func TestRingingCallOutlivesItsNode(t *testing.T) {
	t.Parallel()
	for name, leave := range leaveWays {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				invite := w.dial(phone, isSDP, phoneSDP(""))
				w.ecscf.send(invite.reply("180 Ringing", "psap", psapContact))
				phone.expect("180")
				w.sleep(200 * time.Millisecond)
				w.a = leave(w, b)
				c := w.answer(phone, invite, isSDP, psapSDP(6000, ""))
				w.wantMedia("0/2/6000")
				c.psap.exchange(c.phone, "BYE")
				w.wantSessions(0)
				w.wantKeys("ringing", 0)
				if calls := w.calls(""); len(calls) != 1 || calls[0].Outcome != "answered" || calls[0].Callback != aliceTel {
					t.Errorf("the records are %+v", calls)
				}
			})
		})
	}
}

func TestRingingCallOfADeadNodeFailsOver(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		sent, invite := w.ring(phone)
		w.ecscf.send(invite.reply("100 Trying", ""))
		w.sleep(200 * time.Millisecond)
		w.a.kill()
		w.a = b
		w.ecscf.send(invite.reply("503 Busy", "a"))
		w.ecscf.expect("ACK")
		second.send(second.expect("INVITE").want(message.PAssertedIdentity, aliceIDs).want(message.MaxForwards, "69").reply("503 Busy", "b"))
		phone.expectFailure("380", sent).want(message.PAssertedIdentity, nodePath)
		w.wantSessions(0)
	}, twoECSCFs)
}

func TestRingingCallWhoseAnswerNobodyWouldHearIsPlacedAnew(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		b, phone := w.addHostAt("127.0.0.7"), w.phone(aliceAt)
		_, invite := w.ring(phone)
		w.ecscf.send(invite.reply("100 Trying", ""))
		w.sleep(200 * time.Millisecond)
		w.a.kill()
		w.a = b
		w.sleep(30 * time.Second)
		w.ecscf.expectNothing() // it may only be restarting
		for w.ecscf.idle() && phone.idle() {
			w.sleep(100 * time.Millisecond)
		}
		w.ecscf.send(w.ecscf.expect("CANCEL").reply("200 OK", "a"))
		w.answer(phone, w.ecscf.expect("INVITE").has("UDP 127.0.0.7:5062"))
	}, withRedis)
}

func TestRingingCallbackOutlivesItsNode(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string][]string{"with Redis": {withRedis}, "by its Via alone": nil} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				phone := w.phone(aliceAt)
				w.callAndHangUp(phone)
				w.callBack(aliceTel, "Record-Route: <sip:127.0.0.2:5070;lr>")
				invite := phone.expect("INVITE")
				phone.send(invite.reply("180 Ringing", "a"))
				w.ecscf.expect("180")
				w.sleep(200 * time.Millisecond)
				w.a.kill()
				w.a.start()
				w.phone(bobAt).send(invite.reply("200 OK", "thief"))
				w.ecscf.expectNothing()
				phone.send(invite.reply("200 OK", "a", "Contact: <sip:"+aliceAt+">", "P-Asserted-Identity: <tel:+1666>"))
				psap := w.ecscf.callerEnd(w.ecscf.expect("200").lacks("+1666").has("<sip:127.0.0.2:5070;lr>"))
				psap.routes = psap.routes[1:]
				psap.exchange(phone.calleeEnd(invite, "a"), "BYE")
			}, settings...)
		})
	}
}

func TestResponsesFindTheirWayWithoutRedis(t *testing.T) {
	t.Parallel()
	for status, want := range map[string]string{"200 OK": "200", "486 Busy": "486", "503 Unavailable": "380"} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			_, invite := w.ring(phone)
			w.a.kill()
			w.a.start()
			w.ecscf.send(strings.Replace(invite.reply("180 Ringing", "psap"), ";back=A", ";back=B", 1))
			phone.expectNothing()
			w.ecscf.send(invite.reply(status, "psap", psapContact, "P-Charging-Vector: icid-value=1"))
			res := phone.expect(want).lacks("P-Charging", "back=")
			if want != "200" {
				w.ecscf.expect("ACK")
				return
			}
			caller, psap := phone.callerEnd(res), w.ecscf.calleeEnd(invite, "psap")
			phone.send(caller.request("INVITE"))
			phone.expect("100")
			again := w.ecscf.expect("INVITE")
			w.a.kill()
			w.a.start()
			w.ecscf.send(again.reply("200 OK", ""))
			phone.expect("200")
			caller.exchange(psap, "BYE")
		})
	}
}

func TestLongCallAndShortCallThroughTwoNodes(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		long := w.call(phone)
		w.sleep(time.Minute)
		long.moveTo(b)
		w.callAndHangUp(phone)
		long.moveTo(w.a)
		w.sleep(20 * time.Minute)
		long.phone.exchange(long.psap, "BYE")
		w.sleep(29 * time.Minute)
		long.moveTo(b)
		w.reaches(aliceTel, phone)
	})
}

func TestPhoneIsReachedThroughTheNodeThatHasItsConnection(t *testing.T) {
	t.Parallel()
	for name, connect := range map[string]func(h *homeWorld){
		"TCP": func(h *homeWorld) {
			h.phone = h.tcpPhone("127.0.0.21:40001")
			h.phone.change(func() { h.phone.noTCP = true })
			h.registered("Contact: <sip:127.0.0.21:40001;transport=tcp>")
		},
		"TLS": func(h *homeWorld) {
			h.phone = h.party(transport.Access, transport.TLS, "127.0.0.21:40001")
			h.registered()
		},
		"IPsec": func(h *homeWorld) { h.authenticated(1) },
	} {
		t.Run(name, func(t *testing.T) {
			playHome(t, func(h *homeWorld) {
				b := h.addHostAt("127.0.0.7")
				connect(h)
				h.callAndHangUp(h.phone, danaFrom)
				h.ecscf.through(b)
				h.callBack(danaTel)
				invite := h.phone.expect("INVITE")
				h.phone.send(invite.reply("200 OK", "d", "Contact: <sip:"+h.phone.addr.String()+">"))
				psap, callee := h.ecscf.callerEnd(h.ecscf.expect("200")), h.phone.calleeEnd(invite, "d")
				if name != "TCP" && !strings.Contains(callee.routes[0], "@127.0.0.1:") {
					t.Errorf("the phone is to use %s", callee.routes[0])
				}
				psap.send(psap.request("ACK"))
				h.phone.expect("ACK")
				psap.exchange(callee, "INFO")
				callee.exchange(psap, "BYE")
				h.wantSessions(1)

				h.scscf.through(b).send(h.scscf.request("MESSAGE", "sip:"+danaAt, "Route: "+h.path))
				h.phone.send(h.phone.expect("MESSAGE").reply("200 OK", "d"))
				h.scscf.expect("200")
			}, withRedis, withIPsec)
		})
	}
}

func TestDrainSendsASecurePhoneElsewhere(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, _ *host) {
		phone := w.party(transport.Access, transport.TLS, "127.0.0.11:40001")
		w.ecscf.send(w.dial(phone).reply("100 Trying", ""))
		w.a.stop()
		phone.expect("380")
		w.ecscf.expect("CANCEL")
	})
}

func TestNewTargetWithASlowRedis(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*world){"its node lives": func(*world) {}, "its node is dead": func(w *world) { w.a.kill() }} {
		t.Run(name, func(t *testing.T) {
			playReplicas(t, func(w *world, b *host) {
				phone := w.phone(aliceAt)
				invite := w.dial(phone)
				c := w.answer(phone, invite, "Record-Route: <sip:127.0.0.2:5070;lr>, "+invite.all(message.RecordRoute))
				c.psap.routes = c.psap.routes[:1]
				c.psap.exchange(c.phone, "UPDATE", "Contact: <sip:fire@127.0.0.5:5070>")
				c.phone.target = "sip:fire@127.0.0.5:5070"
				w.sleep(time.Second)
				w.redis.SetDelay(150 * time.Millisecond)
				lose(w)
				c.moveTo(b)
				phone.send(c.phone.request("BYE"))
				for w.ecscf.idle() && phone.idle() {
					w.sleep(50 * time.Millisecond)
				}
				w.ecscf.send(w.ecscf.expect("BYE").has("BYE sip:fire@").reply("200 OK", ""))
				phone.expect("200")
				w.sleep(5 * time.Second)
				w.wantSessions(0)
				w.sleep(33 * time.Second)
				w.wantKeys("target", 0)
			})
		})
	}
}

func TestRestartWithoutTheGeneratedSecretInvitesARetry(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.call(w.phone(aliceAt))
		w.sleep(time.Second)
		w.a.kill()
		w.redis.SetHung(true)
		w.a.start()
		for e, status := range map[*end]string{c.phone: "503", c.psap: "500"} {
			e.send(e.request("BYE"))
			e.expect(status).has("Retry-After")
		}
		w.redis.SetHung(false)
		w.sleep(15 * time.Second)
		c.phone.exchange(c.psap, "BYE")
		if !strings.Contains(w.log(), "node.secret is empty") {
			t.Error("there is no warning")
		}
	}, withRedis, "NODE_SECRET=")
}

func TestGrantedTargetsGoWithTheCall(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone)
		w.ecscf.send(invite.reply("180 Ringing", "psap", "Contact: <sip:announcer@127.0.0.2:5070>"))
		phone.expect("180")
		c := w.answer(phone, invite)
		c.moveTo(b)
		c.psap.exchange(c.phone, "UPDATE", "Contact: <sip:desk@127.0.0.2:5070>")
		w.wantKeys("target", 2)
		c.phone.exchange(c.psap, "BYE")
		w.sleep(33 * time.Second)
		w.wantKeys("target", 0)
	})
}

func TestTargetGrantedBehindTheOwnersBackGoesWithTheCall(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		c := w.call(w.phone(aliceAt))
		w.redis.SetDown(true)
		w.sleep(5 * time.Second)
		c.moveTo(b)
		c.psap.exchange(c.phone, "UPDATE", "Contact: <sip:desk@127.0.0.2:5070>")
		w.redis.SetDown(false)
		w.sleep(5 * time.Minute)
		w.wantKeys("target", 1)
		c.moveTo(w.a)
		c.psap.exchange(c.phone, "BYE")
		w.sleep(2 * time.Minute)
		w.wantKeys("target", 0)
	})
}

func TestRequestFallsBackWhenAnotherNodesConnectionIsReset(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		connection, listener := w.tcpPhone("127.0.0.11:41000"), w.phone(aliceAt)
		listener.change(func() { listener.noTCP = true })
		c := w.call(connection, "Contact: <sip:127.0.0.11:5060>")
		c.psap.through(b)
		c.psap.send(c.psap.request("BYE"))
		connection.expect("BYE")
		connection.leave()
		w.sleep(100 * time.Millisecond)
		listener.through(b).send(listener.expect("BYE").reply("200 OK", ""))
		c.psap.expect("200")
	})
}

func TestRegistrationThroughEitherNode(t *testing.T) {
	t.Parallel()
	playHome(t, func(h *homeWorld) {
		b := h.addHost()
		through := func(node *host) {
			h.sleep(time.Second)
			for _, p := range []*party{h.phone, h.icscf, h.scscf} {
				p.through(node)
			}
		}
		h.registered()
		through(b)
		h.registered()
		through(h.a)
		h.wantSessions(1)
		h.phone.send(h.phone.homeRegister("Expires: 0"))
		h.icscf.through(b).send(h.icscf.expect("REGISTER").reply("200 OK", "reg"))
		h.phone.expect("200")
		through(b)
		h.wantSessions(0)

		// A phone that one node has told to use GIBA is answered by the other too.
		h.phone.send(h.phone.homeRegister(sosContact(h.phone), offer(1), "Require: sec-agree"))
		h.phone.expect("420")
		through(h.a)
		h.phone.send(h.phone.homeRegister(sosContact(h.phone)))
		h.phone.expect("200")
	}, withRedis)
}
