package proxy

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// loop is a network that plays both ends of a call with next to no work of its own.
type loop struct {
	wire.Sockets
	handler transport.Handler
	sent    chan []byte
	serial  int
	buffer  []byte
}

func (l *loop) Configure(transport.Settings)                         {}
func (l *loop) Serve(h transport.Handler)                            { l.handler = h }
func (l *loop) Close()                                               {}
func (l *loop) Flush()                                               {}
func (l *loop) NewWriter() transport.Writer                          { return l }
func (l *loop) Send(_ transport.Flow, b []byte, _ transport.Watcher) { l.sent <- b }

func newLoop(tb testing.TB, environ ...string) *loop {
	cfg, err := ParseConfig("", []byte(baseConfig), append(environ, "PCSCF_CORE_ECSCF=sip:127.0.0.2:5070;transport=udp", "PCSCF_CORE_PROBE_INTERVAL=1h", "PCSCF_RX_TIMEOUT=6s"))
	if err != nil {
		tb.Fatal(err)
	}
	l, peer := &loop{sent: make(chan []byte, 1000)}, pcrf.New(pcrf.Options{DeriveOthers: true})
	n, err := startNode(cfg, surroundings{logs: io.Discard, sockets: l, routes: &transport.Routes{Endpoints: cfg.values.Endpoints()},
		dialPCRF: func(context.Context, string) (net.Conn, error) {
			near, far := net.Pipe()
			peer.ServeConn(far)
			return near, nil
		}})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { n.close(); peer.Close() })
	return l
}

var loopFlows = [...]transport.Flow{
	{Protocol: transport.UDP, Local: netip.MustParseAddrPort("127.0.0.1:5060"), Remote: netip.MustParseAddrPort(aliceAt)},
	{Protocol: transport.UDP, Local: netip.MustParseAddrPort("127.0.0.1:5062"), Remote: netip.MustParseAddrPort("127.0.0.2:5070"), Side: transport.Core},
}

// pass delivers a message, and returns the next that the node sends with this start.
func (l *loop) pass(from transport.Side, until, format string, args ...any) []byte {
	if l.buffer = fmt.Appendf(l.buffer[:0], format, args...); l.handler.Admit(loopFlows[from], l.buffer) {
		m, err := message.Parse(l.buffer)
		l.handler.Receive(loopFlows[from], m, err)
	}
	for {
		if b := <-l.sent; len(b) > len(until) && string(b[:len(until)]) == until {
			return b
		}
	}
}

func line(b []byte, name string) []byte {
	_, rest, _ := bytes.Cut(b, []byte(name))
	value, _, _ := bytes.Cut(rest, []byte("\r\n"))
	return value
}

const (
	loopSDP = "Content-Type: application/sdp\r\nContent-Length: 113\r\n\r\nv=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio 40000 RTP/AVP 104\r\nb=AS:41\r\na=sendrecv\r\n\r\n"
	loopVia = "Via: SIP/2.0/UDP 127.0.0.11:5060;branch=z9hG4bK1;rport\r\n"
	loopIDs = "From: <sip:anonymous@anonymous.invalid>;tag=a\r\nCall-ID: %[1]d\r\nTo: <urn:service:sos>"
	noBody  = "Content-Length: 0\r\n\r\n"

	messagesInACall = 6 // that the node receives
)

func (l *loop) call() {
	const (
		answer   = "Via: %[2]s\r\n" + loopVia + loopIDs + ";tag=b\r\n"
		inDialog = " sip:psap@127.0.0.2:5070 SIP/2.0\r\n" + loopVia + "Max-Forwards: 70\r\nRoute: %[2]s\r\n" + loopIDs + ";tag=b\r\n"
		dialog   = answer + "CSeq: 1 INVITE\r\nRecord-Route: %[3]s\r\n" + psapContact + "\r\n"
	)
	l.serial++
	invite := l.pass(transport.Access, "INVITE", "INVITE urn:service:sos SIP/2.0\r\n"+loopVia+"Max-Forwards: 70\r\n"+loopIDs+"\r\nCSeq: 1 INVITE\r\n"+
		"Contact: <sip:127.0.0.11>;+sip.instance=\"<urn:gsma:imei:00100000-000001-0>\"\r\nP-Access-Network-Info: 3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=0010100010019B01\r\n"+loopSDP, l.serial)
	via, route := line(invite, "Via: "), line(invite, "Record-Route: ")
	l.pass(transport.Core, "SIP/2.0 180", "SIP/2.0 180 Ringing\r\n"+dialog+noBody, l.serial, via, route)
	route = line(l.pass(transport.Core, "SIP/2.0 200", "SIP/2.0 200 OK\r\n"+dialog+loopSDP, l.serial, via, route), "Record-Route: ")
	l.pass(transport.Access, "ACK", "ACK"+inDialog+"CSeq: 1 ACK\r\n"+noBody, l.serial, route)
	via = line(l.pass(transport.Access, "BYE", "BYE"+inDialog+"CSeq: 2 BYE\r\n"+noBody, l.serial, route), "Via: ")
	l.pass(transport.Core, "SIP/2.0 200", "SIP/2.0 200 OK\r\n"+answer+"CSeq: 2 BYE\r\n"+noBody, l.serial, via)
}

var paths = []struct {
	name    string
	setting string
	budget  float64 // allocations for each message
}{
	{"bare", "PCSCF_RX_PEERS=", 32},
	{"full", "PCSCF_RECORDS_PATH=/dev/null", 128}, // with the lab PCRF's own, and without Redis
}

func cpuUsed() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkCall reports CPU too: on the full path, most of ns/op is the wait for the paced Rx writer.
func BenchmarkCall(b *testing.B) {
	for _, path := range paths {
		b.Run(path.name, func(b *testing.B) {
			l := newLoop(b, path.setting)
			before := cpuUsed()
			for b.ReportAllocs(); b.Loop(); {
				l.call()
			}
			b.ReportMetric(float64(cpuUsed()-before)/float64(b.N), "cpu-ns/op")
		})
	}
}

func TestAllocationsForEachMessage(t *testing.T) {
	for _, path := range paths {
		got := testing.AllocsPerRun(300, newLoop(t, path.setting).call) / messagesInACall
		if t.Logf("%s: %.1f", path.name, got); got > path.budget {
			t.Errorf("the %s path makes %.1f allocations for each message; its budget is %v", path.name, got, path.budget)
		}
	}
}
