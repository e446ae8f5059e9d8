package sbi

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/netutil"
)

// pingAfter is the silence after which a connection is tested, and then how long it has to answer.
const pingAfter = 3 * time.Second

// Conn is one HTTP/2 connection.
type Conn interface {
	// Reserve takes a stream for one RoundTrip, if there is one to be had.
	Reserve() error
	RoundTrip(*http.Request) (*http.Response, error)
	Close() error
}

// Connect makes a connection. lost is called once, when it has ended.
type Connect func(ctx context.Context, origin Root, lost func()) (Conn, error)

// Dial is that of net.Dialer.
type Dial func(ctx context.Context, network, address string) (net.Conn, error)

// OverHTTP2 connects with TLS, or for http:// with prior knowledge (RFC 9113 3.3).
func OverHTTP2(dial Dial, secure *tls.Config) Connect {
	if secure == nil {
		secure = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	secure = secure.Clone()
	secure.VerifyConnection = func(s tls.ConnectionState) error {
		if s.NegotiatedProtocol != "h2" {
			return errors.New("it does not offer HTTP/2")
		}
		return nil
	}
	gathering := func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return gather(conn), nil
	}
	transport := &http.Transport{
		DialContext: gathering, TLSClientConfig: secure, Protocols: new(http.Protocols), DisableCompression: true, MaxResponseHeaderBytes: MaxBody,
		HTTP2: &http.HTTP2Config{SendPingTimeout: pingAfter, PingTimeout: pingAfter},
	}
	transport.Protocols.SetHTTP2(true)
	transport.Protocols.SetUnencryptedHTTP2(true)
	return func(ctx context.Context, origin Root, lost func()) (Conn, error) {
		scheme, _, _ := strings.Cut(string(origin), ":")
		conn, err := transport.NewClientConn(ctx, scheme, origin.address())
		if err != nil {
			return nil, err
		}
		lost = sync.OnceFunc(lost)
		check := func(conn *http.ClientConn) {
			if conn.Err() != nil {
				lost()
			}
		}
		conn.SetStateHook(check)
		check(conn)
		return conn, nil
	}
}

// Serve takes over a listener, for HTTP/2 and 1.1, with TLS unless secure is nil. It returns at once.
func Serve(listener net.Listener, secure *tls.Config, handler http.Handler) (stop func()) {
	const maxConnections, maxStreams, patience = 1024, 1000, 10 * time.Second
	server := &http.Server{
		Handler: handler, TLSConfig: secure, Protocols: new(http.Protocols), ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		ReadTimeout: patience, IdleTimeout: 5 * time.Minute, MaxHeaderBytes: MaxBody,
		HTTP2: &http.HTTP2Config{MaxConcurrentStreams: maxStreams, WriteByteTimeout: patience},
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener = bufferedListener{netutil.LimitListener(listener, maxConnections)}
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
