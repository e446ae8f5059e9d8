package rx_test

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/rx"
)

var (
	phone      = netip.MustParseAddr("192.0.2.7")
	subscriber = pcrf.Derive(phone)
)

const openingWatchdogs = 4

// lab is a client and its peers, on a fake clock. A peer is named by its host: "a", "b?priority=1".
type lab struct {
	t *testing.T
	*rx.Client
	config rx.Config
	pcrfs  map[string]*pcrf.Server

	mu       sync.Mutex
	down     map[string]bool
	dials    map[string][]time.Time
	received map[string][]*diameter.Message
	manual   chan net.Conn // connections to the peer "manual", which the test plays
}

func play(t *testing.T, peers string, test func(l *lab)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		l := &lab{
			t: t, pcrfs: map[string]*pcrf.Server{}, manual: make(chan net.Conn, 100),
			down: map[string]bool{}, dials: map[string][]time.Time{}, received: map[string][]*diameter.Message{},
		}
		config := rx.Config{OriginHost: "pcscf.test", OriginRealm: "test", DestinationRealm: "lab.test", Dial: l.dial}
		for peer := range strings.FieldsSeq(peers) {
			name, _, _ := strings.Cut(peer, "?")
			config.Peers = append(config.Peers, "tcp://"+peer)
			l.pcrfs[name] = pcrf.New(pcrf.Options{Host: name[:1] + ".lab.test", DeriveOthers: true, Observe: func(m *diameter.Message, arriving bool) {
				l.mu.Lock()
				defer l.mu.Unlock()
				if arriving {
					l.received[name] = append(l.received[name], m)
				}
			}})
			defer l.pcrfs[name].Close()
		}
		l.config = config
		l.restart()
		defer func() {
			ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
			defer cancel()
			_ = l.Shutdown(ctx)
		}()
		test(l)
	})
}

// restart starts a new client. Any earlier one has been shut down.
func (l *lab) restart() {
	var err error
	if l.Client, err = rx.NewClient(l.config); err != nil {
		l.t.Fatal(err)
	}
	synctest.Wait()
}

func (l *lab) dial(_ context.Context, peer string) (net.Conn, error) {
	name := strings.TrimSuffix(strings.TrimPrefix(peer, "tcp://"), ":3868")
	l.mu.Lock()
	l.dials[name] = append(l.dials[name], time.Now())
	down, server := l.down[name], l.pcrfs[name]
	l.mu.Unlock()
	if down || server == nil && name != "manual" {
		return nil, errors.New("connection refused")
	}
	near, far := net.Pipe()
	if name == "manual" {
		l.manual <- far
	} else {
		server.ServeConn(far)
	}
	return near, nil
}

func (l *lab) setDown(name string, down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down[name] = down
}

func (l *lab) dialled(name string) []time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.dials[name])
}

func (l *lab) got(name string, command diameter.Command) []*diameter.Message {
	synctest.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.received[name]), func(m *diameter.Message) bool { return m.Command != command })
}

// misbehave applies a fault to these commands.
func (l *lab) misbehave(name string, fault pcrf.Fault, commands ...diameter.Command) {
	l.pcrfs[name].Change(func(o *pcrf.Options) {
		o.Misbehave = func(m *diameter.Message) pcrf.Fault {
			if slices.Contains(commands, m.Command) {
				return fault
			}
			return pcrf.Fault{}
		}
	})
}

type session struct {
	*rx.Session
	answers chan rx.Answer
	events  chan rx.Event
}

func (l *lab) start(r rx.Request) session {
	s := session{answers: make(chan rx.Answer, 2), events: make(chan rx.Event, 10)}
	r.Address, r.Service = phone, "sos"
	r.OnAnswer, r.OnEvent = func(a rx.Answer) { s.answers <- a }, func(e rx.Event) { s.events <- e }
	s.Session = l.Open(r)
	return s
}

// open opens a session, which must end in wantErr after exactly wantWait.
func (l *lab) open(wantErr error, wantWait time.Duration) session {
	l.t.Helper()
	start, s := time.Now(), l.start(rx.Request{})
	a := <-s.answers
	if !errors.Is(a.Err, wantErr) || time.Since(start) != wantWait || (a.Subscriber == subscriber) != (wantErr == nil) {
		l.t.Fatalf("got %+v after %v, want %v after %v", a, time.Since(start), wantErr, wantWait)
	}
	return s
}

func (l *lab) wantNoSessions() {
	l.t.Helper()
	time.Sleep(2 * time.Minute)
	for name, p := range l.pcrfs {
		if p.Stats().Open != 0 {
			l.t.Errorf("%s: %+v", name, p.Stats())
		}
	}
	if n := l.Status().Sessions; n != 0 {
		l.t.Errorf("the client holds %d sessions", n)
	}
}

// peer is a connection on which the test speaks Diameter itself.
type peer struct {
	*diameter.Conn
	diameter.Node
	socket net.Conn
	t      *testing.T
}

// accept is greet, and answers the watchdogs with which a connection begins.
func (l *lab) accept(capabilities ...diameter.AVP) *peer {
	p := l.greet(capabilities...)
	for range openingWatchdogs {
		if dwr, _, err := p.Read(); err == nil { // the client may have hung up
			p.Send(p.Answer(dwr, diameter.Success))
		}
	}
	synctest.Wait()
	return p
}

// greet takes the next connection to "manual", and answers its CER with these AVPs.
func (l *lab) greet(capabilities ...diameter.AVP) *peer {
	socket := <-l.manual
	p := &peer{diameter.NewConn(socket, false), diameter.NewNode("manual.lab.test", "lab.test", 1), socket, l.t}
	l.t.Cleanup(p.Close)
	if capabilities == nil {
		capabilities = p.Capabilities(nil)
	}
	p.Send(p.Answer(p.expect(diameter.CapabilitiesExchange), diameter.Success).Add(capabilities...))
	synctest.Wait()
	return p
}

func (p *peer) expect(command diameter.Command) *diameter.Message {
	p.t.Helper()
	m, fault, err := p.Read()
	if err != nil || fault != nil || m.Command != command {
		p.t.Fatalf("wanted command %d, got %+v, %v, %v", command, m, fault, err)
	}
	return m
}
