//go:build peers

package test

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// capture records the site's own SIP, Diameter and HTTP/2 ports.
type capture struct {
	file    string
	decode  []string
	markers net.PacketConn
	marks   int
}

// startCapture also arranges for tshark to judge every packet when the test ends.
func (s *site) startCapture() {
	c := &capture{file: filepath.Join(s.Dir, "capture.pcap"), markers: must(net.ListenPacket("udp", rig.Local(rig.Port())))}
	_, markerPort, _ := net.SplitHostPort(c.markers.LocalAddr().String())
	filter := fmt.Sprintf("port %s or port %d", markerPort, s.rx)
	c.decode = []string{"-d", fmt.Sprintf("tcp.port==%d,diameter", s.rx), "-d", "udp.port==" + markerPort + ",data"}
	for _, port := range []int{s.access, s.core, s.ecscf} {
		filter += fmt.Sprint(" or port ", port)
		c.decode = append(c.decode, "-d", fmt.Sprintf("udp.port==%d,sip", port), "-d", fmt.Sprintf("tcp.port==%d,sip", port))
	}
	for _, port := range []int{s.pcf, s.notifications} {
		filter += fmt.Sprint(" or port ", port)
		c.decode = append(c.decode, "-d", fmt.Sprintf("tcp.port==%d,http2", port))
	}
	s.serve("dumpcap", "Capturing on", "sh", "-c", `exec dumpcap -q -i lo -f "$0" -w - >"$1"`, filter, c.file)
	s.capture = c
	s.mark()
	s.t.Cleanup(func() {
		defer c.markers.Close()
		if s.t.Failed() {
			return
		}
		const objectionable = `_ws.malformed or (sip and _ws.expert.group == "Malformed") or ((diameter or http2) and _ws.expert.group in {"Malformed", "Undecoded", "Protocol"})`
		if bad := s.decoded(objectionable, "frame.number", "_ws.col.Info", "_ws.expert.message"); len(bad) > 0 {
			s.t.Errorf("tshark objects to:\n%s", strings.Join(bad, "\n"))
		}
	})
}

// mark returns once all that was sent before it is in the file.
func (s *site) mark() {
	c := s.capture
	c.marks++
	marker := fmt.Appendf(nil, "capture marker %d.", c.marks)
	s.until("capturing", func() bool {
		_, _ = c.markers.WriteTo(marker, c.markers.LocalAddr())
		data, _ := os.ReadFile(c.file)
		return bytes.Contains(data, marker)
	})
}

// decoded returns tshark's fields, joined by "|", for each packet that matches.
func (s *site) decoded(filter string, fields ...string) []string {
	s.t.Helper()
	s.mark()
	snapshot := must(s.Write("snapshot.pcap", string(must(os.ReadFile(s.capture.file)))))
	args := append([]string{"-n", "-r", snapshot, "-Y", filter, "-T", "fields", "-E", "separator=|"}, s.capture.decode...)
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	var stderr bytes.Buffer
	cmd := exec.Command("tshark", args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil && !strings.Contains(stderr.String(), "cut short") { // the last marker may be half written
		s.t.Fatalf("tshark: %v\n%s", err, &stderr)
	}
	return slices.DeleteFunc(strings.Split(string(out), "\n"), func(line string) bool { return line == "" })
}

// wantDecoded compares the distinct lines that tshark gives, in order of first appearance.
func (s *site) wantDecoded(filter, fields string, want ...string) {
	s.t.Helper()
	var got []string
	for _, line := range s.decoded(filter, strings.Fields(fields)...) {
		if !slices.Contains(got, line) {
			got = append(got, line)
		}
	}
	if !slices.Equal(got, want) {
		s.t.Errorf("tshark decodes %s\nas   %q\nwant %q", filter, got, want)
	}
}

func request(command int) string {
	return fmt.Sprintf("diameter.cmd.code == %d and diameter.flags.request == 1", command)
}

func answer(command int) string {
	return fmt.Sprintf("diameter.cmd.code == %d and diameter.flags.request == 0", command)
}
