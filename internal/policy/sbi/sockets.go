package sbi

import (
	"net"
	"sync"
	"time"
)

// maxGathered bounds what waits for one socket.
const maxGathered = 256 << 10

// gatherer sends in one write what was written during its last. HTTP/2 would
// otherwise make a system call for each frame. Nothing is held back for a time.
type gatherer struct {
	net.Conn
	closed chan struct{}
	wake   chan struct{}

	mu      sync.Mutex
	room    *sync.Cond
	waiting []byte
	err     error
}

func gather(conn net.Conn) net.Conn {
	g := &gatherer{Conn: conn, closed: make(chan struct{}), wake: make(chan struct{}, 1)}
	g.room = sync.NewCond(&g.mu)
	go g.send()
	return g
}

func (g *gatherer) Write(p []byte) (int, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for len(g.waiting) >= maxGathered && g.err == nil {
		g.room.Wait()
	}
	if g.err != nil {
		return 0, g.err
	}
	g.waiting = append(g.waiting, p...)
	select {
	case g.wake <- struct{}{}:
	default:
	}
	return len(p), nil
}

func (g *gatherer) send() {
	var sending []byte
	for {
		select {
		case <-g.wake:
		case <-g.closed:
			return
		}
		g.mu.Lock()
		sending, g.waiting = g.waiting, sending[:0]
		g.room.Broadcast()
		g.mu.Unlock()
		_ = g.SetWriteDeadline(time.Now().Add(2 * pingAfter))
		if _, err := g.Conn.Write(sending); err != nil {
			_ = g.Close() // the reader reports it
		}
	}
}

func (g *gatherer) Close() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.err == nil {
		g.err = net.ErrClosed
		close(g.closed)
		g.room.Broadcast()
	}
	return g.Conn.Close()
}
