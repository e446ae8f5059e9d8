package media

import (
	"bytes"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// Negotiation pairs the offers and answers of one dialog, in the six ways of RFC 6337 2.1.
type Negotiation struct {
	// Current is the latest agreement. It is zero before the first.
	Current Agreement

	// The exchanges under way, by who sent the request: the core, or the phone.
	invites, others [2]exchange
}

// exchange is a request that carries an offer, or an INVITE that asks for one.
type exchange struct {
	open  bool
	cseq  uint32
	offer []byte
	// offerInResponse: the INVITE had none, and its sender answers in PRACK or ACK.
	offerInResponse bool
	// answered: the answer came reliably, so SDP in a later response is a mere repeat.
	answered bool
	before   Agreement // to return to, if a re-INVITE fails
}

func index(phone bool) int {
	if phone {
		return 1
	}
	return 0
}

// Observe follows one message of the dialog, and reports whether Current has changed.
func (n *Negotiation) Observe(m *message.Message, fromPhone bool) bool {
	was := n.Current
	if m.IsRequest() {
		n.request(m, fromPhone)
	} else {
		n.response(m, !fromPhone)
	}
	return !bytes.Equal(was.Offer, n.Current.Offer) || !bytes.Equal(was.Answer, n.Current.Answer)
}

func (n *Negotiation) request(req *message.Message, fromPhone bool) {
	switch req.Method {
	case message.INVITE:
		sdp := SDP(req)
		n.invites[index(fromPhone)] = exchange{open: true, cseq: req.CSeq, offer: sdp, offerInResponse: sdp == nil, before: n.Current}
	case message.ACK, message.PRACK, message.UPDATE:
		sdp, invite := SDP(req), &n.invites[index(fromPhone)]
		switch {
		case sdp == nil:
		case req.Method != message.UPDATE && invite.offerInResponse && invite.offer != nil && !invite.answered:
			n.Current, invite.answered = Agreement{invite.offer, sdp, !fromPhone}, true
		case req.Method != message.ACK:
			n.others[index(fromPhone)] = exchange{open: true, cseq: req.CSeq, offer: sdp}
		}
	}
}

// overtake follows an answer. That of any other INVITE came before it, seen or not (RFC 3264 section 4).
func (n *Negotiation) overtake(by *exchange) {
	for i := range n.invites {
		if x := &n.invites[i]; x != by {
			x.answered = true
		}
	}
}

func (n *Negotiation) response(res *message.Message, phoneAsked bool) {
	x := &n.others[index(phoneAsked)]
	if res.Method == message.INVITE {
		x = &n.invites[index(phoneAsked)]
	}
	if !x.open || x.cseq != res.CSeq {
		return
	}
	x.open = res.Status.Provisional()
	if res.Status >= 300 {
		if x.before.Offer != nil {
			n.Current = x.before
		}
		*x = exchange{}
		return
	}
	switch sdp := SDP(res); {
	case sdp == nil || x.answered:
	case x.offerInResponse:
		x.offer = sdp
	default:
		// An answer in an unreliable 18x is only a preview, yet early media needs its bearer.
		n.Current, x.answered = Agreement{x.offer, sdp, phoneAsked}, res.Lists(message.Require, "100rel")
		n.overtake(x)
	}
	if !x.open {
		x.before = Agreement{}
	}
}
