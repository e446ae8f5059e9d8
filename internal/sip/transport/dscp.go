package transport

import (
	"errors"
	"strconv"
	"strings"
	"syscall"

	"github.com/pcscf/pcscf/internal/sip/sockio"
)

// DSCP is the class of a packet (RFC 2474).
type DSCP uint8

// UnmarshalText reads a number, or a name such as cs3, af31 or ef.
func (d *DSCP) UnmarshalText(text []byte) error {
	name := strings.ToLower(string(text))
	n, err := strconv.ParseUint(name, 10, 6)
	switch {
	case err == nil:
	case name == "ef":
		n = 46
	case len(name) == 3 && name[:2] == "cs" && '0' <= name[2] && name[2] <= '7':
		n = uint64(name[2]-'0') << 3
	case len(name) == 4 && name[:2] == "af" && '1' <= name[2] && name[2] <= '4' && '1' <= name[3] && name[3] <= '3':
		n = uint64(name[2]-'0')<<3 | uint64(name[3]-'0')<<1
	default:
		return errors.New("write a number from 0 to 63, or a name such as cs3, af31 or ef")
	}
	*d = DSCP(n)
	return nil
}

// Mark gives what each side sends from now on a class. It must come before Serve.
func (l *Layer) Mark(bySide [2]DSCP) (err error) {
	l.classes = bySide
	mark := func(side Side, socket syscall.Conn) {
		raw, rawErr := socket.SyscallConn()
		if rawErr == nil {
			rawErr = l.mark(side, raw)
		}
		err = errors.Join(err, rawErr)
	}
	for _, socket := range l.udp {
		mark(socket.endpoint.Side, socket.conn)
	}
	for _, listener := range l.tcp { // what it accepts has the same
		mark(listener.endpoint.Side, listener.socket)
	}
	return err
}

func (l *Layer) mark(side Side, raw syscall.RawConn) error {
	if l.classes[side] == 0 {
		return nil
	}
	return sockio.SetTrafficClass(raw, int(l.classes[side])<<2)
}
