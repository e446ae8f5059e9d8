package diameter

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/ishidawataru/sctp"
	"golang.org/x/sys/unix"
)

// CheckSCTP returns ErrNoSCTP if the kernel lacks it.
func CheckSCTP() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, unix.IPPROTO_SCTP)
	if err != nil {
		return explainSCTP(err)
	}
	return unix.Close(fd)
}

func explainSCTP(err error) error {
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.ESOCKTNOSUPPORT) {
		return ErrNoSCTP
	}
	return fmt.Errorf("sctp: %w", err)
}

var sctpSockets = sctp.SocketConfig{
	InitMsg: sctp.InitMsg{NumOstreams: diam.MaxOutboundSCTPStreams, MaxInstreams: diam.MaxInboundSCTPStreams, MaxAttempts: 5, MaxInitTimeout: 600},
	Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) { err = tuneSCTP(int(fd)) }), err)
	},
}

// tuneSCTP sets the options that accepted associations inherit too.
func tuneSCTP(fd int) error {
	// struct sctp_rtoinfo: association, then initial, most and least RTO in ms. With the
	// default least of a second, a dead path would outlast every call's wait for its identity.
	var rto []byte
	for _, v := range [...]uint32{0, 300, 1000, 250} {
		rto = binary.NativeEndian.AppendUint32(rto, v)
	}
	// The kernel sends the PPID as given, so it must be in network order.
	ppid := binary.NativeEndian.Uint32(binary.BigEndian.AppendUint32(nil, diam.DiameterPPID))
	return errors.Join(
		unix.SetsockoptString(fd, sctp.SOL_SCTP, sctp.SCTP_RTOINFO, string(rto)),
		unix.SetsockoptInt(fd, sctp.SOL_SCTP, sctp.SCTP_NODELAY, 1),
		sctp.NewSCTPConn(fd, nil).SetDefaultSentParam(&sctp.SndRcvInfo{PPID: ppid}),
	)
}

func dialSCTP(ctx context.Context, localHosts []string, remote string) (net.Conn, error) {
	type result struct {
		conn net.Conn
		err  error
	}
	done := make(chan result)
	go func() { // the library's dial cannot be cancelled; InitMsg bounds it
		conn, err := connectSCTP(localHosts, remote)
		select {
		case done <- result{conn, err}:
		case <-ctx.Done():
			if conn != nil {
				_ = conn.Close()
			}
		}
	}()
	select {
	case r := <-done:
		return r.conn, r.err
	case <-ctx.Done():
		return nil, explainSCTP(ctx.Err())
	}
}

func connectSCTP(localHosts []string, remote string) (net.Conn, error) {
	raddr, err := sctp.ResolveSCTPAddr("sctp", remote)
	var laddr *sctp.SCTPAddr
	if err == nil && len(localHosts) > 0 {
		laddr, err = sctp.ResolveSCTPAddr("sctp", strings.Join(bracketed(localHosts), "/")+":0")
	}
	if err != nil {
		return nil, explainSCTP(err)
	}
	conn, err := sctpSockets.Dial("sctp", laddr, raddr)
	if err != nil {
		return nil, explainSCTP(err)
	}
	return newAssociation(conn)
}

// association is an SCTP socket in the runtime's poller. The library's own
// blocks a thread, and has no deadlines.
type association struct {
	*os.File
	original *sctp.SCTPConn
}

func newAssociation(conn *sctp.SCTPConn) (net.Conn, error) {
	raw, err := conn.SyscallConn()
	var fd int
	if err == nil {
		_ = raw.Control(func(original uintptr) { fd, err = unix.FcntlInt(original, unix.F_DUPFD_CLOEXEC, 0) })
	}
	if err != nil {
		_ = conn.Close()
		return nil, explainSCTP(err)
	}
	_ = unix.SetNonblock(fd, true) // cannot fail on a descriptor just made
	return &association{os.NewFile(uintptr(fd), "sctp"), conn}, nil
}

// Write sends each Diameter message in p as an SCTP message of its own, as peers expect.
func (a *association) Write(p []byte) (written int, err error) {
	for n := 0; written < len(p) && err == nil; written += n {
		size := int(binary.BigEndian.Uint32(p[written:]) & 0xffffff)
		n, err = a.File.Write(p[written : written+size])
	}
	return written, err
}

func (a *association) Close() error         { return errors.Join(a.File.Close(), a.original.Close()) }
func (a *association) LocalAddr() net.Addr  { return a.original.LocalAddr() }
func (a *association) RemoteAddr() net.Addr { return a.original.RemoteAddr() }

type sctpListener struct{ *sctp.SCTPListener }

func listenSCTP(local string) (net.Listener, error) {
	addr, err := sctp.ResolveSCTPAddr("sctp", local)
	if err != nil {
		return nil, explainSCTP(err)
	}
	listener, err := sctpSockets.Listen("sctp", addr)
	if err != nil {
		return nil, explainSCTP(err)
	}
	return sctpListener{listener}, nil
}

func (l sctpListener) Accept() (net.Conn, error) {
	conn, err := l.AcceptSCTP()
	if err != nil {
		return nil, err
	}
	return newAssociation(conn)
}
