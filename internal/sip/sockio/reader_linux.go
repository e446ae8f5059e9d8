package sockio

import (
	"cmp"
	"errors"
	"net"
	"os"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// A round takes this many batches of errors, and tries this often to get
	// a batch of datagrams past the error flag, so that neither starves the other.
	errorBatches = 4
	readAttempts = 16
	// How long closing the socket can be held up by a wait outside the runtime's poller.
	pollMilliseconds = 50
)

// reader is the state of ReadEach.
type reader struct {
	socket *UDP
	to     Receiver

	datagrams batch
	data      *[BatchSize][maxDatagram]byte
	control   [BatchSize][maxControl]byte

	reports       batch
	reportControl [BatchSize][maxErrorControl]byte
	errorsQueued  bool // or may be

	failure error
}

// ReadEach hands over every datagram and ICMP error, until reading fails.
func (u *UDP) ReadEach(to Receiver) error {
	r := &reader{socket: u, to: to, data: new([BatchSize][maxDatagram]byte), errorsQueued: true}
	for i := range BatchSize {
		r.resetDatagram(i)
		r.resetReport(i)
	}
	round := r.round
	var err error
	for err == nil && r.failure == nil {
		err = u.raw.Read(round)
		if err != nil && !errors.Is(err, net.ErrClosed) {
			err = r.resume(err)
		}
	}
	return cmp.Or(r.failure, err)
}

// resume does a round when the runtime will not, so that reading goes on however often that happens.
func (r *reader) resume(cause error) error {
	alerted := errors.Is(cause, os.ErrDeadlineExceeded)
	if alerted {
		_ = r.socket.conn.SetReadDeadline(time.Time{}) // first, so that a later alert is not lost
	}
	return r.socket.raw.Control(func(fd uintptr) {
		if !alerted {
			r.poll(fd)
		}
		r.errorsQueued = true
		r.round(fd)
	})
}

// poll waits for a datagram or an error. The runtime calls a socket "not pollable"
// from an error that comes while its send buffer is full, until its next event.
func (r *reader) poll(fd uintptr) {
	_, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, pollMilliseconds)
	if err != nil && !errors.Is(err, unix.EINTR) {
		r.failure = os.NewSyscallError("poll", err)
	}
}

// round reads a little of both queues. It reports whether to go on without waiting.
func (r *reader) round(fd uintptr) (again bool) {
	for i := 0; i < errorBatches && r.errorsQueued; i++ {
		r.errorsQueued = r.readErrors(fd)
	}
	more := r.readDatagrams(fd)
	return more || r.errorsQueued || r.failure != nil
}

func (r *reader) readErrors(fd uintptr) (more bool) {
	r.socket.dequeuing.Lock()
	n, _ := r.reports.call(unix.SYS_RECVMMSG, fd, BatchSize, unix.MSG_ERRQUEUE)
	r.socket.dequeuing.Unlock()
	for i := range n {
		if saysUnreachable(r.reportControl[i][:r.reports.headers[i].message.Controllen]) {
			r.to.Unreachable(peerIn(&r.reports.names[i]))
		}
		r.resetReport(i)
	}
	return n == BatchSize
}

func (r *reader) readDatagrams(fd uintptr) (more bool) {
	for range readAttempts {
		n, errno := r.datagrams.call(unix.SYS_RECVMMSG, fd, BatchSize, 0)
		switch {
		case errno == 0:
			r.deliver(fd, n)
			// A short batch has emptied the socket, or met a new error, which
			// ends the wait at once: so wait, without a call that would only say so.
			return n == BatchSize
		case errno == unix.EAGAIN:
			return false
		case mayBeICMP(errno):
			r.errorsQueued = true
		case errno != unix.EINTR:
			r.failure = os.NewSyscallError("recvmmsg", errno)
			return false
		}
	}
	return true
}

func (r *reader) deliver(fd uintptr, n int) {
	if n == BatchSize && halfFull(fd) {
		r.to.Behind()
	}
	for i := range n {
		h := &r.datagrams.headers[i]
		r.to.Datagram(Datagram{peerIn(&r.datagrams.names[i]), r.data[i][:h.length], r.control[i][:h.message.Controllen]})
		r.resetDatagram(i)
	}
}

func (r *reader) resetDatagram(i int) {
	r.datagrams.set(i, r.data[i][:], r.control[i][:], unix.SizeofSockaddrInet6)
}

func (r *reader) resetReport(i int) {
	r.reports.set(i, nil, r.reportControl[i][:], unix.SizeofSockaddrInet6)
}

func halfFull(fd uintptr) bool {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.RawSyscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return errno == 0 && info[unix.SK_MEMINFO_RMEM_ALLOC] > info[unix.SK_MEMINFO_RCVBUF]/2
}
