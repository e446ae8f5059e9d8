package shard

import (
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// maxUnwanted bounds the requests that wait for their 503. Past it they get none.
const maxUnwanted = 512

type unwanted struct {
	head  []byte
	from  transport.Flow
	class overload.Class
}

// Admit decides by a glance whether a message is worth parsing.
func (in *intake) Admit(from transport.Flow, head []byte) bool {
	p := in.pool
	rate, backlog := in.rules.Rate(from), p.Backlog()
	if rate == 0 && p.Gate.Open(backlog) {
		return true
	}
	class := in.rules.Classify(from, head)
	var cause overload.Cause
	if rate != 0 && !in.sources.Allow(identity.PhoneAt(from.Remote.Addr()), class, rate, p.uptime()) {
		cause = overload.Source
	} else if class < overload.Emergency { // only a full shard refuses an emergency
		cause = p.Gate.Admit(class, backlog)
	}
	if cause == "" {
		return true
	}
	in.received[from.Side].Inc()
	p.options.Metrics.Shed.WithLabelValues(class.String(), string(cause)).Inc()
	if class != overload.Dialog && len(in.unwanted) < maxUnwanted {
		select {
		case in.unwanted <- unwanted{message.Essentials(head), from, class}:
		default:
		}
	}
	return false
}

// turnAway answers the requests that were shed, so that their senders stop repeating them.
func (in *intake) turnAway() {
	out := in.pool.options.Network.NewOut(nil)
	answers := transaction.NewLayer(nil, sender{out: out}, 0)
	for {
		select {
		case <-in.pool.stop:
			return
		case u := <-in.unwanted:
			in.answer(answers, u)
			if len(in.unwanted) == 0 {
				out.Flush()
			}
		}
	}
}

func (in *intake) answer(answers *transaction.Layer, u unwanted) {
	defer func() {
		if cause := recover(); cause != nil {
			in.pool.reportPanic(fmt.Sprint(cause))
		}
	}()
	req, _ := message.Parse(u.head) // it has lost its body
	from, ok := in.pool.options.Network.Inbound(u.from)
	if !ok || !req.Answerable() {
		return
	}
	answers.Answer(req, from, message.ServiceUnavailable, func(res *message.Message) { RetryLater(res, from, u.class) })
	// A flood of emergency requests leaves one record a second, so that it cannot fill the disk.
	if u.class == overload.Emergency && in.recorded.Allow(identity.PhoneAt(from.Remote.Addr()), u.class, 1, in.pool.uptime()) {
		in.rules.TurnedAway(req, from)
	}
}

// RetryLater spreads the retries of those that were shed. The core gets no
// Retry-After: it would hold back its callbacks too (RFC 3261 21.5.4).
func RetryLater(res *message.Message, to transport.Flow, class overload.Class) {
	res.Because("overloaded")
	if to.Side == transport.Access && class < overload.Emergency {
		most := [...]int{overload.Register: 60, overload.Ordinary: 10, overload.EmergencyRegister: 2}[class]
		res.Add(message.RetryAfter, strconv.Itoa(1+most/10+rand.IntN(most-most/10)))
	}
}

// Closed reports whether the node will stop too soon for a new call to be answered.
func (s *Shard) Closed() bool { return s.pool.Gate.Closed() }

// Limits bound what the node holds.
type Limits struct{ Transactions, Calls int }

// NoRoom returns why the shard cannot take a request on, or "".
func (s *Shard) NoRoom(method message.Method, class overload.Class, limits Limits) overload.Cause {
	switch {
	case s.Transactions.Len() >= class.Share(s.Share(limits.Transactions)),
		method == message.INVITE && class != overload.Dialog && s.handler.Held() >= class.Share(s.Share(limits.Calls)):
		return overload.Full
	case !s.pool.Gate.HasMemoryFor(class):
		return overload.Memory
	}
	return ""
}
