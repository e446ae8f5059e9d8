// Package webserver serves HTTP to peers that may be slow or many.
package webserver

import (
	"bufio"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

// Serve takes over a listener, for HTTP/2 and 1.1, with TLS unless secure is nil. It returns at once.
func Serve(listener net.Listener, secure *tls.Config, handler http.Handler) (stop func()) {
	const maxConnections, maxStreams, maxHeader, patience = 1024, 1000, 64 << 10, 10 * time.Second
	server := &http.Server{
		Handler: handler, TLSConfig: secure, Protocols: new(http.Protocols), ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ReadTimeout: patience, IdleTimeout: 5 * time.Minute, MaxHeaderBytes: maxHeader,
		HTTP2: &http.HTTP2Config{MaxConcurrentStreams: maxStreams, WriteByteTimeout: patience},
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener = bufferedListener{netutil.LimitListener(&fairListener{Listener: listener, open: map[string]int{}}, maxConnections)}
	var serving sync.WaitGroup
	serving.Go(func() { // until stop
		if secure != nil {
			_ = server.ServeTLS(listener, "", "")
		} else {
			_ = server.Serve(listener)
		}
	})
	return func() {
		_ = server.Close()
		serving.Wait()
	}
}

// maxPerSource keeps one host from taking every connection.
const maxPerSource = 128

type fairListener struct {
	net.Listener
	mu   sync.Mutex
	open map[string]int
}

func (l *fairListener) count(host string, change int) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open[host] += change
	n := l.open[host]
	if n == 0 {
		delete(l.open, host)
	}
	return n
}

func (l *fairListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		host, _, _ := net.SplitHostPort(conn.RemoteAddr().String())
		counted := countedConn{conn, sync.OnceFunc(func() { l.count(host, -1) })}
		if n := l.count(host, 1); n <= maxPerSource {
			return counted, nil
		}
		_ = counted.Close()
	}
}

type countedConn struct {
	net.Conn
	release func()
}

func (c countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}

// bufferedListener's connections read ahead. HTTP/2 would otherwise make two system calls for each frame.
type bufferedListener struct{ net.Listener }

type bufferedConn struct {
	net.Conn
	reader *bufio.Reader
}

func (l bufferedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return bufferedConn{conn, bufio.NewReader(conn)}, nil
}

func (c bufferedConn) Read(p []byte) (int, error) { return c.reader.Read(p) }
