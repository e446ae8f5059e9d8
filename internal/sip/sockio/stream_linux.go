package sockio

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

type stream struct {
	net.Conn
	reader, writer transfer
}

// transfer is one direction of a stream.
type transfer struct {
	wait    func(func(fd uintptr) bool) error
	attempt func(fd uintptr) bool // kept, so that a transfer allocates nothing
	buf     []byte
	n       int
	errno   syscall.Errno
}

// Stream returns conn with raw reads and writes, if it is a TCP connection.
// One goroutine at a time may read it, and one may write.
func Stream(conn net.Conn) net.Conn {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	s := &stream{Conn: conn}
	s.reader.init(raw.Read, unix.SYS_READ)
	s.writer.init(raw.Write, unix.SYS_WRITE)
	return s
}

// ShareAddress is for a dialler's Control. It lets many connections leave from one port.
func ShareAddress(_, _ string, raw syscall.RawConn) error {
	return raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) })
}

func (t *transfer) init(wait func(func(uintptr) bool) error, trap uintptr) {
	t.wait = wait
	t.attempt = func(fd uintptr) bool {
		for {
			n, _, errno := unix.RawSyscall(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(t.buf))), uintptr(len(t.buf)))
			t.n, t.errno = int(n), errno
			if errno != unix.EINTR {
				return errno != unix.EAGAIN
			}
		}
	}
}

func (t *transfer) do(name string, p []byte) (int, error) {
	t.buf = p
	err := t.wait(t.attempt)
	if err != nil {
		return 0, err
	}
	if t.errno != 0 {
		return 0, os.NewSyscallError(name, t.errno)
	}
	return t.n, nil
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.reader.do("read", p)
	if n == 0 && err == nil && len(p) > 0 {
		return 0, io.EOF
	}
	return n, err
}

func (s *stream) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		n, err = s.writer.do("write", p[written:])
		written += n
	}
	return written, err
}
