package proxy

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/trace"
)

func (h *host) ask(method, path string, fields ...string) *httptest.ResponseRecorder {
	req, res := httptest.NewRequestWithContext(h.w.t.Context(), method, "http://127.0.0.1:8060"+path, nil), httptest.NewRecorder()
	req.RemoteAddr = "127.0.0.1:1"
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		req.Header.Set(name, value)
	}
	h.node.adminHandler().ServeHTTP(res, req)
	return res
}

func answerOf[T any](h *host, path string) (value T) {
	h.w.t.Helper()
	if res := h.ask(http.MethodGet, path); json.Unmarshal(res.Body.Bytes(), &value) != nil {
		h.w.t.Fatalf("%s answers %d %s", path, res.Code, res.Body)
	}
	return value
}

func (w *world) wantText(got string, parts ...string) {
	w.t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			w.t.Errorf("%q is missing from %s", part, got)
		}
	}
}

// fails places a call that no E-CSCF answers.
func (w *world) fails(phone *party) {
	w.t.Helper()
	phone.send(phone.request("INVITE", sosURN))
	w.sleep(time.Minute)
	phone.drain()
	w.ecscf.drain()
}

func TestStatusSaysWhatIsWrong(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		if s := answerOf[admin.Status](w.a, "/v1/status"); len(s.Problems) > 0 {
			t.Errorf("a sound node says %v", s.Problems)
		}
		w.ecscf.change(func() { w.ecscf.deaf = true })
		w.pcrf.Close()
		w.a.redis.SetDown(true)
		w.fails(w.phone(aliceAt))
		s := answerOf[admin.Status](w.a, "/v1/status")
		w.wantText(fmt.Sprint(s.Problems), "No E-CSCF answers", "No PCRF answers", "Redis is down", "reached no PSAP", "last 15 minutes: 1.")
		for _, p := range append(s.Peers(), admin.Peer{Since: s.RedisSince, Cause: s.RedisFailure}) {
			if p.Up || p.Cause == "" || time.Since(p.Since) > time.Minute {
				t.Errorf("it says %+v", p)
			}
		}
		w.wantText(w.log(), `"level":"WARN","msg":"an emergency request has failed"`)

		w.ecscf.change(func() { w.ecscf.deaf = false })
		w.restartPCRF()
		w.a.redis.SetDown(false)
		w.sleep(10 * time.Second)
		w.call(w.phone(bobAt))
		if s := answerOf[admin.Status](w.a, "/v1/status"); s.AtRisk() || s.Answered != 1 || s.Failed != 1 {
			t.Errorf("once all is well it says %+v", s)
		}
	}, withRedis, "CORE_PROBE_INTERVAL=5s")
}

func TestOneNodeListsTheUnservedOfTheSite(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		unserved := func() string {
			list := answerOf[admin.Unserved](w.a, "/v1/callers?site=true&since=5m")
			text := fmt.Sprint(list.Incomplete)
			for _, c := range list.Callers {
				text += fmt.Sprint(" ", c.Latest.IMSI.Value, c.Latest.ClaimedIMSI, " ", len(c.Attempts))
			}
			return text
		}
		w.sleep(5 * time.Minute)
		w.fails(w.phone(aliceAt).through(b))
		w.misbehave(&pcrf.Fault{Delay: time.Hour})
		stranger := w.phone(bobAt).through(b)
		stranger.send(stranger.register(bob))
		w.sleep(time.Second)
		w.fails(stranger)
		w.misbehave(nil)
		if got := unserved(); got != "[] 999700000000001 1 999700000000002 1" {
			t.Errorf("got %s", got)
		}
		w.call(w.phone(aliceAt))
		if got := unserved(); got != "[] 999700000000002 1" {
			t.Errorf("once one has got through, %s", got)
		}
		if own := answerOf[callrecord.Listing](w.a, "/v1/calls"); len(own.Calls) != 1 || own.Replicas != 1 {
			t.Errorf("by itself it lists %+v", own)
		}
		b.kill()
		w.wantText(unserved(), "replica")
		w.sleep(time.Minute)
		w.wantText(unserved(), "a replica went at")
		w.addHost()
		w.wantText(unserved(), "a replica went at")
		w.hosts[2].stop()
		w.restart()
		w.wantText(unserved(), "if one went earlier")
	})
}

func TestStoryHasEachHopThePolicyAndTheCallbacks(t *testing.T) {
	t.Parallel()
	playReplicas(t, func(w *world, b *host) {
		phone, second := w.phone(aliceAt), w.core("127.0.0.3:5070")
		w.dial(phone)
		w.sleep(2 * time.Second)
		second.send(second.expect("INVITE").reply("486 Busy", "x"))
		w.sleep(time.Minute)
		phone.leave()
		w.ecscf.through(b).send(w.ecscf.request("INVITE", "tel:+447700900001"))
		w.sleep(time.Minute)
		calls := answerOf[callrecord.Listing](b, "/v1/calls?site=true&caller=07700900001").Calls
		if len(calls) != 1 {
			t.Fatalf("it lists %+v", calls)
		}
		story, told := answerOf[admin.Story](b, "/v1/calls/"+calls[0].ID), ""
		for _, s := range story.Attempt.Steps {
			told += fmt.Sprint(s.Kind, " ", s.Peer, " ", s.Text, s.Status, "; ")
		}
		w.wantText(told, "received policy names the subscriber", "sent sip:127.0.0.2:5070 INVITE0; ", "fault sip:127.0.0.2:5070 no answer", "received sip:127.0.0.3:5070 486")
		if len(story.Callbacks) != 1 || story.Callbacks[0].Outcome != "unreachable" {
			t.Errorf("the callbacks are %+v", story.Callbacks)
		}
	}, twoECSCFs)
}

func TestPeerOutOfServiceIsTheLastResort(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		first, second, phone := w.ecscf, w.core("127.0.0.3:5070"), w.phone(aliceAt)
		set := func(verb, name string, want int, fields ...string) {
			t.Helper()
			if res := w.a.ask(http.MethodPost, "/v1/peers/"+verb+"?name="+name, fields...); res.Code != want {
				t.Errorf("%s %s: %d %s", verb, name, res.Code, res.Body)
			}
		}
		set("disable", "sip:127.0.0.2:5070", http.StatusForbidden, "Sec-Fetch-Site: cross-site")
		set("disable", "sip:127.0.0.2:5070", http.StatusForbidden, "Origin: http://evil.test")
		set("disable", "sip:127.0.0.2:5070", http.StatusOK)
		for _, name := range []string{"sip:127.0.0.3:5070", "tcp://pcrf.test:3868", "nobody"} {
			set("disable", name, http.StatusConflict)
		}
		w.wantText(w.log(), "a peer is taken out of service")
		w.ecscf = second
		second.send(w.dial(phone).reply("503 Unavailable", "x"))
		w.ecscf = first
		w.answer(phone, first.expect("INVITE"))
		set("enable", "sip:127.0.0.2:5070", http.StatusOK)
		w.call(phone)
	}, twoECSCFs)
}

func TestRxPeersAndTimeoutReload(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		before := w.call(w.phone(aliceAt))
		w.reconfigure(`"tcp://pcrf.test"`, `"tcp://other.test", timeout: 3s`)
		w.sleep(10 * time.Second)
		if s := answerOf[admin.Status](w.a, "/v1/status"); len(s.RxPeers) != 1 || !s.RxPeers[0].Up || !strings.Contains(s.RxPeers[0].Name, "other.test") || len(s.Problems) > 0 {
			t.Errorf("it says %+v", s)
		}
		before.phone.exchange(before.psap, "BYE")
		w.wantSessions(0)
		w.misbehave(&pcrf.Fault{Delay: 2 * time.Second})
		phone := w.phone(aliceAt)
		phone.send(phone.request("INVITE", sosURN))
		w.sleep(2100 * time.Millisecond)
		w.ecscf.expect("INVITE").has(aliceIDs)
		w.misbehave(nil)
	})
}

func TestTraceFollowsOnePhoneWithoutItsKeys(t *testing.T) {
	t.Parallel()
	for _, who := range []string{"127.0.0.11", "%2B447700900001", "999700000000001"} {
		play(t, func(w *world) {
			traced := make(chan *httptest.ResponseRecorder)
			go func() { traced <- w.a.ask(http.MethodGet, "/v1/trace?for=10s&caller="+who) }()
			w.sleep(time.Second)
			w.call(w.phone(bobAt))
			c := w.call(w.phone(aliceAt), `Authorization: Digest response="5ec2e7"`)
			c.psap.exchange(c.phone, "BYE")
			var seen string
			for line := range strings.Lines((<-traced).Body.String()) {
				var m trace.Message
				if err := json.Unmarshal([]byte(line), &m); err != nil || strings.Contains(string(m.SIP), "5ec2e7") || strings.Contains(line+string(m.SIP), "127.0.0.12") {
					t.Errorf("%s: it has %s%s", who, line, m.SIP)
				}
				first, _, _ := strings.Cut(string(m.SIP)+m.Text, " ")
				seen += fmt.Sprint(m.Party, ":", first, " ")
			}
			if !strings.HasPrefix(seen, "phone:INVITE ") {
				t.Errorf("%s: it begins %s", who, seen)
			}
			w.wantText(seen, "policy:who", "policy:names", "core:INVITE", "core:BYE", "phone:BYE")
		})
	}
}

func TestCallersWhoAllGiveUpAreARisk(t *testing.T) {
	t.Parallel()
	play(t, func(w *world) {
		for n := range 3 {
			if s := answerOf[admin.Status](w.a, "/v1/status"); s.AtRisk() {
				t.Errorf("after %d it says %v", n, s.Problems)
			}
			w.ecscf.send(w.dial(w.phone(fmt.Sprint("127.0.0.", 13+n, ":5060"))).reply("487 Terminated", "x"))
			w.ecscf.expect("ACK")
		}
		w.sleep(time.Second)
		texter := w.phone(bobAt)
		texter.send(texter.request("MESSAGE", sosURN))
		w.sleep(time.Second / 10)
		w.ecscf.send(w.ecscf.expect("MESSAGE").reply("200 OK", "x"))
		w.wantText(fmt.Sprint(answerOf[admin.Status](w.a, "/v1/status").Problems), "None of the last 3 emergency callers was answered")
	})
}
