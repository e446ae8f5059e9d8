// Package sim runs real nodes among simulated phones and peers, on a fake clock and
// in memory, and judges what crosses the wire. docs/simulator.md is its manual.
//
// A seed gives a Plan (plan.go). A world plays it (world.go), and the parties note what
// they see (facts.go). The judge then reads those notes (judge*.go).
package sim

import (
	"context"
	"io"
	"net"
	"net/http"
	"runtime"
	"runtime/debug"
	"testing"
	"testing/synctest"

	"github.com/pcscf/pcscf/internal/base/dns"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// Machine is all that a node has around it.
type Machine struct {
	Config     []byte // YAML
	Logs       io.Writer
	Sockets    *Sockets
	Redis      store.Backend
	DNS        *dns.Client
	Kernel     ipsec.Kernel
	DialPCRF   func(context.Context, string) (net.Conn, error)
	ConnectPCF sbi.Connect
}

// Node is a running node.
type Node interface {
	Reload(config []byte) error
	Drain()
	Close()
	// Metrics returns the page that Prometheus would get.
	Metrics() string
	// Notifications takes those of a PCF.
	Notifications() http.Handler
}

// Simulator plays plans.
type Simulator struct {
	T     *testing.T
	Start func(Machine) (Node, error)
}

// Result is the verdict on one plan.
type Result struct {
	Violations []Violation
	Tally      Tally
	ladder     []rung
}

// Play runs a plan in a bubble of its own.
func (s Simulator) Play(plan Plan) Result { return s.play(plan, false) }

// largestHeap is more than any history allocates, unless a node runs wild.
const largestHeap = 2 << 30

// Trace is Play, and keeps every message for a ladder.
func (s Simulator) Trace(plan Plan) Result { return s.play(plan, true) }

func (s Simulator) play(plan Plan, tracing bool) (result Result) {
	// A collection reorders the goroutines that run at one instant, and a seed would not replay. So it comes between histories.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(largestHeap))
	defer runtime.GC()
	synctest.Test(s.T, func(t *testing.T) {
		w := newWorld(plan, s.Start, t.TempDir(), tracing)
		w.play()
		result = Result{w.verdict.violations, w.verdict.tally, w.ladder}
	})
	return result
}
