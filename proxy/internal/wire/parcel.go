package wire

import (
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// parcel is a message for a phone whose connection or association its sender lacks.
type parcel struct {
	To   transport.Flow `json:"to"`
	Data []byte         `json:"data"`
	// Ticket is set for a request whose sender must hear if the connection fails.
	Ticket ticket `json:"ticket,omitempty"`
}

type ticket uint64

// tickets are the watchers of this node's requests that others carry.
type tickets struct {
	mu       sync.Mutex
	watchers map[ticket]transport.Watcher
}

// issue returns a ticket that lasts as long as a transaction.
func (ts *tickets) issue(w transport.Watcher) ticket {
	t := ticket(rand.Uint64() | 1)
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.watchers[t] = w
	time.AfterFunc(transaction.Timeout, func() { ts.redeem(t) })
	return t
}

func (ts *tickets) redeem(t ticket) transport.Watcher {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	w := ts.watchers[t]
	delete(ts.watchers, t)
	return w
}

// entrust asks the other replicas to send a message. refused is called, on any goroutine, if none has.
func (n *Network) entrust(to transport.Flow, data []byte, watcher transport.Watcher, refused func()) {
	p := parcel{To: to, Data: data}
	if watcher != nil && to.Reliable() {
		p.Ticket = n.tickets.issue(watcher)
	}
	n.parcels.Ask(p, func(_ struct{}, outcome replica.Outcome) {
		if outcome != replica.Taken {
			n.tickets.redeem(p.Ticket)
			refused()
		}
	})
}

// carry sends another replica's parcel, if the phone is connected here.
func (n *Network) carry(p parcel, reply func(struct{}, bool)) {
	to, request := p.To, isRequest(p.Data)
	held := to.Protocol <= transport.TLS && n.holds(to, request)
	if held && request && to.Protected {
		to, held = n.IPsec.Current(to) // one that is still temporary has proved nothing
	}
	var watcher transport.Watcher
	if p.Ticket != 0 {
		watcher = carried{n, p.Ticket, time.Now().Add(transaction.Timeout)}
	}
	if held {
		n.carrying.Lock()
		n.carrier.sendHere(to, p.Data, watcher)
		n.carrier.Flush()
		n.carrying.Unlock()
	}
	reply(struct{}{}, held)
}

// carried is the transport.Watcher of another replica's request.
type carried struct {
	network *Network
	ticket  ticket
	until   time.Time
}

func (c carried) SendFailed()   { c.network.failures.Tell(c.ticket) }
func (c carried) Waiting() bool { return time.Now().Before(c.until) }

func (n *Network) hearFailure(t ticket, reply func(struct{}, bool)) {
	defer reply(struct{}{}, false)
	if w := n.tickets.redeem(t); w != nil && w.Waiting() {
		w.SendFailed()
	}
}
