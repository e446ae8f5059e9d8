//go:build cluster

package cluster

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

const (
	callInterval = time.Second
	ringTime     = 12 * time.Second // longer than a pod takes to turn unready
	maxCalls     = 900              // in one step
)

var ecscf = netip.MustParseAddrPort("192.0.2.10:5060")

// psapSide is what the PSAP knows of one call.
type psapSide struct {
	identities  chan []string
	established chan *lab.Call
}

var (
	psapSides sync.Map // by Call-ID
	lastPhone atomic.Uint32
)

func sideOf(callID string) psapSide {
	side, _ := psapSides.LoadOrStore(callID, psapSide{make(chan []string, 8), make(chan *lab.Call, 8)})
	return side.(psapSide)
}

var psap = sync.OnceValue(func() *lab.PSAP {
	p := must(lab.NewPSAP(func(r lab.Report) { sideOf(r.CallID).identities <- r.Identities }))
	p.Answering(ringTime, func(c *lab.Call) { sideOf(c.ID()).established <- c })
	must(p.Listen(transport.UDP, netip.MustParseAddrPort("192.0.2.30:5060"), nil))
	return p
})

// An event is counted. Some are faults, which a step may allow.
type event string

const (
	completed   event = "calls completed and called back"
	secondPCSCF event = "set up through the phone's second P-CSCF"
	unnamed     event = "not identified"
	redialled   event = "callbacks dialled again"

	lost          event = "lost before the answer"
	noACK         event = "answered, but not acknowledged"
	otherAddress  event = "answered from another address"
	notEnded      event = "not hung up"
	notCalledBack event = "not called back"
)

var faults = []event{lost, noACK, otherAddress, notEnded, notCalledBack, redialled}

// traffic is the calls of one step.
type traffic struct {
	site        *site
	t           *testing.T
	allowed     []event
	over        chan struct{}
	established atomic.Int32

	mu     sync.Mutex
	counts map[event]int
}

// through takes a step while calls ring, are established and are being called back, and follows each of them to its end.
func (s *site) through(name string, step func(*traffic), allowed ...event) {
	parent := s.t
	passed := parent.Run(name, func(t *testing.T) {
		s.t = t
		defer func() { s.t = parent }()
		calls := &traffic{site: s, t: t, allowed: allowed, over: make(chan struct{}), counts: map[event]int{}}
		psap()
		var running sync.WaitGroup
		running.Go(func() { calls.generate(&running) })
		defer func() {
			close(calls.over)
			running.Wait()
			t.Log("figure:", calls.summary())
		}()
		calls.letPass(10)
		step(calls)
	})
	if !passed {
		parent.FailNow() // the next step would say nothing
	}
}

// letPass waits until this many more calls have been answered.
func (c *traffic) letPass(n int32) {
	c.t.Helper()
	goal := c.established.Load() + n
	until(c.t, "calls are answered", func() bool { return c.established.Load() >= goal })
}

func (c *traffic) generate(running *sync.WaitGroup) {
	random := rand.New(rand.NewPCG(1, 2))
	for i := range maxCalls {
		first := random.IntN(len(c.site.pcscfs))
		n := lastPhone.Add(1)
		caller := &caller{
			traffic: c, address: netip.AddrFrom4([4]byte{198, 18, byte(n / 250), byte(n%250 + 1)}), protocol: []transport.Protocol{transport.UDP, transport.TCP}[i%2],
			pcscfs: slices.Concat(c.site.pcscfs[first:], c.site.pcscfs[:first]), story: story(i / 2 % int(stories)), talk: time.Duration(1+random.IntN(40)) * time.Second,
		}
		running.Go(caller.play)
		select {
		case <-c.over:
			return
		case <-time.After(callInterval):
		}
	}
}

func (c *traffic) count(e event, detail string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.counts[e]++
	if slices.Contains(faults, e) && !slices.Contains(c.allowed, e) {
		c.t.Errorf("%s %s: %s", time.Now().Format(time.TimeOnly), e, detail)
	}
}

func (c *traffic) summary() string {
	var parts []string
	for _, e := range slices.Sorted(maps.Keys(c.counts)) {
		parts = append(parts, fmt.Sprint(c.counts[e], " ", e))
	}
	return strings.Join(parts, "; ")
}

// story is when a call and its callback end, and who ends them.
type story int

const (
	allMeanwhile story = iota
	callbackOutlastsTheStep
	callOutlastsTheStep
	callerHangsUpAfterwards
	stories
)

type caller struct {
	*traffic
	address  netip.Addr
	protocol transport.Protocol
	pcscfs   []netip.AddrPort
	story    story
	talk     time.Duration

	phone *lab.Phone
}

func (c *caller) note(e event, cause any) {
	c.count(e, fmt.Sprint(c.protocol, " ", c.address, " at ", c.pcscfs[0], ": ", cause))
}

func (c *caller) play() {
	defer func() { c.phone.Close() }()
	call, err := c.dial()
	for err != nil && len(c.pcscfs) > 1 && triesElsewhere(err) {
		c.phone.Close()
		c.pcscfs = c.pcscfs[1:]
		c.note(secondPCSCF, err)
		call, err = c.dial()
	}
	if err != nil {
		c.note(lost, err)
		return
	}
	if source := call.Answer.Source(); source != c.pcscfs[0].String() {
		c.note(otherAddress, source)
	}
	side := sideOf(call.ID())
	answered, ok := receive(side.established)
	if !ok {
		c.note(noACK, call.ID())
		return
	}
	c.established.Add(1)
	identities := <-side.identities
	if own := pcrf.Derive(c.address).MSISDN.URI(); !strings.Contains(strings.Join(identities, " "), own) {
		c.note(unnamed, identities)
	}

	c.stay(c.story >= callOutlastsTheStep)
	if c.story == callerHangsUpAfterwards {
		c.hangUp(call)
	} else {
		c.hangUp(answered)
	}
	if callback := c.callBack(identities[0]); callback != nil {
		c.stay(c.story == callbackOutlastsTheStep)
		c.hangUp(callback)
		c.note(completed, nil)
	}
}

// triesElsewhere reports whether the P-CSCF is not there, or has said to go elsewhere (TS 24.229 5.1.6.8.1).
func triesElsewhere(err error) bool {
	if refusal, ok := errors.AsType[*lab.RefusedError](err); ok {
		return slices.Contains([]int{380, 503}, refusal.Response.StatusCode)
	}
	_, rang := errors.AsType[*lab.AbandonedError](err)
	return !rang
}

func (c *caller) dial() (*lab.Call, error) {
	c.phone = must(lab.StartPhone(lab.PhoneOptions{Addr: netip.AddrPortFrom(c.address, 0), PCSCF: c.pcscfs[0], Protocol: c.protocol, SIM: pcrf.Derive(c.address)}))
	registering, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if _, err := c.phone.Register(registering, false); err != nil && len(c.pcscfs) > 1 {
		return nil, err
	}
	ringing, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	return c.phone.Call(ringing, "urn:service:sos")
}

func (c *caller) stay(throughTheStep bool) {
	if throughTheStep {
		<-c.over
		time.Sleep(c.talk / 8) // not all at once
		return
	}
	select {
	case <-time.After(c.talk):
	case <-c.over:
	}
}

func (c *caller) hangUp(call *lab.Call) {
	ctx, cancel := context.WithTimeout(context.Background(), 40*time.Second)
	defer cancel()
	if err := call.HangUp(ctx); err != nil {
		c.note(notEnded, err)
	}
}

// callBack dials once more, as a call taker would.
func (c *caller) callBack(identity string) *lab.Call {
	for attempt := 0; ; attempt++ {
		ctx, cancel := context.WithTimeout(context.Background(), 40*time.Second)
		call, err := psap().Call(ctx, identity, ecscf)
		cancel()
		if err == nil {
			if _, rang := receive(c.phone.Calls); rang {
				return call
			}
			err = errors.New("it was answered, but this phone got no ACK")
		}
		if attempt > 0 {
			c.note(notCalledBack, err)
			return nil
		}
		c.note(redialled, err)
		time.Sleep(10 * time.Second)
	}
}

func receive[T any](from <-chan T) (value T, ok bool) {
	select {
	case value = <-from:
		return value, true
	case <-time.After(35 * time.Second):
		return value, false
	}
}
