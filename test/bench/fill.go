package main

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const homeDomain = "ims.mnc001.mcc001.3gppnetwork.org"

// exchange sends n requests, a few at a time, and plays the core that accepts them. It is faster than SIPp, and measures nothing.
func (b *bed) exchange(n int, request func(int) (source, head string)) error {
	core, err := net.ListenPacket("udp", rig.Local(b.ecscf))
	if err != nil {
		return err
	}
	defer core.Close()
	go b.acceptAll(core)
	const senders = 24 // fewer than an overloaded node lets wait
	failures := make(chan error, senders)
	for first := range senders {
		go func() {
			var conn *net.UDPConn
			var err error
			var last string
			hangUp := func() {
				if conn != nil {
					_ = conn.Close()
				}
			}
			for i, buf := first, make([]byte, 4096); i < n && err == nil; i += senders {
				source, head := request(i)
				if source != last {
					hangUp()
					last = source
					conn, err = net.DialUDP("udp", &net.UDPAddr{IP: net.ParseIP(source)}, &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: b.access})
				}
				if err == nil {
					err = ask(conn, head, i, buf)
				}
			}
			hangUp()
			failures <- err
		}()
	}
	for range senders {
		err = errors.Join(err, <-failures)
	}
	time.Sleep(time.Second) // the last SUBSCRIBEs
	return err
}

// ask repeats a request, as a new one, until it gets 200.
func ask(conn *net.UDPConn, head string, id int, buf []byte) (err error) {
	for try := range 100 {
		_, _ = fmt.Fprintf(conn, "%sVia: SIP/2.0/UDP x;rport;branch=z9hG4bK%d\r\nCall-ID: %d\r\nContent-Length: 0\r\n\r\n", head, try, id)
		_ = conn.SetReadDeadline(time.Now().Add(5 * time.Second))
		var n int
		for n, err = conn.Read(buf); err == nil && bytes.HasPrefix(buf[:n], []byte("SIP/2.0 1")); {
			n, err = conn.Read(buf)
		}
		if err == nil && bytes.HasPrefix(buf[:n], []byte("SIP/2.0 200")) {
			return nil
		}
		time.Sleep(50 * time.Millisecond)
	}
	return errors.Join(errors.New("a request was never accepted"), err)
}

func (b *bed) acceptAll(core net.PacketConn) {
	for buf := make([]byte, 4096); ; {
		n, from, err := core.ReadFrom(buf)
		if err != nil {
			return
		}
		req, err := message.Parse(buf[:n])
		if err != nil {
			continue
		}
		res := req.Reply(message.OK, "core")
		res.Add(message.Contact, "<sip:"+core.LocalAddr().String()+">")
		res.Add(message.Expires, "7200")
		if req.Method == message.REGISTER {
			res.Add(message.ServiceRoute, "<sip:orig-"+req.CallID+"@"+core.LocalAddr().String()+";lr>")
			res.Add(message.PAssociatedURI, fmt.Sprintf("<sip:+999%010s@%s>, <tel:+999%010[1]s>, %[3]s", req.CallID, homeDomain, req.Get(message.To)))
		}
		_, _ = core.WriteTo(res.Bytes(), from)
	}
}
