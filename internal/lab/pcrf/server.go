// Package pcrf is a PCRF for labs, demos and load tests. No open PCRF returns
// identities over Rx, so this one stands in.
package pcrf

import (
	"cmp"
	"context"
	"net"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/diameter"
)

const maxConnections = 256

// Options shape a PCRF.
type Options struct {
	Host, Realm string
	// Subscribers is who is attached. With DeriveOthers, any other address has a subscriber too.
	Subscribers  Directory
	DeriveOthers bool
	// TBCD sends the IMEISV as 8 packed bytes, not as 16 digits.
	TBCD bool
	// Location, if set, is the 3GPP-User-Location-Info of every phone, reported after LocationDelay.
	Location      []byte
	LocationDelay time.Duration
	// PLMN, if set, is the network that serves every phone.
	PLMN identity.PLMN
	// Open5GS makes it behave as the PCRF of Open5GS 2.8 does: no identities, no location, no text media,
	// and no session after a refusal.
	Open5GS bool
	// Observe, if set, sees each message as it arrives or leaves.
	Observe func(m *diameter.Message, arriving bool)
	// Misbehave, if set, chooses a fault for each request.
	Misbehave func(*diameter.Message) Fault
}

// Fault is a way to treat a request badly. The zero value is none.
type Fault struct {
	Delay  time.Duration   // before the request is looked at
	Ignore bool            // no effect and no answer
	Hangup bool            // close the connection instead
	Result diameter.Result // refuse it with this
}

// Server is a running PCRF.
type Server struct {
	node    diameter.Node
	ctx     context.Context
	stop    context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	options  Options
	conns    map[*diameter.Conn]struct{}
	sessions map[string]*session
	unsent   map[string]unsent // by Session-Id
	stats    Stats
	requests uint32 // sent
}

// Stats count what a PCRF has seen.
type Stats struct {
	Connections int `json:"connections"`
	Open        int `json:"open_sessions"`
	Opened      int `json:"opened_sessions"`
	Bearers     int `json:"authorised_media"` // components accepted, since the start
	Flowless    int `json:"flowless_media"`   // those that were accepted, and got a rule without flows
}

// New returns a PCRF without connections. Close must follow.
func New(options Options) *Server {
	ctx, stop := context.WithCancel(context.Background())
	return &Server{
		node: diameter.NewNode(cmp.Or(options.Host, "pcrf.lab.test"), cmp.Or(options.Realm, "lab.test"), uint32(time.Now().Unix())),
		ctx:  ctx, stop: stop, options: options,
		conns: map[*diameter.Conn]struct{}{}, sessions: map[string]*session{}, unsent: map[string]unsent{},
	}
}

// Change edits the options of a running PCRF, other than its identity.
func (s *Server) Change(edit func(*Options)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit(&s.options)
}

// Stats returns the PCRF's figures.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Connections, s.stats.Open = len(s.conns), len(s.sessions)
	return s.stats
}

// Serve takes over the listener, and returns at once.
func (s *Server) Serve(listener net.Listener) {
	context.AfterFunc(s.ctx, func() { _ = listener.Close() })
	s.running.Go(func() {
		for s.ctx.Err() == nil {
			if conn, err := listener.Accept(); err == nil {
				s.ServeConn(conn)
			} else {
				time.Sleep(10 * time.Millisecond)
			}
		}
	})
}

// ServeConn takes over one connection, and returns at once.
func (s *Server) ServeConn(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) >= maxConnections || s.ctx.Err() != nil {
		_ = socket.Close()
		return
	}
	conn := diameter.NewConn(socket, false)
	s.conns[conn] = struct{}{}
	s.running.Go(func() {
		defer context.AfterFunc(s.ctx, conn.Interrupt)()
		s.read(conn, socket.LocalAddr())
		s.mu.Lock()
		delete(s.conns, conn)
		s.mu.Unlock()
		conn.Close()
	})
}

// Close drops every connection, as a crash would.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
}

func (s *Server) read(conn *diameter.Conn, local net.Addr) {
	for {
		m, fault, err := conn.Read()
		if err != nil {
			return
		}
		s.mu.Lock()
		if s.options.Observe != nil {
			s.options.Observe(m, true)
		}
		if fault != nil && m.IsRequest() {
			s.send(conn, s.node.Refuse(m, fault))
		} else if m.IsRequest() {
			s.receive(conn, local, m)
		}
		s.mu.Unlock()
	}
}

// receive serves a request, as badly as it is told to. s.mu is held.
func (s *Server) receive(conn *diameter.Conn, local net.Addr, req *diameter.Message) {
	var fault Fault
	if s.options.Misbehave != nil {
		fault = s.options.Misbehave(req)
	}
	serve := func() {
		switch {
		case fault.Hangup:
			conn.Interrupt()
		case fault.Result != 0:
			s.send(conn, s.node.Answer(req, fault.Result))
		case !fault.Ignore:
			s.serve(conn, local, req)
		}
	}
	s.after(fault.Delay, serve)
}

// after runs f with s.mu held, as it is now.
func (s *Server) after(delay time.Duration, f func()) {
	if delay == 0 {
		f()
		return
	}
	s.running.Go(func() {
		select {
		case <-time.After(delay):
			s.mu.Lock()
			defer s.mu.Unlock()
			f()
		case <-s.ctx.Done():
		}
	})
}

func (s *Server) serve(conn *diameter.Conn, local net.Addr, req *diameter.Message) {
	switch req.Command {
	case diameter.CapabilitiesExchange:
		result := diameter.Success
		if !req.Offers(diameter.RxApplication) && !req.Offers(diameter.RelayApplication) {
			result = diameter.NoCommonApplication
		}
		s.send(conn, s.node.Answer(req, result).Add(s.node.Capabilities(local)...))
	case diameter.DeviceWatchdog, diameter.DisconnectPeer:
		s.send(conn, s.node.Answer(req, diameter.Success))
	case diameter.AA:
		s.authorise(conn, req)
	case diameter.SessionTermination:
		s.send(conn, s.terminate(req))
	default:
		s.send(conn, s.node.Answer(req, diameter.CommandUnsupported))
	}
}

func (s *Server) send(conn *diameter.Conn, m *diameter.Message) {
	if s.options.Observe != nil {
		s.options.Observe(m, false)
	}
	conn.Send(m)
}
