// Package lab has a phone and a PSAP for demos and tests. They run on sipgo's
// whole stack, and so share no transaction or transport code with the proxy.
package lab

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/emiago/sipgo"
	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// sipgo keeps these in globals.
var configureStack = sync.OnceFunc(func() {
	sip.UDPMTUSize = 65535
	sip.SetDefaultLogger(slog.New(slog.DiscardHandler))
})

// agent is a user agent at one address. It answers every call.
type agent struct {
	ua       *sipgo.UserAgent
	server   *sipgo.Server
	client   *sipgo.Client
	protocol transport.Protocol // of the requests that it starts
	addr     netip.AddrPort
	user     string        // of its Contact
	text     bool          // it offers real-time text in place of voice
	ring     time.Duration // before it answers a call
	sockets  []interface{ Close() error }
	running  sync.WaitGroup

	// onRequest sees each new INVITE or MESSAGE before it is answered.
	onRequest func(*sip.Request)
	// onCall gets each incoming call once it is established.
	onCall func(*Call)
	// onBye sees each BYE that is answered.
	onBye func(*sip.Request)

	// connect, if set, makes sure of the way to the next hop before each request.
	connect func(context.Context) error

	mu      sync.Mutex
	unacked map[string]chan struct{} // by dialog
}

func newAgent(user string) (a *agent, err error) {
	configureStack()
	a = &agent{
		user: user, unacked: map[string]chan struct{}{},
		onRequest: func(*sip.Request) {}, onCall: func(*Call) {}, onBye: func(*sip.Request) {},
	}
	a.ua, err = sipgo.NewUA()
	if err != nil {
		return nil, err
	}
	a.server, err = sipgo.NewServer(a.ua)
	if err != nil {
		return nil, err
	}
	a.client, err = sipgo.NewClient(a.ua)
	if err != nil {
		return nil, err
	}
	a.server.OnInvite(a.answer)
	a.server.OnAck(a.acknowledged)
	a.server.OnNoRoute(a.accept)
	return a, nil
}

// listen serves one more socket. The first is the agent's address.
func (a *agent) listen(protocol transport.Protocol, addr netip.AddrPort, tap Tap) (netip.AddrPort, error) {
	var serve func()
	reading := make(chan struct{})
	if protocol == transport.TCP {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(addr))
		if err != nil {
			return addr, err
		}
		addr, a.sockets = netip.AddrPortFrom(addr.Addr(), listener.Addr().(*net.TCPAddr).AddrPort().Port()), append(a.sockets, listener)
		serve = func() { close(reading); _ = a.server.ServeTCP(tappedListener{listener, tap}) }
	} else {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(addr))
		if err != nil {
			return addr, err
		}
		_ = conn.SetReadBuffer(4 << 20)
		addr, a.sockets = netip.AddrPortFrom(addr.Addr(), conn.LocalAddr().(*net.UDPAddr).AddrPort().Port()), append(a.sockets, conn)
		serve = func() { _ = a.server.ServeUDP(&tapped{conn, tap, sync.OnceFunc(func() { close(reading) })}) }
	}
	if !a.addr.IsValid() {
		a.protocol, a.addr = protocol, addr
	}
	a.running.Go(serve)
	<-reading // until sipgo knows the socket, it would send from another
	return addr, nil
}

// Addr returns where the agent listens.
func (a *agent) Addr() netip.AddrPort { return a.addr }

// Close stops the agent.
func (a *agent) Close() {
	for _, socket := range a.sockets {
		_ = socket.Close()
	}
	_ = a.ua.Close()
	a.running.Wait()
}

func (a *agent) contactURI() string {
	uri := "sip:" + a.user + "@" + a.addr.String()
	if a.protocol == transport.TCP {
		uri += ";transport=tcp"
	}
	return uri
}

func (a *agent) sdp() []byte {
	family := "IP6"
	if a.addr.Addr().Is4() {
		family = "IP4"
	}
	media := "m=audio 40000 RTP/AVP 104\r\nb=AS:41\r\na=rtpmap:104 AMR-WB/16000/1"
	if a.text {
		media = "m=text 40000 RTP/AVP 111\r\nb=AS:4\r\na=rtpmap:111 t140/1000"
	}
	return fmt.Appendf(nil, "v=0\r\no=- 1 1 IN %[1]s %[2]s\r\ns=-\r\nc=IN %[1]s %[2]s\r\nt=0 0\r\n%[3]s\r\na=sendrecv\r\n",
		family, a.addr.Addr(), media)
}

func isInitial(req *sip.Request) bool { return req.To() != nil && !req.To().Params.Has("tag") }

// accept answers 200 to whatever needs no more than that.
func (a *agent) accept(req *sip.Request, tx sip.ServerTransaction) {
	if req.Method == sip.MESSAGE && isInitial(req) {
		a.onRequest(req)
	}
	_ = tx.Respond(sip.NewResponseFromRequest(req, sip.StatusOK, "OK", nil)) // a lost answer is asked for again
	if req.Method == sip.BYE {
		a.onBye(req)
	}
}

// answer takes a call, and repeats the 200 until it is acknowledged (RFC 3261 13.3.1.4).
func (a *agent) answer(req *sip.Request, tx sip.ServerTransaction) {
	if req.CallID() == nil || req.To() == nil || req.From() == nil {
		_ = tx.Respond(sip.NewResponseFromRequest(req, sip.StatusBadRequest, "Bad Request", nil))
		return
	}
	ringing := sip.NewResponseFromRequest(req, sip.StatusRinging, "Ringing", nil)
	ringing.AppendHeader(sip.NewHeader("Contact", "<"+a.contactURI()+">"))
	ok := ringing.Clone()
	ok.StatusCode, ok.Reason = sip.StatusOK, "OK"
	ok.AppendHeader(sip.NewHeader("Content-Type", "application/sdp"))
	ok.SetBody(a.sdp())
	dialog, acked := dialogOf(ok), make(chan struct{})
	a.mu.Lock()
	a.unacked[dialog] = acked
	a.mu.Unlock()
	defer a.settle(dialog)
	if isInitial(req) {
		a.onRequest(req)
		_ = tx.Respond(ringing)
		select {
		case <-time.After(a.ring):
		case <-tx.Done():
			return
		}
	}
	for wait := sip.T1; tx.Respond(ok) == nil; wait = min(2*wait, sip.T2) {
		select {
		case <-acked:
			if isInitial(req) {
				a.onCall(a.incoming(req, ok))
			}
			return
		case <-tx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// dialogOf has the To tag too: after a failover, one call can arrive twice.
func dialogOf(m sip.Message) string {
	tag, _ := m.To().Params.Get("tag")
	return m.CallID().Value() + " " + tag
}

func (a *agent) acknowledged(req *sip.Request, _ sip.ServerTransaction) {
	if req.CallID() != nil && req.To() != nil {
		a.settle(dialogOf(req))
	}
}

func (a *agent) settle(dialog string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if acked, ok := a.unacked[dialog]; ok {
		delete(a.unacked, dialog)
		close(acked)
	}
}
