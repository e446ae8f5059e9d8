package proxy

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/sip/message"
)

func (w *world) wantConfig(inForce, rejected string) {
	w.t.Helper()
	var status admin.Status
	_, body := w.get("/v1/status")
	digest := string(config.DigestOf([]byte(inForce)))
	if err := json.Unmarshal([]byte(body), &status); err != nil || status.Config != digest ||
		(rejected == "") != (status.ReloadError == "") || rejected != "" && status.RejectedConfig != string(config.DigestOf([]byte(rejected))) {
		w.t.Errorf("the status is %s", body)
	}
	w.wantMetric(1, "pcscf_config_info", digest)
	w.wantMetric(1, "pcscf_config_info")
}

func TestAMistakeInTheFileKeepsNoNodeFromStarting(t *testing.T) {
	fallback := filepath.Join(t.TempDir(), "fallback.yaml")
	good := baseConfig + "callback: {ttl: 40m}\n"
	for _, bad := range []string{good + "emergency: {anonymus: false}\n", "{{ no YAML", "# nothing\n", strings.Replace(good, "127.0.0.2:5070", "mistyped.test", 1)} {
		play(t, func(w *world) {
			w.wantConfig(baseConfig, "")
			w.reconfigure(baseConfig, good)
			w.wantConfig(good, "")
			w.reconfigure(baseConfig, bad)
			w.wantConfig(good, bad)

			w.restart()
			w.wantConfig(good, bad)
			w.wantMetric(0, "pcscf_config_valid")
			w.callAndHangUp(w.phone(aliceAt))
			w.reconfigure()
			w.wantConfig(baseConfig, "")
		}, "NODE_FALLBACK_PATH="+fallback)
	}
	if info, err := os.Stat(fallback); err != nil || info.Mode() != 0o600 {
		t.Errorf("the copy, which may hold secrets, is %v, %v", info, err)
	}
	if _, err := ParseConfig("bad", []byte("nod: {}"), []string{"PCSCF_NODE_FALLBACK_PATH=" + fallback + ".none"}); err == nil || !strings.Contains(err.Error(), "nod") {
		t.Errorf("without a copy, got %v", err)
	}
}

func TestANameThatLeadsNowhereGivesWayOnceDNSIsBack(t *testing.T) {
	good := strings.Replace(baseConfig, "127.0.0.2:5070", "ecscf.test:5070", 1)
	bad := strings.Replace(good, "ecscf.test", "mistyped.test", 1)
	play(t, func(w *world) {
		w.dns.set("ecscf.test", "127.0.0.2")
		w.reconfigure(baseConfig, good)
		w.reconfigure(baseConfig, bad)
		w.dns.fail()
		w.restart()
		w.wantConfig(bad, "")
		w.dns.Misbehave(nil)
		w.sleep(30 * time.Second)
		w.wantConfig(good, bad)
		w.callAndHangUp(w.phone(aliceAt))
	}, "NODE_FALLBACK_PATH="+filepath.Join(t.TempDir(), "fallback.yaml"))
}

func TestASlowServerKeepsItsDialogThoughItsNameHasAnotherAddress(t *testing.T) {
	play(t, func(w *world) {
		w.dns.Set("ecscf.test. A 127.0.0.2", "ecscf.test. A 127.0.0.3")
		phone, spare := w.phone(aliceAt), w.core("127.0.0.3:5070")
		invite := w.dial(phone)
		c := w.answer(phone, invite, "Record-Route: <sip:ecscf.test:5070;lr>, "+invite.all(message.RecordRoute))
		for _, method := range []string{"UPDATE", "BYE"} {
			w.sleep(time.Second)
			phone.send(c.phone.request(method))
			request := w.ecscf.expect(method)
			w.sleep(2200 * time.Millisecond)
			if method == "BYE" {
				spare.send(spare.expect(method).reply("481 No Such Call", ""))
			}
			w.sleep(time.Second)
			spare.expectNothing()
			w.ecscf.drain()
			w.ecscf.send(request.reply("200 OK", ""))
			phone.expect("200")
		}
	})
}

func TestAServerThatLacksTheDialogCannotEndIt(t *testing.T) {
	for _, refusal := range []string{"481 No Such Call", "404 Not Found"} {
		play(t, func(w *world) {
			w.dns.Set("ecscf.test. A 127.0.0.2", "ecscf.test. A 127.0.0.3")
			phone, spare := w.phone(aliceAt), w.core("127.0.0.3:5070")
			invite := w.dial(phone)
			c := w.answer(phone, invite, "Record-Route: <sip:ecscf.test:5070;lr>, "+invite.all(message.RecordRoute))
			w.sleep(time.Second)
			spare.change(func() { w.icmp = true })
			w.ecscf.leave()
			phone.send(c.phone.request("UPDATE"))
			spare.send(spare.expect("UPDATE").reply(refusal, ""))
			phone.expect("500")

			phone.send(c.phone.request("BYE"))
			spare.send(spare.expect("BYE").reply("200 OK", ""))
			phone.expect("200")
		})
	}
}

func TestAServerThatHasLeftDNSKeepsItsDialog(t *testing.T) {
	play(t, func(w *world) {
		w.dns.Set("ecscf.test. A 127.0.0.3")
		phone, other := w.phone(aliceAt), w.core("127.0.0.3:5070")
		invite := w.dial(phone)
		c := w.answer(phone, invite, "Record-Route: <sip:ecscf.test:5070;lr>, "+invite.all(message.RecordRoute))
		for _, method := range []string{"UPDATE", "BYE"} {
			w.sleep(time.Second)
			phone.send(c.phone.request(method))
			other.send(other.expect(method).reply("481 No Such Call", ""))
			w.ecscf.send(w.ecscf.expect(method).reply("200 OK", ""))
			phone.expect("200")
		}
	})
}

func TestTheCoreKnowsTheReplicasByOneName(t *testing.T) {
	playReplicas(t, func(w *world, b *host) {
		c := w.call(w.phone(aliceAt))
		if route := c.psap.routes[0]; !strings.Contains(route, "@pcscf.test:5062;lr") || strings.Contains(c.phone.routes[0]+c.invite.First(message.Via), "pcscf.test") {
			t.Errorf("the core has the route %s and the Via %s, and the phone the route %s", route, c.invite.First(message.Via), c.phone.routes[0])
		}
		w.sleep(time.Second)
		w.a.kill()
		c.moveTo(b)
		c.psap.exchange(c.phone, "BYE")
	}, "CORE_ADVERTISE_DOMAIN=true")
}

func TestTheEndOfADrainSendsNewCallsToAnotherNode(t *testing.T) {
	for closing, closes := range map[string]bool{"30s": true, "0s": false} {
		play(t, func(w *world) {
			first, late, stopped := w.phone(aliceAt), w.phone(bobAt), make(chan struct{}, 1)
			ringing := w.dial(first)
			w.ecscf.send(ringing.reply("100 Trying", ""))
			go func() {
				w.a.node.drain(context.Background())
				stopped <- struct{}{}
			}()
			w.sleep(9 * time.Second)
			w.callAndHangUp(late)

			w.sleep(2 * time.Second)
			if closes {
				late.send(late.register(bob))
				late.expect("503")
				invite := late.send(late.request("INVITE", sosURN))
				late.expect("100")
				late.expectFailure("380", invite).has("stopping")
			} else {
				w.callAndHangUp(late)
			}
			c := w.answer(first, ringing)
			w.sleep(2 * time.Second)
			if len(stopped) > 0 {
				t.Error("the node has left no time for a repeat of the 200")
			}
			c.psap.exchange(c.phone, "BYE")
			<-stopped
		}, "NODE_DRAIN_TIMEOUT=40s", "NODE_DRAIN_CLOSING="+closing)
	}
}

func TestAPassAllowsOneCallbackToATestCall(t *testing.T) {
	playReplicas(t, func(w *world, b *host) {
		tester, outsider := w.core("127.0.0.1:40000").through(b), w.core("127.0.0.9:40000").through(b)
		passFor := func(invite received) int {
			return b.ask(http.MethodPost, "/v1/test-callback?call_id="+url.QueryEscape(invite.CallID)).Code
		}
		refused := func(from *party, uri string) {
			t.Helper()
			from.send(from.request("INVITE", uri))
			from.expect("403")
		}
		phone := w.phone(aliceAt)
		if status := passFor(w.callAndHangUp(phone)); status != http.StatusNotFound {
			t.Errorf("a real call gives %d", status)
		}
		const number = "tel:+447700900001"
		refused(tester, number)

		phone.send(phone.request("INVITE", "urn:service:test.sos"))
		phone.expect("100")
		invite := w.ecscf.expect("INVITE")
		c := w.answer(phone, invite)
		c.phone.exchange(c.psap, "BYE")
		passFor(invite)
		w.sleep(31 * time.Second)
		refused(tester, number)

		if status := passFor(invite); status != http.StatusOK {
			t.Fatalf("a test call gives %d", status)
		}
		refused(outsider, number)
		refused(tester, "tel:+447700900003")
		sent := tester.send(tester.request("INVITE", number))
		w.sleep(100 * time.Millisecond)
		phone.send(phone.expect("INVITE").reply("486 Busy Here", "phone"))
		phone.expect("ACK")
		tester.expect("100")
		tester.expectFailure("486", sent)
		refused(tester, number)
	})
}
