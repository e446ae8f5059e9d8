package transaction

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const timerC = 4 * time.Minute

// pair is a client's layer and a server's, joined by a network, on one clock.
type pair struct {
	t              *testing.T
	clock          timer.Queue
	client, server *Layer
	flow           transport.Flow
	// delays gives the delay of each copy of a message that arrives.
	delays    func(m *message.Message) []time.Duration
	onRequest func(*Server)
	sent      []string // "INVITE@500ms"
}

type sender struct {
	*pair
	toServer bool
}

func newPair(t *testing.T, protocol transport.Protocol) *pair {
	addr := netip.MustParseAddrPort("192.0.2.1:5060")
	p := &pair{t: t, flow: transport.Flow{Protocol: protocol, Local: addr, Remote: addr}, onRequest: func(*Server) {}}
	p.delays = func(*message.Message) []time.Duration { return []time.Duration{0} }
	p.client, p.server = NewLayer(&p.clock, sender{p, true}, timerC), NewLayer(&p.clock, sender{p, false}, timerC)
	return p
}

func (p *pair) after(d time.Duration, f func()) { p.clock.Set(new(timer.Timer), d, timer.Func(f)) }

func name(m *message.Message) string {
	if m.IsRequest() {
		return string(m.Method)
	}
	return fmt.Sprint(int(m.Status))
}

func (sender) Via(to transport.Flow, branch string) string {
	return new(transport.Routes).Via(to, branch)
}

func (s sender) Send(_ transport.Flow, data []byte, _ *Client) {
	m, err := message.Parse(data)
	if err != nil {
		s.t.Fatalf("%v: %s", err, data)
	}
	s.sent = append(s.sent, fmt.Sprint(name(m), "@", s.clock.Now()))
	for _, delay := range s.delays(m) {
		s.after(delay, func() { s.arrive(m.Clone()) })
	}
}

func (s sender) arrive(m *message.Message) {
	switch {
	case !s.toServer:
		s.client.Deliver(m, s.flow)
	case s.server.Absorb(m, s.flow), m.Method == message.ACK:
	case m.Method == message.CANCEL:
		invite, cancel := s.server.Invite(m, s.flow), s.server.NewServer(m, s.flow)
		cancel.Respond(cancel.Reply(message.OK))
		if invite != nil && !invite.Answered() {
			invite.Respond(invite.Reply(message.RequestTerminated))
		}
	default:
		s.onRequest(s.server.NewServer(m, s.flow))
	}
}

// run plays until no timer is left, and checks that nothing else is.
func (p *pair) run() {
	p.t.Helper()
	for next, ok := p.clock.Next(); ok; next, ok = p.clock.Next() {
		if next > time.Hour {
			p.t.Fatal("the timers never end")
		}
		p.clock.SetNow(next)
		p.clock.FireDue()
	}
	if p.client.Len()+p.server.Len()+p.server.Unanswered() != 0 {
		p.t.Fatalf("left: %d clients, %d servers, %d unanswered", p.client.Len(), p.server.Len(), p.server.Unanswered())
	}
}

type user struct {
	clock *timer.Queue
	heard []string
}

func (u *user) Response(res *message.Message) { u.heard = append(u.heard, name(res)) }

func (u *user) Failure(err error) {
	if errors.Is(err, ErrTimeout) {
		u.heard = append(u.heard, fmt.Sprint("timeout@", u.clock.Now()))
	} else {
		u.heard = append(u.heard, "error")
	}
}

func (p *pair) start(method message.Method, callID string) (*Client, *user) {
	u := &user{clock: &p.clock}
	return p.client.NewClient(message.NewRequest(method, "sip:b", "<sip:a>;tag=1", "<sip:b>", callID, 1), p.flow, "", u), u
}

func at(what string, seconds ...float64) (list []string) {
	for _, s := range seconds {
		list = append(list, fmt.Sprint(what, "@", time.Duration(s*float64(time.Second))))
	}
	return list
}

func TestTimers(t *testing.T) {
	cappedAtT2 := []float64{0, .5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5}
	for title, c := range map[string]struct {
		protocol transport.Protocol
		method   message.Method
		answer   message.Status
		lose     string
		watch    string
		sent     []string
		heard    string
		ends     time.Duration
	}{
		"A and B":    {transport.UDP, "INVITE", 0, "INVITE", "INVITE", at("INVITE", 0, .5, 1.5, 3.5, 7.5, 15.5, 31.5), "timeout@32s", Timeout},
		"B over TCP": {transport.TCP, "INVITE", 0, "INVITE", "INVITE", at("INVITE", 0), "timeout@32s", Timeout},
		"E and F":    {transport.UDP, "BYE", 0, "BYE", "BYE", at("BYE", cappedAtT2...), "timeout@32s", Timeout},
		"G and H":    {transport.UDP, "INVITE", 486, "ACK", "486", at("486", cappedAtT2...), "486", Timeout},
		"D":          {transport.UDP, "INVITE", 486, "ACK", "ACK", at("ACK", cappedAtT2...), "486", Timeout},
		"TCP":        {transport.TCP, "INVITE", 486, "", "486", at("486", 0), "486", 0},
		"J":          {transport.UDP, "BYE", 200, "", "200", at("200", 0), "200", Timeout},
		"L and M":    {transport.TCP, "INVITE", 200, "", "200", at("200", 0), "200", Timeout},
		"C":          {transport.UDP, "INVITE", 180, "", "CANCEL", at("CANCEL", 240), "180 timeout@4m0s", timerC + Timeout},
	} {
		t.Run(title, func(t *testing.T) {
			p := newPair(t, c.protocol)
			p.delays = func(m *message.Message) []time.Duration {
				if name(m) == c.lose {
					return nil
				}
				return []time.Duration{0}
			}
			p.onRequest = func(s *Server) { s.Respond(s.Reply(c.answer)) }
			_, u := p.start(c.method, "c")
			p.run()
			sent := slices.DeleteFunc(p.sent, func(s string) bool { return !strings.HasPrefix(s, c.watch) })
			if heard := strings.Join(u.heard, " "); !slices.Equal(sent, c.sent) || heard != c.heard || p.clock.Now() != c.ends {
				t.Errorf("sent %v, heard %q, ended at %v", sent, heard, p.clock.Now())
			}
		})
	}
}

func TestCancelWaitsForAProvisionalResponse(t *testing.T) {
	p := newPair(t, transport.UDP)
	p.onRequest = func(s *Server) { p.after(time.Second, func() { s.Respond(s.Reply(message.Trying)) }) }
	c, u := p.start(message.INVITE, "c")
	c.Cancel(nil)
	p.run()
	if got := strings.Join(p.sent, " "); got != "INVITE@0s 100@1s CANCEL@1s 200@1s 487@1s ACK@1s" || !slices.Equal(u.heard, []string{"100", "487"}) {
		t.Errorf("sent %s, heard %v", got, u.heard)
	}
}

func TestTransportErrorEndsOnlyAnUnansweredRequest(t *testing.T) {
	p := newPair(t, transport.TCP)
	p.onRequest = func(s *Server) {
		s.Respond(s.Reply(message.Trying))
		p.after(2*time.Second, func() { s.Respond(s.Reply(message.OK)) })
	}
	early, earlyUser := p.start(message.INVITE, "early")
	late, lateUser := p.start(message.INVITE, "late")
	early.TransportError()
	p.after(time.Second, late.TransportError)
	p.run()
	if !slices.Equal(earlyUser.heard, []string{"error"}) || !slices.Equal(lateUser.heard, []string{"100", "200"}) {
		t.Errorf("heard %v and %v", earlyUser.heard, lateUser.heard)
	}
}

// Whatever the network loses, repeats or reorders: the server's user gets each
// request at most once in 64*T1, the client's hears one outcome, and everything ends.
func TestUnreliableNetwork(t *testing.T) {
	outcomes := map[string]int{}
	for seed := range uint64(300) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
			p, loss, served := newPair(t, transport.UDP), random.Float64()*0.8, map[string]time.Duration{}
			p.delays = func(*message.Message) (delays []time.Duration) {
				for range 1 + random.IntN(3)/2 {
					if random.Float64() >= loss {
						delays = append(delays, upTo(T4/2)) // T4 is the most that a message may linger
					}
				}
				return delays
			}
			p.onRequest = func(s *Server) {
				if before, ok := served[s.Request.CallID]; ok && p.clock.Now()-before < Timeout {
					t.Errorf("request %s was served at %v and at %v", s.Request.CallID, before, p.clock.Now())
				}
				served[s.Request.CallID] = p.clock.Now()
				final := s.Reply([]message.Status{200, 486}[random.IntN(2)])
				if s.Request.Method == message.INVITE {
					s.Respond(s.Reply(180))
				}
				p.after(upTo(10*time.Second), func() {
					if !s.Answered() {
						s.Respond(final)
					}
				})
			}
			var users []*user
			for i := range 10 {
				c, u := p.start([]message.Method{message.INVITE, message.BYE}[i%2], fmt.Sprint(i))
				if users = append(users, u); i%4 == 0 {
					p.after(upTo(10*time.Second), func() { c.Cancel(nil) })
				}
			}
			p.run()
			for i, u := range users {
				finals := u.heard[max(0, slices.IndexFunc(u.heard, func(s string) bool { return s != "180" })):]
				repeated2xx := i%2 == 0 && !slices.ContainsFunc(finals[min(1, len(finals)):], func(s string) bool { return s != "200" })
				if len(finals) == 0 || finals[0] == "180" || len(finals) > 1 && !repeated2xx {
					t.Fatalf("the user of request %d heard %v", i, u.heard)
				}
				outcomes[finals[0][:3]]++
			}
		})
	}
	if len(outcomes) != 4 {
		t.Errorf("the seeds should reach 200, 486, 487 and a timeout: %v", outcomes)
	}
}
