//go:build peers

package test

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

var long = flag.Bool("long", false, "run the fault trials at full length")

// sized returns the value for the short form or for the long.
func sized[T any](short, full T) T {
	if *long {
		return full
	}
	return short
}

func (s *site) figure(format string, args ...any) {
	s.t.Logf("figure: %s: %s", s.t.Name(), fmt.Sprintf(format, args...))
}

// loadSite runs the build without the race detector, and has no lab PCRF yet.
func loadSite(t *testing.T) *site {
	s := newSite(t)
	s.binary = plainBinary()
	return s
}

// startOpenPCRF starts a PCRF that knows every address.
func (s *site) startOpenPCRF() {
	s.pcrf = s.serve("pcrf", "serving", s.binary, "lab", "pcrf", "--listen", "tcp://"+rig.Local(s.rx), "--control", rig.Local(s.control))
}

// load is calls from many phones, each at an address of its own.
type load struct {
	sipp
	calls, phones, port int
}

func (s *site) manyPhones(n int) []string {
	name := fmt.Sprint("phones-", n, ".csv")
	content, options := rig.Phones(n, name)
	must(s.Write(name, content))
	return options
}

func (s *site) startLoad(scenario string, rate, calls, phones int, target string, options ...string) load {
	l := load{calls: calls, phones: phones, port: rig.Port()}
	options = slices.Concat(s.manyPhones(phones), []string{"-r", fmt.Sprint(rate), "-m", fmt.Sprint(calls), "-l", "1000000", "-recv_timeout", "40s"}, options)
	l.sipp = s.startSIPp(s.edited(scenario, "[local_ip]", "[field0]"), "127.0.0.1", l.port, append(options, target)...)
	return l
}

// completed waits for the load to end, and returns the calls that succeeded.
func (l load) completed() int {
	_ = l.Wait(20 * time.Minute) // SIPp also fails if a call did
	return l.Completed()
}

func (l load) wantAll() {
	l.site.t.Helper()
	if done := l.completed(); done != l.calls {
		l.site.t.Fatalf("%d of %d calls completed", done, l.calls)
	}
}

func (s *site) untilCalls(n int) {
	s.t.Helper()
	s.until(fmt.Sprint(n, " calls"), func() bool { return s.metric("pcscf_emergency_requests_total") >= float64(n) })
}

// identities returns the distinct callback identities that the E-CSCFs were given.
func identities(ecscfs ...sipp) (all []string) {
	for _, ecscf := range ecscfs {
		data, _ := os.ReadFile(ecscf.log)
		for line := range strings.Lines(string(data)) {
			if fields := strings.Fields(line); len(fields) > 1 {
				all = append(all, strings.Trim(fields[1], "<>,"))
			}
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// callAllBack calls each identity back through this site's proxy.
func (s *site) callAllBack(l load, ids []string) {
	s.t.Helper()
	if len(ids) < l.Completed() {
		s.t.Fatalf("%d callers have %d identities", l.Completed(), len(ids))
	}
	phones := s.listen(s.edited("phone", "[local_ip]", "[server_ip]"), "127.0.0.1", l.port, s.manyPhones(l.phones)...)
	defer phones.Kill()
	s.callEachBack(ids)
}

func (s *site) callEachBack(ids []string) {
	s.t.Helper()
	file := must(s.Write("identities.csv", "SEQUENTIAL\n"+strings.Join(ids, ";\n")+";\n"))
	psap := s.startSIPp(s.edited("callback", "[service]", "[field0]"), "127.0.0.1", rig.Port(), "-inf", file, "-r", "400", "-m", fmt.Sprint(len(ids)), rig.Local(s.core))
	load{sipp: psap, calls: len(ids)}.wantAll()
}

func (s *site) untilStoreIsWritten() {
	s.t.Helper()
	s.until("the store is written", func() bool { return s.metric("pcscf_store_up") == 5 && s.metric("pcscf_store_backlog") == 0 })
}
