//go:build peers

package test

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/sip/message"
)

func TestBadConfigurationStopsStartUp(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	file := must(s.Write("bad.yaml", "core:\n  ecscf: sip:192.0.2.1\nrx:\n  timout: 1s\n"))
	for _, command := range []string{"check", "serve"} {
		out, err := exec.Command(binary, command, "--config", file).CombinedOutput()
		if want := file + ": line 4: rx.timout: unknown key; did you mean timeout?\n"; err == nil || string(out) != want {
			t.Errorf("%s gave %v: %s", command, err, out)
		}
	}
	if out, err := exec.Command(binary, "check", "--config", "../deploy/pcscf.yaml").CombinedOutput(); err != nil {
		t.Errorf("the sample configuration: %v: %s", err, out)
	}
}

func TestDemoStaysForSIPp(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	demo := s.serve("demo", "Call back:.*\n", binary, "demo", "--stay")
	s.access = must(strconv.Atoi(must(demo.Await(`access +udp://127.0.0.1:(\d+)`))[1]))
	s.phone("call", "127.0.0.1")
	if _, calls := rig.Get(must(demo.Await(`curl (http\S+/calls)`))[1]); !strings.Contains(calls, "tel:+9992130706433") {
		t.Errorf("the PSAP lists %s", calls)
	}
	s.check(demo.Stop())
}

func TestLabPSAPCallsBackOnRequest(t *testing.T) {
	t.Parallel()
	s, control := fullSite(t), rig.Local(rig.Port())
	psap := s.serve("psap", "serving", binary, "lab", "psap", "--listen", "udp://"+rig.Local(s.ecscf), "--control", control)
	port := s.phone("call", alice)
	must(psap.Await(`"identities":\["tel:\+447700900001"`))

	phone := s.listen("phone", alice, port, "-m", "1")
	res := must(http.PostForm("http://"+control+"/callback", nil))
	defer res.Body.Close()
	if body := must(io.ReadAll(res.Body)); res.StatusCode != http.StatusOK {
		t.Errorf("the callback gave %s", body)
	}
	s.check(phone.Wait(rig.Patience))

	s.check(s.proxy.Stop())
	for line := range strings.Lines(s.proxy.Output()) {
		if !json.Valid([]byte(line)) || strings.Contains(line, "447700900001") {
			t.Errorf("this log line is not JSON, or not masked: %s", line)
		}
	}
}

// The proxy's own tests check these messages in detail. Here they cross real sockets, as bytes.
func TestHandsetFiles(t *testing.T) {
	t.Parallel()
	s := fullSite(t)
	s.serve("psap", "serving", binary, "lab", "psap", "--listen", "udp://"+rig.Local(s.ecscf), "--listen", "tcp://"+rig.Local(s.ecscf))
	for _, c := range []struct {
		file, from string
		want       message.Status
	}{
		{"01", alice, 420}, {"02", bob, 420}, {"04", alice, 200}, {"05", "::1", 200}, {"06", alice, 200}, {"16", alice, 200},
		{"07", "127.0.0.17", 200}, {"08", alice, 200}, {"09", alice, 200}, {"11", "::1", 200}, {"14", alice, 403}, {"15", alice, 403},
	} {
		data := must(os.ReadFile(must(filepath.Glob("../proxy/testdata/handsets/" + c.file + "-*"))[0]))
		if got := s.exchange(c.from, data); got.Status != c.want {
			t.Errorf("file %s got %s", c.file, got.Bytes())
		}
	}
	s.wantDecoded(fmt.Sprintf(`sip.Method == "INVITE" and (tcp.dstport == %d or udp.dstport == %[1]d) and sip.P-Asserted-Identity contains "tel:"`, s.ecscf),
		"sip.r-uri sip.pai.addr", "urn:service:sos|tel:+447700900001", "urn:service:sos.police|tel:+15550100005")
}

// exchange sends a request over the transport in its Via, and returns the final response.
func (s *site) exchange(from string, request []byte) *message.Message {
	s.t.Helper()
	local, to := netip.AddrPortFrom(netip.MustParseAddr(from), 0), rig.Local(s.access)
	if local.Addr().Is6() {
		to = fmt.Sprint("[::1]:", s.access)
	}
	network, dialer := "udp", net.Dialer{LocalAddr: net.UDPAddrFromAddrPort(local)}
	if strings.Contains(string(request), "SIP/2.0/TCP") {
		network, dialer.LocalAddr = "tcp", net.TCPAddrFromAddrPort(local)
	}
	conn := must(dialer.Dial(network, to))
	defer conn.Close()
	s.check(conn.SetDeadline(time.Now().Add(rig.Patience)))
	must(conn.Write(request))
	var stream message.Stream
	for buf := make([]byte, message.MaxSize); ; {
		if m, err := stream.Next(); err != nil {
			n, err := conn.Read(buf)
			s.check(err)
			stream.Write(buf[:n])
		} else if !m.Status.Provisional() {
			return m
		}
	}
}
