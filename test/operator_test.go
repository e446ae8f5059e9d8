//go:build peers

package test

import (
	"encoding/csv"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func TestWelfareListSurvivesACrash(t *testing.T) {
	t.Parallel()
	const token = "the token of the tests"
	settings := []string{"RECORDS_PATH=calls.jsonl", "ADMIN_TOKEN=" + token}
	s := fullSite(t, settings...)
	records, began := filepath.Join(s.Dir, "calls.jsonl"), time.Now().Format(time.RFC3339Nano)
	config := must(s.Write("client.yaml", fmt.Sprintf("admin: {listen: ':%d', token: %s}", s.admin, token)))
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.phone("call", alice)
	ecscf.Kill()
	s.until("the record", func() bool { data, _ := os.ReadFile(records); return strings.Contains(string(data), `"end"`) })
	s.check(os.Rename(records, records+".1"))
	s.shell("gzip " + records + ".1")
	s.proxy.Signal(syscall.SIGHUP)
	must(s.proxy.Await("is reloaded"))

	s.listen("ecscf-ringing", "127.0.0.1", s.ecscf)
	s.startSIPp("call", bob, rig.Port(), "-m", "1", "-cid_str", "=cmd|'/c'!A1;@x-%u", rig.Local(s.access))
	s.until("the record", func() bool { data, _ := os.ReadFile(records); return strings.Contains(string(data), `"identified"`) })
	s.contains(s.cli("calls", "-c", config), "answered", "tel:+447700900001", "setting up", bobIMSI)
	s.contains(s.cli("status", "-c", config), "serving", "E-CSCF", "Rx", "Redis", "2 mappings", "1 calls")
	s.contains(s.cli("status", "-c", must(s.Write("typo.yaml", read(t, config)+"\nrx: {timout: 1s}"))), "did you mean timeout", "serving")
	s.contains(s.cli("lookup", "-c", config, "tel:+44-7700-900001"), "udp://"+alice, aliceIMSI)
	if out, err := exec.Command(binary, "calls", "--admin", rig.Local(s.admin)).CombinedOutput(); err == nil || !strings.Contains(string(out), "PCSCF_ADMIN_TOKEN") {
		t.Errorf("without the token it gives %v: %s", err, out)
	}

	if out, err := exec.Command(binary, "calls", "-c", config, "--admin", rig.Local(rig.Port())+","+rig.Local(s.admin)).Output(); err == nil || !strings.Contains(string(out), bobIMSI) {
		t.Errorf("beside a dead replica it gives %v: %s", err, out)
	}

	s.proxy.Kill()
	s.startProxy(append(settings, "REDIS_URL=")...) // or it would let the call ring on
	s.contains(s.cli("calls", "-c", config, "--format", "json"), aliceIMSI, bobIMSI)
	list := s.cli("calls", "-c", config, "--failed", "--since", began, "--format", "csv")
	rows := must(csv.NewReader(strings.NewReader(list)).ReadAll())
	if len(rows) != 2 || list != s.cli("calls", "--failed", "--format", "csv", records, records+".1.gz") {
		t.Fatalf("the list is\n%s", list)
	}
	for column, want := range map[string]string{"outcome": "unknown", "imsi": "'" + bobIMSI, "imsi_source": "pcrf", "call_id": "'=cmd|'/c'!A1;'@x-1", "address": bob} {
		if got := rows[1][slices.Index(rows[0], column)]; got != want {
			t.Errorf("%s is %q, want %q", column, got, want)
		}
	}
}

func TestBadDiskDelaysNoCall(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"/dev/full", "stuck", "missing/calls.jsonl"} {
		s := newSite(t)
		s.check(syscall.Mkfifo(filepath.Join(s.Dir, "stuck"), 0o600))
		s.listen("ecscf", "127.0.0.1", s.ecscf)
		s.startProxy("RECORDS_PATH=" + path)
		s.phone("call", alice, "-m", "100", "-r", "100") // more than a pipe holds
		if s.metric("pcscf_call_records_backlog_bytes") == 0 {
			t.Errorf("%s took the records", path)
		}
		if strings.HasPrefix(path, "missing") {
			s.check(os.Mkdir(filepath.Join(s.Dir, "missing"), 0o700))
			s.until("every line is written", func() bool {
				data, _ := os.ReadFile(filepath.Join(s.Dir, path))
				return strings.Count(string(data), "\n") == 400
			})
		}
		s.check(s.proxy.Stop())
	}
}

func TestCallsReachTheirPSAPs(t *testing.T) {
	t.Parallel()
	s, psaps, table := newSite(t), map[string]*rig.Process{}, map[string]string{}
	for _, name := range []string{"north", "south", "airport", "lost", "default"} {
		table[name] = "sip:" + name + "@" + rig.Local(rig.Port())
		psaps[name] = s.serve(name, "serving", binary, "lab", "psap", "--listen", "udp://"+strings.Split(table[name], "@")[1])
	}
	hang := make(chan struct{})
	lost := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.Contains(string(must(io.ReadAll(r.Body))), "47.5") {
			<-hang
		}
		fmt.Fprintf(w, `<findServiceResponse xmlns="urn:ietf:params:xml:ns:lost1"><mapping expires="NO-CACHE"><service>urn:service:sos</service><uri>%s</uri></mapping></findServiceResponse>`, table["lost"])
	}))
	defer lost.Close()
	defer close(hang)
	must(s.Write("psaps.csv", "\ufeffPSAPs by cell;;;;\r\nPLMN;TAC;Cell;Service;PSAP\r\n001-01;0x1;;;"+table["north"]+"\r\n001-01;2;;;"+table["south"]+"\r\n"))
	must(s.Write("areas.geojson", `{"type":"FeatureCollection","features":[{"type":"Feature","properties":{"psap":"`+table["airport"]+`"},
		"geometry":{"type":"Polygon","coordinates":[[[16,48],[17,48],[17,49],[16,49],[16,48]]]}}]}`))
	config := must(s.Write("route.yaml", "psap: {cells: psaps.csv, areas: areas.geojson, default: '"+table["default"]+"'}"))
	s.startProxy("CORE_ECSCF=", "PSAP_DEFAULT="+table["default"], "PSAP_CELLS=psaps.csv", "PSAP_AREAS=areas.geojson", "PSAP_LOST="+lost.URL, "PSAP_TIMEOUT=2s")

	for i, c := range []struct{ cell, position, want string }{
		{"0010100010000001", "", "north"}, {"00101000002000000001", "", "south"}, {"0010100010000001", "47.5 16.5", "lost"},
		{"0010100010000001", "48.5 16.5", "airport"}, {"0010100090000001", "10 10", "default"},
	} {
		scenario, radio := "call", map[bool]string{false: "E-UTRAN", true: "NR"}[len(c.cell) > 17]
		if c.position != "" {
			scenario = "call-located"
		}
		id := fmt.Sprint("call-", i)
		s.phone(s.edited(scenario, "E-UTRAN", radio, "0010100010019B01", c.cell), alice, "-key", "position", c.position, "-cid_str", id)
		must(psaps[c.want].Await(id))
		if c.want != "lost" {
			explained := s.cli("route", "-c", config, "--cell", c.cell, "--position", strings.Replace(c.position, " ", ",", 1))
			s.contains(strings.Split(explained, "\n")[1], table[c.want])
		}
	}
	s.contains(s.cli("calls", "--admin", rig.Local(s.admin), "--format", "json"), `"routing": "cell: psaps.csv line 4"`, `"routing": "lost: `, `"position": "48.500000,16.500000"`)
}
