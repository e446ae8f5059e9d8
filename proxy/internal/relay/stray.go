package relay

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// The Via of each INVITE has a signed way back to its sender. With it any node
// that has the secret can pass a response on, after the one with the transaction has gone:
//
//	;back=TOKEN        within a dialog
//	;back=TOKEN~PORT   outside one; PORT is where the hop listens
const wayBackParam = "back"

func (r *Relay) wayBack(to Hop) string {
	var port string
	if r.request.ToTag == "" {
		port = "~" + strconv.Itoa(int(to.Flow.Listener().Port()))
	}
	token := routetoken.Token{Flow: r.server.Flow(), Pinned: to.Pinned, Private: to.Private}
	responder, vias := responderOf(to.Flow, r.vias)
	return ";" + wayBackParam + "=" + r.forwarder.signer.Sign(token, wayBackParam, r.request.CallID, port, responder, vias) + port
}

// responderOf returns what binds a response from a phone: its address, and Vias that it has not altered.
func responderOf(f transport.Flow, vias []string) (responder, joined string) {
	if f.Side == transport.Core {
		return "", ""
	}
	responder = identity.PhoneAt(f.Remote.Addr()).String()
	if f.Protected {
		responder += " protected"
	}
	return responder, strings.Join(vias, ",")
}

// Stray is what the Via of a response says of an INVITE that this node has no transaction for.
type Stray struct {
	Sender  transport.Flow // where its responses go
	Hop     Hop            // where it went
	Initial bool           // it was outside a dialog
}

// Trace reads the way back in a response, and reports whether a node of this secret wrote it.
func (f *Forwarder) Trace(res *message.Message, from transport.Flow) (Stray, bool) {
	text, port := res.Via.Params.Get(wayBackParam), ""
	if i := strings.IndexByte(text, '~'); i >= 0 {
		text, port = text[:i], text[i:]
	}
	vias := slices.Collect(res.Values(message.Via))
	if res.Method != message.INVITE || len(vias) < 2 {
		return Stray{}, false
	}
	responder, joined := responderOf(from, vias[1:])
	token, err := f.signer.Open(text, wayBackParam, res.CallID, port, responder, joined)
	if err != nil {
		return Stray{}, false
	}
	if listens, err := strconv.ParseUint(strings.TrimPrefix(port, "~"), 10, 16); err == nil {
		from.Listens = uint16(listens)
	}
	return Stray{Sender: token.Flow, Hop: Hop{Flow: from, Pinned: token.Pinned, Private: token.Private}, Initial: port != ""}, true
}

// PassBack sends a stray response on without state (RFC 3261 16.11). edit sees it once it has been screened.
func (f *Forwarder) PassBack(res *message.Message, s Stray, edit func()) {
	to, ok := f.core.network.Fit(s.Sender)
	if !ok || res.Status == message.Trying {
		return
	}
	res.Pop(message.Via)
	hideUnavailable(res)
	f.screen(res, s.Hop.Flow)
	edit()
	f.shard.Send(to, res)
}

// Acknowledge stops the repeats of a stray failure.
func (f *Forwarder) Acknowledge(res *message.Message, s Stray) {
	ack := message.NewRequest(message.ACK, "sip:"+s.Hop.Flow.Listener().String(), res.Get(message.From), res.Get(message.To), res.CallID, res.CSeq)
	ack.PushVia(res.First(message.Via))
	f.shard.Send(s.Hop.Flow, ack)
}
