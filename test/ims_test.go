//go:build peers

package test

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

const cxPeer = `<?xml version="1.0" encoding="UTF-8"?>
<DiameterPeer FQDN="%s.home.test" Realm="home.test" Vendor_Id="10415" Product_Name="CDiameterPeer" AcceptUnknownPeers="0"
    DropUnknownOnDisconnect="1" Tc="2" Workers="1" QueueLength="32" TransactionTimeout="30" SessionsHashSize="16"
    DefaultAuthSessionTimeout="3600" MaxAuthSessionTimeout="3600">
  <Peer FQDN="localhost" Realm="home.test" port="%d"/>
  <Auth id="16777216" vendor="10415"/>
  <SupportedVendor vendor="10415"/>
  <DefaultRoute FQDN="localhost" metric="10"/>
</DiameterPeer>`

// startIMS starts Kamailio as the I-CSCF at 127.0.0.4 and the S-CSCF at 127.0.0.5, and returns the S-CSCF.
func (s *site) startIMS(numbers map[string]string) (scscf *rig.Process) {
	h := s.startHSS(rig.Port(), numbers)
	s.check(os.CopyFS(s.Dir+"/tables", os.DirFS("/usr/share/kamailio/dbtext/kamailio")))
	for name, table := range map[string]string{
		"nds_trusted_domains": "id(int,auto) trusted_domain(string)\n1:home.test\n",
		"s_cscf":              "id(int,auto) name(string) s_cscf_uri(string)\n1:first:sip\\:127.0.0.5\\:5060\n",
		"s_cscf_capabilities": "id(int,auto) id_s_cscf(int) capability(int)\n1:1:0\n",
	} {
		must(s.Write("tables/"+name, table))
	}
	for _, role := range []string{"icscf", "scscf"} {
		must(s.Write(role+".xml", fmt.Sprintf(cxPeer, role, h.port)))
		file := must(s.Write(role+".cfg", strings.ReplaceAll(read(s.t, "kamailio/"+role+".cfg"), "DIRECTORY", s.Dir)))
		scscf = s.serve(role, "Listening on", "kamailio", "-f", file, "-DD", "-E", "-Y", s.Dir, "-w", s.Dir)
	}
	s.until("both have the HSS", func() bool { return h.peers.Load() >= 2 })
	return scscf
}

// registerByAKA plays register-aka.xml without IPsec, with further edits.
func (s *site) registerByAKA(user, address string, port int, edits ...string) {
	s.t.Helper()
	agreement := regexp.MustCompile(`(?m)^((Proxy-)?Require|Security-\w+): .*\n|^.*(Security-Server:|<log|<setdest).*\n`)
	plain := must(s.Write(fmt.Sprint("aka-", rig.Port(), ".xml"), agreement.ReplaceAllString(read(s.t, "sipp/register-aka.xml"), "")))
	s.run(s.edited(plain, append(edits, "dana", user, `assign_to="server"/>`, `assign_to="server,server"/>`,
		`<recv response="401"`, `<recv response="100" optional="true"/><recv response="401"`)...), address, port, s.access)
}

func TestThroughKamailiosIMS(t *testing.T) {
	t.Parallel()
	if !inOwnNetwork(t) {
		return
	}
	const dana, erin, danaTel = "127.0.0.21", "127.0.0.22", "tel:+447700900021"
	s := newSite(t)
	s.startRedis()
	must(s.Write("subscribers.yaml", "subscribers: [{address: 127.0.0.21, imsi: 001010000000021}, {address: 127.0.0.22, imsi: 001010000000022}]"))
	s.serve("pcrf", "serving", binary, "lab", "pcrf", "--listen", "tcp://"+rig.Local(s.rx), "--subscribers", "subscribers.yaml", "--control", rig.Local(s.control))
	scscf := s.startIMS(map[string]string{"dana": "+447700900021", "erin": "+447700900022"})
	ecscf := s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.startProxy("CORE_ICSCF=sip:127.0.0.4", "CORE_TRUSTED=127.0.0.1,127.0.0.4,127.0.0.5", "HOME_PLMNS=001-01")
	s.awaitPeers()

	danasPort, erinsPort := rig.Port(), rig.Port()
	s.registerByAKA("dana", dana, danasPort, ";sos>", ">")
	s.registerByAKA("erin", erin, erinsPort, ";sos>", ">")
	must(scscf.Await("(?s)(NOTIFY got 200.*){2}"))

	fromDana := []string{`"Anonymous" <sip:anonymous@anonymous.invalid>`, "<sip:dana@home.test>"}
	callee := s.listen("phone", erin, erinsPort, "-m", "1")
	s.run(s.edited("call", append(fromDana, "urn:service:sos", "sip:erin@home.test")...), dana, danasPort, s.access, "-d", "200")
	s.check(callee.Wait(rig.Patience))
	must(scscf.Await("INVITE from <sip:dana@home.test>"))
	s.until("a bearer for each phone", func() bool { return pcrfStats(s.control).Bearers >= 2 })

	emergencyPort := rig.Port()
	s.registerByAKA("dana", dana, emergencyPort)
	s.run(s.edited("call", fromDana...), dana, emergencyPort, s.access)
	ecscf.wantLine(0, "INVITE <"+danaTel+">, <sip:dana@home.test>")
	s.callBack(danaTel, dana, emergencyPort)

	s.until("the refresh, within its dialog", func() bool { return strings.Contains(scscf.Output(), "SUBSCRIBE 2 for sip:erin@home.test") })
	before := strings.Count(scscf.Output(), "NOTIFY got")
	s.registerByAKA("erin", erin, erinsPort, ";sos>", ">", "Expires: 600000", "Expires: 0")
	s.until("the last NOTIFY", func() bool { return strings.Count(scscf.Output(), "NOTIFY got") > before })
	if got := regexp.MustCompile(`NOTIFY got [^2].*`).FindString(scscf.Output()); got != "" {
		t.Error(got)
	}
	s.wantSessions(2)
}
