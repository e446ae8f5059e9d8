// Command bench runs the same SIPp load through this proxy and through
// Kamailio, and prints what a call costs each. docs/performance.md has the method.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/pcscf/pcscf/internal/rig"
)

type settings struct {
	rate, phones, runs int
	duration           time.Duration
	binary             string
}

func (s settings) calls() int { return int(float64(s.rate) * s.duration.Seconds()) }

func main() {
	var s settings
	flag.IntVar(&s.rate, "rate", 1000, "calls a second")
	flag.DurationVar(&s.duration, "duration", 40*time.Second, "of each run")
	flag.IntVar(&s.phones, "phones", 1000, "source addresses")
	flag.IntVar(&s.runs, "runs", 1, "of each proxy, alternating; the table gives medians")
	flag.StringVar(&s.binary, "binary", "", "the pcscf to measure (default: built from this checkout)")
	only := flag.String("only", "kamailio,full,bare", "the proxies to run")
	flag.Parse()
	if err := compare(s, strings.Split(*only, ",")); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func compare(s settings, only []string) error {
	chosen := slices.DeleteFunc(slices.Clone(subjects), func(sub subject) bool { return !slices.Contains(only, sub.name) })
	if len(chosen) != len(only) || s.calls() < 1 || s.phones < 1 || s.runs < 1 {
		return errors.New("-only takes kamailio, full and bare, and the numbers must be positive")
	}
	dir, err := os.MkdirTemp("", "pcscf-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if s.binary == "" {
		if s.binary, err = rig.Build(dir); err != nil {
			return err
		}
	}
	results := make([][]result, len(chosen))
	for run := range s.runs {
		for i, sub := range chosen {
			r, err := measure(s, sub, dir)
			if err != nil {
				return fmt.Errorf("%s: %w", sub.name, err)
			}
			fmt.Fprintf(os.Stderr, "run %d, %s: %v a call, %d MB, %d failed\n", run+1, sub.name, r.cpu, r.memory>>20, r.failed)
			results[i] = append(results[i], r)
		}
	}
	return report(s, chosen, results)
}

func median[T cmp.Ordered](results []result, of func(result) T) T {
	values := make([]T, len(results))
	for i, r := range results {
		values[i] = of(r)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// report prints the table. Ratios are to its first row.
func report(s settings, chosen []subject, results [][]result) (err error) {
	fmt.Printf("%d calls/s for %v from %d addresses; median of %d; %d CPUs, the proxy on one\n\n", s.rate, s.duration, s.phones, s.runs, runtime.NumCPU())
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	_, _ = fmt.Fprintln(table, "Proxy\tCPU per call\tRatio\tMemory\tRatio\tFailed calls")
	cpu, memory := func(r result) time.Duration { return r.cpu }, func(r result) int { return r.memory }
	for i, sub := range chosen {
		failed := 0
		for _, r := range results[i] {
			failed += r.failed
		}
		if failed > 0 && sub.name != "kamailio" {
			err = errors.New("calls failed")
		}
		c, m := median(results[i], cpu), median(results[i], memory)
		_, _ = fmt.Fprintf(table, "%s\t%d µs\t%.2f\t%d MB\t%.2f\t%d of %d\n", sub.title,
			c.Microseconds(), float64(c)/float64(median(results[0], cpu)), m>>20, float64(m)/float64(median(results[0], memory)), failed, s.runs*s.calls())
	}
	return errors.Join(table.Flush(), err)
}
