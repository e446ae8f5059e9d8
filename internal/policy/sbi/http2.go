package sbi

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"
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
