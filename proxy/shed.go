package proxy

import (
	"bytes"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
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

// Admit implements transport.Handler.
func (in *intake) Admit(from transport.Flow, head []byte) bool {
	settings, backlog := in.current.Load(), in.backlog()
	limited := settings.limited(from)
	if !limited && in.gate.Open(backlog) {
		return true
	}
	class := settings.classify(from, head)
	var cause overload.Cause
	if limited && !in.sources.Allow(identity.PhoneAt(from.Remote.Addr()), class, settings.config.Limits.SourceRate, time.Since(in.started)) {
		cause = overload.Source
	} else if class < overload.Emergency { // only a full shard refuses an emergency
		cause = in.gate.Admit(class, backlog)
	}
	if cause == "" {
		return true
	}
	in.received[from.Side].Inc()
	in.metrics.Shed.WithLabelValues(class.String(), string(cause)).Inc()
	if class != overload.Dialog && len(in.unwanted) < maxUnwanted {
		select {
		case in.unwanted <- unwanted{message.Essentials(head), from, class}:
		default:
		}
	}
	return false
}

// Behind implements transport.Handler.
func (in *intake) Behind() { in.gate.Behind() }

func (n *node) backlog() (longest int) {
	for _, s := range n.shards {
		longest = max(longest, len(s.inbox))
	}
	return longest
}

// classify ranks a message without parsing it. In doubt it ranks it higher.
func (s *settings) classify(from transport.Flow, head []byte) overload.Class {
	g := message.GlanceAt(head)
	switch {
	case g.Method == message.REGISTER && mentionsSOS(head):
		return overload.EmergencyRegister
	case g.Method == message.REGISTER:
		return overload.Register
	case g.Method == "" || g.InDialog || g.Method == message.ACK || g.Method == message.CANCEL:
		return overload.Dialog
	case from.Side == transport.Core:
		if text := string(head); strings.Contains(text, "<sip:"+registry.LocatorPrefix) && !strings.Contains(text, registry.EmergencyLocatorPrefix) && !mentions(text, psapCallback) {
			return overload.Ordinary
		}
		return overload.Emergency
	case g.Method != message.INVITE && g.Method != message.MESSAGE:
		return overload.Ordinary
	}
	if service, _ := s.config.Emergency.Numbers.Detect(g.URI); service != "" || s.config.HomePolicy().ServiceSomewhere(g.URI) != "" {
		return overload.Emergency
	}
	return overload.Ordinary
}

// mentionsSOS finds the sos parameter, in any case.
func mentionsSOS(head []byte) bool {
	for i := 1; i+3 < len(head); i++ {
		if head[i]|0x20 == 's' && head[i+1]|0x20 == 'o' && head[i+2]|0x20 == 's' &&
			bytes.IndexByte([]byte(";= \t"), head[i-1]) >= 0 && bytes.IndexByte([]byte(";>=?, \t\r"), head[i+3]) >= 0 {
			return true
		}
	}
	return false
}

// turnAway answers the requests that were shed, so that their senders stop repeating them.
func (in *intake) turnAway() {
	out := &sender{in.node, in.network.NewWriter()}
	answers := transaction.NewLayer(nil, out, 0)
	for {
		select {
		case <-in.stop:
			return
		case u := <-in.unwanted:
			if in.answer(answers, u); len(in.unwanted) == 0 {
				out.writer.Flush()
			}
		}
	}
}

func (in *intake) answer(answers *transaction.Layer, u unwanted) {
	defer func() { in.survive(recover()) }()
	req, _ := message.Parse(u.head) // it has lost its body
	from, ok := in.protectedFlow(u.from)
	if !ok || !req.Answerable() {
		return
	}
	answers.Answer(req, from, message.ServiceUnavailable, func(res *message.Message) { retryLater(res, from, u.class) })
	// A flood of emergency requests leaves one record a second, so that it cannot fill the disk.
	if u.class == overload.Emergency && in.recorded.Allow(identity.PhoneAt(from.Remote.Addr()), u.class, 1, time.Since(in.started)) {
		s := in.shardOf(req.CallID)
		s.post(func() { s.recordRefusal(req, from, message.ServiceUnavailable, "limits.source_rate was reached") })
	}
}

// retryLater spreads the retries of those that were shed. The core gets no
// Retry-After: it would hold back its callbacks too (RFC 3261 21.5.4).
func retryLater(res *message.Message, to transport.Flow, class overload.Class) {
	if res.Because("overloaded"); to.Side == transport.Access && class < overload.Emergency {
		most := [...]int{overload.Register: 60, overload.Ordinary: 10, overload.EmergencyRegister: 2}[class]
		res.Add(message.RetryAfter, strconv.Itoa(1+most/10+rand.IntN(most-most/10)))
	}
}

// noRoom returns why the shard cannot take a request on, or "".
func (s *shard) noRoom(req *message.Message, class overload.Class) overload.Cause {
	limits := &s.config.Limits
	switch {
	case s.transactions.Len() >= class.Share(s.share(limits.Transactions)),
		req.Method == message.INVITE && class != overload.Dialog && len(s.calls) >= class.Share(s.share(limits.Calls)):
		return overload.Full
	case !s.gate.HasMemoryFor(class):
		return overload.Memory
	}
	return ""
}

func (n *node) watchLoad() {
	tick := time.NewTicker(overload.Tick)
	defer tick.Stop()
	var memory overload.Gauge
	for {
		select {
		case <-n.stop:
			return
		case <-tick.C:
			n.gate.Watch(memory.Read())
		}
	}
}
