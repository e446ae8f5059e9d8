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
func compareUnderLoad(s settings) error {
	subjects := [...]subject{kamailio, bare}
	rows := []string{"Calls/s\tKamailio: 99% within\tFailed\tReached\tCPU\tpcscf: 99% within\tFailed\tReached\tCPU"}
	var highest [2]int
	var latencies [2][]time.Duration
	for _, rate := range s.rates {
		var results [2][]result
		for range s.runs {
			for i, sub := range subjects {
				r, err := s.measure(sub, rate, s.step)
				if err != nil {
					return err
				}
				results[i] = append(results[i], r)
			}
		}
		row := fmt.Sprint(rate)
		for i, runs := range results {
			reached := median(runs, func(r result) float64 { return r.rate })
			row += fmt.Sprintf("\t%v\t%d\t%.0f\t%.0f%%", median(runs, p99Of), median(runs, failedOf), reached, 100*median(runs, func(r result) float64 { return r.share }))
			// Past its own limit SIPp falls behind the rate, and fails nothing. A retransmission at the end costs it a second.
			if median(runs, failedOf) == 0 && reached*(s.step.Seconds()+1) >= float64(rate)*s.step.Seconds() {
				highest[i] = rate
			}
			latencies[i] = append(latencies[i], median(runs, p99Of))
		}
		rows = append(rows, row)
	}
	printTable(fmt.Sprintf("Load for %v at each rate, without a PCRF", s.step), rows)
	fmt.Printf("\nHighest rate held with no failed call: Kamailio %d, pcscf %d\n", highest[0], highest[1])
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
		for j, rate := range rates {
			points = append(points, fmt.Sprint(x(rate), ",", y(latencies[i][j])))
		}
		fmt.Fprintf(&svg, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/><text x="%d" y="22" fill="%[2]s">%[4]s</text>`+"\n", strings.Join(points, " "), line.colour, 470+80*i, line.name)
	}
	return svg.String() + "</svg>\n"
}
