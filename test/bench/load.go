package main

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// compareUnderLoad finds each proxy's highest rate, and its latency on the way there.
// One process takes all the rates in turn, so that it meets the high ones warm.
func compareUnderLoad(s settings) error {
	var byRate [2][][]result
	var highest [2][]result // of each ramp
	for range s.runs {
		for i, sub := range [...]subject{kamailio, bare} {
			ramp, err := s.ramp(sub, s.step, s.rates...)
			if err != nil {
				return err
			}
			var best result
			for step, r := range ramp {
				if step == len(byRate[i]) {
					byRate[i] = append(byRate[i], nil)
				}
				byRate[i][step] = append(byRate[i][step], r)
				if r.failed == 0 && r.rate > best.rate {
					best = r
				}
			}
			highest[i] = append(highest[i], best)
		}
	}
	rows := []string{"Calls/s\tKamailio: 99% within\tFailed\tReached\tCPU\tpcscf: 99% within\tFailed\tReached\tCPU"}
	var latencies [2][]time.Duration
	for step, rate := range s.rates {
		row := fmt.Sprint(rate)
		for i, steps := range byRate {
			if step >= len(steps) {
				row += "\t-\t-\t-\t-"
				continue
			}
			runs := steps[step]
			row += fmt.Sprintf("\t%v\t%d in %d runs\t%.0f\t%.0f%%", median(runs, p99Of), failures(runs), len(runs), median(runs, rateOf), 100*median(runs, shareOf))
			latencies[i] = append(latencies[i], median(runs, p99Of))
		}
		rows = append(rows, row)
	}
	printTable(fmt.Sprintf("Load for %v at each rate until a call fails, without a PCRF", s.step), rows)
	fmt.Printf("\nHighest rate reached with no failed call: Kamailio %.0f on %.0f%% of its core, pcscf %.0f on %.0f%%\n",
		median(highest[0], rateOf), 100*median(highest[0], shareOf), median(highest[1], rateOf), 100*median(highest[1], shareOf))
	if s.out == "" {
		return nil
	}
	return os.WriteFile(filepath.Join(s.out, "latency.svg"), []byte(chart(s.rates, latencies)), 0o644)
}

// chart draws latency against load, on a logarithmic scale from 1 ms to 10 s.
func chart(rates []int, latencies [2][]time.Duration) string {
	x := func(rate int) int { return 70 + 540*rate/rates[len(rates)-1] }
	y := func(d time.Duration) int { return 270 - int(57*math.Log10(min(max(d.Seconds()*1000, 1), 1e4))) }
	var svg strings.Builder
	svg.WriteString(`<svg xmlns="http://www.w3.org/2000/svg" width="640" height="320" font-family="sans-serif" font-size="13">` + "\n" +
		`<rect width="640" height="320" fill="white"/><text x="70" y="22">Set-up time, 99th percentile</text><text x="340" y="310" text-anchor="middle">Calls a second</text>` + "\n")
	for d := time.Millisecond; d <= 10*time.Second; d *= 10 {
		fmt.Fprintf(&svg, `<path d="M70 %dH610" stroke="#ddd"/><text x="62" y="%d" text-anchor="end">%v</text>`+"\n", y(d), y(d)+4, d)
	}
	for _, rate := range rates {
		fmt.Fprintf(&svg, `<text x="%d" y="290" text-anchor="middle">%d</text>`+"\n", x(rate), rate)
	}
	for i, line := range [...]struct{ name, colour string }{{"Kamailio", "#c55a11"}, {"pcscf", "#1f5fa8"}} {
		var points []string
		for j, latency := range latencies[i] {
			points = append(points, fmt.Sprint(x(rates[j]), ",", y(latency)))
		}
		fmt.Fprintf(&svg, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/><text x="%d" y="22" fill="%[2]s">%[4]s</text>`+"\n", strings.Join(points, " "), line.colour, 470+80*i, line.name)
	}
	return svg.String() + "</svg>\n"
}
