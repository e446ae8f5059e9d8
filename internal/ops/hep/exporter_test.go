package hep

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	phone, node = netip.MustParseAddrPort("192.0.2.1:5060"), netip.MustParseAddrPort("192.0.2.2:5062")
	instant     = time.Unix(0x60000000, 258_000)
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestPacketLayout(t *testing.T) {
	const common = "000000070008 13c4  000000080008 13c6  00000009000a 60000000  0000000a000a 00000102  0000000b0007 01  0000000c000a 000007d1"
	for name, c := range map[string]struct {
		password string
		capture  capture
		want     string
	}{
		"IPv4, mapped or not": {
			"pw", capture{instant, transport.UDP, netip.MustParseAddrPort("[::ffff:192.0.2.1]:5060"), node, []byte("SIP")},
			"48455033 006e  000000010007 02  000000020007 11  00000003000a c0000201  00000004000a c0000202" + common + "0000000e0008 7077  0000000f0009 534950",
		},
		"IPv6 and a stream": {
			"", capture{instant, transport.Unpinned, netip.MustParseAddrPort("[2001:db8::1]:5060"), netip.MustParseAddrPort("[::1]:5062"), []byte("SIP")},
			"48455033 007e  000000010007 0a  000000020007 06  000000050016 20010db8000000000000000000000001" +
				"000000060016 00000000000000000000000000000001" + common + "0000000f0009 534950",
		},
	} {
		got := Options{CaptureID: 2001, Password: c.password}.appendPacket(nil, c.capture)
		if hex.EncodeToString(got) != strings.ReplaceAll(c.want, " ", "") {
			t.Errorf("%s: got %x", name, got)
		}
	}
}

func TestHugeMessageKeepsItsHeadAndNoKey(t *testing.T) {
	collector := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer collector.Close()
	e := New(Options{Address: collector.LocalAddr().String(), Network: "udp"})
	sip := []byte("INVITE\r\n\r\nk=clear:" + strings.Repeat("7", 70000))
	e.Export(instant, transport.TCP, phone, node, sip)
	e.Close()

	packet := make([]byte, 1<<17)
	_ = collector.SetDeadline(time.Now().Add(rig.Patience))
	n, _, err := collector.ReadFrom(packet)
	if err != nil || n != largestPacket || int(binary.BigEndian.Uint16(packet[4:])) != n {
		t.Fatalf("got %d bytes, %v", n, err)
	}
	if !bytes.Contains(packet, []byte("INVITE\r\n\r\nk=clear:XX")) || bytes.Contains(packet, []byte("77")) || bytes.Contains(sip, []byte("X")) {
		t.Error("the copy is wrong, or the original was changed")
	}
}

func accept(t *testing.T, l net.Listener) *net.TCPConn {
	_ = l.(*net.TCPListener).SetDeadline(time.Now().Add(rig.Patience))
	conn := must(l.(*net.TCPListener).AcceptTCP())
	_ = conn.SetDeadline(time.Now().Add(rig.Patience))
	t.Cleanup(func() { conn.Close() })
	return conn
}

func wantPayload(t *testing.T, stream io.Reader, want string) {
	t.Helper()
	head := make([]byte, 6)
	must(io.ReadFull(stream, head))
	rest := make([]byte, binary.BigEndian.Uint16(head[4:])-6)
	if must(io.ReadFull(stream, rest)); !bytes.HasSuffix(rest, []byte(want)) {
		t.Fatalf("got %q, want %q", rest, want)
	}
}

func TestCollectorStartsLateAndRestarts(t *testing.T) {
	address := rig.Local(rig.Port())
	e := New(Options{Address: address, Network: "tcp"})
	defer e.Close()
	for i := range 1000 {
		e.Export(instant, transport.UDP, phone, node, fmt.Append(nil, "message ", i))
	}
	collector := must(net.Listen("tcp", address))
	defer collector.Close()
	first := accept(t, collector)
	for i := range 1000 {
		wantPayload(t, first, fmt.Sprint("message ", i))
	}
	_ = first.CloseWrite()
	must(io.ReadAll(first)) // until the exporter has noticed

	e.Export(instant, transport.UDP, phone, node, []byte("after"))
	if wantPayload(t, accept(t, collector), "after"); e.Dropped() != 0 {
		t.Errorf("dropped %d", e.Dropped())
	}
}

func TestAbsentCollectorCostsBoundedMemory(t *testing.T) {
	for name, c := range map[string]struct{ size, held int }{"large": {1 << 16, queueBytes >> 16}, "small": {1, queueMessages + 1}} {
		e, sip := New(Options{Address: rig.Local(rig.Port()), Network: "tcp"}), make([]byte, c.size)
		for range 2 * c.held {
			e.Export(instant, transport.UDP, phone, node, sip)
		}
		if got := int(e.Dropped()); got < c.held || got > c.held+1 {
			t.Errorf("%s: dropped %d of %d", name, got, 2*c.held)
		}
		e.Close()
		e.Close()
		if e.Export(instant, transport.UDP, phone, node, sip); int(e.Dropped()) != 2*c.held+1 {
			t.Errorf("%s: after Close, dropped %d of %d", name, e.Dropped(), 2*c.held+1)
		}
	}
}

func TestStalledCollectorHoldsUpNeitherExportNorClose(t *testing.T) {
	collector := must(net.Listen("tcp", "127.0.0.1:0"))
	defer collector.Close()
	e, sip := New(Options{Address: collector.Addr().String(), Network: "tcp"}), make([]byte, 60000)
	e.Export(instant, transport.UDP, phone, node, sip)
	accept(t, collector)
	for range 2000 {
		e.Export(instant, transport.UDP, phone, node, sip)
	}
	before := e.Dropped()
	if e.Close(); before == 0 || e.Dropped() == before {
		t.Errorf("dropped %d, and %d after Close", before, e.Dropped())
	}
}
