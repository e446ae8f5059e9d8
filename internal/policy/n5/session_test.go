package n5_test

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/n5"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/rx"
)

var nobody identity.Subscriber

// withPCF plays a test with one PCF and its client.
func withPCF(t *testing.T, options pcf.Options, test func(c *core, f *function, client *n5.Client)) {
	t.Helper()
	play(t, func(c *core) {
		f := c.pcf(first, options)
		test(c, f, c.client(n5.Config{PCFs: roots(first)}))
	})
}

func TestCreateAsksWhoAndDeleteFollows(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		s := c.dial(client, func(r *policy.Request) { r.Service = "sos.fire" }).want(policy.Accepted, alice)
		create := f.take(pcf.Create)[0]
		c.wantMembers(create, map[string]string{"ueIpv4": "10.45.0.2", "servUrn": "sos.fire", "resPrio": "PRIO_16", "afReqData": "UE_IDENTITY", "medComponents": ""})
		if !strings.HasPrefix(create.Header.Get("User-Agent"), "PCSCF-") || create.Header.Get("3gpp-Sbi-Message-Priority") != "1" {
			c.t.Errorf("the header is %v", create.Header)
		}
		s.Close()
		f.wantSessions(0)

		c.dial(client, func(r *policy.Request) { r.Service = "" }).want(policy.Accepted, alice)
		c.wantMembers(f.take(pcf.Create)[0], map[string]string{"servUrn": "", "resPrio": ""})
		c.dial(client, func(r *policy.Request) { r.Address = netip.MustParseAddr("2001:DB8::0:1%eth0") }).want(policy.Refused, nobody)
		c.wantMembers(f.take(pcf.Create)[0], map[string]string{"ueIpv6": "2001:db8::1", "ueIpv4": ""})
	})
}

func TestIdentities(t *testing.T) {
	for ids, want := range map[string]struct {
		who       identity.Subscriber
		discarded float64
	}{
		`[{"supi":"imsi-999700000000001"},{"gpsi":"msisdn-447700900001"},{"pei":"imei-001000000000017"}]`:         {alice, 0},
		`[{"supi":"nai-ann@Plant.Example","gpsi":"extid-ann@plant.example","pei":"eui-00-11-22-33-44-55-66-77"}]`: {identity.Subscriber{NAI: "ann@plant.example"}, 0},
		`[{"pei":"imeisv-0010000000000101"}]`:                               {identity.Subscriber{IMEI: alice.IMEI}, 0},
		`[{"supi":"imsi-999700000000001","gpsi":"msisdn-44\r\nX: y"}]`:      {identity.Subscriber{IMSI: alice.IMSI}, 1},
		`[{"supi":"msisdn-447700900001","gpsi":"imsi-999700000000001"}]`:    {nobody, 2},
		`[{"supi":"nai-a>b@c"}]`:                                            {nobody, 1},
		`[{"supi":"imsi-999700000000001"},{"supi":"imsi-999700000000002"}]`: {nobody, 1},
		`{"supi":"imsi-999700000000001"}`:                                   {nobody, 1},
		`[{"supi":999700000000001}]`:                                        {nobody, 1},
	} {
		t.Run(ids, func(t *testing.T) {
			withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
				f.misbehave(pcf.Create, 1, pcf.Fault{Body: `{"ascRespData":{"ueIds":` + ids + `}}`})
				c.dial(client).want(policy.Accepted, want.who).Close()
				c.wantMetric(want.discarded, "pcscf_n5_identities_discarded_total")
				f.wantSessions(0)
			})
		})
	}
}

func TestNonsenseCostsTheIdentityAlone(t *testing.T) {
	named := `"ascRespData":{"ueIds":[{"supi":"imsi-999700000000002"}]}`
	for name, body := range map[string]string{
		"not JSON":        "<html>",
		"too long":        `{` + named + `,"x":"` + strings.Repeat("a", 1<<20) + `"}`,
		"too deep":        strings.Repeat("[", 60000),
		"another address": `{` + named + `,"ascReqData":{"ueIpv4":"10.45.0.3"}}`,
	} {
		t.Run(name, func(t *testing.T) {
			withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
				f.misbehave(pcf.Create, 1, pcf.Fault{Body: body})
				s := c.dial(client).want(policy.Accepted, nobody)
				s.Authorise(voice, false)
				f.wantMedia("AUDIO/ENABLED")
				s.Close()
				f.wantSessions(0)
			})
		})
	}
}

func TestOutcomes(t *testing.T) {
	for name, want := range map[string]struct {
		answer  pcf.Answer
		outcome policy.Outcome
		result  string
	}{
		"no PDU session":  {pcf.Problem(500, "PDU_SESSION_NOT_AVAILABLE"), policy.Refused, "unknown_address"},
		"not authorised":  {pcf.Problem(403, "REQUESTED_SERVICE_NOT_AUTHORIZED"), policy.Refused, "refused"},
		"not now":         {pcf.Problem(403, "REQUESTED_SERVICE_TEMPORARILY_NOT_AUTHORIZED"), policy.Unanswered, "failed"},
		"overload":        {pcf.Problem(429, ""), policy.Unanswered, "failed"},
		"broken":          {pcf.Problem(500, "SYSTEM_FAILURE"), policy.Unanswered, "failed"},
		"no Location":     {pcf.Answer{Status: 201}, policy.Unanswered, "failed"},
		"a file's URL":    {pcf.Answer{Status: 201, Location: "file:///etc/passwd"}, policy.Unanswered, "failed"},
		"a redirect loop": {pcf.Answer{Status: 307, Location: "/npcf-policyauthorization/v1/app-sessions"}, policy.Unanswered, "failed"},
	} {
		t.Run(name, func(t *testing.T) {
			withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
				f.misbehave(pcf.Create, 100, pcf.Fault{Answer: want.answer})
				c.dial(client).want(want.outcome, nobody)
				c.wantMetric(1, "pcscf_n5_requests_total", "create", want.result)
				if n := len(f.take(pcf.Create)); n > 3 {
					c.t.Errorf("it asked %d times", n)
				}
			})
		})
	}
}

func TestLateAnswer(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		f.misbehave(pcf.Create, 2, pcf.Fault{Delay: 2 * time.Second})
		kept, closed := c.dial(client), c.dial(client)
		kept.want(policy.Unanswered, nobody).Authorise(voice, false)
		closed.want(policy.Unanswered, nobody).Close()
		sleep(2 * time.Second)
		for _, s := range []*call{kept, closed} {
			if got := s.wantEvents(policy.AnsweredLate)[0].Subscriber; got != alice {
				c.t.Errorf("it names %+v", got)
			}
		}
		f.wantSessions(1)
		f.wantMedia("AUDIO/ENABLED")
	})
}

func TestDeleteIsRepeatedUntilItIsTaken(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		f.misbehave(pcf.Delete, 5, pcf.Fault{Answer: pcf.Problem(503, "")})
		c.dial(client).want(policy.Accepted, alice).Close()
		f.wantSessions(1)
		sleep(time.Minute)
		f.wantSessions(0)
		if n := len(f.take(pcf.Delete)); n != 6 {
			c.t.Errorf("there were %d deletes", n)
		}
	})
}

func TestSessionWhoseAnswerWasLostIsDeletedOnceItIsNamed(t *testing.T) {
	withPCF(t, pcf.Options{PLMN: "00101", Cell: pcf.Cell{TAC: 1, NCI: 1}, LocationDelay: time.Second}, func(c *core, f *function, client *n5.Client) {
		f.misbehave(pcf.Create, 1, pcf.Fault{Reset: true})
		s := c.dial(client, locating).want(policy.Accepted, alice)
		f.wantSessions(2)
		sleep(2 * time.Second)
		f.wantSessions(1)
		f.AbortCalls(aliceAt, "ALL_SDF_DEACTIVATION")
		s.Authorise(voice, false)
		f.wantMedia("AUDIO/ENABLED")
		s.Close()
		f.wantSessions(0)
	})
}

func TestMediaFollowsHoldForksAndRemoval(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		s := c.dial(client).want(policy.Accepted, alice)
		audio := line(1, rx.Audio, rx.Enabled)
		audio.Flows = append(audio.Flows, rx.Flow{Phone: netip.AddrPortFrom(aliceAt, 4003), RTCP: true})
		s.Authorise([]policy.Media{audio}, false)
		c.wantMembers(f.take(pcf.Modify)[0], map[string]string{
			"medComponents.1.marBwUl": "64000 bps", "medComponents.1.marBwDl": "", "medComponents.1.medSubComps.2.flowUsage": "RTCP", "sipForkInd": "",
			"medComponents.1.medSubComps.1.fDescs": `["permit out 17 from 192.0.2.99 to 10.45.0.2 4002","permit in 17 from 10.45.0.2 to 192.0.2.99 6000"]`,
		})

		audio.Status = rx.EnabledDownlink
		s.Authorise([]policy.Media{audio}, true)
		c.wantMembers(f.take(pcf.Modify)[0], map[string]string{
			"sipForkInd": "SEVERAL_DIALOGUES", "medComponents.1.fStatus": "ENABLED-DOWNLINK", "medComponents.1.medSubComps.2.fStatus": "ENABLED",
		})

		s.Authorise(voice, false)
		c.wantMembers(f.take(pcf.Modify)[0], map[string]string{"sipForkInd": "SINGLE_DIALOGUE", "medComponents.1.medSubComps.2.fStatus": "REMOVED"})
		s.Authorise(append(voice, line(2, rx.Video, rx.Enabled)), false)
		f.wantMedia("AUDIO/ENABLED VIDEO/ENABLED")
		s.Authorise(append(voice, line(2, rx.Video, rx.Removed)), false)
		f.wantMedia("AUDIO/ENABLED VIDEO/REMOVED")
		s.wantEvents()
	})
}

func TestLaterAgreementWinsOverOneThatIsRepeated(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		s := c.dial(client).want(policy.Accepted, alice)
		f.misbehave(pcf.Modify, 4, pcf.Fault{Delay: time.Second, Answer: pcf.Problem(503, "")})
		s.Authorise([]policy.Media{line(1, rx.Audio, rx.Disabled)}, false)
		sleep(time.Second / 2)
		s.Authorise(voice, false)
		sleep(time.Minute)
		f.wantMedia("AUDIO/ENABLED")
		s.wantEvents(policy.MediaRefused)
		if s.Pending() {
			c.t.Error("it is still pending")
		}
	})
}

func TestOpenCoresGiveTheVoiceItsFlow(t *testing.T) {
	for name, options := range map[string]pcf.Options{"Open5GS": {Open5GS: true}, "free5GC": {Free5GC: true}} {
		t.Run(name, func(t *testing.T) {
			play(t, func(c *core) {
				f := c.pcf(first, options)
				s := c.dial(c.client(n5.Config{NRF: sbi.NRFOptions{Roots: roots(first)}, BarePatch: options.Free5GC}), locating)
				s.Authorise([]policy.Media{line(1, rx.Text, rx.Enabled), line(2, rx.Audio, rx.Enabled)}, false)
				want, events := "TEXT/ENABLED AUDIO/ENABLED", []policy.EventKind{policy.NotLocated, policy.Reopened}
				if options.Open5GS {
					want, events = "AUDIO/ENABLED", []policy.EventKind{policy.NotLocated, policy.MediaRefused}
					s.want(policy.Accepted, nobody)
				} else {
					s.want(policy.Refused, nobody)
				}
				f.wantMedia(want)
				s.Authorise([]policy.Media{line(1, rx.Text, rx.Enabled), line(2, rx.Audio, rx.Disabled)}, false)
				f.wantMedia(strings.Replace(want, "AUDIO/ENABLED", "AUDIO/DISABLED", 1))
				sleep(time.Minute)
				s.wantEvents(events...)
				s.Close()
				f.wantSessions(0)
			})
		})
	}
}

func TestLocationFollowsAFallbackAndAnotherNetwork(t *testing.T) {
	withPCF(t, pcf.Options{PLMN: "00101", Cell: pcf.Cell{TAC: 7, NCI: 0x123456789}}, func(c *core, f *function, client *n5.Client) {
		s := c.dial(client, locating).want(policy.Accepted, alice)
		wantCell := func(want string) {
			c.t.Helper()
			if got := s.wantEvents(policy.Located)[0].Location; got != want+";network-provided" {
				c.t.Errorf("the location is %s, want %s", got, want)
			}
		}
		wantCell("3GPP-NR;utran-cell-id-3gpp=00101000007123456789")
		f.Roam("99970:000007ED9D5")
		wantCell("3GPP-NR;utran-cell-id-3gpp=99970000007123456789000007ED9D5")
		f.FallBack(aliceAt)
		wantCell("3GPP-E-UTRAN;utran-cell-id-3gpp=9997000073456789")
		f.wantSessions(1)
	})
}

func TestLocationReports(t *testing.T) {
	const plmn, tai = `"plmnId":{"mcc":"001","mnc":"01"}`, `"tai":{"plmnId":{"mcc":"001","mnc":"01"},"tac":"00ab"}`
	for data, want := range map[string]string{
		`"ueLoc":{"nrLocation":{` + tai + `,"ncgi":{` + plmn + `,"nrCellId":"00000000f"}}}`:                      "3GPP-NR;utran-cell-id-3gpp=001010000AB00000000F",
		`"ueLoc":{"nrLocation":{` + tai + `,"ncgi":{` + plmn + `,"nrCellId":"00000000f"},"ignoreNcgi":true}}`:    "3GPP-NR;utran-cell-id-3gpp=001010000AB",
		`"ueLoc":{"nrLocation":{` + tai + `,"ncgi":{` + plmn + `,"nrCellId":"0\r\nX: yyy"}}}`:                    "3GPP-NR;utran-cell-id-3gpp=001010000AB",
		`"ueLoc":{"eutraLocation":{` + tai + `,"ecgi":{` + plmn + `,"eutraCellId":"000000f"},"ignoreTai":true}}`: "3GPP-E-UTRAN;utran-cell-id-3gpp=001010000000000F",
		`"ueLoc":{"n3gaLocation":{"ueIpv4Addr":"192.0.2.1"}}`:                                                    "",
		`"noNetLocSupp":"ANR_NOT_SUPPORTED"`:                                                                     "",
		plmn:                                                                                                     "",
	} {
		t.Run(data, func(t *testing.T) {
			withPCF(t, pcf.Options{LocationDelay: time.Hour}, func(c *core, f *function, client *n5.Client) {
				s := c.dial(client, locating).want(policy.Accepted, alice)
				post(client, member(f.take(pcf.Create)[0].Body, "ascReqData.evSubsc.notifUri")+"/notify", `{"evNotifs":[{"event":"ANI_REPORT"}],`+data+`}`)
				if want == "" {
					s.wantEvents(policy.NotLocated)
				} else if got := s.wantEvents(policy.Located)[0].Location; got != want+";network-provided" {
					c.t.Errorf("the location is %s", got)
				}
			})
		})
	}
}

func TestOnlyTheEndOfAPDUSessionFreesTheAddress(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		registration, s := c.dial(client).want(policy.Accepted, alice), c.dial(client).want(policy.Accepted, alice)
		s.Authorise(voice, false)
		f.wantMedia("AUDIO/ENABLED")
		f.LoseMedia(aliceAt, 1)
		registration.wantEvents(policy.BearerLost)
		if lost := s.wantEvents(policy.BearerLost)[0].Media; !slices.Equal(lost, []int{1}) {
			c.t.Errorf("it lost %v", lost)
		}
		f.AbortCalls(aliceAt, "ALL_SDF_DEACTIVATION")
		s.wantEvents(policy.Aborted)
		f.wantSessions(1)
		f.Release(aliceAt)
		if who := registration.wantEvents(policy.Aborted, policy.Released)[1].Subscriber; who != alice {
			c.t.Errorf("it released %+v", who)
		}
		f.wantSessions(0)
	})
}

func TestNotificationNeedsItsSessionsKey(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		s := c.dial(client).want(policy.Accepted, alice)
		own := member(f.take(pcf.Create)[0].Body, "ascReqData.notifUri")
		ending := `{"termCause":"PDU_SESSION_TERMINATION","resUri":"` + s.Handle().SessionID + `"}`
		for _, uri := range []string{"/terminate", "/n5/terminate", "/n5//terminate", own[:len(own)-1] + "/terminate", own + "A/terminate", own, own + "/other"} {
			if status := post(client, uri, ending); status != http.StatusNotFound {
				c.t.Errorf("%s gets %d", uri, status)
			}
		}
		for _, body := range []string{"", "{}", "[", `{"termCause":5}`, ending + strings.Repeat(" ", 1<<20)} {
			if status := post(client, own+"/terminate", body); status != http.StatusBadRequest {
				c.t.Errorf("%.20q gets %d", body, status)
			}
		}
		s.wantEvents()
		c.wantMetric(7, "pcscf_n5_notifications_total", "unknown_session")
		post(client, own+"/terminate", ending)
		s.wantEvents(policy.Aborted, policy.Released)
	})
}

func TestTerminationThatOvertakesTheAnswer(t *testing.T) {
	play(t, func(c *core) {
		var client *n5.Client
		deletes := 0
		c.serve(first, func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "/7/delete") {
				deletes++
				return
			}
			body := make([]byte, 4096)
			n, _ := r.Body.Read(body)
			post(client, member(body[:n], "ascReqData.notifUri")+"/terminate", `{"termCause":"PDU_SESSION_TERMINATION","resUri":"x"}`)
			w.Header().Set("Location", "app-sessions/7")
			w.WriteHeader(http.StatusCreated)
		})
		client = c.client(n5.Config{PCFs: roots(first)})
		c.dial(client).want(policy.Accepted, nobody).wantEvents(policy.Released, policy.Aborted)
		if deletes != 1 {
			c.t.Errorf("there were %d deletes", deletes)
		}
	})
}

func TestRestartOfThePCF(t *testing.T) {
	for name, options := range map[string]pcf.Options{"that can be read": {}, "of Open5GS": {Open5GS: true}} {
		t.Run(name, func(t *testing.T) {
			withPCF(t, options, func(c *core, f *function, client *n5.Client) {
				s := c.dial(client)
				<-s.answered
				s.Authorise(voice, false)
				sleep(time.Minute)
				s.events = nil
				f.Close()
				sleep(time.Second)
				f = c.pcf(first, options)
				sleep(10 * time.Second)
				if len(s.events) == 0 || s.events[0].Kind != policy.Interrupted {
					c.t.Fatalf("it heard %+v", s.events)
				}
				s.Authorise(voice, false)
				f.wantMedia("AUDIO/ENABLED")
				s.Close()
				f.wantSessions(0)
			})
		})
	}
}

func TestURIThatIsGivenOutAgainIsNotDeletedByItsOldOwner(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		old := c.dial(client).want(policy.Accepted, alice)
		f.Close()
		f = c.pcf(first, pcf.Options{Subscribers: pcrf.Directory{identity.PhoneAt(aliceAt): bob}})
		f.misbehave(pcf.Read, 100, pcf.Fault{Delay: time.Hour})
		sleep(time.Second)
		c.dial(client).want(policy.Accepted, bob)
		old.Close()
		sleep(time.Minute)
		f.wantSessions(1)
	})
}

func TestURIThatAnotherNodeHasGotSinceIsLeftAlone(t *testing.T) {
	for name, use := range map[string]func(*call){"delete": func(s *call) { s.Close() }, "modify": func(s *call) { s.Authorise(voice, false) }} {
		t.Run(name, func(t *testing.T) {
			withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
				c.dial(client).want(policy.Accepted, alice) // the one that is audited
				old := c.dial(client).want(policy.Accepted, alice)
				f.Close()
				sleep(5 * time.Second)
				f = c.pcf(first, pcf.Options{Subscribers: pcrf.Directory{identity.PhoneAt(aliceAt): bob}})
				other := c.client(n5.Config{PCFs: roots(first)})
				c.dial(other).want(policy.Accepted, bob)
				c.dial(other).want(policy.Accepted, bob)
				use(old)
				sleep(time.Minute)
				if n := len(f.take(pcf.Delete)) + len(f.take(pcf.Modify)); n != 0 {
					c.t.Errorf("%d requests reached the other node's sessions", n)
				}
			})
		})
	}
}

func TestQuestionIsNotSentOnceTheAddressMayHaveChangedHands(t *testing.T) {
	play(t, func(c *core) {
		f := c.pcf(first, pcf.Options{})
		f.misbehave(pcf.Binding, 1, pcf.Fault{Delay: 2 * time.Second})
		s := c.dial(c.client(n5.Config{BSFs: roots(first)})).want(policy.Unanswered, nobody)
		sleep(time.Minute)
		f.wantSessions(0)
		s.Authorise(voice, false)
		s.wantEvents(policy.Identified) // which need not be who held it at first
	})
}

func TestAnotherNodeTakesASessionOver(t *testing.T) {
	withPCF(t, pcf.Options{}, func(c *core, f *function, client *n5.Client) {
		s := c.dial(client).want(policy.Accepted, alice)
		handle := s.Handle()
		s.Leave()
		heir := &call{t: c.t}
		heir.Session = c.client(n5.Config{PCFs: roots(first)}).Resume(handle, policy.Request{Address: aliceAt, Service: "sos", Listener: heir})
		heir.Authorise(voice, false)
		f.wantMedia("AUDIO/ENABLED")
		f.LoseBearer(aliceAt)
		heir.wantEvents(policy.BearerLost)
		if f.Stats().Opened != 1 {
			c.t.Errorf("the PCF saw %+v", f.Stats())
		}
		heir.Close()
		f.wantSessions(0)

		s = c.dial(client).want(policy.Accepted, alice)
		c.client(n5.Config{PCFs: roots(first)}).End(s.Handle())
		f.wantSessions(0)
	})
}
