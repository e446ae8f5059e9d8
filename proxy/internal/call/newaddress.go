package call

import (
	"context"
	"slices"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/shard"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// recognise lets a phone go on with its dialog from a new address, if the network has tied that to the same subscriber.
func (cs *Calls) recognise(req *message.Message, from transport.Flow, text string) {
	if cs.shard.Transactions.Absorb(req, from) { // a copy that has waited behind the first
		return
	}
	cs.shard.Hold(req.CallID)
	refuse := func() { cs.shard.Release(req.CallID, func() { cs.refuseStranger(req, from) }) }
	cs.describeAnywhere(question{CallID: req.CallID, PhoneTag: req.FromTag, PeerTag: req.ToTag}, func(v *view) {
		if v == nil {
			refuse()
			return
		}
		phone, _ := identity.ParsePhone(v.Phone)
		token, err := cs.tokens.open(text, req, holderAt(phone, false))
		if err != nil && wire.Secure(from) {
			token, err = cs.tokens.open(text, req, holderAt(phone, true))
		}
		if err != nil {
			refuse()
			return
		}
		cs.whetherAt(v, from, func(there bool) {
			if !there {
				refuse()
				return
			}
			cs.shard.Release(req.CallID, func() {
				if !cs.shard.Transactions.Absorb(req, from) {
					cs.serve(req, from, token, phone, false)
				}
			})
		})
	})
}

// whetherAt finds out whether the phone of a dialog is at the far end of a flow.
func (cs *Calls) whetherAt(v *view, from transport.Flow, then func(bool)) {
	if v.Followed && holderOf(v.Own.Flow) == holderOf(from) && slices.Contains(v.Ends, v.Own) { // it has moved there already
		then(true)
		return
	}
	dir := cs.site.directory
	isAt := func(ctx context.Context) (bool, error) {
		err := dir.Follow(ctx, v.Party)
		return dir.IsAt(ctx, v.Party, from, v.Began), err
	}
	shard.Await(cs.shard, overload.Ordinary, isAt, func(there bool, _ error) { then(there) })
}
