// Command bench runs the same SIPp load through this proxy and through
// Kamailio, and prints what a call costs each. docs/performance.md has the method.
package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

type settings struct {
	rate, phones, runs, held int
	rates                    []int
	duration, step           time.Duration
	only                     []string
	binary, target, out, dir string
}

var trials = map[string]func(settings) error{"cost": compareCost, "load": compareUnderLoad, "held": compareHeld, "registrations": holdRegistrations}

func main() {
	s := settings{rates: []int{1000, 2000, 3000, 4000, 5000, 6000, 7000, 8000, 9000}}
	flag.IntVar(&s.rate, "rate", 2000, "calls a second")
	flag.DurationVar(&s.duration, "duration", 40*time.Second, "of each run")
	flag.IntVar(&s.phones, "phones", 1000, "source addresses")
	flag.IntVar(&s.runs, "runs", 5, "of each proxy, alternating; the tables give medians")
	flag.DurationVar(&s.step, "step", 8*time.Second, "at each of the rates")
	flag.Func("rates", "for the load trial, between commas (default 1000 to 9000)", func(text string) error {
		s.rates = nil
		for field := range strings.SplitSeq(text, ",") {
			rate, err := strconv.ParseUint(field, 10, 20)
			s.rates = append(s.rates, int(rate))
			if err != nil || rate == 0 {
				return errors.New("write positive numbers")
			}
		}
		return nil
	})
	flag.IntVar(&s.held, "held", 100_000, "established calls, with ten mappings for each; or registrations")
	flag.StringVar(&s.binary, "binary", "", "the pcscf to measure (default: built from this checkout)")
	flag.StringVar(&s.out, "out", "bench-results", "the `directory` for profiles and the chart; empty for none")
	flag.StringVar(&s.target, "target", "", "run no trial, and aim test calls at this access `ADDRESS:PORT`")
	source := flag.String("source", "", "with -target, a `file` of this host's addresses to call from, one to a line")
	only := flag.String("only", "kamailio,full,bare", "the proxies of the cost trial")
	flag.Usage = func() {
		fmt.Fprintln(os.Stderr, "usage: bench [flags] [cost] [load] [held] [registrations]\nWith no trial named, all are run.")
		flag.PrintDefaults()
	}
	flag.Parse()
	s.only = strings.Split(*only, ",")
	if err := s.run(flag.Args(), *source); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (s settings) run(names []string, source string) (err error) {
	if len(names) == 0 {
		names = []string{"cost", "load", "held", "registrations"}
	}
	if slices.ContainsFunc(names, func(name string) bool { return trials[name] == nil }) || min(s.rate, s.phones, s.runs, s.held/10) < 1 || min(s.duration, s.step) < time.Second {
		return errors.New("the trials are cost, load, held and registrations; numbers must be positive, and times a second or more")
	}
	s.dir, err = os.MkdirTemp("", "pcscf-bench")
	if err != nil {
		return err
	}
	defer os.RemoveAll(s.dir)
	if s.target != "" {
		return s.aim(source)
	}
	if s.binary == "" {
		s.binary, err = rig.Build(s.dir)
	} else {
		s.binary, err = filepath.Abs(s.binary)
	}
	if s.out != "" {
		err = errors.Join(err, os.MkdirAll(s.out, 0o755))
	}
	fmt.Printf("%d CPUs, the proxy on one; %d phone addresses; medians of %d\n", runtime.NumCPU(), s.phones, s.runs)
	for i := 0; err == nil && i < len(names); i++ {
		err = trials[names[i]](s)
	}
	return err
}

func median[T cmp.Ordered](results []result, of func(result) T) T {
	values := make([]T, len(results))
	for i, r := range results {
		values[i] = of(r)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// printTable takes rows whose cells are between tabs.
func printTable(title string, rows []string) {
	fmt.Printf("\n%s\n\n", title)
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 3, ' ', 0)
	_, _ = fmt.Fprintln(table, strings.Join(rows, "\n"))
	_ = table.Flush()
}
