package n5_test

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/base/webserver"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab/memnet"
	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/lab/rig"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/n5"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/rx"
)

// These tests speak real HTTP/2, in memory and on a fake clock.

const (
	timeout              = 500 * time.Millisecond
	first, second, third = "192.0.2.1:7777", "192.0.2.2:7777", "192.0.2.3:7777"
)

var (
	aliceAt = netip.MustParseAddr("10.45.0.2")
	alice   = identity.Subscriber{IMSI: "999700000000001", IMEI: "00100000000001", MSISDN: "447700900001"}
	bob     = identity.Subscriber{IMSI: "999700000000002", IMEI: "00100000000002"}
)

// core is a 5G core, and the clients that ask it.
type core struct {
	t       *testing.T
	network memnet.Network
	series  *metrics.Set
	secure  *tls.Config // the clients'
	closers []func()
	clients int
}

func play(t *testing.T, test func(c *core)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &core{t: t, series: metrics.New()}
		defer func() {
			for _, closer := range slices.Backward(c.closers) {
				closer()
			}
		}()
		test(c)
	})
}

func sleep(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func roots(addresses ...string) (all []sbi.Root) {
	for _, address := range addresses {
		all = append(all, sbi.Root("http://"+address))
	}
	return all
}

// function is a lab PCF that remembers its requests.
type function struct {
	*pcf.Server
	c        *core
	mu       sync.Mutex
	requests []pcf.Message
}

// pcf starts one that knows Alice, unless the options say otherwise.
func (c *core) pcf(address string, options pcf.Options) *function {
	f := &function{c: c}
	if options.Subscribers == nil {
		options.Subscribers = pcrf.Directory{identity.PhoneAt(aliceAt): alice}
	}
	options.Dial = c.network.Dial
	options.Observe = func(m pcf.Message, arriving bool) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if arriving && m.Status == 0 {
			f.requests = append(f.requests, m)
		}
	}
	f.Server = pcf.New(options)
	f.Serve(c.network.Listen(address))
	c.closers = append(c.closers, f.Close)
	return f
}

func (c *core) serve(address string, handler http.HandlerFunc) {
	c.closers = append(c.closers, webserver.Serve(c.network.Listen(address), nil, handler))
}

// take returns the requests for an operation since it was last called.
func (f *function) take(operation pcf.Operation) (taken []pcf.Message) {
	synctest.Wait()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.requests = slices.DeleteFunc(f.requests, func(m pcf.Message) bool {
		if m.Operation == operation {
			taken = append(taken, m)
		}
		return m.Operation == operation
	})
	return taken
}

// misbehave applies a fault to the next so many requests for an operation.
func (f *function) misbehave(operation pcf.Operation, times int, fault pcf.Fault) {
	f.Change(func(o *pcf.Options) {
		o.Misbehave = func(m pcf.Message) pcf.Fault {
			if m.Operation != operation || times == 0 {
				return pcf.Fault{}
			}
			times--
			return fault
		}
	})
}

func (f *function) wantSessions(n int) {
	f.c.t.Helper()
	synctest.Wait()
	if got := f.Stats().Open; got != n {
		f.c.t.Fatalf("the PCF holds %d sessions, want %d", got, n)
	}
}

// wantMedia compares Alice's components, each as TYPE/STATUS.
func (f *function) wantMedia(want string) {
	f.c.t.Helper()
	synctest.Wait()
	var got []string
	for _, m := range f.Media(aliceAt) {
		got = append(got, m.Type+"/"+m.Status)
	}
	if strings.Join(got, " ") != want {
		f.c.t.Fatalf("the PCF has the media %q, want %q", got, want)
	}
}

func (c *core) client(config n5.Config) *n5.Client {
	c.clients++
	own := fmt.Sprintf("192.0.2.%d:7778", 100+c.clients)
	config.NRF.Own, config.NRF.InstanceID = sbi.Root("http://"+own), "6ba7b810-9dad-41d1-80b4-00c04fd430c8"
	config.Timeout, config.Priority, config.Metrics, config.Log = timeout, 16, c.series, slog.New(slog.DiscardHandler)
	config.Connect = sbi.OverHTTP2(c.network.Dial, c.secure)
	client := n5.NewClient(config)
	c.closers = append(c.closers, webserver.Serve(c.network.Listen(own), nil, client), func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		client.Shutdown(ctx)
	})
	client.Ready(c.t.Context())
	return client
}

func (c *core) wantMetric(want float64, name string, labels ...string) {
	c.t.Helper()
	synctest.Wait()
	page := httptest.NewRecorder()
	c.series.Handler(func() {}).ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
	if got := rig.Series(page.Body.String(), name, labels...); got != want {
		c.t.Errorf("%s%v = %v, want %v", name, labels, got, want)
	}
}

// call is a session and its listener.
type call struct {
	policy.Session
	t        *testing.T
	answered chan policy.Answer
	mu       sync.Mutex
	events   []policy.Event
}

func (c *call) Answered(a policy.Answer) { c.answered <- a }

func (c *call) Heard(e policy.Event) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.events = append(c.events, e)
}

// dial opens an emergency session for Alice's address.
func (c *core) dial(f policy.Function, edits ...func(*policy.Request)) *call {
	s := &call{t: c.t, answered: make(chan policy.Answer, 2)}
	r := policy.Request{Address: aliceAt, Service: "sos", Listener: s}
	for _, edit := range edits {
		edit(&r)
	}
	s.Session = f.Open(r)
	return s
}

func locating(r *policy.Request) { r.Locate = true }

// want waits for the answer, which must come within the timeout.
func (c *call) want(outcome policy.Outcome, who identity.Subscriber) *call {
	c.t.Helper()
	select {
	case a := <-c.answered:
		if a.Outcome != outcome || a.Subscriber != who {
			c.t.Fatalf("the answer is %+v, want outcome %d and %+v", a, outcome, who)
		}
	case <-time.After(timeout + time.Nanosecond):
		c.t.Fatal("there is no answer in time")
	}
	return c
}

// wantEvents returns those since it was last called.
func (c *call) wantEvents(kinds ...policy.EventKind) (events []policy.Event) {
	c.t.Helper()
	synctest.Wait()
	c.mu.Lock()
	events, c.events = c.events, nil
	c.mu.Unlock()
	if !slices.EqualFunc(events, kinds, func(e policy.Event, kind policy.EventKind) bool { return e.Kind == kind }) || len(c.answered) > 0 {
		c.t.Fatalf("it heard %+v and %d more answers, want the kinds %v", events, len(c.answered), kinds)
	}
	return events
}

func line(number int, kind rx.MediaType, status rx.FlowStatus) policy.Media {
	phone, remote := netip.AddrPortFrom(aliceAt, uint16(4000+2*number)), netip.AddrPortFrom(netip.MustParseAddr("192.0.2.99"), 6000)
	return policy.Media{Number: number, Type: kind, Status: status, Uplink: 64000, Flows: []rx.Flow{{Phone: phone, Remote: remote}}}
}

var voice = []policy.Media{line(1, rx.Audio, rx.Enabled)}

// member returns the JSON of a body's member, by a path with dots.
func member(body []byte, path string) string {
	for name := range strings.SplitSeq(path, ".") {
		var object map[string]json.RawMessage
		_ = json.Unmarshal(body, &object)
		body = object[name]
	}
	return strings.Trim(string(body), `"`)
}

func (c *core) wantMembers(m pcf.Message, want map[string]string) {
	c.t.Helper()
	for _, path := range slices.Sorted(maps.Keys(want)) {
		if got := member(m.Body, "ascReqData."+path); got != want[path] {
			c.t.Errorf("%s is %s, want %s, in %s", path, got, want[path], m.Body)
		}
	}
}

// post hands a notification to a client, and returns the status.
func post(client *n5.Client, uri, body string) int {
	answer := httptest.NewRecorder()
	client.ServeHTTP(answer, httptest.NewRequest(http.MethodPost, uri, strings.NewReader(body)))
	return answer.Code
}
