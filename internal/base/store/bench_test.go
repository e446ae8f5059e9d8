//go:build peers

package store_test

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

type call struct {
	Address, Listener, Contact, IMSI string
}

// BenchmarkWrite follows a record from Put into a real Redis.
func BenchmarkWrite(b *testing.B) {
	admin, backend := startRedis(b)
	figure := func(section, name string) float64 {
		f, _ := strconv.ParseFloat(admin.InfoMap(b.Context()).Item(section, name), 64)
		return f
	}
	cpu := func() float64 { return figure("CPU", "used_cpu_user") + figure("CPU", "used_cpu_sys") }
	keys := make([]string, b.N)
	for i := range keys {
		keys[i] = fmt.Sprint("+4477009", i)
	}
	table := store.New[call](store.Options{Backend: backend, Prefix: "pcscf:call:", Capacity: b.N, Logger: slog.Default()})
	record := store.Record[call]{
		Value: call{"192.0.2.7:41000", "192.0.2.1:5060", "sip:447700900001@192.0.2.7:41000", "999700000000001"},
		Since: time.Now(), Expires: time.Now().Add(time.Hour),
	}
	before := cpu()
	b.ReportAllocs()
	b.ResetTimer()
	for _, key := range keys {
		table.Put(key, record)
	}
	err := table.Close(context.Background())
	b.StopTimer()
	if err != nil {
		b.Fatal(err)
	}
	b.ReportMetric((cpu()-before)*1e9/float64(b.N), "redis-ns/op")
	b.ReportMetric(figure("Stats", "total_net_input_bytes")/float64(b.N), "sent-B/op")
}
