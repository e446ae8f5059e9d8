//go:build peers

package test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// agent is freeDiameter between the proxy and two lab PCRFs. It takes TCP or SCTP at site.rx.
type agent struct {
	*rig.Process
	pcrfs    [2]*rig.Process
	controls [2]int
	tlsPort  int
	tls      []string // the proxy's settings for it
}

const agentConfiguration = `
Identity = "agent.lab.test"; Realm = "lab.test";
Port = %d; SecPort = %d; No_IPv6; Prefer_TCP;
TLS_Cred = "%[3]s", "%[4]s"; TLS_CA = "%[3]s"; TLS_CA = "%[5]s";
LoadExtension = "acl_wl.fdx" : "%[6]s";
LoadExtension = "rt_randomize.fdx";
`

func (s *site) startAgent(sctp bool) *agent {
	a := &agent{tlsPort: rig.Port()}
	agentCert, agentKey := s.Certificate("agent.lab.test")
	ownCert, ownKey := s.Certificate("pcscf.lab.test")
	a.tls = []string{"RX_TLS_CA=" + agentCert, "RX_TLS_CERT=" + ownCert, "RX_TLS_KEY=" + ownKey}
	config := fmt.Sprintf(agentConfiguration, s.rx, a.tlsPort, agentCert, agentKey, ownCert, must(s.Write("acl.conf", "ALLOW_IPSEC pcscf.lab.test\n")))
	if !sctp {
		config += "No_SCTP;\n"
	}
	for i := range a.pcrfs {
		port := rig.Port()
		a.controls[i] = rig.Port()
		a.pcrfs[i] = s.serve("pcrf", "serving", binary, "lab", "pcrf", "--listen", "tcp://"+rig.Local(port), "--control", rig.Local(a.controls[i]), "--location", cell)
		config += fmt.Sprintf("ConnectPeer = \"pcrf-%d.lab.test\" { ConnectTo = \"127.0.0.1\"; Port = %[1]d; No_TLS; No_SCTP; };\n", port)
	}
	a.Process = s.serve("freediameter", `(?s)(-> 'STATE_OPEN'.*){2}`, "stdbuf", "-oL", "freeDiameterd", "-c", must(s.Write("agent.conf", config)))
	return a
}

const (
	derivedNumber = "tel:+9992130706443" // of 127.0.0.11
	cell          = "8200f110000700f11000abcdef"
)

// playFlows registers, calls and is called back, with identities, location and a bearer.
func (s *site) playFlows(controls ...int) {
	s.t.Helper()
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	defer ecscf.Kill()
	s.awaitPeers()
	port := s.phone("register-and-call", alice, "-s", "999702130706443", "-d", "300")
	if line := ecscf.line(0); !strings.Contains(line, derivedNumber) {
		s.t.Errorf("the E-CSCF got %s", line)
	}
	s.callBack(derivedNumber, alice, port)
	s.until("two locations", func() bool { return s.metric("pcscf_rx_locations_total", "located") >= 2 })
	s.until("only the registration's session is left", func() bool { return s.metric("pcscf_rx_sessions") == 1 })
	s.check(s.proxy.Stop())
	bearers := 0
	for _, control := range controls {
		s.until("no session", func() bool { return pcrfStats(control).Open == 0 })
		bearers += pcrfStats(control).Bearers
	}
	if bearers == 0 {
		s.t.Error("no bearer was authorised")
	}
}

func TestThroughFreeDiameter(t *testing.T) {
	t.Parallel()
	if !inOwnNetwork(t) {
		return
	}
	s := newSite(t)
	s.startCapture()
	s.startRedis()
	a := s.startAgent(false)
	s.startProxy()
	s.playFlows(a.controls[:]...)
	s.wantDecoded(answer(282), "diameter.Origin-Host diameter.Result-Code", "agent.lab.test|2001")

	a.Kill() // it would hold the next connection of a peer that has just left on probation
	a = s.startAgent(false)
	s.startProxy(append(a.tls, "RX_PEERS=tls://"+rig.Local(a.tlsPort))...)
	s.playFlows(a.controls[:]...)
}

func TestOnePCRFIsKilledUnderLoad(t *testing.T) {
	if !inOwnNetwork(t) {
		return
	}
	const calls = 600
	s := newSite(t)
	s.startRedis()
	a := s.startAgent(false)
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy()
	s.awaitPeers()
	phones := s.startSIPp("call", alice, rig.Port(), "-r", "100", "-m", fmt.Sprint(calls), "-d", "200", rig.Local(s.access))
	s.until("both PCRFs have had calls", func() bool { return min(pcrfStats(a.controls[0]).Opened, pcrfStats(a.controls[1]).Opened) >= 50 })
	a.pcrfs[0].Kill()
	if s.metric("pcscf_emergency_identities_total") == calls {
		t.Fatal("the load was over before the PCRF was killed")
	}
	s.check(phones.Wait(rig.Patience))
	if identified := s.metric("pcscf_emergency_identities_total", `source="pcrf"`); identified != calls {
		t.Errorf("%v of %d calls were identified", identified, calls)
	}
	s.until("the survivor holds no session", func() bool { return pcrfStats(a.controls[1]).Open == 0 })
}

func TestOverSCTP(t *testing.T) {
	if !inOwnKernel(t) {
		return
	}
	s := newSite(t)
	s.startCapture()
	s.startRedis()
	peer := fmt.Sprintf("sctp://127.0.0.2/127.0.0.3:%d", s.rx)
	pcrf := s.serve("pcrf", "serving", binary, "lab", "pcrf", "--listen", peer, "--control", rig.Local(s.control), "--location", cell)
	s.startProxy("RX_PEERS="+peer, "RX_SCTP_ADDRESSES=127.0.0.4,127.0.0.5")
	s.awaitPeers()
	// The first path fails; the association, and so the flows, go on over the second.
	s.check(exec.Command("ip", "route", "add", "blackhole", "127.0.0.2", "table", "local").Run())
	s.playFlows(s.control)
	s.wantDecoded(request(257), "sctp.data_payload_proto_id ip.dst diameter.Host-IP-Address.IPv4", "46|127.0.0.2|127.0.0.4,127.0.0.5")
	s.wantDecoded(request(265), "ip.dst", "127.0.0.3")
	s.wantDecoded("sctp.data_payload_proto_id ~= 46", "frame.number")

	pcrf.Kill()
	a := s.startAgent(true)
	s.startProxy("RX_PEERS=sctp://" + rig.Local(s.rx))
	s.playFlows(a.controls[:]...)
}
