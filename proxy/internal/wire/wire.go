// Package wire is the node's way onto the network. It hides where a phone's
// connection or IPsec association is: on this node, or on another replica.
package wire

import (
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ops/hep"
	"github.com/pcscf/pcscf/internal/ops/trace"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/replica"
)

// Sockets is the transport layer, or a test's stand-in for it.
type Sockets interface {
	Configure(transport.Settings)
	Serve(transport.Handler)
	Close()
	NewWriter() transport.Writer
	Reach(transport.Flow) transport.Reach
	Holds(transport.Flow) bool
	Connect(flow transport.Flow, wait time.Duration, done func())
}

// Network is safe for concurrent use.
type Network struct {
	Sockets Sockets
	Routes  *transport.Routes
	IPsec   *ipsec.Table  // nil unless enabled
	Trace   *hep.Exporter // nil without hep.server
	Tracer  trace.Tracer
	Metrics *metrics.Set
	// CoreName returns the name by which the core reaches any replica. It is nil if the core uses an address.
	CoreName func() string

	replicas *replica.Link
	parcels  *replica.Topic[parcel, struct{}]
	receipts *replica.Topic[receipt, struct{}]
	tickets  tickets
	holdings *replica.Topic[transport.Flow, struct{}]

	carrying sync.Mutex
	carrier  *Out // for the other replicas' messages
}

// Join lets the replicas send on one another's connections. It must come before any other method.
func (n *Network) Join(replicas *replica.Link) {
	n.replicas, n.carrier = replicas, n.NewOut(nil)
	n.tickets.open = map[ticket]*entrusted{}
	n.receipts = replica.NewTopic(replicas, "receipt", n.takeReceipt)
	n.holdings = replica.NewTopic(replicas, "hold", n.holdForAnother)
	n.parcels = replica.NewTopic(replicas, "parcel", n.carry)
}

// Secure reports whether more than its address shows who is on a flow.
func Secure(f transport.Flow) bool { return f.Protected || f.Protocol == transport.TLS }

// Association returns the IPsec association of a flow, if this node has it.
func (n *Network) Association(f transport.Flow) (ipsec.Association, bool) {
	if !f.Protected || n.IPsec == nil {
		return ipsec.Association{}, false
	}
	return n.IPsec.Of(f)
}

// Current returns the flow of the association that a request on a flow would take, if this node has one.
func (n *Network) Current(f transport.Flow) (transport.Flow, bool) {
	if !f.Protected || n.IPsec == nil {
		return f, false
	}
	return n.IPsec.Current(f)
}

// Inbound checks a flow that ends on a protected port, and returns the one of its association.
func (n *Network) Inbound(f transport.Flow) (transport.Flow, bool) {
	if !f.Protected {
		return f, true
	}
	return n.IPsec.Inbound(f)
}

// Observed reports whether Observe would do anything.
func (n *Network) Observed() bool { return n.Trace != nil || n.Tracer.Active() }

// Observe shows a message to HEP and to any trace.
func (n *Network) Observe(f transport.Flow, sent bool, sip []byte) {
	source, destination, party := f.Remote, f.Local, trace.Core
	if sent && !f.Reliable() {
		f.Remote = f.Listener()
	}
	if sent {
		source, destination = f.Local, f.Remote
	}
	if n.Trace != nil {
		n.Trace.Export(time.Now(), f.Protocol, source, destination, sip)
	}
	if f.Side == transport.Access {
		party = trace.Phone
	}
	n.Tracer.Tap(trace.Message{Party: party, Sent: sent, Transport: f.Protocol.String(), Local: f.Local, Remote: f.Remote, SIP: sip})
}

// Fit adapts a flow that another node may have recorded to this node's listeners and
// associations. A secure flow that a replica may hold stays as it is: only there can the phone answer.
func (n *Network) Fit(f transport.Flow) (transport.Flow, bool) {
	if f.Protected {
		if n.IPsec == nil {
			return f, !n.replicas.Alone()
		}
		if n.mayBeElsewhere(f, true) {
			return f, true
		}
		return n.IPsec.Current(f)
	}
	if f.Protocol == transport.TLS && n.mayBeElsewhere(f, true) {
		return f, true
	}
	here, ok := n.Routes.To(f.Side, f.Protocol, f.Remote, f.Local)
	f.Local = here.Local
	return f, ok
}

// Entry returns the Record-Route or Path entry by which the far end of a flow reaches this node.
func (n *Network) Entry(to transport.Flow, user string) string {
	params := ";lr>"
	if to.Reliable() && (n.Routes.Listens(to) || to.Side == transport.Access && Secure(to)) {
		params = ";transport=" + to.Protocol.String() + params
	}
	if to.Side == transport.Core && n.CoreName != nil {
		return "<sip:" + user + "@" + n.CoreName() + ":" + strconv.Itoa(int(to.Local.Port())) + params
	}
	return "<sip:" + user + "@" + string(n.Routes.Advertised(to).AppendTo(make([]byte, 0, 32))) + params
}

// Holds reports whether this node has the connection or the association for a request to a phone.
func (n *Network) Holds(f transport.Flow) bool { return n.holds(f, true) }

// holds reports whether this node has the connection or the association of a flow to a phone.
func (n *Network) holds(f transport.Flow, forRequest bool) bool {
	switch {
	case f.Protected && n.IPsec == nil:
		return false
	case f.Protected:
		_, ok := n.IPsec.Outbound(f)
		return ok
	case forRequest:
		return n.Sockets.Reach(f) == transport.Connected
	}
	return n.Sockets.Holds(f)
}

func (n *Network) mayBeElsewhere(f transport.Flow, forRequest bool) bool {
	switch {
	case f.Side != transport.Access || !f.Reliable() && !f.Protected || n.replicas.Alone():
		return false
	case f.Protected && forRequest && n.IPsec != nil:
		return !n.IPsec.Registered(f)
	}
	return !n.holds(f, forRequest)
}

// Names reports whether a URI means this node, by an address or by its domain.
func (n *Network) Names(uri message.URI, domain string) bool {
	if addr, ok := uri.AddrPort(); ok {
		return n.Routes.Names(addr)
	}
	return strings.EqualFold(uri.Host, domain)
}
