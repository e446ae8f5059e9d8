package proxy

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

func (w *world) reconfigure(edits ...string) {
	w.write("pcscf.yaml", strings.NewReplacer(edits...).Replace(baseConfig))
	w.sleep(3 * time.Second)
}

func TestChangedFileIsReloaded(t *testing.T) {
	play(t, func(w *world) {
		phone := w.phone(aliceAt)
		before := w.call(phone)
		ringing := w.dial(phone)
		w.ecscf.send(ringing.reply("100 Trying", ""))

		moved := w.core("127.0.0.3:5070")
		w.reconfigure("127.0.0.2:5070", "127.0.0.3:5070", "home:", "emergency: {numbers: {000: sos.fire}}\nhome:", `"tcp://pcrf.test"`, "[]")
		phone.send(phone.request("MESSAGE", "tel:000"))
		moved.send(moved.expect("MESSAGE").has("urn:service:sos.fire", aliceIDs).reply("200 OK", "x"))
		phone.expect("200")
		w.answer(phone, ringing)
		before.phone.exchange(before.psap, "BYE")

		w.wantMetric(1, "pcscf_config_reloads_total", "applied")
		w.wantMetric(1, "pcscf_ecscf_up")
		if _, status := w.get("/v1/status"); !strings.Contains(status, `"need_restart":["rx.peers"]`) || !strings.Contains(w.log(), `"keys":"rx.peers"`) {
			t.Errorf("the key that needs a restart is not named: %s\n%s", status, w.log())
		}
	})
}

func TestBadFileLeavesTheLastGoodOneRunning(t *testing.T) {
	for want, edits := range map[string][]string{
		"line 6: core.trsted": {"trusted", "trsted", "127.0.0.2:5070", "127.0.0.3:5070"},
		"no E-CSCF":           {baseConfig, ""},
		"resolves":            {"127.0.0.2:5070", "mistyped.test"},
		// The new E-CSCF needs the new listener, which needs a restart.
		"no listener can reach": {"127.0.0.2:5070", `[::1]:5070`, "udp://127.0.0.1:5062", "udp://[::1]:5062"},
	} {
		play(t, func(w *world) {
			w.reconfigure(edits...)
			w.wantMetric(0, "pcscf_config_valid")
			w.wantMetric(1, "pcscf_config_reloads_total", "rejected")
			if !strings.Contains(w.log(), want) {
				t.Errorf("%q is not in the log:\n%s", want, w.log())
			}
			w.callAndHangUp(w.phone(aliceAt))
			w.reconfigure()
			w.wantMetric(1, "pcscf_config_valid")
		})
	}
}

func TestSecretIsRotatedUnderALiveCall(t *testing.T) {
	const old = "secret: the secret of the tests"
	play(t, func(w *world) {
		before := w.call(w.phone(aliceAt))
		w.reconfigure(old, "secret: the second secret of the tests, previous_secrets: the secret of the tests")
		during := w.call(w.phone(bobAt))
		w.restart()
		before.phone.exchange(before.psap, "INFO")
		before.psap.exchange(before.phone, "INFO")

		w.reconfigure(old, "secret: the second secret of the tests")
		during.phone.exchange(during.psap, "BYE")
		before.phone.send(before.phone.request("BYE"))
		before.phone.expect("403")
	})
}

func TestDrainServesEmergencyCallsToTheEnd(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		roamer, stopped := h.world.phone(aliceAt), make(chan struct{})
		go func() {
			h.a.node.drain(context.Background())
			h.a.stop()
			close(stopped)
		}()
		h.sleep(time.Second)
		h.text() // a load balancer may not have noticed yet
		ringing := h.dial(roamer)
		h.ecscf.send(ringing.reply("180 Ringing", "psap"))
		roamer.expect("180")

		h.sleep(2 * time.Second)
		h.phone.send(h.phone.homeRegister())
		h.phone.expect("503")
		h.callAndHangUp(h.world.phone(bobAt))

		<-stopped
		roamer.expect("380").has("stopping")
		h.ecscf.expect("CANCEL")
		h.wantSessions(0)
		h.a.start()
		if calls := h.calls("failed=true"); len(calls) != 1 || calls[0].Outcome != "interrupted" {
			t.Errorf("the records are %+v", calls)
		}
	}, withRecords, "NODE_DRAIN_DELAY=2s")
}

func TestAdvertisedAddresses(t *testing.T) {
	playHome(t, func(h *homeWorld) {
		h.registered()
		c := h.call(h.phone)
		toPhone, _ := c.psap.exchange(c.phone, "INFO")
		for got, want := range map[string]string{
			h.path: "@192.0.2.2:5062;lr>", c.invite.First(message.Via): "UDP 192.0.2.2:5062;", c.psap.routes[0]: "@192.0.2.2:5062;lr;em=",
			toPhone.First(message.Via): "UDP 192.0.2.1:5060;", c.phone.routes[0]: "@192.0.2.1:5060;lr>",
		} {
			if !strings.Contains(got, want) {
				t.Errorf("%s lacks %s", got, want)
			}
		}
		c.phone.routes = append([]string{"<sip:192.0.2.1:5060;lr>"}, c.phone.routes...)
		c.phone.exchange(c.psap, "BYE")
	}, "ACCESS_ADVERTISE=192.0.2.1,2001:db8::1", "CORE_ADVERTISE=192.0.2.2")
}
