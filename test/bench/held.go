package main

import (
	"fmt"
	"os"
	"time"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// compareHeld measures a proxy that holds many calls and mappings against one that holds a tenth.
func compareHeld(s settings) error {
	return s.with(bare, func(small *bed) error {
		return s.with(bare, func(large *bed) error {
			beds, calls := [...]*bed{small, large}, [...]int{s.held / 10, s.held}
			for i, b := range beds {
				if err := b.fill(calls[i]); err != nil {
					return err
				}
			}
			if s.duration > 5*time.Second {
				large.awaitIdle()
			}
			var results [2][]result
			for range s.runs {
				for i, b := range beds {
					r, err := b.measure(s.rate, s.duration)
					if err != nil {
						return err
					}
					fmt.Fprintf(os.Stderr, "holding %d calls: %v\n", calls[i], r)
					results[i] = append(results[i], r)
				}
			}
			rows := []string{"Calls held\tMappings held\tCPU per call\tRatio\tMemory\tFailed"}
			for i, b := range beds {
				c := meanCPU(results[i])
				rows = append(rows, fmt.Sprintf("%.0f\t%.0f\t%d µs\t%.2f\t%d MB\t%d", b.series("pcscf_calls"), b.series("pcscf_store_records", "mappings"),
					c.Microseconds(), float64(c)/float64(meanCPU(results[0])), median(results[i], memoryOf)>>20, failures(results[i])))
			}
			printTable(fmt.Sprintf("Cost at %d calls/s for %v with state held, without a PCRF", s.rate, s.duration), rows)
			return nil
		})
	})
}

// meanCPU counts every collection. With a large heap there are so few that a median could miss them.
func meanCPU(results []result) (mean time.Duration) {
	for _, r := range results {
		mean += r.cpu / time.Duration(len(results))
	}
	return mean
}

func (b *bed) awaitIdle() {
	_ = rig.Until(func() bool { return b.series("pcscf_sip_transactions") < 10 })
}

// fill leaves this many calls established, and ten mappings for each.
func (b *bed) fill(calls int) error {
	return b.exchange(10*calls, func(i int) (string, string) {
		method := "MESSAGE"
		if i%10 == 0 {
			method = "INVITE"
		}
		return "127.2.0.1", fmt.Sprintf("%s urn:service:sos SIP/2.0\r\nFrom: <sip:anonymous@anonymous.invalid>;tag=1\r\nTo: <urn:service:sos>\r\nCSeq: 1 %[1]s\r\nContact: <sip:%d@127.2.0.1>\r\n", method, i)
	})
}

func holdRegistrations(s settings) error {
	home := subject{name: "home", start: func(b *bed) (*rig.Process, error) {
		peers, err := b.startPeers()
		if err != nil {
			return nil, err
		}
		return b.startProxy(peers, "env", "PCSCF_CORE_ICSCF=sip:"+rig.Local(b.ecscf))
	}}
	return s.with(home, func(b *bed) error {
		heap := func() float64 {
			rig.Get("http://" + rig.Local(b.admin) + "/debug/pprof/heap?gc=1")
			return b.series("go_memstats_heap_alloc_bytes")
		}
		idle, before := heap(), b.proxy.CPU()
		err := b.exchange(s.held, func(i int) (string, string) {
			address := fmt.Sprintf("127.%d.%d.%d", 2+i/62500, i/250%250, 1+i%250)
			return address, fmt.Sprintf("REGISTER sip:%s SIP/2.0\r\nFrom: <sip:00101%010d@%[1]s>;tag=1\r\nTo: <sip:00101%010[2]d@%[1]s>\r\nCSeq: 1 REGISTER\r\n"+
				"Authorization: Digest username=\"00101%010[2]d@%[1]s\",response=\"0\"\r\nContact: <sip:7c1d5a0e-92b4-4f3a-8d6e-%012[2]d@%[3]s:5060>\r\n", homeDomain, i, address)
		})
		if err != nil {
			return err
		}
		cpu := (b.proxy.CPU() - before) / time.Duration(s.held)
		if s.duration > 5*time.Second {
			b.awaitIdle()
		}
		printTable("Registrations held, each with its Rx session and reg-event subscription", []string{"Registrations\tRx sessions\tLive heap for each\tCPU for each",
			fmt.Sprintf("%.0f\t%.0f\t%.0f bytes\t%d µs", b.series("pcscf_store_records", "home_registrations"), b.series("pcscf_rx_sessions"), (heap()-idle)/float64(s.held), cpu.Microseconds())})
		return nil
	})
}
