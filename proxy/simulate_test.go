package proxy

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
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
		logs: m.Logs, sockets: m.Sockets, routes: &transport.Routes{Endpoints: cfg.values.Endpoints()}, dns: &fakeDNS{}, dialPCRF: m.DialPCRF,
		dialRedis: func(store.Server) (store.Backend, error) { return m.Redis, nil },
	})
	return simulatedNode{n}, err
}

func (s simulatedNode) Drain() { s.node.drain(context.Background()) }
func (s simulatedNode) Close() { s.node.close() }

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
var fixedSeeds = []uint64{2}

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
	}
}
