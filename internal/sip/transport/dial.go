package transport

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/pcscf/pcscf/internal/sip/sockio"
)

const dialTimeout = 2 * time.Second

var errPhoneGone = errors.New("the phone has closed its TLS connection")

// stream returns a connection for the message, which may still be dialling.
func (l *Layer) stream(o outgoing) (*stream, error) {
	f := o.to
	l.streams.mu.Lock()
	defer l.streams.mu.Unlock()
	if s := l.streams.choose(o); s != nil {
		return s, nil
	}
	if f.Side == Access && f.Protocol == TLS {
		return nil, errPhoneGone // phones have no certificate to be a server with
	}
	// Accepted connections must not use up the room for a callback.
	s := l.add(f.dialled(), 2*l.settings.Load().Connections, l.dial)
	if s != nil {
		return s, nil
	}
	return nil, errTooManyConnections
}

func (l *Layer) dial(s *stream) {
	dialer := net.Dialer{Timeout: dialTimeout, Control: func(network, address string, raw syscall.RawConn) error {
		err := l.mark(s.flow.Side, raw)
		if err == nil && s.flow.DialFrom != 0 {
			err = sockio.ShareAddress(network, address, raw)
		}
		return err
	}}
	conn, err := dialer.DialTCP(l.ctx, "tcp", netip.AddrPortFrom(s.flow.Local.Addr(), s.flow.DialFrom), s.flow.Remote)
	if s.flow.Side == Core {
		l.streams.remember(s.flow.peer(), err != nil)
	}
	if err != nil {
		s.end(err)
		close(s.ready)
		return
	}
	s.serve(conn, true)
}
