package sockio

import (
	"net"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Delivery follows what becomes of the bytes written to a TCP connection.
type Delivery struct {
	raw      syscall.RawConn
	patience time.Duration
	start    uint64 // the kernel counts a SYN among the acknowledged bytes
	acked    atomic.Int64
}

// Follow must come before the first write to conn. From then on, data that the
// peer's host leaves unacknowledged for as long as patience ends the connection.
func Follow(conn *net.TCPConn, patience time.Duration) (*Delivery, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	d := &Delivery{raw: raw, patience: patience}
	err = raw.Control(func(fd uintptr) {
		d.start = tcpInfo(fd).Bytes_acked
		setUserTimeout(fd, patience)
	})
	return d, err
}

// Acknowledged returns how many bytes the peer's host has taken. Once the
// connection is closed it repeats its last answer.
func (d *Delivery) Acknowledged() int64 {
	acked := d.acked.Load()
	_ = d.raw.Control(func(fd uintptr) {
		acked = int64(tcpInfo(fd).Bytes_acked - d.start)
		d.acked.Store(acked)
	})
	return acked
}

// SpareSlowReader must be called several times in each period of patience, until all is acknowledged.
// The kernel also counts the time for which the peer's window is too small, and would drop a peer
// that reads slowly but steadily. So the limit is lifted while data waits for a host that answers.
func (d *Delivery) SpareSlowReader() {
	_ = d.raw.Control(func(fd uintptr) {
		info := tcpInfo(fd)
		heardLately := time.Duration(info.Last_ack_recv)*time.Millisecond < d.patience/4
		answersProbes := info.Unacked == 0 && info.Probes < 2 // one may be on its way
		if info.Notsent_bytes > 0 && (heardLately || answersProbes) {
			setUserTimeout(fd, 0)
		} else {
			setUserTimeout(fd, d.patience)
		}
	})
}

// AwaitReset waits, after EOF, until the connection is dead in both directions.
// Reading cannot tell: it goes on giving EOF. The read deadline applies.
func (d *Delivery) AwaitReset() error {
	return d.raw.Read(func(fd uintptr) bool { return tcpInfo(fd).State == unix.BPF_TCP_CLOSE })
}

// AwaitAcknowledged waits, after CloseWrite, until this many bytes are acknowledged or never
// will be. The write deadline applies: the acknowledgement of a FIN wakes only writers.
func (d *Delivery) AwaitAcknowledged(bytes int64) error {
	return d.raw.Write(func(fd uintptr) bool {
		info := tcpInfo(fd)
		return info.State == unix.BPF_TCP_CLOSE || int64(info.Bytes_acked-d.start) >= bytes
	})
}

func tcpInfo(fd uintptr) *unix.TCPInfo {
	info, _ := unix.GetsockoptTCPInfo(int(fd), unix.SOL_TCP, unix.TCP_INFO) // zeros if it fails
	return info
}

func setUserTimeout(fd uintptr, limit time.Duration) {
	_ = unix.SetsockoptInt(int(fd), unix.SOL_TCP, unix.TCP_USER_TIMEOUT, int(limit.Milliseconds()))
}
