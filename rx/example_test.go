package rx_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/rx"
)

// Ask who holds an address, and get a voice bearer for the call.
// To run it outside this module, start `pcscf lab pcrf` and use its URL.
func Example() {
	url, stop := startLabPCRF()
	defer stop()

	client, err := rx.NewClient(rx.Config{
		OriginHost: "af.lab.test", OriginRealm: "lab.test", DestinationRealm: "lab.test",
		Peers: []string{url}, Timeout: 5 * time.Second,
	})
	if err != nil {
		log.Print(err)
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	defer func() { _ = client.Shutdown(ctx) }()
	if err := client.Ready(ctx); err != nil {
		log.Print(err)
		return
	}

	answers := make(chan rx.Answer, 1)
	session := client.Open(rx.Request{
		Address:  netip.MustParseAddr("192.0.2.7"),
		Service:  "sos",
		OnAnswer: func(a rx.Answer) { answers <- a },
	})
	defer session.Close()
	answer := <-answers
	fmt.Println(answer.Subscriber.IMSI, answer.Subscriber.MSISDN, answer.Err)

	session.Authorise([]rx.MediaComponent{{
		Number: 1, Type: rx.Audio, Status: rx.Enabled, Uplink: 41000, Downlink: 41000,
		Flows: []rx.Flow{{Phone: netip.MustParseAddrPort("192.0.2.7:40000"), Remote: netip.MustParseAddrPort("198.51.100.1:42000")}},
	}}, false)
	// Output: 999703221225991 9993221225991 <nil>
}

func startLabPCRF() (url string, stop func()) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	server := pcrf.New(pcrf.Options{DeriveOthers: true})
	server.Serve(listener)
	return "tcp://" + listener.Addr().String(), server.Close
}

// BenchmarkExchange is AAR to AAA over loopback TCP, with the lab PCRF in the same
// process. Each session is also ended; its STR costs time but is not counted.
func BenchmarkExchange(b *testing.B) {
	url, stop := startLabPCRF()
	defer stop()
	client, err := rx.NewClient(rx.Config{OriginHost: "af.lab.test", OriginRealm: "lab.test", DestinationRealm: "lab.test", Peers: []string{url}, Timeout: time.Minute})
	if err != nil || client.Ready(b.Context()) != nil {
		b.Fatal("no connection", err)
	}
	defer func() { _ = client.Shutdown(b.Context()) }()

	const inFlight = 256
	window, all := make(chan struct{}, inFlight), new(sync.WaitGroup)
	request := rx.Request{Address: phone, Service: "sos", OnAnswer: func(a rx.Answer) {
		if a.Subscriber != subscriber {
			b.Errorf("got %+v", a)
		}
		<-window
		all.Done()
	}}
	b.ReportAllocs()
	b.ResetTimer()
	for range b.N {
		window <- struct{}{}
		all.Add(1)
		client.Open(request).Close()
	}
	all.Wait()
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "exchanges/s")
}
