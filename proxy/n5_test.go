package proxy

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	pcfAt           = "192.0.2.5:7777"
	withPCF, noPCRF = "N5_PCFS=http://" + pcfAt, "RX_PEERS="
)

// startPCF starts one that knows one subscriber, and waits until the nodes have connected.
func (w *world) startPCF(addr string, who identity.Subscriber, options pcf.Options) *pcf.Server {
	options.Subscribers, options.Dial = pcrf.Directory{identity.PhoneAt(netip.MustParseAddr(addr)): who}, w.streams.Dial
	server := pcf.New(options)
	server.Serve(w.streams.Listen(pcfAt))
	w.t.Cleanup(server.Close)
	w.sleep(time.Second)
	return server
}

func (w *world) wantN5Sessions(server *pcf.Server, n int) {
	w.t.Helper()
	w.sleep(time.Second)
	if server.Stats().Open != n {
		w.t.Fatalf("the PCF holds %d sessions, want %d", server.Stats().Open, n)
	}
}

func TestRoamerOnN5(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		server, phone := w.startPCF("127.0.0.11", alice, pcf.Options{PLMN: "00101", Cell: pcf.Cell{TAC: 7, NCI: 1}}), w.phone(aliceAt)
		phone.send(phone.register(carol))
		phone.expect("403")
		phone.send(phone.register(alice))
		phone.expect("200").has("<tel:+447700900001>")
		c := w.voiceCall(phone)
		c.invite.want(message.PAssertedIdentity, aliceIDs).has("3GPP-NR;utran-cell-id-3gpp=00101000007000000001;network-provided")
		server.FallBack(aliceAddr)
		server.AbortCalls(aliceAddr, "ALL_SDF_DEACTIVATION")
		w.wantN5Sessions(server, 1)
		c.phone.exchange(c.psap, "BYE") // neither has ended the call

		// The address changes hands, and the PCF says so only when it is asked.
		server.Change(func(o *pcf.Options) { o.Subscribers[identity.PhoneAt(aliceAddr)] = carol })
		w.ecscf.expectFailure("480", w.callBack("tel:+447700900001"))
		phone.expectNothing()
		w.wantN5Sessions(server, 0)
	}, withPCF, noPCRF, "RX_LOCATION_WAIT=1s")
}

func TestCallGoesThroughWhateverThePCFDoes(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]pcf.Fault{
		"silent": {Delay: time.Hour}, "broken": {Answer: pcf.Problem(500, "")}, "nonsense": {Body: "]"}, "hangs up": {Answer: pcf.Problem(500, ""), Reset: true},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				w.startPCF("127.0.0.11", alice, pcf.Options{Misbehave: func(pcf.Message) pcf.Fault { return fault }})
				phone := w.phone(aliceAt)
				phone.send(phone.request("INVITE", sosURN, isSDP, phoneSDP("")))
				phone.expect("100")
				w.sleep(min(fault.Delay, 500*time.Millisecond))
				invite := w.ecscf.expect("INVITE")
				invite.temporary()
				c := w.answer(phone, invite, isSDP, psapSDP(6000, ""))
				w.sleep(time.Minute)
				c.phone.exchange(c.psap, "BYE")
			}, withPCF, noPCRF)
		})
	}
}

func TestOpenCoreGivesACallAndItsCallbackTheirFlows(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		server, phone := w.startPCF("127.0.0.11", alice, pcf.Options{Open5GS: true}), w.phone(aliceAt)
		c := w.voiceCall(phone)
		w.wantN5Sessions(server, 1)
		c.phone.exchange(c.psap, "BYE")
		w.callBack(c.invite.temporary(), isSDP, psapSDP(6000, ""))
		phone.send(phone.expect("INVITE").reply("200 OK", "phone", "Contact: <sip:127.0.0.11>", isSDP, phoneSDP("")))
		w.wantN5Sessions(server, 1)
		if stats := server.Stats(); stats.Bearers != 2 {
			w.t.Errorf("the PCF has %+v", stats)
		}
	}, withPCF, noPCRF)
}

func TestRxAndN5Together(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		ranges            string
		askedRx, askedPCF int
	}{"by pool": {"127.0.0.13/32", 1, 1}, "at once": {"", 2, 2}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				creates := 0
				server := w.startPCF("127.0.0.13", carol, pcf.Options{Misbehave: func(m pcf.Message) pcf.Fault {
					if m.Operation == pcf.Create {
						creates++
					}
					return pcf.Fault{}
				}})
				w.call(w.phone(aliceAt)).invite.want(message.PAssertedIdentity, aliceIDs)
				w.sleep(rxPace)
				w.call(w.phone("127.0.0.13:5060")).invite.has("<tel:+447700900003>")
				w.wantN5Sessions(server, 1)
				w.wantSessions(1)
				w.wantMetric(float64(c.askedRx), "pcscf_rx_requests_total", "AAR")
				if creates != c.askedPCF {
					w.t.Errorf("the PCF was asked %d times", creates)
				}
			}, withPCF, "N5_RANGES="+c.ranges)
		})
	}
}

func TestSlowerOfRxAndN5LosesItsSession(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		server := w.startPCF("127.0.0.11", alice, pcf.Options{})
		w.misbehave(&pcrf.Fault{Delay: 2 * time.Second})
		w.voiceCall(w.phone(aliceAt)).invite.want(message.PAssertedIdentity, aliceIDs)
		w.sleep(5 * time.Second)
		w.wantSessions(0)
		if len(server.Media(aliceAddr)) != 1 {
			w.t.Error("the call has no flow")
		}
	}, withPCF)
}

func TestTenThousandCallsOnRxAndN5LeaveNoSession(t *testing.T) {
	t.Parallel()
	const calls = 10_000
	play(t, func(w *world) {
		random, faults := rand.New(rand.NewPCG(1, 1)), rand.New(rand.NewPCG(2, 2))
		w.pcrf.Change(func(o *pcrf.Options) { o.DeriveOthers, o.Observe = true, nil })
		server := w.startPCF("127.0.0.11", alice, pcf.Options{DeriveOthers: true, PLMN: "00101", LocationDelay: time.Millisecond, Misbehave: func(pcf.Message) pcf.Fault {
			switch n := faults.IntN(1000); {
			case n >= 200:
				return pcf.Fault{}
			case n < 30:
				return pcf.Fault{Reset: true}
			case n < 60:
				return pcf.Fault{Answer: pcf.Problem(503, "")}
			default:
				return pcf.Fault{Delay: time.Duration(n) * 10 * time.Millisecond}
			}
		}})
		for i := range calls {
			phone := w.phone(fmt.Sprintf("127.%d.%d.%d:5060", min(2, 1+i%4), i/250, 1+i%250))
			w.playCall(phone, random.IntN(8))
			phone.leave()
			w.sleep(50 * time.Millisecond)
		}
		w.sleep(3 * time.Minute)
		if stats := server.Stats(); stats.Open != 0 || stats.Opened < calls/2 || stats.Bearers < calls/4 || w.pcrf.Stats().Opened != calls/4 {
			w.t.Errorf("the PCF has %+v, and the PCRF %+v", stats, w.pcrf.Stats())
		}
		w.wantSessions(0)
		w.wantMetric(0, "pcscf_n5_sessions")
		w.wantMetric(calls, "pcscf_emergency_requests_total")
	}, withPCF, "N5_RANGES=127.2.0.0/16", "LOG_LEVEL=error")
}

func TestReplicaEndsTheN5SessionOfADeadNode(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		b := w.addHost()
		server := w.startPCF("127.0.0.11", alice, pcf.Options{})
		c := w.voiceCall(w.phone(aliceAt))
		w.sleep(time.Second)
		w.a.kill()
		c.phone.through(b)
		c.psap.through(b)
		w.sleep(time.Minute)
		w.wantN5Sessions(server, 1)
		c.phone.exchange(c.psap, "BYE")
		w.wantN5Sessions(server, 0)
	}, withPCF, noPCRF, withRedis)
}

func TestSubscriberOfAPrivateNetwork(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		who      identity.Subscriber
		from     string
		callback string // "" for the temporary identity
	}{
		"with a number":       {identity.Subscriber{NAI: "ann@plant.example", MSISDN: "447700900001"}, "sip:ann@ims.plant.example", "sip:ann@plant.example"},
		"without one":         {identity.Subscriber{NAI: "ann@plant.example"}, "sip:ann@plant.example", ""},
		"with odd characters": {identity.Subscriber{NAI: "a?b%c@plant.example", MSISDN: "447700900001"}, "sip:a%3Fb%25c@plant.example", "sip:a%3Fb%25c@plant.example"},
		"named like a number": {identity.Subscriber{NAI: "447700900009@plant.example", MSISDN: "447700900001"}, "sip:447700900009@plant.example", "sip:447700900009@plant.example"},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(w *world) {
				server, phone := w.startPCF("127.0.0.11", c.who, pcf.Options{}), w.phone(aliceAt)
				register := func(uri, status string) {
					phone.send(phone.request("REGISTER", "sip:plant.example", "From: <"+uri+">;tag=r", "To: <"+uri+">", sosContact(phone)))
					phone.expect(status)
				}
				register("sip:bea@plant.example", "403")
				register(strings.Replace(c.from, "plant", "other", 1), "403")
				register(c.from, "200")
				invite, callback := w.callAndHangUp(phone, "From: <"+c.from+">;tag=a"), c.callback
				if callback == "" {
					callback = invite.temporary()
				} else {
					invite.want(message.PAssertedIdentity, "<tel:+447700900001>, <"+callback+">")
				}
				if r := w.calls("")[0]; r.NAI.Value != string(c.who.NAI) || r.Path != "registered" {
					w.t.Errorf("the record is %+v", r)
				}
				first := w.callBack(callback)
				phone.send(phone.expect("INVITE").reply("486 Busy", "p"))
				phone.expect("ACK")
				w.ecscf.expectFailure("486", first)

				server.Change(func(o *pcf.Options) {
					o.Subscribers[identity.PhoneAt(aliceAddr)] = identity.Subscriber{NAI: "bea@plant.example"}
				})
				w.ecscf.expectFailure("480", w.callBack(callback))
			}, withPCF, noPCRF, "EMERGENCY_ANONYMOUS=true")
		})
	}
}

func TestNIDTellsPrivateNetworksApart(t *testing.T) {
	t.Parallel()
	const plant, port = "000007ED9D5", "000007ED9D6"
	in := func(nid string) string {
		return "P-Access-Network-Info: 3GPP-NR-TDD;utran-cell-id-3gpp=99970000007000000001" + nid
	}
	t.Run("in a cell table and a record", func(t *testing.T) {
		playRegion(t, func(r *region) {
			r.write("psaps.csv", "plmn,tac,psap\n999-70-"+plant+",7,sip:north@127.0.0.31\n999-70-"+strings.ToLower(port)+",7,sip:south@127.0.0.32\n")
			r.restart()
			r.completes(r.north, sosURN, in(plant))
			if cell := r.calls("")[0].Cell.Value; !strings.HasPrefix(cell, "999-70-"+plant+" NR") {
				r.t.Errorf("the record has the cell %s", cell)
			}
			r.completes(r.south, sosURN, in(port))
			r.completes(r.fallback, sosURN, in("000007ED9D7"))
			r.completes(r.fallback, sosURN, in(""))
		})
	})
	t.Run("in the home test and the number lists", func(t *testing.T) {
		playHome(t, func(h *homeWorld) {
			h.reconfigure("home: {plmns: 001-01}", "home: {plmns: [001-01, 999-70-"+plant+"]}\nemergency: {visited_numbers: {999-70-"+port+": {110: sos.police}}}")
			h.registered()
			for _, nid := range []string{plant, "000007ED9D7"} {
				h.phone.send(h.phone.request("MESSAGE", "tel:110", danaFrom, in(nid)))
				h.scscf.send(h.scscf.expect("MESSAGE").reply("200 OK", "x"))
				h.phone.expect("200")
			}
			h.callAndHangUp(h.phone, danaFrom, in("")) // a cell without a NID may be at home
			sent := h.phone.send(h.phone.request("INVITE", "tel:110", danaFrom, in(port)))
			h.phone.expect("100")
			h.phone.expectFailure("380", sent).want(message.Contact, "<urn:service:sos.police>")

			// Two networks issue IMSIs that begin alike. Only the domain says whose subscriber this is.
			roamer := h.world.phone(aliceAt)
			register := func(nid string) {
				uri := "<" + alice.IMSI.URI(identity.PLMN("99970").WithNID(nid)) + ">"
				roamer.send(roamer.request("REGISTER", "sip:x", "From: "+uri+";tag=r", "To: "+uri, sosContact(roamer)))
				h.sleep(rxPace)
			}
			register(port)
			roamer.expect("200")
			register(plant)
			h.icscf.send(h.icscf.expect("REGISTER").reply("403 Forbidden", "x"))
		})
	})
}
