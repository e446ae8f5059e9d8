package call

import (
	"strings"

	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transaction"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

// Outgoing is the forwarding of a first request from a phone, emergency or not.
type Outgoing struct {
	call   *Call
	tokens [2]string // in the Record-Route that the core gets: plain, and private
}

// Stamp replaces what the phone claimed with what the network asserts.
func (c *Call) Stamp(asserted string) Outgoing {
	req := c.first.Request()
	c.calls.site.rules.Screen(req, c.flow)
	req.Remove(message.Route)
	req.Add(message.PAssertedIdentity, asserted)
	c.calls.gate.AddChargingVector(req)
	return c.Stamped()
}

// Stamped returns the forwarding of a request that another node has stamped.
func (c *Call) Stamped() Outgoing { return Outgoing{call: c} }

// Contact returns the URI at which the calling phone takes requests, and whether the phone gave one.
func (c *Call) Contact() (uri string, given bool) {
	req := c.first.Request()
	if uri := contactURI(req); isStorable(uri) {
		if c.contact == "" {
			c.contact = strings.Clone(uri)
		}
		return c.contact, true
	}
	c.contact = "sip:" + transaction.ReplyFlow(req, c.flow).Listener().String()
	return c.contact, false
}

func (o *Outgoing) tokenFor(to relay.Hop) string {
	c, token := o.call, &o.tokens[0]
	if to.Private {
		token = &o.tokens[1]
	}
	if *token == "" {
		if c.contact == "" {
			c.Contact()
		}
		back := endAt(c.flow, c.contact)
		*token = c.calls.tokens.toPhone(c.id, relay.Hop{Flow: back.Flow, Pinned: back.Pinned, Private: to.Private})
	}
	return *token
}

// RecordRoute puts the node on the path of the dialog that a request may form.
func (o *Outgoing) RecordRoute(req *message.Message, to relay.Hop) {
	if createsDialogs(req.Method) {
		req.Push(message.RecordRoute, o.call.calls.tokens.marked(o.call.calls.site.network.Entry(to.Flow, o.tokenFor(to)), o.call.guard()))
	}
}

// Returned follows a response on its way to the phone.
func (o *Outgoing) Returned(res *message.Message, from relay.Hop) {
	if c := o.call; formsDialog(res) {
		p := c.calls.tokens.swapForCaller(res, o.tokenFor(from), c.flow, from)
		c.track(res, transport.Core, res.FromTag, p)
	} else {
		unmark(res, message.RecordRoute)
	}
}
