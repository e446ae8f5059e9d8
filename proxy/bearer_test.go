package proxy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	isSDP       = "Content-Type: application/sdp"
	cell        = "\x82\x00\xf1\x10\x00\x07\x00\xf1\x10\x00\xab\xcd\xef"
	networkCell = "3GPP-E-UTRAN;utran-cell-id-3gpp=0010100070ABCDEF;network-provided"
)

var aliceAddr = netip.MustParseAddr("127.0.0.11")

func phoneSDP(more string) string {
	return "\nc=IN IP4 127.0.0.11\r\nm=audio 4000 RTP/AVP 0\r\n" + more
}

func psapSDP(port int, more string) string {
	return fmt.Sprintf("\nc=IN IP4 127.0.0.2\r\nm=audio %d RTP/AVP 0\r\n%s", port, more)
}

// wantMedia compares the AARs with media since it was last called. Each
// component is "type/status/remote port", and a forked AAR ends in "+".
func (w *world) wantMedia(want string) {
	w.t.Helper()
	var got []string
	for _, aar := range w.rxRequests(diameter.AA) {
		var parts []string
		for c := range aar.Groups(diameter.MediaComponentDescription) {
			kind, _ := c.Uint32(diameter.MediaType)
			status, _ := c.Uint32(diameter.FlowStatus)
			var port string
			for rule := range c.Group(diameter.MediaSubComponent).Texts(diameter.FlowDescription) {
				port = rule[strings.LastIndexByte(rule, ' ')+1:]
			}
			parts = append(parts, fmt.Sprintf("%d/%d/%s", kind, status, port))
		}
		if parts == nil {
			continue
		}
		if got = append(got, strings.Join(parts, ",")); aar.Has(diameter.SIPForkingIndication, 1) {
			got[len(got)-1] += "+"
		}
		if !strings.HasPrefix(aar.Text(diameter.ServiceURN), "sos") || !aar.Has(diameter.ReservationPriority, 15) {
			w.t.Errorf("an AAR lacks the service or the priority: %v", aar.AVPs)
		}
	}
	w.mu.Lock()
	w.rx = nil
	w.mu.Unlock()
	if strings.Join(got, " ") != want {
		w.t.Errorf("the media AARs are %q, want %q", got, want)
	}
}

func (w *world) voiceCall(phone *party, answerFields ...string) established {
	w.t.Helper()
	return w.answer(phone, w.dial(phone, isSDP, phoneSDP("")), append(answerFields, isSDP, psapSDP(6000, ""))...)
}

// offer sends a request with SDP, which the other end answers with SDP.
func (e *end) offer(other *end, method, offer, answer string) {
	e.w.t.Helper()
	e.send(e.request(method, isSDP, offer))
	e.drain()
	other.send(other.expect(method).reply("200 OK", "", isSDP, answer))
	e.expect("200")
}

func TestBearerFollowsHoldAndResume(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.voiceCall(w.phone(aliceAt))
		w.wantMedia("0/2/6000")
		w.ecscf.send(c.invite.reply("200 OK", "psap", psapContact, isSDP, psapSDP(6000, "")))
		c.phone.expect("200")
		c.psap.offer(c.phone, "INVITE", psapSDP(6000, "a=sendonly\r\n"), phoneSDP("a=recvonly\r\n"))
		c.phone.offer(c.psap, "UPDATE", phoneSDP("m=video 4002 RTP/AVP 99\r\n"), psapSDP(6000, "m=video 6002 RTP/AVP 99\r\n"))
		c.phone.offer(c.psap, "UPDATE", phoneSDP("m=video 0 RTP/AVP 99\r\n"), psapSDP(6000, "m=video 0 RTP/AVP 99\r\n"))
		w.wantMedia("0/1/6000 0/2/6000 1/2/6002 0/2/6000,1/4/")
	})
}

func TestBearerWithPreconditions(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone, isSDP, phoneSDP("a=inactive\r\n"))
		w.wantMedia("")
		w.ecscf.send(invite.reply("183 Progress", "psap", psapContact, "Require: 100rel", isSDP, psapSDP(6000, "")))
		early, psap := phone.callerEnd(phone.expect("183")), w.ecscf.calleeEnd(invite, "psap")
		early.offer(psap, "PRACK", phoneSDP("a=recvonly\r\n"), psapSDP(6000, ""))
		early.offer(psap, "UPDATE", phoneSDP(""), psapSDP(6000, ""))
		w.answer(phone, invite, isSDP, psapSDP(6000, ""))
		w.wantMedia("0/3/6000 0/1/6000 0/2/6000")
	})
}

func TestBearerOfACallbackWithALateOffer(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		w.callAndHangUp(phone)
		w.callBack("tel:+447700900001")
		phone.send(phone.expect("INVITE").reply("200 OK", "phone", "Contact: <sip:127.0.0.11>", isSDP, phoneSDP("")))
		psap := w.ecscf.callerEnd(w.ecscf.expect("200"))
		psap.send(psap.request("ACK", isSDP, psapSDP(6010, "")))
		w.wantMedia("0/2/6010")
	})
}

func TestBearersOfAFork(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		invite := w.dial(phone, isSDP, phoneSDP(""))
		for i, tag := range []string{"a", "b"} {
			w.ecscf.send(invite.reply("183 Progress", tag, psapContact, isSDP, psapSDP(6000+2*i, "")))
		}
		phone.drain()
		w.ecscf.send(invite.reply("200 OK", "a", psapContact))
		first := phone.callerEnd(phone.expect("200"))
		w.ecscf.send(invite.reply("200 OK", "b", psapContact))
		phone.expect("200")
		w.wantMedia("0/2/6000 0/2/6002+ 0/2/6000")

		first.exchange(w.ecscf.calleeEnd(invite, "a"), "BYE")
		w.wantMedia("0/2/6002")
	})
}

func TestHandsetWithTextGetsItsVoiceBearer(t *testing.T) {
	t.Parallel()
	for open5GS, want := range map[bool]string{false: "0/2/6000 5/2/6002", true: "0/2/6000 5/2/6002 0/2/6000"} {
		play(t, func(w *world) {
			phone := w.tcpPhone("127.0.0.11:41000")
			invite := w.forwarded(phone, "08").want(message.PAssertedIdentity, aliceIDs)
			w.pcrf.Change(func(o *pcrf.Options) { o.Open5GS = open5GS })
			c := w.answer(phone, invite, isSDP, psapSDP(6000, "m=text 6002 RTP/AVP 114\r\n"))
			w.wantMedia(want)
			w.wantSessions(1)
			c.phone.exchange(c.psap, "BYE")
			w.wantSessions(0)
		})
	}
}

func TestMediaTroubleNeverTouchesTheCall(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		c := w.answer(phone, w.dial(phone, isSDP, "\n\xff\x00 no SDP"), isSDP, psapSDP(6000, ""))
		w.wantMetric(1, "pcscf_rx_bearer_faults_total", "unreadable_sdp")

		w.misbehave(&pcrf.Fault{Ignore: true})
		start := time.Now()
		c.phone.offer(c.psap, "UPDATE", phoneSDP(""), psapSDP(6000, ""))
		if time.Since(start) != 0 {
			t.Error("a message waited for the PCRF")
		}
		w.sleep(time.Minute)
		w.wantMetric(1, "pcscf_rx_bearer_faults_total", "refused")
		c.phone.exchange(c.psap, "BYE")
		w.sleep(time.Minute) // the STR does not overtake the AAR that is being repeated
		w.wantSessions(0)
	})
}

func TestMediaAndLocationCanBeTurnedOff(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.voiceCall(w.phone(aliceAt))
		if aars := w.rxRequests(diameter.AA); len(aars) != 1 || aars[0].Find(diameter.RequiredAccessInfo) != nil || aars[0].Find(diameter.ReservationPriority) != nil {
			t.Errorf("the AARs are %v", aars)
		}
	}, "RX_MEDIA=off", "RX_LOCATION=off", "RX_RESERVATION_PRIORITY=0")
}

func TestLocation(t *testing.T) {
	t.Parallel()
	const own = "3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010000101"
	for name, c := range map[string]struct {
		wait, delay, held time.Duration
		inInvite          bool
	}{
		"no wait by default": {0, 50 * time.Millisecond, 0, false},
		"in time":            {300 * time.Millisecond, 50 * time.Millisecond, 50 * time.Millisecond, true},
		"too late":           {300 * time.Millisecond, time.Second, 300 * time.Millisecond, false},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				w.pcrf.Change(func(o *pcrf.Options) { o.Location, o.LocationDelay = []byte(cell), c.delay })
				phone := w.phone(aliceAt)
				phone.send(phone.request("INVITE", sosURN, "P-Access-Network-Info: "+own))
				phone.expect("100")
				if c.held > 0 {
					w.sleep(c.held - time.Millisecond)
					w.ecscf.expectNothing()
					w.sleep(time.Millisecond)
				}
				invite, want := w.ecscf.expect("INVITE"), own
				if c.inInvite {
					want += ", " + networkCell
				}
				call := w.answer(phone, invite.want(message.PAccessNetworkInfo, want))

				w.sleep(time.Second)
				info, _ := call.phone.exchange(call.psap, "INFO")
				info.want(message.PAccessNetworkInfo, networkCell)
				info, ok := call.psap.exchange(call.phone, "INFO")
				info.lacks("network-provided")
				ok.want(message.PAccessNetworkInfo, networkCell)
			}, fmt.Sprint("RX_LOCATION_WAIT=", c.wait))
		})
	}
}

func TestNoWaitForALocationThatCannotCome(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		w.callAndHangUp(w.phone("127.0.0.99:5060")) // the PCRF refuses the address

		phone := w.phone(aliceAt)
		sent := phone.send(phone.request("INVITE", sosURN))
		phone.send(sameBranch("CANCEL", sent))
		w.sleep(2 * time.Second)
		w.ecscf.expectNothing()
		w.wantSessions(0)
	}, "RX_LOCATION_WAIT=1s")
}

func TestLostBearerAndAbortLeaveTheCallUp(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		phone.send(phone.register(alice))
		phone.expect("200")
		c := w.voiceCall(phone)
		w.pcrf.LoseBearer(aliceAddr)
		w.wantMetric(1, "pcscf_rx_bearer_faults_total", "lost")
		w.wantSessions(2)

		w.pcrf.Release(aliceAddr)
		w.wantSessions(0)
		w.ecscf.expectNothing()
		phone.expectNothing()
		c.phone.offer(c.psap, "UPDATE", phoneSDP("a=sendonly\r\n"), psapSDP(6000, ""))
		w.wantSessions(1) // new media is worth a new session
		c.psap.exchange(c.phone, "BYE")

		sent := phone.send(phone.request("INVITE", sosURN))
		phone.expect("100")
		phone.expectFailure("380", sent) // the registration has ended
	}, "EMERGENCY_ANONYMOUS=off")
}

func TestSessionTimerCleansUpAndLeavesRoutingAlone(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.voiceCall(w.phone(aliceAt), "x: 1800;refresher=uac")
		for range 4 { // beyond limits.call_duration
			w.sleep(1800 * time.Second)
			c.phone.send(c.phone.request("UPDATE"))
			c.psap.send(c.psap.expect("UPDATE").reply("200 OK", "", "Session-Expires: 1800"))
			c.phone.expect("200")
		}
		w.sleep(1831 * time.Second)
		w.wantSessions(1)
		w.sleep(time.Second)
		w.wantSessions(0)
		c.phone.expectNothing()
		c.phone.exchange(c.psap, "BYE")
	}, "LIMITS_CALL_DURATION=1h")
}

func TestShutdownSparesTheBearerOfACallInProgress(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		c := w.voiceCall(w.phone(aliceAt))
		w.dial(w.phone(bobAt))
		w.restart()
		w.wantSessions(1)
		c.phone.exchange(c.psap, "BYE")
	})
}

func TestTenThousandCallsLeaveNoSession(t *testing.T) {
	t.Parallel()
	const calls = 10_000
	play(t, func(w *world) {
		// Each goroutine has its own generator, so that the mix does not depend on scheduling.
		random, faults := rand.New(rand.NewPCG(1, 1)), rand.New(rand.NewPCG(2, 2))
		w.pcrf.Change(func(o *pcrf.Options) {
			o.DeriveOthers, o.Observe = true, nil
			o.Misbehave = func(m *diameter.Message) pcrf.Fault {
				switch n := faults.IntN(1000); {
				case m.Application == 0 || n >= 200:
					return pcrf.Fault{}
				case n == 0:
					return pcrf.Fault{Hangup: true}
				case n < 30:
					return pcrf.Fault{Ignore: true}
				case n < 60:
					return pcrf.Fault{Result: diameter.TooBusy}
				default:
					return pcrf.Fault{Delay: time.Duration(n) * 10 * time.Millisecond}
				}
			}
		})
		for i := range calls {
			phone := w.phone(fmt.Sprintf("127.1.%d.%d:5060", i/250, 1+i%250))
			w.playCall(phone, random.IntN(8))
			phone.leave()
			w.sleep(50 * time.Millisecond)
		}
		w.sleep(3 * time.Minute)
		if stats := w.pcrf.Stats(); stats.Open != 0 || stats.Opened < calls*3/4 || stats.Bearers < calls/4 {
			t.Errorf("the PCRF has %+v", stats)
		}
		w.wantMetric(0, "pcscf_rx_sessions")
		w.wantMetric(0, "pcscf_calls")
		w.wantMetric(calls, "pcscf_emergency_requests_total")
	}, "LOG_LEVEL=error")
}

func (w *world) playCall(phone *party, fate int) {
	sent := phone.send(phone.request("INVITE", sosURN, isSDP, phoneSDP("")))
	if fate == 0 {
		phone.send(sameBranch("CANCEL", sent))
		return
	}
	var invite received
	for invite.Message == nil {
		for _, r := range w.ecscf.drain() {
			if r.name() == "INVITE" && strings.Contains(sent, "Call-ID: "+r.CallID+"\r\n") {
				invite = r
			}
		}
		if invite.Message == nil {
			w.sleep(100 * time.Millisecond)
		}
	}
	if fate == 1 {
		return // the E-CSCF stays silent
	}
	w.ecscf.send(invite.reply("183 Progress", "psap", psapContact, isSDP, psapSDP(6000, "")))
	switch fate {
	case 2:
		phone.send(sameBranch("CANCEL", sent)) // and it is never answered
	case 3:
		w.ecscf.send(invite.reply("486 Busy", "psap"))
	case 4:
		w.ecscf.send(invite.reply("503 Unavailable", "psap"))
	default:
		phone.drain()
		w.ecscf.send(invite.reply("200 OK", "psap", psapContact, "Session-Expires: 90"))
		if ends := []*end{phone.callerEnd(phone.expect("200")), w.ecscf.calleeEnd(invite, "psap")}; fate < 7 { // the last sends no BYE
			ends[fate-5].send(ends[fate-5].request("BYE"))
		}
	}
}
