package main

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func compareCost(s settings) (failure error) {
	chosen := slices.DeleteFunc([]subject{kamailio, full, bare}, func(sub subject) bool { return !slices.Contains(s.only, sub.name) })
	if len(chosen) != len(s.only) {
		return errors.New("-only takes kamailio, full and bare")
	}
	results := make([][]result, len(chosen))
	for range s.runs {
		for i, sub := range chosen {
			r, err := s.ramp(sub, s.duration, s.rate)
			if err != nil {
				return err
			}
			results[i] = append(results[i], r...)
		}
	}
	rows := []string{"Proxy\tCPU per call\tRatio\tMemory\tRatio\t99% set up within\tFailed calls"}
	for i, sub := range chosen {
		c, m := median(results[i], cpuOf), median(results[i], memoryOf)
		rows = append(rows, fmt.Sprintf("%s\t%d µs\t%.2f\t%d MB\t%.2f\t%v\t%d of %d", sub.title, c.Microseconds(), float64(c)/float64(median(results[0], cpuOf)),
			m>>20, float64(m)/float64(median(results[0], memoryOf)), median(results[i], p99Of), failures(results[i]), s.runs*results[i][0].calls))
		if sub.name == kamailio.name {
			continue
		}
		if failures(results[i]) > 0 {
			failure = errors.New("calls failed")
		}
		if s.out != "" {
			failure = errors.Join(failure, s.with(sub, func(b *bed) error { return b.profile(sub.name) }))
		}
	}
	printTable(fmt.Sprintf("Cost at %d calls/s for %v; ratios to the first row", s.rate, s.duration), rows)
	return failure
}

// profile has a run of its own, since profiling costs CPU.
func (b *bed) profile(name string) error {
	save := func(kind, route string) error {
		status, body := rig.Get("http://" + rig.Local(b.admin) + "/debug/pprof/" + route)
		if status != http.StatusOK {
			return fmt.Errorf("no %s profile: %s", kind, body)
		}
		return os.WriteFile(filepath.Join(b.settings.out, name+"-"+kind+".pprof"), []byte(body), 0o644)
	}
	duration, saved := min(b.settings.duration, 40*time.Second), make(chan error)
	go func() { saved <- save("cpu", fmt.Sprint("profile?seconds=", int(duration.Seconds()))) }()
	r, err := b.measure(b.settings.rate, duration)
	fmt.Fprintf(os.Stderr, "%s, profiled: %v\n", name, r)
	if r.failed > 0 {
		err = errors.Join(err, errors.New("calls failed while the profile was taken"))
	}
	return errors.Join(err, <-saved, save("heap", "heap?gc=1"))
}
