package proxy

import (
	"bytes"
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/lab/sim"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// test/simulate sets these; docs/simulator.md explains them.
var (
	simulateFor    = flag.Duration("simulate.for", 0, "play fresh seeds for this long")
	simulateSeed   = flag.Uint64("simulate.seed", 0, "the seed to play, or to begin with")
	simulateSurvey = flag.Bool("simulate.survey", false, "list the violations of every seed, and shrink none")
	simulateOnly   = flag.String("simulate.only", "", "explain the first violation that has this text")
)

// simulatedNode implements sim.Node.
type simulatedNode struct{ node *node }

func startSimulated(m sim.Machine) (sim.Node, error) {
	cfg, err := ParseConfig("simulator", m.Config, nil)
	if err != nil {
		return nil, err
	}
	n, err := startNode(cfg, surroundings{
		logs: m.Logs, sockets: m.Sockets, routes: &transport.Routes{Endpoints: cfg.values.Endpoints()}, dns: m.DNS, dialPCRF: m.DialPCRF, connectN5: m.ConnectPCF,
		dialRedis:  func(store.Server) (store.Backend, error) { return m.Redis, nil },
		openKernel: func([]secagree.Suite, func(netip.AddrPort) bool) (ipsec.Kernel, error) { return m.Kernel, nil },
	})
	return simulatedNode{n}, err
}

func (s simulatedNode) Drain() { s.node.drain(context.Background()) }
func (s simulatedNode) Close() { s.node.close() }

func (s simulatedNode) Notifications() http.Handler { return s.node.n5 }

func (s simulatedNode) Reload(config []byte) error {
	s.node.source.yaml = config
	return s.node.reload()
}

func (s simulatedNode) Metrics() string {
	page := httptest.NewRecorder()
	s.node.adminHandler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return page.Body.String()
}

// simulator uses one thread, and so one shard in each node. With more, a seed would not replay.
func simulator(t *testing.T) sim.Simulator {
	threads := runtime.GOMAXPROCS(1)
	t.Cleanup(func() { runtime.GOMAXPROCS(threads) })
	return sim.Simulator{T: t, Start: startSimulated}
}

// fixedSeeds have short histories, and between them bring about every situation.
var fixedSeeds = []uint64{18, 27, 48, 119, 170, 196, 209, 267, 338, 438, 490, 510}

// TestSimulate plays the fixed seeds, unless the flags ask for others.
func TestSimulate(t *testing.T) {
	campaign := sim.NewCampaign(simulator(t), os.Stdout)
	campaign.Survey, campaign.Only = *simulateSurvey, *simulateOnly
	switch {
	case *simulateFor > 0:
		seed := cmp.Or(*simulateSeed, 1+rand.Uint64N(1e12))
		fmt.Println("The first seed is", seed)
		for deadline := time.Now().Add(*simulateFor); time.Now().Before(deadline) && campaign.GoesOn(); seed++ {
			campaign.Play(seed)
		}
		campaign.ExpectVariety()
		fmt.Print(campaign.Summary())
	case *simulateSeed != 0:
		campaign.Play(*simulateSeed)
		fmt.Print(campaign.Summary())
	default:
		for _, seed := range fixedSeeds {
			campaign.Play(seed)
		}
		campaign.RequireVariety()
	}
}

// excerpt returns the first steps of a seed's plan, on links that do their worst. It has one
// node and no Redis, since the race detector shuffles the goroutines that run at one instant.
func excerpt(seed uint64, steps int) sim.Plan {
	plan := sim.Generate(seed)
	plan.Steps, plan.Setup.Nodes, plan.Setup.Redis = plan.Steps[:steps], 1, false
	plan.Steps = slices.DeleteFunc(plan.Steps, func(s sim.Step) bool { return s.For > 0 }) // the troubles
	plan.Setup.Loss, plan.Setup.Duplication, plan.Setup.Jitter = true, true, true
	return plan
}

func TestSimulatedSeedReplays(t *testing.T) {
	s, plan := simulator(t), excerpt(4, 60)
	first, second := s.Trace(plan), s.Trace(plan)
	rungs := func(r sim.Result) []string { return slices.Sorted(strings.Lines(r.Ladder())) } // each starts with its time
	if !slices.Equal(rungs(first), rungs(second)) || !reflect.DeepEqual(first.Tally, second.Tally) || !slices.Equal(first.Violations, second.Violations) {
		t.Errorf("the first run:\n%s\nthe second:\n%s", first.Ladder(), second.Ladder())
	}
	if !strings.Contains(first.Ladder(), "(lost)") {
		t.Errorf("no message was lost, so chance had no part in:\n%s", first.Ladder())
	}
}

// The judge expects the callback.ttl that it has configured, so a node with a shorter one breaks rule 3.
func TestSimulatorExplainsABrokenNode(t *testing.T) {
	s := simulator(t)
	s.Start = func(m sim.Machine) (sim.Node, error) {
		m.Config = bytes.Replace(m.Config, []byte("ttl: 1m0s"), []byte("ttl: 1s"), 1)
		return startSimulated(m)
	}
	call := sim.Script{Ring: time.Second, Answer: 200, Turns: []sim.Turn{{After: time.Second, Kind: sim.HangUp}}}
	plan := sim.Plan{Setup: sim.Setup{Nodes: 1, ECSCFs: 1, PCRFs: 1, Anonymous: true, CallbackTTL: time.Minute}, Steps: []sim.Step{
		{ID: 1, At: 2 * time.Second, Action: sim.Attach},
		{ID: 2, At: 3 * time.Second, Action: sim.Attach, Who: 1, Address: 1},
		{ID: 3, At: 4 * time.Second, Action: sim.CallSOS, Script: call},
		{ID: 4, At: 20 * time.Second, Action: sim.CallBack, Script: call},
	}}
	violations := s.Play(plan).Violations
	if len(violations) != 1 {
		t.Fatalf("the violations are %v, want the callback's alone", violations)
	}
	explanation := s.Explain(plan, violations[0])
	for _, want := range []string{"rule 3: the callback did not arrive: call4", "3 of its 4 steps", "404 INVITE call4/1"} {
		if !strings.Contains(explanation, want) {
			t.Errorf("%q is missing from:\n%s", want, explanation)
		}
	}
}
