package replica_test

import (
	"context"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/lab/memredis"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

const (
	askTimeout = 700 * time.Millisecond
	channel    = "pcscf:0:nodes"
)

// node takes the questions that are its name, and answers with it.
type node struct {
	link    *replica.Link
	topic   *replica.Topic[string, string]
	conn    *memredis.Conn // nil on a real Redis
	changes atomic.Int32

	mu    sync.Mutex
	heard []string
	log   strings.Builder
}

func join(t *testing.T, backend store.Backend, name string, timeout time.Duration) *node {
	n := new(node)
	n.conn, _ = backend.(*memredis.Conn)
	n.link = replica.Join(t.Context(), backend, replica.Options{
		Timeout: timeout, Logger: slog.New(slog.NewTextHandler(n, nil)), OnChange: func() { n.changes.Add(1) },
	})
	n.topic = replica.NewTopic(n.link, "who", func(q string, reply func(string, bool)) {
		n.hear(q)
		reply("I am "+name, q == name)
	})
	t.Cleanup(func() { n.link.Leave(context.Background()) })
	return n
}

func (n *node) hear(q string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.heard = append(n.heard, q)
}

func (n *node) messages() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return strings.Join(n.heard, " ")
}

func (n *node) Write(line []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.Write(line)
}

func (n *node) logged(text string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return strings.Count(n.log.String(), text)
}

type result struct {
	answer  string
	outcome replica.Outcome
}

// start asks without waiting. A second outcome panics.
func start[Q any](topic *replica.Topic[Q, string], q Q) <-chan result {
	done := make(chan result, 1)
	topic.Ask(q, func(answer string, outcome replica.Outcome) {
		done <- result{answer, outcome}
		close(done)
	})
	return done
}

func (n *node) ask(q string) result { return <-start(n.topic, q) }

func (n *node) expect(t *testing.T, q string, want replica.Outcome, after time.Duration) {
	t.Helper()
	began := time.Now()
	got := n.ask(q)
	if got.outcome != want || time.Since(began) != after || (got.answer == "I am "+q) != (want == replica.Taken) {
		t.Errorf("asking for %s gave %v after %v, not %v after %v", q, got, time.Since(began), want, after)
	}
}

// three runs a test with nodes whose heartbeats are out of step.
func three(t *testing.T, test func(t *testing.T, server *memredis.Server, a, b, c *node)) {
	synctest.Test(t, func(t *testing.T) {
		server := memredis.New()
		var nodes []*node
		for _, name := range []string{"a", "b", "c"} {
			nodes = append(nodes, join(t, server.Connect(), name, askTimeout))
			time.Sleep(330 * time.Millisecond)
		}
		test(t, server, nodes[0], nodes[1], nodes[2])
	})
}

// within fails unless a state is reached in time, and returns how long it took.
func within(t *testing.T, limit time.Duration, what string, reached func() bool) time.Duration {
	t.Helper()
	began := time.Now()
	for synctest.Wait(); !reached(); synctest.Wait() {
		if time.Since(began) >= limit {
			t.Fatalf("not within %v: %s", limit, what)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return time.Since(began)
}

func TestALoneNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, backend := range []store.Backend{nil, memredis.New().Connect()} {
			a := join(t, backend, "a", askTimeout)
			a.topic.Tell("a")
			a.expect(t, "a", replica.Nobody, 0)
			if l := a.link; !l.Alone() || !l.Settled() || !l.Heir("key") || !l.Alive(l.Self()) || l.Alive("other") || a.messages() != "" {
				t.Errorf("with %T it is not simply alone", backend)
			}
		}
	})
}

func TestJoinWaitsForTheGreetings(t *testing.T) {
	three(t, func(t *testing.T, server *memredis.Server, a, b, _ *node) {
		b.conn.SetDelay(50 * time.Millisecond)
		before, began := a.changes.Load(), time.Now()
		d := join(t, server.Connect(), "d", askTimeout)
		if d.link.Members() != 3 || !d.link.Settled() || !a.link.Alive(d.link.Self()) || time.Since(began) > 100*time.Millisecond {
			t.Errorf("after %v it knows %d members", time.Since(began), d.link.Members())
		}
		synctest.Wait()
		if a.changes.Load() != before+1 {
			t.Error("the newcomer was not reported once")
		}
	})
}

func TestJoinWithoutEveryGreetingSettlesLater(t *testing.T) {
	three(t, func(t *testing.T, server *memredis.Server, _, _, c *node) {
		c.conn.Vanish()
		began := time.Now()
		d := join(t, server.Connect(), "d", askTimeout)
		if d.link.Settled() || d.link.Members() != 2 || time.Since(began) != time.Second {
			t.Errorf("after %v it knows %d members", time.Since(began), d.link.Members())
		}
		before := d.changes.Load()
		within(t, 5*time.Second, "settled", d.link.Settled)
		if d.changes.Load() != before+1 {
			t.Error("that was not reported once")
		}
	})
}

func TestJoinDuringAnOutage(t *testing.T) {
	three(t, func(t *testing.T, server *memredis.Server, _, _, _ *node) {
		conn, began := server.Connect(), time.Now()
		conn.SetHung(true)
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer cancel()
		l := replica.Join(ctx, conn, replica.Options{})
		defer l.Leave(t.Context())
		got := <-start(replica.NewTopic(l, "who", func(string, func(string, bool)) {}), "a")
		if time.Since(began) != 100*time.Millisecond || l.Settled() || got.outcome != replica.Unknown {
			t.Errorf("after %v an Ask gives %v", time.Since(began), got)
		}
		time.Sleep(5 * time.Second)
		conn.SetHung(false)
		within(t, time.Second, "members", func() bool { return l.Members() == 3 })
		if within(t, 5*time.Second, "settled", l.Settled) < 3*time.Second {
			t.Error("it settled before others could have come back")
		}
	})
}

func TestAsk(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, c *node) {
		a.expect(t, "b", replica.Taken, 0)
		a.expect(t, "a", replica.Nobody, 0)
		c.conn.SetDelay(100 * time.Millisecond)
		a.expect(t, "c", replica.Taken, 150*time.Millisecond)
		c.conn.SetHung(true)
		a.expect(t, "b", replica.Taken, 0)
		a.expect(t, "c", replica.Unknown, askTimeout)
		if got := b.messages(); got != "b a c b c" {
			t.Errorf("b heard %s", got)
		}
	})
}

func TestTopicsThatDoNotMatch(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, _ *node) {
		ours := replica.NewTopic(a.link, "new topic", func(any, func(string, bool)) {})
		if got := <-start[any](ours, 1); got.outcome != replica.Nobody {
			t.Errorf("an unknown topic gives %v", got)
		}
		replica.NewTopic(b.link, "new topic", func(q int, reply func(int, bool)) { reply(q, true) })
		if got := <-start[any](ours, "text"); got.outcome != replica.Nobody {
			t.Errorf("an unreadable question gives %v", got)
		}
		if got := <-start[any](ours, 1); got.outcome != replica.Unknown {
			t.Errorf("an unreadable answer gives %v", got)
		}
	})
}

func TestMessagesKeepTheirOrderAndArePipelined(t *testing.T) {
	three(t, func(t *testing.T, server *memredis.Server, a, b, _ *node) {
		second := replica.NewTopic(a.link, "second", func(string, func(string, bool)) {})
		replica.NewTopic(b.link, "second", func(q string, reply func(string, bool)) {
			b.hear(q)
			reply("", false)
		})
		server.SetDelay(10 * time.Millisecond)
		var want []string
		for i := range 3000 {
			want = append(want, strconv.Itoa(i))
			[]func(string){a.topic.Tell, second.Tell, func(q string) { start(second, q) }}[i%3](want[i])
		}
		within(t, 200*time.Millisecond, "all, in order", func() bool { return b.messages() == strings.Join(want, " ") })
	})
}

func TestTheQueueIsBounded(t *testing.T) {
	for count, q := range map[int]string{10_000: "small", 10: strings.Repeat("x", 1<<20)} {
		three(t, func(t *testing.T, _ *memredis.Server, a, _, _ *node) {
			a.conn.SetHung(true)
			a.topic.Tell("holds up the sender")
			synctest.Wait()
			for range count {
				a.topic.Tell(q)
			}
			a.expect(t, q, replica.Unknown, 0)
		})
	}
}

func TestNothingIsDeliveredLate(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, c *node) {
		a.conn.SetHung(true)
		a.topic.Tell("under way")
		synctest.Wait()
		a.topic.Tell("queued")
		time.Sleep(2 * time.Second)
		a.topic.Tell("recent")
		time.Sleep(100 * time.Millisecond)
		a.conn.SetHung(false)
		time.Sleep(5 * time.Second)

		a.conn.SetHung(true)
		a.topic.Tell("slow")
		synctest.Wait()
		a.expect(t, "given up", replica.Unknown, askTimeout)
		a.conn.SetHung(false)
		time.Sleep(time.Second)
		if b.messages() != "recent slow" || c.messages() != "recent slow" {
			t.Errorf("b heard: %s", b.messages())
		}
	})
}

func TestAStalledNodeDistrustsItselfAndDropsItsBacklog(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, _ *node) {
		stall := replica.NewTopic(a.link, "stall", func(bool, func(string, bool)) {})
		replica.NewTopic(b.link, "stall", func(bool, func(string, bool)) { time.Sleep(10 * time.Second) })
		stall.Tell(true)
		a.topic.Tell("old")
		time.Sleep(9 * time.Second)
		b.expect(t, "a", replica.Unknown, 0)
		time.Sleep(2 * time.Second)
		if b.link.Settled() || b.link.Members() != 2 || b.messages() != "" {
			t.Errorf("it knows %d members, and heard: %s", b.link.Members(), b.messages())
		}
		a.expect(t, "b", replica.Taken, 0)
	})
}

func TestAKilledNode(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, c *node) {
		c.conn.Kill()
		a.expect(t, "c", replica.Nobody, 0)
		a.expect(t, "b", replica.Taken, 0)
		within(t, 1500*time.Millisecond, "gone", func() bool { return a.link.Members() == 1 && b.link.Members() == 1 })
		if !a.link.Alive(b.link.Self()) || !a.link.Settled() {
			t.Error("the wrong one went")
		}
	})
}

func TestAVanishedNode(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, _, c *node) {
		c.conn.Vanish()
		a.expect(t, "c", replica.Unknown, askTimeout)
		if within(t, 3*time.Second, "gone", func() bool { return !a.link.Alive(c.link.Self()) }) < time.Second {
			t.Error("it went too soon")
		}
		a.expect(t, "c", replica.Nobody, 0)
	})
}

func TestLeave(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, _ *node) {
		slow := replica.NewTopic(a.link, "slow", func(bool, func(string, bool)) {})
		replica.NewTopic(b.link, "slow", func(_ bool, reply func(string, bool)) {
			time.AfterFunc(100*time.Millisecond, func() { reply("done", true) })
		})
		owed := start(slow, true)
		synctest.Wait()
		b.topic.Tell("last")
		b.link.Leave(t.Context())
		b.topic.Tell("too late")
		b.expect(t, "a", replica.Unknown, 0)
		synctest.Wait()
		if got := <-owed; got.answer != "done" || a.messages() != "last" || a.link.Alive(b.link.Self()) || b.logged("WARN") != 0 {
			t.Errorf("a got %v, and heard: %s", got, a.messages())
		}
	})
}

func TestLeaveEndsWithItsContext(t *testing.T) {
	three(t, func(t *testing.T, server *memredis.Server, a, _, _ *node) {
		server.SetHung(true)
		open, began := start(a.topic, "b"), time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		a.link.Leave(ctx)
		if got := <-open; got.outcome != replica.Unknown || time.Since(began) != 50*time.Millisecond {
			t.Errorf("got %v after %v", got, time.Since(began))
		}
	})
}

func TestAHiccupOfRedisMakesNobodyLookDead(t *testing.T) {
	for name, fault := range map[string]func(*memredis.Server, bool){
		"hung": (*memredis.Server).SetHung, "down": (*memredis.Server).SetDown,
		"flushed": func(s *memredis.Server, _ bool) { s.Flush() },
		"slow": func(s *memredis.Server, on bool) {
			s.SetDelay(map[bool]time.Duration{true: 900 * time.Millisecond}[on])
		},
	} {
		t.Run(name, func(t *testing.T) {
			for length := 50 * time.Millisecond; length < 6*time.Second; length += 130 * time.Millisecond {
				for phase := time.Duration(0); phase < time.Second; phase += 210 * time.Millisecond {
					three(t, func(t *testing.T, server *memredis.Server, a, b, c *node) {
						time.Sleep(phase)
						fault(server, true)
						time.Sleep(length)
						fault(server, false)
						within(t, 2*time.Second, "an answer", func() bool {
							got := a.ask("c")
							if got.outcome == replica.Nobody {
								t.Fatalf("after %v from %v, c was not waited for", length, phase)
							}
							return got.outcome == replica.Taken
						})
						time.Sleep(7 * time.Second)
						for _, n := range []*node{a, b, c} {
							if n.logged("has gone") != 0 || !n.link.Settled() {
								t.Fatalf("after %v from %v, a node lost a member or did not settle", length, phase)
							}
						}
					})
				}
			}
		})
	}
}

func TestANodeThatOnlyReconnectsStays(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, _ *node) {
		b.conn.SetDown(true)
		a.expect(t, "c", replica.Taken, 0) // its count is one short
		synctest.Wait()
		b.conn.SetDown(false)
		time.Sleep(10 * time.Second)
		if a.logged("has gone") != 0 {
			t.Error("it was given up")
		}
	})
}

func TestANodeThatIsSlowToReturnFromAnOutageStays(t *testing.T) {
	three(t, func(t *testing.T, server *memredis.Server, a, b, _ *node) {
		server.SetDown(true)
		b.conn.SetDown(true)
		time.Sleep(time.Minute)
		server.SetDown(false)
		time.Sleep(3 * time.Second)
		b.conn.SetDown(false)
		time.Sleep(10 * time.Second)
		if a.logged("has gone") != 0 || !a.link.Settled() {
			t.Error("it was given up")
		}
	})
}

func TestWhoDiedInAnOutageGoesOnceSettled(t *testing.T) {
	three(t, func(t *testing.T, server *memredis.Server, a, _, c *node) {
		server.SetHung(true)
		c.conn.Kill()
		time.Sleep(2 * time.Second)
		a.expect(t, "b", replica.Unknown, 0)
		time.Sleep(time.Minute)
		if a.link.Settled() || a.link.Members() != 2 || a.logged("WARN") != 1 {
			t.Error("it must keep its members, and warn once")
		}
		server.SetHung(false)
		within(t, 6*time.Second, "settled", a.link.Settled)
		if a.link.Members() != 1 {
			t.Errorf("it has %d members", a.link.Members())
		}
	})
}

func TestDeniedMeansAlone(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, _, _ *node) {
		a.conn.SetDenied(true)
		time.Sleep(time.Minute)
		a.expect(t, "b", replica.Nobody, 0)
		if !a.link.Alone() || a.link.Settled() || a.logged("WARN") != 1 || a.logged("&pcscf:* +publish +subscribe") != 1 {
			t.Error("it must be alone, unsettled, and warn once")
		}
		a.conn.SetDenied(false)
		within(t, 10*time.Second, "members", func() bool { return a.link.Members() == 2 })
		a.expect(t, "b", replica.Taken, 0)
	})
}

func TestEachKeyHasOneHeir(t *testing.T) {
	three(t, func(t *testing.T, _ *memredis.Server, a, b, c *node) {
		heirs := func(nodes ...*node) (all [3000]*node) {
			for i := range all {
				for _, n := range nodes {
					if !n.link.Heir(strconv.Itoa(i)) {
						continue
					}
					if all[i] != nil {
						t.Fatalf("%d has two heirs", i)
					}
					all[i] = n
				}
			}
			return all
		}
		before, shares := heirs(a, b, c), map[*node]int{}
		c.link.Leave(t.Context())
		synctest.Wait()
		for i, heir := range heirs(a, b) {
			shares[before[i]]++
			if heir == nil || before[i] != c && heir != before[i] {
				t.Fatalf("%d has lost its heir", i)
			}
		}
		if min(shares[a], shares[b], shares[c]) < 750 { // ten standard deviations
			t.Errorf("the shares are %d, %d and %d", shares[a], shares[b], shares[c])
		}
	})
}

// Format version 1. Every release must read it, and ignore what it does not know.
func TestWireFormat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := memredis.New()
		a, stranger := join(t, server.Connect(), "a", askTimeout), server.Connect()
		replies, _ := stranger.Subscribe(t.Context(), channel+":STRANGER22")
		publish := func(payloads ...string) {
			for _, payload := range payloads {
				_, _ = stranger.Publish(t.Context(), []store.Message{{Channel: channel, Payload: payload}})
			}
			synctest.Wait()
		}
		publish("", "\n", "\xff\x00 {", "2 ask STRANGER22 1 7 who\n\"a\"", "1 shout STRANGER22 1 7 who\n\"a\"",
			"1 ask STRANGER22 x 7 who\n\"a\"", "1 ask  1 7 who\n\"a\"", "1 ask STRANGER22 1 7 who")
		if !a.link.Alone() || !a.link.Settled() || a.messages() != "" {
			t.Error("garbage had an effect")
		}
		publish("1 ask STRANGER22 5 7 who\n\"a\"", "1 tell STRANGER22 4 0 who\n\"overtaken\"")
		reply, _ := replies.Receive()
		if reply.Payload != "1 taken "+string(a.link.Self())+" 2 7 \n\"I am a\"" || a.messages() != "a" {
			t.Errorf("it heard %s, and replied %q", a.messages(), reply.Payload)
		}
	})
}
