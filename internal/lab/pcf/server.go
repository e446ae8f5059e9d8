// Package pcf is a PCF for labs, demos and load tests, with a BSF and an NRF at the same
// root. No open PCF returns identities or a location over N5, so this one stands in.
package pcf

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/webserver"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// Options shape a PCF.
type Options struct {
	// Subscribers is who is attached. With DeriveOthers, any other address has a subscriber too.
	Subscribers  pcrf.Directory
	DeriveOthers bool
	// PLMN, if set, is the network that serves every phone.
	PLMN identity.PLMN
	// Cell, if set, is where in that network every phone is. It is reported after LocationDelay.
	Cell          Cell
	LocationDelay time.Duration
	// Open5GS and Free5GC make it behave as the PCF of that core does.
	Open5GS, Free5GC bool
	// Tokens makes the PCF and the BSF refuse a request that has no token of the NRF.
	Tokens bool
	// Bound, if set, is the HOST:PORT of the PCF that bindings name. Otherwise they name this one.
	Bound string

	// TLS, if set, is for its listeners and its notifications.
	TLS *tls.Config
	// Dial, if set, connects for notifications.
	Dial sbi.Dial
	// Observe, if set, sees each message as it arrives or leaves.
	Observe func(m Message, arriving bool)
	// Misbehave, if set, chooses a fault for each request.
	Misbehave func(Message) Fault
}

// Message is a request, or with a Status its answer.
type Message struct {
	Operation Operation
	Header    http.Header // of a request that arrives
	Status    int
	Body      []byte
}

// Operation is what a request asks for.
type Operation string

// The operations.
const (
	Create     Operation = "create"
	Read       Operation = "read"
	Modify     Operation = "modify"
	Delete     Operation = "delete"
	Notify     Operation = "notify"
	Terminate  Operation = "terminate"
	Binding    Operation = "binding"
	Discover   Operation = "discover"
	Register   Operation = "register"
	Heartbeat  Operation = "heartbeat"
	Deregister Operation = "deregister"
	Token      Operation = "token"
)

// Fault is a way to treat a request badly. The zero value is none.
type Fault struct {
	Delay time.Duration // before the request is looked at
	// Answer, if it has a Status, is given in place of any effect.
	Answer Answer
	// Body, if set, takes the place of the true answer's.
	Body string
	// Reset ends the stream after the request has had its effect.
	Reset bool
}

// Answer is a response.
type Answer struct {
	Status   int
	Location string
	Body     []byte
}

// Problem returns an answer with ProblemDetails.
func Problem(status int, cause string) Answer {
	return Answer{Status: status, Body: sbi.Encode(sbi.Problem{Status: status, Cause: cause})}
}

// Stats count what a PCF has seen.
type Stats struct {
	Open       int `json:"open_sessions"`
	Opened     int `json:"opened_sessions"`
	Bearers    int `json:"authorised_media"` // components accepted, since the start
	Registered int `json:"registered_functions"`
}

// Server is a running PCF.
type Server struct {
	routes   http.ServeMux
	notifier *http.Transport
	ctx      context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup

	mu         sync.Mutex
	options    Options
	sessions   map[string]*session // by the last part of the URI
	registered map[string]bool     // by NfInstanceId
	secret     string              // in each token
	stats      Stats
}

// request is one that has been read.
type request struct {
	http *http.Request
	body []byte
}

// root returns the server's own, as the client knows it.
func (r request) root() sbi.Root {
	if r.http.TLS != nil {
		return sbi.Root("https://" + r.http.Host)
	}
	return sbi.Root("http://" + r.http.Host)
}

// New returns a PCF without listeners. Close must follow.
func New(options Options) *Server {
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{
		notifier: &http.Transport{DialContext: options.Dial, TLSClientConfig: options.TLS.Clone(), Protocols: new(http.Protocols)},
		ctx:      ctx, stop: stop, options: options, sessions: map[string]*session{}, registered: map[string]bool{},
	}
	s.notifier.Protocols.SetHTTP2(true)
	s.notifier.Protocols.SetUnencryptedHTTP2(true)
	s.RevokeTokens()
	const sessions, instance = "/npcf-policyauthorization/v1/app-sessions", "/nnrf-nfm/v1/nf-instances/{id}"
	s.route("POST "+sessions, Create, s.create)
	s.route("GET "+sessions+"/{id}", Read, s.read)
	s.route("PATCH "+sessions+"/{id}", Modify, s.modify)
	s.route("POST "+sessions+"/{id}/delete", Delete, s.delete)
	s.route("GET /nbsf-management/v1/pcfBindings", Binding, s.binding)
	s.route("GET /nnrf-disc/v1/nf-instances", Discover, s.discover)
	s.route("PUT "+instance, Register, s.register)
	s.route("PATCH "+instance, Heartbeat, s.heartbeat)
	s.route("DELETE "+instance, Deregister, s.deregister)
	s.route("POST /oauth2/token", Token, s.token)
	return s
}

// Change edits the options of a running PCF, other than TLS and Dial.
func (s *Server) Change(edit func(*Options)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit(&s.options)
}

// Stats returns the PCF's figures.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stats.Open, s.stats.Registered = len(s.sessions), len(s.registered)
	return s.stats
}

// Serve takes over the listener, and returns at once.
func (s *Server) Serve(listener net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	stop := webserver.Serve(listener, s.options.TLS.Clone(), &s.routes)
	s.running.Go(func() {
		<-s.ctx.Done()
		stop()
	})
}

// Close drops every connection, as a crash would.
func (s *Server) Close() {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	s.running.Wait()
	s.notifier.CloseIdleConnections()
}

// route serves an operation, as badly as it is told to. serve runs with s.mu held.
func (s *Server) route(pattern string, operation Operation, serve func(request) Answer) {
	s.routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		req := request{r, sbi.ReadBody(r.Body, r.ContentLength, sbi.MaxBody)}
		fault := s.arrive(Message{Operation: operation, Header: r.Header, Body: req.body})
		if !s.sleep(fault.Delay) {
			panic(http.ErrAbortHandler)
		}
		answer := s.answer(req, operation, fault, serve)
		if fault.Reset {
			panic(http.ErrAbortHandler)
		}
		answer.write(w)
	})
}

func (s *Server) arrive(m Message) (fault Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.observe(m, true)
	if s.options.Misbehave != nil {
		fault = s.options.Misbehave(m)
	}
	return fault
}

func (s *Server) answer(r request, operation Operation, fault Fault, serve func(request) Answer) (a Answer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	service, _, _ := strings.Cut(r.http.URL.Path[1:], "/")
	switch {
	case fault.Answer.Status != 0:
		a = fault.Answer
	case r.http.ProtoMajor != 2:
		a = Problem(http.StatusHTTPVersionNotSupported, "")
	case s.lacksToken(r, sbi.Service(service)):
		a = Problem(http.StatusUnauthorized, "")
	default:
		a = serve(r)
	}
	if fault.Body != "" {
		a.Body = []byte(fault.Body)
	}
	s.observe(Message{Operation: operation, Status: a.Status, Body: a.Body}, false)
	return a
}

func (a Answer) write(w http.ResponseWriter) {
	if a.Location != "" {
		w.Header()["Location"] = []string{a.Location}
	}
	if a.Status >= http.StatusBadRequest {
		w.Header()["Content-Type"] = []string{"application/problem+json"}
	} else if a.Body != nil {
		w.Header()["Content-Type"] = []string{sbi.JSON}
	}
	w.WriteHeader(a.Status)
	_, _ = w.Write(a.Body)
}

// observe needs s.mu.
func (s *Server) observe(m Message, arriving bool) {
	if s.options.Observe != nil {
		s.options.Observe(m, arriving)
	}
}

// sleep reports whether the server still runs.
func (s *Server) sleep(d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-s.ctx.Done():
		}
	}
	return s.ctx.Err() == nil
}

// Handler serves GET /stats, and POST /release, /lose-bearer and /fall-back with the form value "address".
func (s *Server) Handler() http.Handler {
	mux := pcrf.Control(map[string]pcrf.Act{"/release": s.Release, "/lose-bearer": s.LoseBearer, "/fall-back": s.FallBack})
	mux.HandleFunc("GET /stats", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", sbi.JSON)
		_ = json.NewEncoder(w).Encode(s.Stats())
	})
	return mux
}
