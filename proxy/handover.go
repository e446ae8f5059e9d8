package proxy

import (
	"context"
	"encoding/hex"
	"errors"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/base/timer"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/rx"
)

// handoverCheck is how often a node asks whether another has seen the end of its call.
const handoverCheck = time.Minute

// handover is what the node that gets a call's BYE needs, if it is not the one that set the call up.
type handover struct {
	Session  rx.Handle           `json:"session,omitzero"`
	Callback callbackmap.ID      `json:"callback,omitempty"`
	Since    int64               `json:"since,omitempty"` // of the mapping, in Unix microseconds
	Mapping  callbackmap.Mapping `json:"mapping,omitzero"`
}

func (id dialogID) key() string {
	digest := routetoken.TargetOf(id.callID + "\n" + id.phoneTag + "\n" + id.peerTag)
	return id.phone.String() + ":" + hex.EncodeToString(digest[:])
}

// handOver shares the answered dialog with the other nodes, or brings it up to date.
func (c *call) handOver() {
	s, d := c.shard, c.answeredDialog()
	if d == nil || !s.handovers.Shared() {
		return
	}
	h := &handover{Callback: c.mapping.ID, Mapping: c.mapping}
	if h.Callback != "" {
		h.Since = c.mapping.Since.UnixMicro()
	}
	if c.session.rx != nil {
		h.Session = c.session.rx.Handle()
	}
	if d.handedOver.IsZero() {
		d.handedOver, d.key = time.Now(), d.id.key()
	}
	// It keeps its first Since, so that it cannot replace the news of its end.
	s.handovers.Put(d.key, store.Record[*handover]{Value: h, Since: d.handedOver, Expires: d.handedOver.Add(s.config.Limits.CallDuration)})
}

// takeOver ends what another node, or an earlier run of this one, holds for a dialog that has had its BYE.
func (s *shard) takeOver(id dialogID, tries int) {
	if !s.handovers.Shared() {
		return
	}
	key := id.key()
	lookUp(s, func(ctx context.Context) (store.Record[*handover], error) { return s.handovers.Get(ctx, key) }, func(r store.Record[*handover], err error) {
		if err != nil {
			// It may be on its way to Redis, or Redis on its way back.
			if s.takeovers < maxTakeovers && (tries == 0 || !errors.Is(err, store.ErrNotFound) && tries < 8) {
				s.takeovers++
				s.timers.Set(new(timer.Timer), time.Second<<tries, timer.Func(func() {
					s.takeovers--
					s.takeOver(id, tries+1)
				}))
			}
			return
		}
		r.Expires = time.Now().Add(10 * handoverCheck)
		s.handovers.Delete(key, r)
		if s.pcrf != nil {
			s.pcrf.End(r.Value.Session)
		}
		if m := r.Value.Mapping; r.Value.Callback != "" {
			m.ID, m.Since, m.Expires = r.Value.Callback, time.UnixMicro(r.Value.Since), time.Now().Add(s.config.Callback.TTL)
			s.mappings.Put(m)
		}
	})
}

const maxTakeovers = 10_000 // that wait for another try, in each shard

// checkHandover ends the call's state if its BYE went to another node.
func (c *call) checkHandover() {
	s, d := c.shard, c.answeredDialog()
	if d == nil || d.key == "" {
		return
	}
	key := d.key
	lookUp(s, func(ctx context.Context) (bool, error) { return s.handovers.Deleted(ctx, key), nil }, func(deleted bool, _ error) {
		switch {
		case c.closed || d.ended:
		case deleted:
			d.end("BYE on another node")
		default:
			c.handOver() // its session may have changed
		}
	})
}
