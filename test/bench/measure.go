package main

import (
	"embed"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

//go:embed phone.xml ecscf.xml kamailio.cfg
var files embed.FS

type result struct {
	cpu           time.Duration // for each call
	share         float64       // of its core that the proxy used
	rate          float64       // that SIPp reached
	memory        int           // at the end of the load
	p99           time.Duration // of the set-up time; a failed call counts as never
	calls, failed int
}

func (r result) String() string {
	return fmt.Sprintf("%v a call, %.0f%% of a core, %d MB, 99%% within %v, %.0f calls/s, %d failed", r.cpu, 100*r.share, r.memory>>20, r.p99, r.rate, r.failed)
}

func cpuOf(r result) time.Duration { return r.cpu }
func p99Of(r result) time.Duration { return r.p99 }
func rateOf(r result) float64      { return r.rate }
func shareOf(r result) float64     { return r.share }
func memoryOf(r result) int        { return r.memory }

// never is how long SIPp waits for an answer.
const never = 5 * time.Second

func failures(results []result) (n int) {
	for _, r := range results {
		n += r.failed
	}
	return n
}

// bed is one proxy and its peers.
type bed struct {
	settings             settings
	rig                  *rig.Rig
	proxy                *rig.Process
	access, ecscf, admin int // ports
	// verify, if set, checks afterwards that the proxy did all that it is credited with.
	verify func(completed int) error
}

// The proxy has the last CPU to itself, and everything else has the others.
func onProxyCPU(argv ...string) []string {
	return append([]string{"taskset", "-c", strconv.Itoa(runtime.NumCPU() - 1)}, argv...)
}

func onOtherCPUs(argv ...string) []string {
	return append([]string{"taskset", "-c", "0-" + strconv.Itoa(max(0, runtime.NumCPU()-2))}, argv...)
}

func (s settings) newBed(edits ...string) (*bed, error) {
	dir, err := os.MkdirTemp(s.dir, "")
	b := &bed{settings: s, rig: &rig.Rig{Dir: dir}, access: rig.Port(), ecscf: rig.Port(), admin: rig.Port()}
	for _, name := range []string{"phone.xml", "ecscf.xml", "kamailio.cfg"} {
		content, _ := files.ReadFile(name)
		_, writeErr := b.rig.Write(name, strings.NewReplacer(append(edits, "ECSCF_PORT", strconv.Itoa(b.ecscf))...).Replace(string(content)))
		err = errors.Join(err, writeErr)
	}
	return b, err
}

// with runs f on a new proxy.
func (s settings) with(sub subject, f func(*bed) error) error {
	b, err := s.newBed()
	if err != nil {
		return err
	}
	defer os.RemoveAll(b.rig.Dir)
	defer b.rig.Close()
	b.proxy, err = sub.start(b)
	if err != nil {
		return err
	}
	if rig.Until(func() bool { return rig.Bound("udp", b.access) || !b.proxy.Running() }) != nil || !b.proxy.Running() {
		return fmt.Errorf("%s did not start:\n%s", sub.name, b.rig.Logs())
	}
	return f(b)
}

// ramp takes a new proxy through the rates, until a call fails.
func (s settings) ramp(sub subject, each time.Duration, rates ...int) (results []result, err error) {
	err = s.with(sub, func(b *bed) error {
		for i := 0; i < len(rates) && failures(results) == 0; i++ {
			r, err := b.measure(rates[i], each)
			if err != nil {
				return err
			}
			fmt.Fprintf(os.Stderr, "%s at %d/s: %v\n", sub.name, rates[i], r)
			results = append(results, r)
		}
		return nil
	})
	return results, err
}

func (b *bed) measure(rate int, duration time.Duration) (r result, err error) {
	ecscf, err := b.rig.Start("ecscf", onOtherCPUs(rig.SIPpCommand("ecscf.xml", "127.0.0.1", b.ecscf)...)...)
	if err != nil {
		return r, err
	}
	defer ecscf.Kill()
	if err := rig.Until(func() bool { return rig.Bound("udp", b.ecscf) }); err != nil {
		return r, fmt.Errorf("SIPp did not start:\n%s", b.rig.Logs())
	}
	phones, _ := rig.Phones(b.settings.phones, "")
	before, start := b.proxy.CPU(), time.Now()
	r, err = b.call(phones, "127.0.0.1", rig.Local(b.access), rate, duration)
	if err != nil {
		return r, err
	}
	used := b.proxy.CPU() - before
	r.cpu, r.memory = used/time.Duration(r.calls), b.proxy.Memory()
	r.share = used.Seconds() / time.Since(start).Seconds()
	if b.verify != nil {
		err = b.verify(r.calls - r.failed)
	}
	return r, err
}

// call runs the phones, whose addresses are in a SIPp injection file with this content.
func (b *bed) call(addresses, local, target string, rate int, duration time.Duration) (r result, err error) {
	if _, err := b.rig.Write("phones.csv", addresses); err != nil {
		return r, err
	}
	r.calls = int(float64(rate) * duration.Seconds())
	_, options := rig.Phones(b.settings.phones, "phones.csv")
	phones, err := b.rig.Start("phones", onOtherCPUs(rig.SIPpCommand("phone.xml", local, rig.Port(), append(options,
		"-recv_timeout", never.String(), "-trace_err", "-error_file", "errors.log", "-trace_rtt", "-rtt_freq", strconv.Itoa(rate), "-r", strconv.Itoa(rate), "-m", strconv.Itoa(r.calls), "-l", "1000000", target)...)...)...)
	if err != nil {
		return r, err
	}
	start := time.Now()
	waitErr := phones.Wait(duration + 2*rig.Patience) // SIPp also fails if a call did
	completed := phones.Completed()
	if completed < 0 {
		return r, errors.Join(errors.New("SIPp gave no count of calls"), waitErr)
	}
	r.failed, r.rate = r.calls-completed, float64(completed)/time.Since(start).Seconds()
	if log, _ := os.ReadFile(filepath.Join(b.rig.Dir, "errors.log")); r.failed > 0 {
		fmt.Fprintf(os.Stderr, "SIPp's first errors: %.600s\n", log)
	}
	times := phones.ResponseTimes()
	if i := (len(times) + r.failed) * 99 / 100; i < len(times) {
		r.p99 = times[i]
	} else {
		r.p99 = never
	}
	return r, nil
}

// aim loads a deployment of the user's. Its calls are test calls.
func (s settings) aim(source string) error {
	if source == "" {
		return errors.New("-target needs -source, a file of addresses to call from")
	}
	data, err := os.ReadFile(source)
	if err != nil {
		return err
	}
	addresses := strings.Fields(string(data))
	if len(addresses) == 0 {
		return fmt.Errorf("%s has no address", source)
	}
	s.phones = len(addresses)
	b, err := s.newBed("urn:service:sos", "urn:service:test.sos")
	if err != nil {
		return err
	}
	defer b.rig.Close()
	r, err := b.call("SEQUENTIAL\n"+strings.Join(addresses, ";\n")+";\n", addresses[0], s.target, s.rate, s.duration)
	if err == nil {
		fmt.Printf("%d of %d test calls failed; %.0f a second completed; 99%% were set up within %v\n", r.failed, r.calls, r.rate, r.p99)
	}
	return err
}
