package proxy

import (
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/media"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// maxDialogs bounds the forks of one call that are followed. Further ones are still routed.
const maxDialogs = 16

type dialogID struct {
	callID, phoneTag, peerTag string
	phone                     identity.Phone
}

type dialog struct {
	id   dialogID
	call *call
	// onlyTarget is the remote target in every token that the phone has; zero if they differ.
	onlyTarget routetoken.Target
	latest     transport.Flow // of the phone's latest request within the dialog
	cseq       [2]uint32      // the highest, by side
	media      *media.Negotiation
	parties    *parties // of an ordinary call
	key        string   // in the shared store, once it is there
	handedOver time.Time
	confirmed  bool
	ended      bool
}

// track follows a response that forms or confirms a dialog.
func (c *call) track(res *message.Message, from transport.Side, phoneTag string, p peer) {
	s, id := c.shard, dialogID{c.id, phoneTag, p.tag, c.phone()}
	if c.closed || res.Method != message.INVITE {
		return
	}
	i := slices.IndexFunc(c.dialogs, func(d *dialog) bool { return d.id == id })
	if i < 0 {
		if len(c.dialogs) >= maxDialogs && !res.Status.Success() || len(c.dialogs) >= 2*maxDialogs {
			return
		}
		if old := s.dialogs[id]; old != nil { // both ends reused their tags
			old.end("its dialog was reused")
		}
		i, c.dialogs = len(c.dialogs), append(c.dialogs, &dialog{id: id, call: c, onlyTarget: p.target})
		s.dialogs[id], c.dialogs[i].cseq[1-from] = c.dialogs[i], res.CSeq
	}
	d := c.dialogs[i]
	if d.onlyTarget != p.target { // a phone may keep the token of an earlier response
		d.onlyTarget = routetoken.Target{}
		s.grantTarget(id, p.target)
	}
	if !d.confirmed { // a repeated 2xx tells nothing new
		if d.confirmed = res.Status.Success(); c.ordinary && d.confirmed {
			d.parties = c.newParties(res, from, p)
		}
		d.sawResponse(res, from)
		c.handOver()
	}
}

func (d *dialog) sawRequest(req *message.Message, from transport.Flow) {
	if from.Side == transport.Access {
		d.latest = from
	}
	if d.cseq[from.Side] = max(d.cseq[from.Side], req.CSeq); d.parties != nil {
		d.parties.follow(req, from.Side)
	}
	if req.Method == message.BYE {
		d.end([...]string{transport.Access: "the phone hung up", transport.Core: "the far end hung up"}[from.Side])
	}
	d.observeMedia(req, from.Side)
}

func (d *dialog) sawResponse(res *message.Message, from transport.Side) {
	if d.observeMedia(res, from); d.parties != nil {
		d.parties.follow(res, from)
	}
	switch {
	case res.Method != message.INVITE && res.Method != message.UPDATE:
	case res.Status == message.NoSuchCall:
		d.end("an end had lost the dialog") // RFC 3261 12.2.1.2
	case res.Status.Success() && d == d.call.answeredDialog():
		d.call.followSessionTimer(res)
	}
}

func (d *dialog) end(cause string) {
	d.ended = true
	d.forget()
	d.call.closeIfOver(cause)
	if c, next := d.call, d.call.answeredDialog(); next != nil { // the phone kept another fork
		c.handOver()
		c.shard.afterSending(func() { c.authoriseMedia(next, false) })
	}
}

func (d *dialog) forget() {
	if dialogs := d.call.shard.dialogs; dialogs[d.id] == d {
		delete(dialogs, d.id)
	}
	if d.key != "" {
		d.call.shard.handovers.Withdraw(d.key)
		d.key = ""
	}
}
