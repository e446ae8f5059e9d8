package transport

import (
	"hash/maphash"
	"maps"
	"time"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// maxDebts is the unanswered requests that one connection tells apart, by side.
var maxDebts = [...]int{Access: 64, Core: 1 << 18}

// transaction is what a request and its responses share (RFC 3261 17.1.3). It is a hash, so that it keeps no message alive.
type transaction uint64

var transactionSeed = maphash.MakeSeed()

func transactionOf(m *message.Message) transaction {
	type identity struct {
		branch, callID string
		method         message.Method
		cseq           uint32
	}
	return transaction(maphash.Comparable(transactionSeed, identity{m.Via.Branch, m.CallID, m.Method, m.CSeq}))
}

// debts are the requests that came on a connection and may yet get a response.
type debts struct {
	until    map[transaction]time.Time
	overflow time.Time // the latest end of those that found no room
}

func (d *debts) add(t transaction, until time.Time, limit int) {
	known, ok := d.until[t]
	switch {
	case !ok && len(d.until) >= limit:
		if until.After(d.overflow) {
			d.overflow = until
		}
	case d.until == nil:
		d.until = map[transaction]time.Time{t: until}
	case until.After(known):
		d.until[t] = until
	}
}

func (d *debts) has(t transaction) bool {
	_, ok := d.until[t]
	return ok
}

// settle takes a final response. The first 2xx to an INVITE leaves time for its repeats.
func (d *debts) settle(res *message.Message, repeats time.Duration) {
	t := transactionOf(res)
	if res.Method != message.INVITE || !res.Status.Success() {
		delete(d.until, t)
		return
	}
	until := time.Now().Add(repeats)
	if until.Before(d.until[t]) {
		d.until[t] = until
	}
}

// owedUntil returns the end of some debt that has not ended, if there is one.
func (d *debts) owedUntil(now time.Time) (time.Time, bool) {
	for _, until := range d.until {
		if until.After(now) {
			return until, true
		}
	}
	return d.overflow, d.overflow.After(now)
}

func (d *debts) prune(now time.Time) {
	maps.DeleteFunc(d.until, func(_ transaction, until time.Time) bool { return !until.After(now) })
	if len(d.until) == 0 {
		d.until = nil
	}
}
