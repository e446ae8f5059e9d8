//go:build peers

package test

import (
	"fmt"
	"net"
	"strings"
)

// cue lets the nth held call go on. Unlike a pause, it cannot end before the test is ready.
func (p sipp) cue(n, port int) {
	p.site.t.Helper()
	host, callID, _ := strings.Cut(p.line(n), " ")
	address := net.JoinHostPort(host, fmt.Sprint(port))
	conn := must(net.Dial("udp", address))
	defer conn.Close()
	must(fmt.Fprintf(conn, "INFO sip:phone@%s SIP/2.0\r\nVia: SIP/2.0/UDP %s;branch=z9hG4bKcue\r\nFrom: <sip:cue@test>;tag=cue\r\nTo: <sip:phone@test>\r\n"+
		"Call-ID: %s\r\nCSeq: 1 INFO\r\nContent-Length: 0\r\n\r\n", address, conn.LocalAddr(), callID))
}
