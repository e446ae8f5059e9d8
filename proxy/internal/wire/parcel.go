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

// count returns the request's watcher once every carrier has failed, else nil.
func (ts *tickets) count(r receipt) transport.Watcher {
	ts.mu.Lock()
	defer ts.mu.Unlock()
	e := ts.open[r.Ticket]
	switch {
	case e == nil:
	case !r.Failed:
		e.carriers++
	case e.carriers > 1:
		e.carriers--
	default:
		delete(ts.open, r.Ticket)
		return e.watcher
	}
	return nil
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
	if w := n.tickets.count(r); w != nil && w.Waiting() {
		w.SendFailed()
	}
}
