//go:build peers

package test

import (
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/ops/hep"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// hepCollector takes HEP over UDP, for tshark to decode.
type hepCollector struct {
	site    *site
	address string

	mu      sync.Mutex
	packets [][]byte
}

func (s *site) startHEPCollector() *hepCollector {
	conn := must(net.ListenPacket("udp", rig.Local(rig.Port())))
	c := &hepCollector{site: s, address: conn.LocalAddr().String()}
	s.t.Cleanup(func() { conn.Close() })
	go func() {
		for buf := make([]byte, 1<<16); ; {
			n, _, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			c.mu.Lock()
			c.packets = append(c.packets, slices.Clone(buf[:n]))
			c.mu.Unlock()
		}
	}()
	return c
}

func (c *hepCollector) received() [][]byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.packets)
}

// decoded returns tshark's fields, joined by "|", for each packet so far that matches. hep.lua names the HEP fields.
func (c *hepCollector) decoded(filter, fields string) []string {
	var dump strings.Builder
	for _, packet := range c.received() {
		fmt.Fprintf(&dump, "000000 % x\n", packet)
	}
	text := must(c.site.Write("hep.txt", dump.String()))
	must(exec.Command("text2pcap", "-q", "-u", "9060,9060", text, text+".pcap").Output())
	args := []string{"-n", "-X", "lua_script:hep.lua", "-d", "udp.port==9060,hepv3", "-r", text + ".pcap", "-Y", filter, "-T", "fields", "-E", "separator=|"}
	for field := range strings.FieldsSeq(fields) {
		args = append(args, "-e", field)
	}
	return strings.FieldsFunc(string(must(exec.Command("tshark", args...).Output())), func(r rune) bool { return r == '\n' })
}

// want waits for as many matching packets as there are lines, compares them, and has tshark judge every packet.
func (c *hepCollector) want(filter, fields string, want ...string) {
	c.site.t.Helper()
	var got []string
	c.site.until("HEP packets with "+filter, func() bool { got = c.decoded(filter, fields); return len(got) >= len(want) })
	if !slices.Equal(got, want) {
		c.site.t.Errorf("tshark decodes %s\nas   %q\nwant %q", filter, got, want)
	}
	if bad := c.decoded(`not sip or _ws.malformed or _ws.lua.error or _ws.expert.group == "Malformed"`, "frame.number _ws.expert.message"); len(bad) > 0 {
		c.site.t.Errorf("tshark objects to %q", bad)
	}
}

const sipcaptureConfig = `#!KAMAILIO
children=1
disable_tcp=yes
auto_aliases=no
loadmodule "pv.so"
loadmodule "xlog.so"
loadmodule "db_flatstore.so"
loadmodule "sipcapture.so"
modparam("sipcapture", "db_url", "flatstore:%s")
modparam("sipcapture", "hep_capture_on", 1)
modparam("sipcapture", "capture_on", 1)
request_route { route(SHOW); drop; }
onreply_route { route(SHOW); drop; }
route[SHOW] { xlog("L_ALERT", "captured $pr $si $sp $rm $ci end\n"); }
`

// sipcapture is Kamailio as a Homer capture node: a HEP decoder that owes nothing to this project.
type sipcapture struct {
	*rig.Process
	address string
}

func (s *site) startSipcapture() sipcapture {
	port, file := rig.Port(), must(s.Write("sipcapture.cfg", fmt.Sprintf(sipcaptureConfig, s.Dir)))
	p := s.serve("sipcapture", "Listening on", "kamailio", "-f", file, "-l", "udp:"+rig.Local(port), "-DD", "-E", "-Y", s.Dir, "-w", s.Dir)
	s.until("sipcapture listening", func() bool { return rig.Bound("udp", port) })
	return sipcapture{p, rig.Local(port)}
}

// saw waits for a message: "PROTOCOL SOURCE PORT METHOD CALL-ID". Kamailio's $Ri does not give a HEP packet's destination.
func (k sipcapture) saw(line string) error {
	_, err := k.Await(regexp.QuoteMeta("captured " + line + " end"))
	return err
}

func exportChallengeAndOffer(o hep.Options) {
	const (
		fields = "Via: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\nFrom: <sip:a@lab.test>;tag=1\r\nTo: <sip:a@lab.test>\r\n"
		sdp    = "v=0\r\no=- 1 1 IN IP6 2001:db8::1\r\ns=-\r\nc=IN IP6 2001:db8::1\r\nt=0 0\r\nm=audio 4000 RTP/SAVP 0\r\na=ice-pwd:secret\r\n"
	)
	e, at, addr := hep.New(o), time.Unix(1700000000, 123456000), netip.MustParseAddrPort
	defer e.Close()
	e.Export(at, transport.UDP, addr("192.0.2.2:5062"), addr("192.0.2.1:5060"), []byte("SIP/2.0 401 Unauthorized\r\n"+fields+
		"Call-ID: challenge\r\nCSeq: 1 REGISTER\r\nWWW-Authenticate: Digest realm=\"lab.test\",ck=\"0123\",ik=\"4567\"\r\nContent-Length: 0\r\n\r\n"))
	e.Export(at, transport.TCP, addr("[2001:db8::1]:40000"), addr("[2001:db8::2]:5060"), fmt.Appendf(nil, "INVITE urn:service:sos SIP/2.0\r\n"+fields+
		"Call-ID: offer\r\nCSeq: 1 INVITE\r\nContent-Type: application/sdp\r\nContent-Length: %d\r\n\r\n%s", len(sdp), sdp))
}

func TestTsharkDecodesTheHEPExport(t *testing.T) {
	t.Parallel()
	c := newSite(t).startHEPCollector()
	exportChallengeAndOffer(hep.Options{Address: c.address, Network: "udp", CaptureID: 70001, Password: "word"})
	const common = " hepv3.srcport hepv3.dstport hepv3.protocol hepv3.seconds hepv3.microseconds hepv3.capture_id hepv3.password"
	c.want("sip.Status-Code == 401", "sip.auth.ck sip.auth.ik hepv3.src hepv3.dst"+common,
		`"XXXX"|"XXXX"|192.0.2.2|192.0.2.1|5062|5060|17|1700000000|123456|70001|word`)
	c.want("sdp", "sip.r-uri sdp.media_attr hepv3.src6 hepv3.dst6"+common,
		"urn:service:sos|ice-pwd:XXXXXX|2001:db8::1|2001:db8::2|40000|5060|6|1700000000|123456|70001|word")
}

func TestProxyTracesToHEP(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	c, icscf := s.startHEPCollector(), rig.Port()
	s.listen("ecscf", "127.0.0.1", s.ecscf)
	s.listen("registrar-aka", "127.0.0.1", icscf)
	s.startProxy("HEP_SERVER=udp://"+c.address, "HEP_CAPTURE_ID=7", "CORE_ICSCF=sip:"+rig.Local(icscf))
	port := s.phone("call", alice)
	c.want(`sip.Method == "INVITE"`, "hepv3.src hepv3.srcport hepv3.dstport hepv3.capture_id",
		fmt.Sprintf("%s|%d|%d|7", alice, port, s.access), fmt.Sprintf("127.0.0.1|%d|%d|7", s.core, s.ecscf))
	s.phone(s.edited("register", `response="200"`, `response="401"`), alice)
	c.want("sip.Status-Code == 401", "hepv3.dst sip.auth.ck", `127.0.0.1|"`+strings.Repeat("X", 32)+`"`, alice+"|")
}

// Over UDP only: Kamailio 5.6 reads HEP from a stream as SIP.
func TestKamailioDecodesTheHEPExport(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	k := s.startSipcapture()
	exportChallengeAndOffer(hep.Options{Address: k.address, Network: "udp", CaptureID: 70001, Password: "word"})
	s.check(k.saw("udp 192.0.2.2 5062 REGISTER challenge"))
	s.check(k.saw("tcp 2001:db8::1 40000 INVITE offer"))
}
