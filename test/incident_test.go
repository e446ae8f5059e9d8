//go:build peers

package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

const adminToken = "the-token-of-the-tests"

// outage has a node whose E-CSCF answers one call and then goes. Two callers fail, and a callback to one of them too.
func outage(t *testing.T, settings ...string) *site {
	s := newSite(t)
	s.startRedis()
	s.startPCRF()
	psap := s.serve("psap", "serving", binary, "lab", "psap", "--listen", "udp://"+rig.Local(s.ecscf))
	s.join(append(settings, "CORE_PROBE_INTERVAL=200ms", "RECORDS_PATH="+filepath.Join(s.Dir, "calls.jsonl"), "CORE_ECSCF=sip:"+rig.Local(s.ecscf)+";transport=udp")...)
	s.testCall(0, "--live", "--source", "127.0.0.17", "--anonymous")
	s.check(psap.Stop())
	s.untilCounted(0, "pcscf_ecscf_up")
	s.testCall(4, "--live", "--source", alice, "--position", "48.12,16.56")
	s.testCall(3, "--live", "--source", "127.0.0.19", "--imsi", "999700000000019", "--imei", "00100000-000019-0")
	return s
}

func TestOperatorFindsTheFailedCallerInTheBrowser(t *testing.T) {
	t.Parallel()
	areas := must(filepath.Abs("../deploy/psap/areas.geojson"))
	s := outage(t, "ADMIN_TOKEN="+adminToken, "PSAP_AREAS="+areas, "PSAP_DEFAULT=sip:psap@127.0.0.2:9;transport=udp", "PSAP_GATEWAY=sip:127.0.0.2:9", "DNS_SERVERS=127.0.0.1:9")
	console := "http://" + rig.Local(s.admin) + "/"
	if status, _ := rig.Get(console); status != http.StatusUnauthorized {
		t.Errorf("without the token the page has the status %d", status)
	}
	b := s.startBrowser()
	b.open(console)
	b.await("login", "Admin token")
	b.press("wrong" + enterKey)
	b.await("refusal", "not the node's")
	b.press(adminToken + enterKey)
	b.await("verdict", "Emergency calls are at risk")
	b.await("verdict", "No E-CSCF answers")
	b.await("peers", "nothing listens there")
	b.await("unserved", "tel:+447700900001")
	b.await("unserved", "999700000000019 (claimed)")
	b.await("calls", "answered")
	b.look("console", 1100)
	b.look("console-narrow", 360)

	b.tabTo("#unserved a")
	b.press(enterKey)
	b.await("story", "PCRF or PCF: names the subscriber")
	b.await("story", "nothing listens there")
	s.until("the map", func() bool { return b.eval(`document.querySelector("#story img")?.naturalWidth > 0`) == "true" })
	b.look("story-narrow", 360)
	b.look("story", 1100)
	b.press(escapeKey)

	const hostile = "<img/src=x/onerror=document.title=1>"
	s.exchange("127.0.0.20", fmt.Appendf(nil, "MESSAGE urn:service:sos SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.0.20;rport;branch=z9hG4bK1\r\nFrom: <sip:a@b>;tag=1\r\n"+
		"To: <urn:service:sos>\r\nCall-ID: %s\u202e\r\nCSeq: 1 MESSAGE\r\nMax-Forwards: 70\r\nContent-Length: 0\r\n\r\n", hostile))
	b.tabTo("#caller")
	b.press("127.0.0.20" + enterKey)
	s.until("one row", func() bool { return b.eval(`document.querySelectorAll("#calls tbody tr").length`) == "1" })
	b.tabTo("#calls a")
	b.press(enterKey)
	b.await("story", hostile+`\u202e`)
	if foreign := b.eval(`performance.getEntriesByType("resource").filter(e => !e.name.includes(location.host)).length`); foreign != "0" {
		t.Errorf("it has loaded %s things from elsewhere", foreign)
	}

	// Another site's page, against a node that has no token.
	open := s.replica()
	open.join("CORE_ECSCF=sip:127.0.0.2:9,sip:127.0.0.3:9")
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("<p>Another site")) }))
	defer other.Close()
	b.open(other.URL)
	routes := "http://" + rig.Local(open.admin) + "/v1/"
	b.eval(fmt.Sprintf(`fetch(%q, {method: "POST", mode: "no-cors"})`, routes+"peers/disable?name=sip:127.0.0.2:9"))
	if read := b.eval(fmt.Sprintf(`fetch(%q).then(r => r.text(), () => "nothing")`, routes+"status")); read != "nothing" || strings.Contains(s.cli("status", "--admin", rig.Local(open.admin)), "DISABLED") {
		t.Errorf("it has driven the node, or has read %s", read)
	}
}

func TestOperatorFindsTheFailedCallerOnTheCommandLine(t *testing.T) {
	t.Parallel()
	s := outage(t)
	other := s.replica()
	other.join()
	node, both := "--admin="+rig.Local(other.admin), "--admin="+rig.Local(s.admin)+","+rig.Local(other.admin)
	check := exec.Command(binary, "status", "--check", both)
	out, _ := check.CombinedOutput()
	s.contains(string(out), "AT RISK", "2 failed", "nothing listens there", "RISK  No E-CSCF answers")
	if check.ProcessState.ExitCode() != 3 || strings.Count(string(out), "version") != 2 {
		t.Errorf("status --check exits %d:\n%s", check.ProcessState.ExitCode(), out)
	}
	s.callBackRefused("404", "tel:+447700900077", "127.0.0.1")
	s.contains(s.cli("calls", node, "--site", "--callbacks", "--failed"), "tel:+447700900077", "unknown")
	s.contains(s.cli("calls", node), "add --site")
	list := s.cli("calls", node, "--site", "--unserved")
	s.contains(list, "tel:+447700900001", "999700000000019 (claimed)", "00100000000019 (claimed)", "(until ")
	id := regexp.MustCompile(`(?m)tel:\+447700900001 .* (\w+)$`).FindStringSubmatch(list)[1]
	s.contains(s.cli("show", id, node), "no_ecscf", "names the subscriber", "nothing listens there", "380")
	s.contains(s.cli("lookup", aliceIMSI, both), "+447700900001")
	s.contains(s.shell(fmt.Sprintf("%[1]s calls --json %s | %[1]s calls --unserved --format csv -", binary, both)), "tel:+447700900001")

	pcap := filepath.Join(s.Dir, "trace.pcap")
	tracing := s.serve("trace", "Tracing", binary, "trace", "+447700900001", both, "--pcap", pcap)
	s.testCall(3, "--source", alice, "--anonymous", "--cell", "001-01 LTE tac 0x7 cell 0x19B01")
	must(tracing.Await(`380 `))
	s.check(tracing.Stop())
	s.contains(s.shell("tshark -r "+pcap+" -T fields -e exported_pdu.ipv4_src -e sip.Method -e sip.P-Access-Network-Info"),
		alice+"\tINVITE\t3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100070019B01")
}
