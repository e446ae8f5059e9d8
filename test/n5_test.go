//go:build peers

package test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/lab/rig"
)

// judgeN5 returns what the models of free5GC have against some messages.
func judgeN5(lines ...string) string {
	cmd := exec.Command(filepath.Join(plainBuilds, "n5judge"))
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n"))
	return string(must(cmd.CombinedOutput()))
}

func TestN5JudgeObjects(t *testing.T) {
	t.Parallel()
	for _, bad := range []string{
		`create {"ascReqData":{"servURN":"sos"}}`, `create {"ascReqData":{"service":"sos"}}`, `create {"ueIpv4":"10.0.0.1"}`,
		`modify {"ascReqData":{"servUrn":"sos"}}`, `modify {"ascReqData":{"medComponents":{"1":{"medCompN":"1"}}}}`, `other {}`,
	} {
		if judgeN5(bad) == "" {
			t.Errorf("it passes %s", bad)
		}
	}
}

// transcript keeps each body that the lab PCF has seen, as judgeN5 takes it.
type transcript struct {
	mu    sync.Mutex
	lines []string
}

func (r *transcript) observe(m pcf.Message, _ bool) {
	kind := string(m.Operation)
	switch {
	case len(m.Body) == 0 || m.Operation == pcf.Token && m.Status == 0: // a form
		return
	case m.Status >= 400:
		kind = "problem"
	case m.Status != 0:
		kind += "-answer"
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lines = append(r.lines, kind+" "+string(m.Body))
}

func (r *transcript) all() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.lines)
}

func (r *transcript) has(kind, text string) bool {
	return slices.ContainsFunc(r.all(), func(line string) bool { return strings.HasPrefix(line, kind+" ") && strings.Contains(line, text) })
}

func TestEachKindOfN5Message(t *testing.T) {
	t.Parallel()
	s, seen := newSite(t), new(transcript)
	s.startCapture()
	server := pcf.New(pcf.Options{
		Subscribers: must(pcrf.ReadDirectory(must(s.Write("subscribers.yaml", subscribers)))), Tokens: true,
		PLMN: "99970:000007ED9D5", Cell: pcf.Cell{TAC: 7, NCI: 0x123456789}, Observe: seen.observe,
	})
	defer server.Close()
	server.Serve(must(net.Listen("tcp", rig.Local(s.pcf))))
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startOnN5("N5_NRF=http://"+rig.Local(s.pcf), "N5_REGISTER=true", "N5_OAUTH2=true", "N5_IP_DOMAIN=a", "N5_APPLICATION_ID=ims", "RX_LOCATION_WAIT=2s")
	s.untilCounted(2, "pcscf_n5_requests_total", "discover", "success")

	s.startSIPp("call", alice, rig.Port(), "-m", "1", "-d", "600000", rig.Local(s.access))
	ecscf.wantLine(0, "INVITE "+aliceIDs)
	s.until("a bearer", func() bool { return server.Stats().Bearers == 1 })
	server.LoseMedia(netip.MustParseAddr(alice), 1)
	s.untilCounted(1, "pcscf_rx_bearer_faults_total", "lost")
	server.FallBack(netip.MustParseAddr(alice))
	s.until("the LTE cell", func() bool { return seen.has("notify", "eutraLocation") })
	server.Roam("00101")
	s.until("a read and a heartbeat", func() bool { return seen.has("read-answer", "") && seen.has("heartbeat", "") })
	server.Release(netip.MustParseAddr(alice))
	s.phone("call", "::1")
	s.until("no session", func() bool { return server.Stats().Open == 0 })
	s.check(s.proxy.Stop())

	if objections := judgeN5(seen.all()...); objections != "" {
		t.Errorf("the models of free5GC object to:\n%s", objections)
	}
	for kind, text := range map[string]string{"create": `"ueIpv6":"::1"`, "modify": "RTCP", "notify": "PLMN_CHG", "terminate": "PDU_SESSION_TERMINATION", "register": "gmIpv4Addresses"} {
		if !seen.has(kind, text) {
			t.Errorf("no %s with %s was judged", kind, text)
		}
	}
	requests := strings.Join(s.decoded("http2.headers.method", "http2.headers.method", "http2.headers.path"), "\n")
	s.contains(requests, "/pcfBindings?ipDomain=a&ipv4Addr=127.0.0.11", "PATCH", "/app-sessions/1/delete", "/notify", "/terminate", "/oauth2/token", "DELETE")
	// net/http hands over an answer without a body just before it notes the stream's end, so a CANCEL (8) may follow that.
	s.wantDecoded("http2.rst_stream.error in {1..7, 9..13} or http2.goaway.error > 0 or http2.headers.status >= 400", "frame.number tcp.srcport tcp.dstport http2.rst_stream.error _ws.col.Info")
	s.wantDecoded(fmt.Sprint(`sip.Method == "INVITE" and sip.P-Asserted-Identity contains "447700900001" and udp.dstport == `, s.ecscf), "sip.P-Access-Network-Info",
		"3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01,3GPP-NR;utran-cell-id-3gpp=99970000007123456789000007ED9D5;network-provided")
	if file := os.Getenv("TEST_N5_TRANSCRIPT"); file != "" { // for a check against 3GPP's own descriptions
		s.check(os.WriteFile(file, []byte(strings.Join(seen.all(), "\n")), 0o600))
	}
}

// startOnN5 starts a proxy without Rx, and without Redis unless that runs.
func (s *site) startOnN5(settings ...string) {
	s.t.Helper()
	if s.redis == nil {
		settings = append(settings, "REDIS_URL=")
	}
	s.startProxy(append(settings, "RX_PEERS=", "N5_TIMEOUT=4s", "N5_LISTEN="+rig.Local(s.notifications))...)
	s.until("the PCF is up", func() bool { return s.metric("pcscf_n5_peer_up") >= 1 })
}

func (s *site) startPCF(scheme string, flags ...string) {
	s.pcrf = s.serve("pcf", "serving", append([]string{s.binary, "lab", "pcf", "--listen", scheme + "://" + rig.Local(s.pcf), "--control", rig.Local(s.control)}, flags...)...)
}

func TestN5OverTLSWithClientCertificates(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	nodeCert, nodeKey := s.Certificate("node")
	pcfCert, pcfKey := s.Certificate("pcf")
	s.startPCF("https", "--tls-cert", pcfCert, "--tls-key", pcfKey, "--tls-ca", nodeCert, "--subscribers", must(s.Write("subscribers.yaml", subscribers)))
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startOnN5("N5_PCFS=https://"+rig.Local(s.pcf), "N5_TLS_CA="+pcfCert, "N5_TLS_CERT="+nodeCert, "N5_TLS_KEY="+nodeKey, "N5_TLS_REQUIRE_CLIENT_CERT=true")
	s.callBack("tel:+447700900001", alice, s.phone("register-and-call", alice, "-s", aliceIMSI))
	ecscf.wantLine(0, "INVITE "+aliceIDs)
	s.wantSessions(1)
	s.contains(s.cli("status", "--admin", rig.Local(s.admin)), "PCF", "https://"+rig.Local(s.pcf), "1 N5 sessions")
	s.tellPCRF("/release", alice)
	s.untilCounted(1, "pcscf_n5_notifications_total", "terminate")
	s.wantSessions(0)
}

// The first release knows no NAI. It must still read what today's writes of one.
func TestUpgradeKeepsASubscriberWithoutAnIMSI(t *testing.T) {
	t.Parallel()
	for _, release := range releases(t) {
		old, s := releaseBesideToday(t, release)
		s.control = rig.Port()
		s.startPCF("http", "--plmn", "999-70-000007ED9D5", "--subscribers", must(s.Write("private.yaml", "subscribers: [{address: "+alice+", nai: ann@plant.example}]")))
		ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
		s.startOnN5("N5_PCFS=http://" + rig.Local(s.pcf))
		old.startProxy("RX_PEERS=", "EMERGENCY_ANONYMOUS=false")
		register := s.edited("register", "transport]>", "transport];sos>", "home.test", "plant.example")
		s.phone(register, alice, "-s", "ann")
		port := s.phone("call", alice)
		s.untilShared("registrations", 1)
		s.untilShared("mappings", 1)

		temporary := ecscf.temporary(0)
		old.contains(old.cli("lookup", "--admin", rig.Local(old.admin), "--format", "json", alice), temporary[len("sip:"):strings.Index(temporary, "@")])
		old.callBack(temporary, alice, port)
	}
}
