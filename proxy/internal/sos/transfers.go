package sos

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// Transfers has the targets to which PSAPs have just referred callers that came from the core. The core's
// INVITE to one is an emergency call, and no callback. It may reach any node. Transfers is safe for concurrent use.
type Transfers struct {
	targets *store.Table[bool] // in memory alone
	topic   *replica.Topic[string, struct{}]
}

// NewTransfers returns them. Close must follow.
func NewTransfers(replicas *replica.Link) *Transfers {
	const most = 10_000
	t := &Transfers{targets: store.New[bool](store.Options{Capacity: most})}
	t.topic = replica.NewTopic(replicas, "transit-referral", func(target string, reply func(struct{}, bool)) {
		t.keep(target)
		reply(struct{}{}, false)
	})
	return t
}

// Close frees the table.
func (t *Transfers) Close(ctx context.Context) error { return t.targets.Close(ctx) }

func targetKey(text string) string {
	uri, _ := message.ParseURI(text)
	return strings.ToLower(uri.Subscriber() + "@" + uri.Host)
}

func (t *Transfers) announce(target string) {
	if registry.Storable(target) && !emergency.IsURN(target) {
		t.keep(target)
		t.topic.Tell(target)
	}
}

func (t *Transfers) keep(target string) {
	now := time.Now()
	t.targets.Put(targetKey(target), store.Record[bool]{Since: now, Expires: now.Add(2 * transaction.Timeout)})
}

// Service returns that of an INVITE which follows a REFER, or "".
func (t *Transfers) Service(req *message.Message) emergency.Service {
	if _, referred := t.targets.Local(targetKey(req.URI)); !referred || req.Method != message.INVITE || message.Mentions(req.Get(message.Priority), edge.PSAPCallback) {
		return ""
	}
	return cmp.Or(emergency.ResponderIn(req.URI), emergency.SOS)
}
