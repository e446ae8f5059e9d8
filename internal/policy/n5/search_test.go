package n5_test

import (
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/n5"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

var empty = pcf.Options{Subscribers: pcrf.Directory{}}

func TestFailoverWithinTheTimeout(t *testing.T) {
	for name, spoil := range map[string]func(*core, *function){
		"dead":       func(_ *core, f *function) { f.Close() },
		"slow":       func(_ *core, f *function) { f.misbehave(pcf.Create, 1, pcf.Fault{Delay: 3 * time.Second}) },
		"overloaded": func(_ *core, f *function) { f.misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Problem(503, "")}) },
		"ignorant":   func(_ *core, f *function) { f.Change(func(o *pcf.Options) { clear(o.Subscribers) }) },
		"deaf to connections": func(c *core, f *function) {
			f.Close()
			c.network.Listen(first)
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				a, b := c.pcf(first, pcf.Options{}), c.pcf(second, pcf.Options{})
				client := c.client(n5.Config{PCFs: roots(first, second)})
				spoil(c, a)
				s := c.dial(client).want(policy.Accepted, alice)
				sleep(time.Minute)
				s.wantEvents()
				a.wantSessions(0)
				b.wantSessions(1)
			})
		})
	}
}

func TestOnePCFsIgnoranceIsNoRefusalWhileAnotherIsAway(t *testing.T) {
	play(t, func(c *core) {
		c.pcf(first, empty)
		client := c.client(n5.Config{PCFs: roots(first, second)})
		c.dial(client).want(policy.Unanswered, nobody)
		c.pcf(second, empty)
		sleep(3 * time.Second)
		c.dial(client).want(policy.Refused, nobody)
	})
}

func TestBSFNamesThePCF(t *testing.T) {
	play(t, func(c *core) {
		bsf, f := c.pcf(first, pcf.Options{Bound: second}), c.pcf(second, pcf.Options{})
		client := c.client(n5.Config{BSFs: roots(third, first)})
		c.dial(client).want(policy.Accepted, alice)
		c.wantMembers(f.take(pcf.Create)[0], map[string]string{"supi": "imsi-999700000000001"})
		bsf.wantSessions(0)

		// The binding is stale: the PCF's word alone says who calls.
		f.Change(func(o *pcf.Options) {
			for phone := range o.Subscribers {
				o.Subscribers[phone] = bob
			}
		})
		c.dial(client).want(policy.Accepted, bob)
	})
}

func TestConfiguredPCFStandsInForABSFThatFails(t *testing.T) {
	for name, fault := range map[string]pcf.Fault{
		"slow": {Delay: time.Hour}, "no binding": {Answer: pcf.Answer{Status: 204}}, "forbidden": {Answer: pcf.Problem(403, "")},
		"nonsense": {Body: `{"pcfFqdn":"a b/../c","pcfIpEndPoints":[{"ipv4Address":"x/y","port":-1}]}`},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				c.pcf(first, pcf.Options{}).misbehave(pcf.Binding, 1, fault)
				c.pcf(second, pcf.Options{})
				c.dial(c.client(n5.Config{BSFs: roots(first), PCFs: roots(second)})).want(policy.Accepted, alice)
			})
		})
	}
}

func TestRedirects(t *testing.T) {
	play(t, func(c *core) {
		a, b := c.pcf(first, pcf.Options{}), c.pcf(second, pcf.Options{})
		client := c.client(n5.Config{PCFs: roots(first)})
		elsewhere := roots(second)[0].URL(sbi.PolicyAuthorization, "/app-sessions")
		a.misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Answer{Status: 307, Location: elsewhere}})
		owner := c.dial(client).want(policy.Accepted, alice)
		b.wantSessions(1)

		a.misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Answer{Status: 303, Location: owner.Handle().SessionID}})
		c.dial(client).want(policy.Accepted, alice).Close()
		b.wantSessions(1) // it is still the first one's
		owner.Leave()

		s := c.dial(client).want(policy.Accepted, alice)
		a.misbehave(pcf.Modify, 1, pcf.Fault{Answer: pcf.Answer{Status: 308, Location: elsewhere + "/1"}})
		s.Authorise(voice, false)
		b.wantMedia("AUDIO/ENABLED")
		s.wantEvents(policy.Reopened)
		s.Close()
		b.wantSessions(0)
	})
}

func TestNRFIsNeverWaitedFor(t *testing.T) {
	play(t, func(c *core) {
		f := c.pcf(first, pcf.Options{Tokens: true})
		client := c.client(n5.Config{NRF: sbi.NRFOptions{Roots: roots(second, first), Register: true, Tokens: true}})
		c.dial(client).want(policy.Accepted, alice)
		if len(f.take(pcf.Binding)) != 1 || f.Stats().Registered != 1 {
			c.t.Fatalf("it has %+v", f.Stats())
		}
		sleep(time.Minute)
		if beats := len(f.take(pcf.Heartbeat)); beats < 6 {
			c.t.Errorf("there were %d heartbeats in six of its periods", beats)
		}

		f.RevokeTokens()
		c.dial(client).want(policy.Unanswered, nobody)
		sleep(time.Second)
		c.dial(client).want(policy.Accepted, alice)

		f.Change(func(o *pcf.Options) {
			o.Misbehave = func(m pcf.Message) (fault pcf.Fault) {
				if m.Operation == pcf.Discover || m.Operation == pcf.Token || m.Operation == pcf.Heartbeat {
					fault.Delay = time.Minute
				}
				return fault
			}
		})
		sleep(2 * time.Hour)
		began := time.Now()
		c.dial(client).want(policy.Accepted, alice)
		if time.Since(began) != 0 {
			c.t.Errorf("the call waited %v", time.Since(began))
		}
		client.Shutdown(c.t.Context())
		if f.Stats().Registered != 0 {
			c.t.Error("it is still registered")
		}
	})
}

func TestNodeRegistersAgainWithAnNRFThatHasRestarted(t *testing.T) {
	play(t, func(c *core) {
		f := c.pcf(first, pcf.Options{})
		c.client(n5.Config{NRF: sbi.NRFOptions{Roots: roots(first), Register: true}})
		f.Close()
		f = c.pcf(first, pcf.Options{})
		sleep(10 * time.Second)
		if f.Stats().Registered != 1 {
			c.t.Error("it is not registered")
		}
	})
}

func TestNRFsProfiles(t *testing.T) {
	const service = `"serviceName":"npcf-policyauthorization","scheme":"http"`
	for name, profile := range map[string]string{
		"a map of services":       `"nfServiceList":{"a":{"serviceName":"npcf-smpolicycontrol"},"b":{` + service + `,"ipEndPoints":[{"ipv4Address":"192.0.2.2","port":7777}]}}`,
		"a dead address first":    `"nfServices":[{` + service + `,"ipEndPoints":[{"ipv4Address":"192.0.2.3","port":7777},{"ipv4Address":"192.0.2.2","port":7777}]}]`,
		"a dead service first":    `"nfServices":[{` + service + `,"fqdn":"dead.test"},{` + service + `,"ipEndPoints":[{"ipv4Address":"192.0.2.2","port":7777}]}]`,
		"a port and an address":   `"ipv4Addresses":["192.0.2.2"],"nfServices":[{` + service + `,"ipEndPoints":[{"port":7777}]}]`,
		"a field of another type": `"load":"x","priority":"high","nfServices":[{` + service + `,"ipEndPoints":[{"ipv4Address":"192.0.2.2","port":7777}]}]`,
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				suspended := `{"nfType":"PCF","nfStatus":"SUSPENDED","nfServices":[{` + service + `,"ipEndPoints":[{"ipv4Address":"192.0.2.1","port":7777}]}]}`
				c.pcf(first, pcf.Options{}).misbehave(pcf.Discover, 100, pcf.Fault{Body: `{"nfInstances":[` + suspended + `,{"nfType":"PCF","nfStatus":"REGISTERED",` + profile + `}]}`})
				f := c.pcf(second, pcf.Options{})
				c.dial(c.client(n5.Config{NRF: sbi.NRFOptions{Roots: roots(first)}})).want(policy.Accepted, alice)
				f.wantSessions(1)
			})
		})
	}
}

func TestSCPCarriesEveryRequest(t *testing.T) {
	for name, pcfs := range map[string][]sbi.Root{"to a PCF that the node names": roots("pcf.test"), "to one that it chooses": nil} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				f := c.pcf(first, pcf.Options{}) // the node cannot resolve the name by which it is known
				onward := &http.Transport{DialContext: c.network.Dial, Protocols: new(http.Protocols)}
				onward.Protocols.SetUnencryptedHTTP2(true)
				c.closers = append(c.closers, onward.CloseIdleConnections)
				c.serve(second, (&httputil.ReverseProxy{Transport: onward, Rewrite: func(r *httputil.ProxyRequest) {
					target, chooses := r.In.Header.Get("3gpp-Sbi-Target-apiRoot"), r.In.Header.Get("3gpp-Sbi-Discovery-target-nf-type") != ""
					if chooses == strings.HasPrefix(target, "http://pcf.test") || chooses && pcfs != nil {
						c.t.Errorf("the header is %v", r.In.Header)
					}
					r.SetURL(&url.URL{Scheme: "http", Host: first})
					r.Out.Host = "pcf.test"
				}}).ServeHTTP)
				s := c.dial(c.client(n5.Config{SCPs: roots(third, second), PCFs: pcfs})).want(policy.Accepted, alice)
				s.Authorise(voice, false)
				f.wantMedia("AUDIO/ENABLED")
				s.Close()
				f.wantSessions(0)
			})
		})
	}
}

func TestSecondSCPTakesOverFromOneThatKeepsItsConnection(t *testing.T) {
	for name, fault := range map[string]pcf.Fault{
		"congested": {Answer: pcf.Problem(503, "NF_CONGESTION")}, "hung": {Delay: time.Hour},
		"nearly congested": {Answer: pcf.Problem(429, "NF_CONGESTION_RISK")}, "broken": {Answer: pcf.Problem(500, "SYSTEM_FAILURE")},
		"without a route": {Answer: pcf.Answer{Status: 404}}, "without leave": {Answer: pcf.Answer{Status: 403}},
		"without its NRF": {Answer: pcf.Problem(400, "NF_DISCOVERY_FAILURE")},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				c.pcf(first, pcf.Options{Misbehave: func(pcf.Message) pcf.Fault { return fault }})
				f := c.pcf(second, pcf.Options{}) // it stands for an SCP and all behind it
				s := c.dial(c.client(n5.Config{SCPs: roots(first, second)})).want(policy.Accepted, alice)
				sleep(20 * time.Second)
				s.Authorise(voice, false)
				f.wantMedia("AUDIO/ENABLED")
			})
		})
	}
}

func TestErrorThatAnSCPRelaysDoesNotSendRequestsToOneThatIsOut(t *testing.T) {
	for name, scps := range map[string][]sbi.Root{"dead": roots(third, second), "congested": roots(first, second)} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				c.pcf(first, pcf.Options{Misbehave: func(pcf.Message) pcf.Fault { return pcf.Fault{Answer: pcf.Problem(503, "")} }})
				f := c.pcf(second, pcf.Options{})
				s := c.dial(c.client(n5.Config{SCPs: scps})).want(policy.Accepted, alice)
				f.misbehave(pcf.Modify, 1, pcf.Fault{Answer: pcf.Problem(503, "")})
				s.Authorise(voice, false)
				sleep(time.Second)
				f.wantMedia("AUDIO/ENABLED")
				s.Close()
				f.wantSessions(0)
			})
		})
	}
}

func TestSlowPCFBehindTwoSCPsIsWaitedFor(t *testing.T) {
	play(t, func(c *core) {
		for _, scp := range []string{first, second} {
			c.pcf(scp, pcf.Options{Bound: third}).misbehave(pcf.Create, 4, pcf.Fault{Delay: timeout * 4 / 5})
		}
		c.dial(c.client(n5.Config{BSFs: roots(third), SCPs: roots(first, second)})).want(policy.Accepted, alice)
	})
}

func TestRingingCallGetsItsFlowElsewhereWhenItsPCFFails(t *testing.T) {
	for name, fault := range map[string]pcf.Fault{"overloaded": {Answer: pcf.Problem(503, "")}, "frozen": {Delay: time.Hour}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				a, b := c.pcf(first, pcf.Options{}), c.pcf(second, pcf.Options{})
				s := c.dial(c.client(n5.Config{PCFs: roots(first, second)})).want(policy.Accepted, alice)
				a.misbehave(pcf.Modify, 100, fault)
				s.Authorise(voice, false)
				sleep(12 * time.Second)
				b.wantMedia("AUDIO/ENABLED")
			})
		})
	}
}

func TestStandbyPCFMayTakeAWhileToKnowThePhone(t *testing.T) {
	play(t, func(c *core) {
		a, b := c.pcf(first, pcf.Options{}), c.pcf(second, pcf.Options{})
		s := c.dial(c.client(n5.Config{PCFs: roots(first, second)})).want(policy.Accepted, alice)
		a.misbehave(pcf.Modify, 100, pcf.Fault{Answer: pcf.Problem(503, "")})
		b.misbehave(pcf.Create, 4, pcf.Fault{Answer: pcf.Problem(500, "PDU_SESSION_NOT_AVAILABLE")})
		s.Authorise(voice, false)
		sleep(30 * time.Second)
		b.wantMedia("AUDIO/ENABLED")
	})
}

func TestSCPThatChoosesIsAskedAgainAfterManyTimeouts(t *testing.T) {
	play(t, func(c *core) {
		f := c.pcf(first, pcf.Options{})
		s := c.dial(c.client(n5.Config{SCPs: roots(first)})).want(policy.Accepted, alice)
		f.Change(func(o *pcf.Options) {
			began := time.Now()
			o.Misbehave = func(m pcf.Message) (fault pcf.Fault) {
				if m.Operation == pcf.Modify || m.Operation == pcf.Create && time.Since(began) < 15*time.Second {
					fault.Answer = pcf.Problem(504, "")
				}
				return fault
			}
		})
		s.Authorise(voice, false)
		sleep(time.Minute)
		f.wantMedia("AUDIO/ENABLED")
	})
}

func TestCallThatBeganInAnOutageGetsItsFlowOnceThePCFKnowsThePhone(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		f.misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Problem(503, "")})
		s := c.dial(client).want(policy.Unanswered, nobody)
		f.misbehave(pcf.Create, 2, pcf.Fault{Answer: pcf.Problem(500, "PDU_SESSION_NOT_AVAILABLE")})
		s.Authorise(voice, false)
		sleep(10 * time.Second)
		f.wantMedia("AUDIO/ENABLED")
	})
}

func TestCreatesThatGoUnansweredBecomeRare(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		f.misbehave(pcf.Create, 1000, pcf.Fault{Answer: pcf.Problem(504, "")})
		c.dial(client).want(policy.Unanswered, nobody).Authorise(voice, false)
		sleep(10 * time.Minute)
		if creates := len(f.take(pcf.Create)); creates < 5 || creates > 12 {
			c.t.Errorf("there were %d creates", creates)
		}
	})
}

func TestSessionIsKeptUntilAnotherPCFHasTakenTheCall(t *testing.T) {
	play(t, func(c *core) {
		f := c.pcf(first, pcf.Options{Bound: first})
		s := c.dial(c.client(n5.Config{BSFs: roots(first)})).want(policy.Accepted, alice)
		f.misbehave(pcf.Modify, 4, pcf.Fault{Answer: pcf.Problem(503, "")})
		s.Authorise(voice, false)
		sleep(10 * time.Second)
		f.wantMedia("AUDIO/ENABLED")
		if creates := len(f.take(pcf.Create)); creates != 1 {
			c.t.Errorf("there were %d creates", creates)
		}
	})
}

func TestBareRefusalIsPutToAnSCPThatHasLatelyFailed(t *testing.T) {
	play(t, func(c *core) {
		c.pcf(first, pcf.Options{Misbehave: func(pcf.Message) pcf.Fault { return pcf.Fault{Answer: pcf.Answer{Status: 404}} }})
		c.pcf(second, pcf.Options{}).misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Problem(503, "")})
		client := c.client(n5.Config{SCPs: roots(second, first), PCFs: roots(third)})
		c.dial(client)
		sleep(time.Second)
		c.dial(client).want(policy.Accepted, alice)
	})
}

func TestLateBindingsSUPIReachesAPCFThatWasAskedWithout(t *testing.T) {
	play(t, func(c *core) {
		c.pcf(first, pcf.Options{Bound: second}).misbehave(pcf.Binding, 1, pcf.Fault{Delay: timeout * 3 / 5})
		c.pcf(second, pcf.Options{}).misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Problem(500, "PDU_SESSION_NOT_AVAILABLE")})
		c.dial(c.client(n5.Config{BSFs: roots(first), PCFs: roots(second)})).want(policy.Accepted, alice)
	})
}

func TestShutdownWaitsForAPCFThatLimitsItsRate(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		s := c.dial(client).want(policy.Accepted, alice)
		f.misbehave(pcf.Delete, 2, pcf.Fault{Answer: pcf.Problem(429, "")})
		s.Close()
		client.Shutdown(c.t.Context())
		f.wantSessions(0)
	})
}

func TestHungPCFDoesNotDelayTheFlowAtAnotherThatWantsMedia(t *testing.T) {
	play(t, func(c *core) {
		c.pcf(first, pcf.Options{}).misbehave(pcf.Create, 100, pcf.Fault{Delay: time.Hour})
		f := c.pcf(second, pcf.Options{Free5GC: true})
		c.dial(c.client(n5.Config{PCFs: roots(first, second)})).want(policy.Unanswered, nobody).Authorise(voice, false)
		sleep(timeout)
		f.wantMedia("AUDIO/ENABLED")
	})
}

func TestSessionThatA303HasSharedOutlivesEachOfItsUsers(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		registration := c.dial(client).want(policy.Accepted, alice)
		f.misbehave(pcf.Create, 2, pcf.Fault{Answer: pcf.Answer{Status: 303, Location: registration.Handle().SessionID}})
		refresh, s := c.dial(client).want(policy.Accepted, alice), c.dial(client).want(policy.Accepted, alice)
		registration.Close()
		s.Authorise(voice, false)
		f.wantMedia("AUDIO/ENABLED")
		s.Close()
		f.wantMedia("AUDIO/REMOVED")
		f.misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Answer{Status: 303, Location: refresh.Handle().SessionID}})
		s = c.dial(client).want(policy.Accepted, alice)
		s.Authorise(voice, false)
		f.wantMedia("AUDIO/ENABLED")
		s.Close()
		f.wantMedia("AUDIO/REMOVED")
		f.Release(aliceAt)
		refresh.wantEvents(policy.Aborted, policy.Released)
		f.wantSessions(0)
	})
}

func TestShutdownWaitsForEveryDelete(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		var all []*call
		for range 1500 {
			all = append(all, c.dial(client).want(policy.Accepted, alice))
		}
		f.misbehave(pcf.Delete, len(all), pcf.Fault{Delay: 20 * time.Millisecond})
		for _, s := range all {
			s.Close()
		}
		client.Shutdown(c.t.Context())
		f.wantSessions(0)
	})
}

func TestTLSWithClientCertificates(t *testing.T) {
	play(t, func(c *core) {
		r := &rig.Rig{Dir: t.TempDir()}
		load := func(name, ca string) *tls.Config {
			cert, key := r.Certificate(name)
			secure, err := config.TLS{Cert: cert, Key: key, CA: ca}.Load()
			if err != nil {
				c.t.Fatal(err)
			}
			return secure
		}
		node, stranger := load("node", ""), load("stranger", "")
		f := c.pcf("pcf.test:443", pcf.Options{TLS: load("pcf.test", r.Dir+"/node.crt")})
		trusted := load("other", r.Dir+"/pcf.test.crt").RootCAs
		for _, try := range []struct {
			secure  *tls.Config
			outcome policy.Outcome
		}{
			{&tls.Config{Certificates: node.Certificates}, policy.Unanswered},
			{&tls.Config{Certificates: stranger.Certificates, RootCAs: trusted}, policy.Unanswered},
			{&tls.Config{Certificates: node.Certificates, RootCAs: trusted}, policy.Accepted},
		} {
			c.secure = try.secure
			client := c.client(n5.Config{BSFs: []sbi.Root{"https://pcf.test"}})
			sleep(10 * time.Second)
			if a := <-c.dial(client).answered; a.Outcome != try.outcome || client.Status().Up() != (a.Outcome == policy.Accepted) {
				c.t.Errorf("the answer is %+v, and the status %+v", a, client.Status())
			}
		}

		// What was asked in secret is not repeated in the clear.
		plain := c.pcf(first, pcf.Options{})
		f.misbehave(pcf.Create, 1, pcf.Fault{Answer: pcf.Answer{Status: 307, Location: roots(first)[0].URL(sbi.PolicyAuthorization, "/app-sessions")}})
		c.dial(c.client(n5.Config{PCFs: []sbi.Root{"https://pcf.test"}})).want(policy.Unanswered, nobody)
		plain.wantSessions(0)
	})
}

func TestPeerThatSpeaksHTTP1IsDown(t *testing.T) {
	play(t, func(c *core) {
		listener := c.network.Listen(first)
		defer listener.Close()
		go func() {
			for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
				_, _ = io.WriteString(conn, "HTTP/1.1 505 HTTP Version Not Supported\r\n\r\n")
				_ = conn.Close()
			}
		}()
		client := c.client(n5.Config{PCFs: roots(first)})
		sleep(10*time.Second + time.Millisecond)
		c.dial(client).want(policy.Unanswered, nobody)
		if client.Status().Up() {
			c.t.Error("it counts as up")
		}
	})
}
