package sockio

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func next[T any](t *testing.T, c chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(rig.Patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func eachFamily(t *testing.T, test func(t *testing.T, host string)) {
	for _, host := range []string{"127.0.0.1", "::1"} {
		t.Run(host, func(t *testing.T) { test(t, host) })
	}
}

func listen(t *testing.T, host string) *net.UDPConn {
	conn := must(net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(host)}))
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func addressOf(conn *net.UDPConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }

// deadPort returns a port that nobody else can take, and that refuses datagrams: its socket hears only itself.
func deadPort(t *testing.T, host string) netip.AddrPort {
	conn := listen(t, host)
	check(must(conn.SyscallConn()).Control(func(fd uintptr) {
		check(unix.Connect(int(fd), must(unix.Getsockname(int(fd)))))
	}))
	return addressOf(conn)
}

func send(socket *UDP, peers ...netip.AddrPort) {
	var sender Sender
	var datagrams []Datagram
	for _, peer := range peers {
		datagrams = append(datagrams, Datagram{Peer: peer, Data: []byte("x")})
	}
	for len(datagrams) > 0 {
		n := must(sender.Send(socket, datagrams))
		datagrams = datagrams[n:]
	}
}

func receive(conn *net.UDPConn) {
	check(conn.SetReadDeadline(time.Now().Add(rig.Patience)))
	must(conn.Read(make([]byte, 1)))
}

// event is a datagram from peer, or an error about it.
type event struct {
	peer        netip.AddrPort
	unreachable bool
}

func read(t *testing.T, socket *UDP) chan event {
	events := make(chan event, 1000)
	readInto(t, socket, func(e event) { events <- e })
	return events
}

func readInto(t *testing.T, socket *UDP, each func(event)) {
	ended := make(chan error)
	go func() {
		ended <- socket.ReadEach(Receiver{
			Datagram:    func(d Datagram) { each(event{d.Peer, false}) },
			Unreachable: func(peer netip.AddrPort) { each(event{peer, true}) },
			Behind:      func() {},
		})
	}()
	t.Cleanup(func() {
		_ = socket.conn.Close()
		err := next(t, ended)
		if !errors.Is(err, net.ErrClosed) {
			t.Errorf("reading ended with %v", err)
		}
	})
}

func expect(t *testing.T, events chan event, want event) {
	t.Helper()
	got := next(t, events)
	if got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func TestAnErrorWhoseFlagASenderTookIsStillReported(t *testing.T) {
	eachFamily(t, func(t *testing.T, host string) {
		socket, healthy, dead := must(NewUDP(listen(t, host))), listen(t, host), deadPort(t, host)
		events := read(t, socket)
		for range 200 {
			send(socket, dead, addressOf(healthy)) // within a batch
			receive(healthy)
			expect(t, events, event{dead, true})
			send(socket, dead)
			send(socket, addressOf(healthy)) // at the start of one
			receive(healthy)
			expect(t, events, event{dead, true})
		}
	})
}

func TestQueuedErrorsDoNotHoldUpADatagram(t *testing.T) {
	eachFamily(t, func(t *testing.T, host string) {
		const queued = 2 * errorBatches * BatchSize
		socket, healthy, dead := must(NewUDP(listen(t, host))), listen(t, host), deadPort(t, host)
		must(healthy.WriteToUDPAddrPort([]byte("x"), addressOf(socket.conn)))
		await(socket, unix.POLLIN)
		for range queued {
			send(socket, dead)
		}
		events := read(t, socket)
		var last event
		for range queued + 1 {
			last = next(t, events)
		}
		if !last.unreachable {
			t.Error("the datagram waited for every error")
		}
	})
}

// await waits for one of the events, or an error.
func await(socket *UDP, events int16) {
	check(socket.raw.Control(func(fd uintptr) {
		check(rig.Until(func() bool {
			n, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: events}}, 0)
			return n > 0
		}))
	}))
}

func TestAFloodOfErrorsCostsAHealthyPeerNothing(t *testing.T) {
	eachFamily(t, func(t *testing.T, host string) {
		socket, healthy, dead := must(NewUDP(listen(t, host))), listen(t, host), deadPort(t, host)
		// The flood stays within the receive buffer, which errors share with datagrams.
		credit, arrivals := make(chan struct{}, 100), make(chan event, 1)
		readInto(t, socket, func(e event) {
			if e.unreachable {
				<-credit
			} else {
				arrivals <- e
			}
		})
		var flood sync.WaitGroup
		var stop atomic.Bool
		defer flood.Wait()
		defer stop.Store(true)
		for range 2 {
			flood.Go(func() {
				for !stop.Load() {
					credit <- struct{}{}
					send(socket, dead)
				}
			})
		}
		for range 500 {
			send(socket, addressOf(healthy))
			receive(healthy)
			must(healthy.WriteToUDPAddrPort([]byte("x"), addressOf(socket.conn)))
			next(t, arrivals)
		}
	})
}

func TestReadingGoesOnWhenTheRuntimeWillNotPoll(t *testing.T) {
	socket, healthy, dead := must(NewUDP(listen(t, "127.0.0.1"))), listen(t, "127.0.0.1"), deadPort(t, "127.0.0.1")
	send(socket, dead)
	await(socket, 0)
	send(socket, dead)
	check(socket.conn.SetReadDeadline(time.Now().Add(rig.Patience)))
	check(socket.conn.SetWriteBuffer(1))
	check(socket.raw.Control(func(fd uintptr) {
		// An unfinished datagram fills the send buffer. Taking one error then announces the other.
		to := &unix.SockaddrInet4{Addr: dead.Addr().As4(), Port: int(dead.Port())}
		check(rig.Until(func() bool { return unix.Sendto(int(fd), make([]byte, 4000), unix.MSG_MORE, to) == nil }))
		_, _, _, _, err := unix.Recvmsg(int(fd), make([]byte, 1), nil, unix.MSG_ERRQUEUE)
		check(err)
	}))
	err := socket.raw.Read(func(uintptr) bool { return false })
	if errors.Unwrap(err).Error() != "not pollable" {
		t.Fatalf("the runtime says %v", err)
	}
	events := read(t, socket)
	expect(t, events, event{dead, true})
	must(healthy.WriteToUDPAddrPort([]byte("x"), addressOf(socket.conn)))
	expect(t, events, event{addressOf(healthy), false})
}

// isolate gives the test's goroutine a network of its own. Its thread ends with it.
func isolate(t *testing.T) {
	runtime.LockOSThread()
	err := unix.Unshare(unix.CLONE_NEWNET)
	if err != nil {
		t.Skip("no network namespace:", err)
	}
	loopback := must(netlink.LinkByName("lo"))
	check(netlink.LinkSetUp(loopback))
}

func TestADatagramsOwnErrorIsReported(t *testing.T) {
	eachFamily(t, func(t *testing.T, host string) {
		isolate(t)
		socket, healthy, dead := must(NewUDP(listen(t, host))), listen(t, host), deadPort(t, host)
		noRoute := netip.MustParseAddrPort(map[string]string{"127.0.0.1": "192.0.2.1:9", "::1": "[2001:db8::1]:9"}[host])
		for want, d := range map[error]Datagram{
			unix.ENETUNREACH: {Peer: noRoute, Data: []byte("x")},
			unix.EMSGSIZE:    {Peer: addressOf(healthy), Data: make([]byte, maxDatagram-1)},
		} {
			send(socket, dead)
			_, err := new(Sender).Send(socket, []Datagram{d})
			if !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
	})
}

// icmpAbout returns an ICMP error about a datagram.
func icmpAbout(kind, code byte, from, to netip.AddrPort) []byte {
	const mtu = 1400
	b := []byte{kind, code, 0, 0, 0, 0, mtu >> 8, mtu & 0xff}
	if from.Addr().Is4() {
		b = append(b, 0x45, 0, 0, 28, 0, 0, 0, 0, 64, unix.IPPROTO_UDP, 0, 0)
	} else {
		b = append(b, 0x60, 0, 0, 0, 0, 8, unix.IPPROTO_UDP, 64)
	}
	b = append(b, from.Addr().AsSlice()...)
	b = append(b, to.Addr().AsSlice()...)
	for _, word := range []uint16{from.Port(), to.Port(), 8, 0} {
		b = binary.BigEndian.AppendUint16(b, word)
	}
	var sum uint32
	for i := 0; i < len(b); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(b[i:]))
	}
	binary.BigEndian.PutUint16(b[2:], ^uint16(sum%0xffff)) // for IPv6 the kernel replaces it
	return b
}

func TestWhichErrorsMeanUnreachable(t *testing.T) {
	type icmp struct{ kind, code byte }
	for _, c := range []struct {
		host, network     string
		ignored, reported []icmp
	}{
		{"127.0.0.1", "ip4:1", []icmp{{3, 4}, {11, 0}}, []icmp{{3, 0}, {3, 1}, {3, 2}, {3, 3}, {3, 9}, {3, 10}, {3, 13}}},
		{"::1", "ip6:58", []icmp{{2, 0}, {3, 0}}, []icmp{{1, 0}, {1, 1}, {1, 3}, {1, 4}, {4, 1}}},
	} {
		t.Run(c.host, func(t *testing.T) {
			isolate(t)
			socket, healthy := must(NewUDP(listen(t, c.host))), listen(t, c.host)
			router := must(net.Dial(c.network, c.host))
			defer router.Close()
			events, local := read(t, socket), addressOf(socket.conn)
			for i, reported := range c.reported {
				for _, ignored := range c.ignored {
					must(router.Write(icmpAbout(ignored.kind, ignored.code, local, addressOf(healthy))))
					send(socket, addressOf(healthy))
					receive(healthy)
				}
				peer := netip.AddrPortFrom(local.Addr(), uint16(i+1))
				must(router.Write(icmpAbout(reported.kind, reported.code, local, peer)))
				expect(t, events, event{peer, true})
			}
		})
	}
}
