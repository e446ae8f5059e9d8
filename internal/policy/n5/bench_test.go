package n5_test

import (
	"context"
	"log/slog"
	"net"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/n5"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/metrics"
)

// BenchmarkSession creates and deletes sessions at the lab PCF, in one process, over TCP on loopback.
func BenchmarkSession(b *testing.B) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	server := pcf.New(pcf.Options{DeriveOthers: true})
	server.Serve(listener)
	defer server.Close()
	client := n5.NewClient(n5.Config{
		PCFs: roots(listener.Addr().String()), NRF: sbi.NRFOptions{Own: "http://127.0.0.1:7778"}, Timeout: 5 * time.Second, Priority: 16,
		Connect: sbi.OverHTTP2(new(net.Dialer).DialContext, nil), Metrics: metrics.New(), Log: slog.New(slog.DiscardHandler),
	})
	client.Ready(b.Context())
	b.SetParallelism(32)
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(turns *testing.PB) {
		s := &call{answered: make(chan policy.Answer, 1)}
		for turns.Next() {
			session := client.Open(policy.Request{Address: aliceAt, Service: "sos", Listener: s})
			if a := <-s.answered; !a.Subscriber.Known() {
				b.Errorf("the answer is %+v", a)
			}
			session.Close()
		}
	})
	client.Shutdown(context.Background()) // it waits for the deletes
	if stats := server.Stats(); stats.Open != 0 || stats.Opened != b.N {
		b.Fatalf("after %d sessions the PCF has %+v", b.N, stats)
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "sessions/s")
}
