package proxy

import (
	"context"
	"time"
)

// ackWait is how long a stopping node stays after a 2xx. Its ACK may need this node's connection, and a repeat of it this node's address.
const ackWait = 2500 * time.Millisecond

// drain serves on while a load balancer notices, and then until each request is answered, and each call set up.
func (n *node) drain(ctx context.Context) {
	c, began := n.settings.Load().Config.Node, time.Now()
	n.draining.Store(true)
	n.log.Info("draining")
	ctx, cancel := context.WithTimeout(ctx, c.DrainTimeout)
	defer cancel()
	accepts, acknowledged := n.pool.Load().Accepts, began
	for wasQuiet := false; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		load, elapsed := n.pool.Load(), time.Since(began)
		if load.Accepts != accepts {
			accepts, acknowledged = load.Accepts, time.Now().Add(ackWait)
		}
		switch {
		case elapsed < c.DrainDelay:
			continue
		case elapsed > c.DrainTimeout-c.DrainClosing:
			n.pool.Gate.Close()
		default:
			n.pool.Gate.Drain()
		}
		// A shard publishes its load only after it has sent, so one look could miss a call.
		quiet := load.Unanswered == 0 && !time.Now().Before(acknowledged)
		if quiet && wasQuiet {
			return
		}
		wasQuiet = quiet
	}
	n.pool.Gate.Drain()
}
