package call

import (
	"cmp"
	"strings"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/proxy/internal/directory"
)

// Replaced is the phone of an emergency call whose dialog an INVITE asks to replace or to join (RFC 3891, RFC 3911).
type Replaced struct {
	Party directory.Party
	// Ways are those of the dialog. There are none if the phone has left.
	Ways     []directory.Way
	Callback callbackmap.ID // of the call's mapping, if it holds one
}

// NamesDialog reports whether a request has Replaces or Join.
func NamesDialog(req *message.Message) bool {
	return req.Method == message.INVITE && (req.Has(message.Replaces) || req.Has(message.Join))
}

// FindReplaced gives then, on this shard, the phone of the dialog that a request names; or nil.
func (cs *Calls) FindReplaced(req *message.Message, then func(*Replaced)) {
	callID, rest, _ := strings.Cut(cmp.Or(req.Get(message.Replaces), req.Get(message.Join)), ";")
	tags := message.Params(rest)
	q := question{CallID: strings.TrimSpace(callID), PhoneTag: tags.Get("to-tag"), PeerTag: tags.Get("from-tag")}
	cs.site.onShard(q.CallID, func(theirs *Calls) {
		theirs.describeAnywhere(q, func(v *view) {
			cs.shard.Post(func() { then(v.replaced()) })
		})
	})
}

func (v *view) replaced() *Replaced {
	if !v.heard() || v.Service == "" {
		return nil
	}
	r := &Replaced{Party: v.Party, Callback: v.Callback}
	for _, end := range v.Ends {
		way := directory.Way{Tie: v.Party.Tie(end.Flow, v.Heard), Contact: v.Contact, Since: v.Heard, Emergency: true}
		if end != v.Own {
			way.Contact = "sip:" + end.Flow.Listener().String()
		}
		r.Ways = append(r.Ways, way)
	}
	return r
}
