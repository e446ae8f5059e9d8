package relay

import (
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

const (
	// claimDelay gathers claims. It is well under T1, when the first retransmission comes.
	claimDelay = 100 * time.Millisecond
	// A generation of the other nodes' claims ends at this size, or after a transaction's lifetime.
	maxClaims = 1 << 20
)

// claims tell a retransmission from a new request when the first copy went to another
// replica. Each node names its transactions to the others, so that no request waits to ask.
type claims struct {
	replicas *replica.Link
	topic    *replica.Topic[[]claim, struct{}]

	mu            sync.Mutex
	own           []claim // not yet told
	current, last map[claim]struct{}
	since         time.Time // of current
}

// claim is a hash that every node computes alike. A collision only costs a question.
type claim uint64

func claimOf(req *message.Message) claim {
	const offset, prime = 14695981039346656037, 1099511628211 // FNV-1a
	h := claim(offset) ^ claim(req.CSeq)
	for _, text := range [...]string{req.Via.Branch, req.CallID} {
		for i := range len(text) {
			h = (h ^ claim(text[i])) * prime
		}
	}
	return h
}

func (c *claims) join(replicas *replica.Link) {
	c.replicas = replicas
	c.topic = replica.NewTopic(replicas, "claims", c.hear)
}

func (c *claims) add(req *message.Message, from transport.Flow) {
	if c.replicas.Alone() || from.Reliable() && req.Method != message.INVITE { // an INVITE's ACK may come another way
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.own = append(c.own, claimOf(req))
	if len(c.own) == 1 {
		time.AfterFunc(claimDelay, c.tell)
	}
}

func (c *claims) tell() {
	c.mu.Lock()
	own := c.own
	c.own = nil
	c.mu.Unlock()
	c.topic.Tell(own)
}

func (c *claims) hear(theirs []claim, reply func(struct{}, bool)) {
	defer reply(struct{}{}, false)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current == nil || len(c.current) >= maxClaims || time.Since(c.since) > transaction.Timeout {
		c.current, c.last, c.since = map[claim]struct{}{}, c.current, time.Now()
	}
	for _, h := range theirs {
		c.current[h] = struct{}{}
	}
}

// Claimed reports whether another replica may have the transaction of a request.
func (f *Forwarder) Claimed(req *message.Message) bool {
	c := &f.core.claims
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current == nil {
		return false
	}
	if time.Since(c.since) > 2*transaction.Timeout {
		c.current, c.last = nil, nil
		return false
	}
	h := claimOf(req)
	_, current := c.current[h]
	_, last := c.last[h]
	return current || last
}
