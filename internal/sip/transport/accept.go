package transport

import (
	"errors"
	"net"
)

var (
	errTooManyConnections = errors.New("limits.connections is reached")
	errSourceConnections  = errors.New("limits.source_connections is reached: the source's oldest is closed")
)

type tcpListener struct {
	endpoint Endpoint
	socket   *net.TCPListener
}

func (l *Layer) accept(listener tcpListener) {
	e := listener.endpoint
	for {
		conn, err := listener.socket.AcceptTCP()
		if err != nil {
			again := l.retry(e.Side, err)
			if again {
				continue
			}
			return
		}
		l.take(conn, Flow{
			Side: e.Side, Protocol: e.Protocol, Protected: e.Protected,
			Local: addrPort(conn.LocalAddr()), Remote: addrPort(conn.RemoteAddr()),
		})
	}
}

func (l *Layer) take(conn *net.TCPConn, flow Flow) {
	settings := l.settings.Load()
	var oldest *stream
	l.streams.mu.Lock()
	limit, idlest := settings.Connections, l.streams.idlest(flow.Side, settings.Connections)
	if idlest != nil {
		limit++
	}
	s := l.add(flow, limit, func(s *stream) { s.serve(conn, false) })
	if s != nil && flow.Side == Access && settings.SourceConnections != nil {
		if limit := settings.SourceConnections(flow.Remote.Addr()); limit > 0 {
			oldest = l.streams.surplus(s, limit)
		}
	}
	l.streams.mu.Unlock()
	if idlest != nil {
		l.streams.remove(idlest)
		idlest.interrupt()
		l.handler.Fault(flow.Side, TooManyConnections, errTooManyConnections)
	}
	switch {
	case s == nil:
		_ = conn.Close()
		l.handler.Fault(flow.Side, TooManyConnections, errTooManyConnections)
	case oldest != nil:
		oldest.interrupt()
		l.handler.Fault(flow.Side, TooManyConnections, errSourceConnections)
	}
}
