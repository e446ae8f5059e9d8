package proxy

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
)

const withRecords = "RECORDS_PATH=calls.jsonl"

func (w *world) calls(query string) []callrecord.Record {
	w.t.Helper()
	var listing callrecord.Listing
	if _, body := w.get("/v1/calls?" + query); json.Unmarshal([]byte(body), &listing) != nil {
		w.t.Fatalf("/v1/calls gave %s", body)
	}
	return listing.Calls
}

func (w *world) recordLines() []string {
	w.sleep(time.Second)
	data, _ := os.ReadFile(filepath.Join(filepath.Dir(w.file), "calls.jsonl"))
	return strings.Split(strings.TrimSpace(string(data)), "\n")
}

func TestCallIsRecordedAtEachStep(t *testing.T) {
	play(t, func(w *world) {
		w.misbehave(&pcrf.Fault{Delay: 2 * time.Second})
		w.pcrf.Change(func(o *pcrf.Options) { o.Location = []byte("\x82\x00\xf1\x10\x00\x07\x00\xf1\x10\x00\x00\x01\x01") })
		phone := w.phone(aliceAt)
		phone.send(phone.request("INVITE", "tel:112", "Call-ID: \"<x>\x1b\xff", "From: <sip:boss@x>;tag=1", instance(phone, "", carol.IMEI),
			"P-Access-Network-Info: 3GPP-E-UTRAN;utran-cell-id-3gpp=0010100020000202, 3GPP-E-UTRAN;utran-cell-id-3gpp=0010100030000303;network-provided"))
		phone.expect("100")
		lines := w.recordLines()
		var first callrecord.Record
		if json.Unmarshal([]byte(lines[0]), &first) != nil || len(lines) != 1 || first.Event != "start" || first.Address.String() != aliceAt || first.Claimed != "boss" || first.Dialled != "tel:112" ||
			first.IMEI != (callrecord.Fact{Value: string(carol.IMEI), Source: "phone"}) || first.Cell != (callrecord.Fact{Value: "001-01 LTE tac 0x2 cell 0x202", Source: "phone"}) {
			t.Fatalf("while the PCRF is asked the file has %s", lines)
		}
		if calls := w.calls(""); len(calls) != 1 || calls[0].Outcome != "" || len(w.calls("failed=1")) != 0 {
			t.Errorf("a call that is being set up is listed as %+v", calls)
		}
		w.sleep(time.Second)
		c := w.answer(phone, w.ecscf.expect("INVITE"))
		w.sleep(time.Minute)
		c.psap.exchange(c.phone, "BYE")

		lines = w.recordLines()
		want := `{"v":1,"event":"end","id":"` + first.ID + `","node":"` + first.Node + `","started":"2000-01-01T00:00:00Z","answered":"2000-01-01T00:00:02Z","ended":"2000-01-01T00:01:02Z",` +
			`"call_id":"\"<x>\u001b\ufffd","method":"INVITE","service":"sos","dialled":"tel:112","address":"127.0.0.11:5060","transport":"udp","claimed":"boss","path":"anonymous",` +
			`"imsi":{"value":"999700000000001","source":"pcrf"},"imei":{"value":"00100000000001","source":"pcrf"},"msisdn":{"value":"447700900001","source":"pcrf"},` +
			`"callback":"tel:+447700900001","callback_until":"2000-01-01T00:31:02Z","cell":{"value":"001-01 LTE tac 0x7 cell 0x101","source":"network"},"next_hop":"sip:127.0.0.2:5070","outcome":"answered","status":200,"cause":"the far end hung up",` +
			`"steps":[{"ms":0,"kind":"sent","peer":"policy","text":"who holds the address?"},{"ms":2000,"kind":"received","peer":"policy","text":"names the subscriber"},`
		if len(lines) != 4 || !strings.Contains(lines[1], `"identified"`) || !strings.Contains(lines[2], `"answer"`) || !strings.HasPrefix(lines[3], want) {
			t.Errorf("the file has\n%s\nand its last line should begin\n%s", strings.Join(lines, "\n"), want)
		}
		if strings.Contains(w.log(), "447700900001") {
			t.Error("the log has the number")
		}
	}, withRecords, "RX_TIMEOUT=3s")
}

func TestWelfareListHasEveryFailedAttempt(t *testing.T) {
	for _, records := range []string{withRecords, "RECORDS_PATH="} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			w.ecscf.send(w.dial(phone).reply("486 Busy", "psap"))
			w.sleep(2 * time.Hour)
			phone.drain()
			w.ecscf.drain()
			w.callAndHangUp(phone)
			w.ecscf.send(w.dial(phone).reply("603 Decline", "psap"))
			w.sleep(time.Second)
			phone.send(sameBranch("CANCEL", phone.send(phone.request("INVITE", sosURN))))
			w.sleep(time.Second)
			phone.send(phone.request("INVITE", sosURN, "Max-Forwards: x"))
			w.sleep(time.Second)
			phone.send(phone.request("MESSAGE", sosURN))
			w.sleep(time.Minute)
			var outcomes []string
			for _, r := range w.calls("failed=true&since=1h") {
				outcomes = append(outcomes, string(r.Outcome)+" "+r.Callback)
			}
			if got := strings.Join(outcomes, ","); got != "rejected tel:+447700900001,cancelled tel:+447700900001,refused ,no_ecscf tel:+447700900001" || len(w.calls("since=3h")) != 6 {
				t.Errorf("the list has %s", got)
			}
			w.wantMetric(6, "pcscf_emergency_requests_total")
		}, records)
	}
}

func TestAdminRoutesAreGuarded(t *testing.T) {
	const token = "the token of the tests"
	for _, c := range []struct {
		token, from, host, header string
		want                      int
	}{
		{"", "127.0.0.1:1", "localhost:8060", "", 200}, {"", "[::1]:1", "[::1]:8060", "", 200},
		{"", "192.0.2.1:1", "127.0.0.1", "", 403}, {"", "127.0.0.1:1", "rebound.example", "", 403}, {"", "127.0.0.1:1", "127.0.0.1", "X-Forwarded-For: 192.0.2.1", 403},
		{token, "127.0.0.1:1", "127.0.0.1", "", 401}, {token, "127.0.0.1:1", "127.0.0.1", "Authorization: Bearer wrong", 401},
		{token, "192.0.2.1:1", "pcscf.example", "Authorization: Bearer " + token, 200},
	} {
		play(t, func(w *world) {
			phone := w.phone(aliceAt)
			phone.send(phone.register(alice))
			phone.expect("200")
			w.callAndHangUp(phone)
			for path, want := range map[string]int{
				"/v1/status": c.want, "/v1/calls": c.want, "/v1/registrations/127.0.0.11": c.want, "/v1/mappings/tel:+447700900001": c.want, "/debug/pprof/heap": c.want,
				"/healthz": 200, "/readyz": 200, "/metrics": 200,
			} {
				res, req := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, path, nil)
				if req.RemoteAddr, req.Host = c.from, c.host; c.header != "" {
					name, value, _ := strings.Cut(c.header, ": ")
					req.Header.Set(name, value)
				}
				w.a.node.adminHandler().ServeHTTP(res, req)
				personal := c.want == 200 && strings.HasPrefix(path, "/v1/") && path != "/v1/status"
				if res.Code != want || strings.Contains(res.Body.String(), "447700900001") != personal {
					t.Errorf("%+v: %s gives %d %.200s", c, path, res.Code, res.Body)
				}
			}
		}, "ADMIN_TOKEN="+c.token)
	}
}
