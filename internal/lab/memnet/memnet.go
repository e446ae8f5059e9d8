// Package memnet is a network of streams in memory, so that real HTTP/2 can run on a fake clock.
package memnet

import (
	"context"
	"net"
	"sync"
	"syscall"
)

// Network has listeners by address. The zero value is ready.
type Network struct {
	mu        sync.Mutex
	listeners map[string]*listener
}

type listener struct {
	address address
	conns   chan net.Conn
	closed  chan struct{}
	once    sync.Once
}

type address string

func (a address) Network() string { return "tcp" }
func (a address) String() string  { return string(a) }

// Listen takes an address over from whoever had it.
func (n *Network) Listen(hostPort string) net.Listener {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listeners == nil {
		n.listeners = map[string]*listener{}
	}
	n.listeners[hostPort] = &listener{address: address(hostPort), conns: make(chan net.Conn), closed: make(chan struct{})}
	return n.listeners[hostPort]
}

// Dial is that of net.Dialer. It waits for as long as a listener does not accept.
func (n *Network) Dial(ctx context.Context, _, hostPort string) (net.Conn, error) {
	n.mu.Lock()
	l := n.listeners[hostPort]
	n.mu.Unlock()
	if l == nil {
		return nil, syscall.ECONNREFUSED
	}
	near, far := pipe()
	select {
	case l.conns <- far:
		return near, nil
	case <-l.closed:
		return nil, syscall.ECONNREFUSED
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *listener) Addr() net.Addr { return l.address }

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}
