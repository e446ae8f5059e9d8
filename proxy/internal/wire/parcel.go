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
	mu   sync.Mutex
	open map[ticket]*entrusted
}

type entrusted struct {
	watcher  transport.Watcher
	carriers int // that have not failed. One may have a connection that the phone has long left.
}

// receipt says that a node carries a parcel, or has failed to.
type receipt struct {
	Ticket ticket `json:"ticket"`
	Failed bool   `json:"failed,omitempty"`
}

// issue returns a ticket that lasts as long as a transaction.
func (ts *tickets) issue(w transport.Watcher) ticket {
	t := ticket(rand.Uint64() | 1)
	ts.mu.Lock()
	defer ts.mu.Unlock()
	ts.open[t] = &entrusted{watcher: w}
	time.AfterFunc(transaction.Timeout, func() { ts.cancel(t) })
	return t
}

func (ts *tickets) cancel(t ticket) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	delete(ts.open, t)
}

// count follows the carriers of a request.
func (ts *tickets) count(r receipt) {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	switch e := ts.open[r.Ticket]; {
	case e == nil:
	case r.Failed:
		e.carriers--
	default:
		e.carriers++
	}
}

// redeem tells the request's watcher if every carrier has failed.
func (ts *tickets) redeem(t ticket) {
	ts.mu.Lock()
	e := ts.open[t]
	failed := e != nil && e.carriers <= 0
	if failed {
		delete(ts.open, t)
	}
	ts.mu.Unlock()
	if failed && e.watcher.Waiting() {
		e.watcher.SendFailed()
	}
}

// entrust asks the other replicas to send a message. refused is called, on any goroutine, if none has.
func (n *Network) entrust(to transport.Flow, data []byte, watcher transport.Watcher, refused func()) {
	p := parcel{To: to, Data: data}
	if watcher != nil && to.Reliable() {
		p.Ticket = n.tickets.issue(watcher)
	}
	n.parcels.Ask(p, func(_ struct{}, outcome replica.Outcome) {
		if outcome != replica.Taken {
			n.tickets.cancel(p.Ticket)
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
	if held && p.Ticket != 0 {
		n.receipts.Tell(receipt{Ticket: p.Ticket})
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

func (c carried) SendFailed()   { c.network.receipts.Tell(receipt{c.ticket, true}) }
func (c carried) Waiting() bool { return time.Now().Before(c.until) }

func (n *Network) takeReceipt(r receipt, reply func(struct{}, bool)) {
	defer reply(struct{}{}, false)
	const slowestReceipt = 500 * time.Millisecond
	n.tickets.count(r)
	switch {
	case !r.Failed:
	case n.replicas.Members() > 1: // one node's failure can overtake another's receipt
		time.AfterFunc(slowestReceipt, func() { n.tickets.redeem(r.Ticket) })
	default:
		n.tickets.redeem(r.Ticket)
	}
}
