package proxy

import (
	"cmp"
	"strings"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/home"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/settings"
	"github.com/pcscf/pcscf/proxy/internal/shard"
	"github.com/pcscf/pcscf/proxy/internal/sos"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// maxRequest leaves room under message.MaxSize for what the node adds, and for a datagram's own headers.
const maxRequest = 60_000

// station is the procedures of one shard. It implements shard.Handler.
type station struct {
	settings  *settings.Live
	network   *wire.Network
	shard     *shard.Shard
	gate      *edge.Gate
	forwarder *relay.Forwarder
	site      *call.Site
	calls     *call.Calls
	sos       *sos.Procedures
	home      *home.Procedures
	passes    *sos.Passes
}

func (n *node) newStation(s *shard.Shard) *station {
	signer := routetoken.NewSigner(n.keys)
	forwarder := relay.NewForwarder(s, n.core, signer, n.rules.Screen)
	gate := &edge.Gate{Rules: n.rules, Shard: s, Forwarder: forwarder}
	calls := n.site.On(gate, signer)
	homes := &home.Procedures{
		Shard: s, Gate: gate, Forwarder: forwarder, Calls: calls, Directory: n.directory, Network: n.network, Suites: n.suites,
		Settings: &n.settings, Records: n.rules.Records, Metrics: n.metrics, Log: n.log, On: n.onHome,
	}
	emergencies := &sos.Procedures{
		Shard: s, Gate: gate, Forwarder: forwarder, Calls: calls, Directory: n.directory, Home: homes,
		Settings: &n.settings, Records: n.rules.Records, Metrics: n.metrics, Log: n.log,
		Locations: n.locations, Dialogs: n.dialogs, Transfers: n.transfers, Network: n.network, Signer: signer, TellOfTransit: func(news sos.TransitNews) { n.transits.Tell(news) },
	}
	st := &station{&n.settings, n.network, s, gate, forwarder, n.site, calls, emergencies, homes, &n.passes}
	homes.Escalate, calls.OnResume = emergencies.Escalate, st.resume
	return st
}

func (n *node) onHome(callID string, f func(*home.Procedures)) {
	s := n.pool.Of(callID)
	s.Post(func() { f(n.stations[s.Index()].home) })
}

func (n *node) onSOS(callID string, f func(*sos.Procedures)) {
	s := n.pool.Of(callID)
	s.Post(func() { f(n.stations[s.Index()].sos) })
}

func (n *node) hearOfTransit(news sos.TransitNews, reply func(struct{}, bool)) {
	n.onSOS(news.Call.CallID, func(p *sos.Procedures) { p.HearOfTransit(news) })
	reply(struct{}{}, false)
}

func (s *station) Held() int { return s.calls.Len() + s.sos.Transits() }

func (s *station) Stop() {
	s.calls.Stop()
	s.sos.Stop()
}

// Receive gives a message to its transaction, on whichever node that is, or to a procedure.
func (s *station) Receive(m *message.Message, from transport.Flow, malformed *message.MalformedError) {
	transactions := s.shard.Transactions
	switch {
	case malformed != nil:
		s.gate.Refuse(m, from, malformed.Status, edge.Malformed, malformed.Cause)
	case !m.IsRequest():
		s.gate.Rules.NoteRepair(m, from)
		if !transactions.Deliver(m, from) {
			s.calls.Stray(m, from)
		}
	case transactions.Absorb(m, from):
	case m.Method == message.CANCEL:
		s.calls.Cancel(m, from)
	case s.forwarder.Claimed(m):
		s.calls.Repeated(m, from, func() { s.choose(m, from) })
	default:
		s.choose(m, from)
	}
}

// choose finds the procedure for a new request.
func (s *station) choose(req *message.Message, from transport.Flow) {
	switch {
	case req.Method == message.OPTIONS && s.asksNode(req, from):
		s.options(req, from)
	case req.HopsLeft() == 0:
		s.gate.Refuse(req, from, message.TooManyHops, edge.TooManyHops, "Max-Forwards is 0")
	case req.Len() > maxRequest:
		s.gate.Refuse(req, from, message.MessageTooLarge, edge.Malformed, "over 60000 bytes")
	case from.Side == transport.Core:
		s.fromCore(req, from)
	case req.Method == message.REGISTER:
		s.register(req, from)
	case req.ToTag != "" || req.Method == message.ACK:
		s.calls.InDialog(req, from)
	default:
		s.fromPhone(req, from)
	}
}

func (s *station) register(req *message.Message, from transport.Flow) {
	if register, isEmergency := emergency.ReadRegister(req); isEmergency {
		s.sos.Register(req, from, register)
	} else {
		s.home.Register(req, from)
	}
}

// fromPhone screens a request outside a dialog for emergency (TS 24.229 5.2.1).
func (s *station) fromPhone(req *message.Message, from transport.Flow) {
	settings := s.settings.Load()
	var service emergency.Service
	var dialled bool
	if req.Method == message.INVITE || req.Method == message.MESSAGE {
		service, dialled = settings.Config.Emergency.Numbers.Detect(req.URI)
	}
	if referral, ok := s.site.Referred(from, req.URI); ok && req.Method == message.INVITE {
		// sip:112@ names a PSAP when another PSAP has said it. tel:112 names none.
		req.URI = referral.Target
		if service != "" && !strings.Contains(req.URI, "@") && emergency.Misspelt(req.URI) {
			req.URI = service.URN()
		}
		s.sos.Transfer(req, from, cmp.Or(service, referral.Service), dialled && !message.URIOf(req.URI).IsSIP())
		return
	}
	if service != "" && !dialled && emergency.Misspelt(req.URI) {
		req.URI, req.Flaw = service.URN(), "a misspelt service URN"
	}
	switch {
	case dialled && settings.ServesHome() && settings.IsPrivate(req, from): // TS 23.167 6.2.1
		s.home.Originate(req, from, service)
	case service != "":
		s.sos.Invite(req, from, service, dialled)
	case !settings.ServesHome() || req.Flaw != "" && settings.Config.HomePolicy().ServiceSomewhere(req.URI) == "":
		s.gate.RefuseOrdinary(req, from)
	default:
		s.home.Originate(req, from, "")
	}
}

func (s *station) fromCore(req *message.Message, from transport.Flow) {
	var subscriber registry.Locator
	var forNode bool
	if req.Method == message.NOTIFY {
		uri, _ := message.ParseURI(req.URI)
		subscriber, forNode = registry.ParseLocator(uri.User)
	}
	switch service, dialled := s.transitService(req); {
	case s.sos.IsForDialogs(req):
		s.sos.Subscribe(req, from)
	case !forNode && (req.ToTag != "" || req.Method == message.ACK):
		if served := s.sos.InTransit(req, from); !served {
			s.calls.InDialog(req, from)
		}
	case !s.settings.Load().Trusts(from):
		if isTest := s.passes.Redeem(req, from); isTest {
			s.sos.Callback(req, from)
		} else {
			s.gate.Refuse(req, from, message.Forbidden, edge.Untrusted, "source is not trusted")
		}
	case forNode:
		s.home.Notified(req, from, subscriber)
	case service != "":
		s.sos.Transit(req, from, service, dialled)
	default:
		if locator, alongPath := edge.LocatorIn(req.Values(message.Route)); alongPath {
			s.home.Terminate(req, from, locator)
		} else {
			s.sos.Callback(req, from)
		}
	}
}

// transitService returns the emergency service that a request from the core asks for, if the node is an E-CSCF.
func (s *station) transitService(req *message.Message) (service emergency.Service, dialled bool) {
	c := s.settings.Load().Config
	if c.Loaded.PSAPs == nil || req.ToTag != "" || req.Method != message.INVITE && req.Method != message.MESSAGE {
		return "", false
	}
	service, dialled = c.Emergency.Numbers.Detect(req.URI)
	_, referred := s.sos.TransferTarget(req, service != "")
	if _, alongPath := edge.LocatorIn(req.Values(message.Route)); alongPath || referred == "" && call.NamesDialog(req) { // for a phone, whatever its Contact
		return "", false
	}
	return cmp.Or(service, referred), dialled
}

// resume finds the procedure for a call that rang at another node.
func (s *station) resume(c *call.Call, setup call.Setup, hop relay.Hop) {
	if c.Kind == call.Emergency || c.Kind == call.Callback {
		s.sos.Resume(c, setup, hop)
	} else {
		s.home.Resume(c, setup, hop)
	}
}

// asksNode reports whether an OPTIONS is for this node itself (RFC 3261 section 11).
func (s *station) asksNode(req *message.Message, from transport.Flow) bool {
	uri, _ := message.ParseURI(req.URI)
	_, forCaller := callbackmap.ParseID(uri.Number())
	_, alongPath := edge.LocatorIn(req.Values(message.Route))
	switch {
	case req.HopsLeft() == 0:
		return true
	case req.ToTag != "" || !uri.IsSIP() || from.Side == transport.Core && (forCaller || alongPath):
		return false
	}
	// Without a user it is a ping, by whatever name or address the sender knows the node.
	return uri.User == "" || s.network.Names(uri, s.settings.Load().Domain())
}

func (s *station) options(req *message.Message, from transport.Flow) {
	s.shard.Transactions.Answer(req, from, message.OK, func(res *message.Message) {
		res.Add(message.Allow, "INVITE, ACK, CANCEL, BYE, OPTIONS, REGISTER, MESSAGE, PRACK, UPDATE, INFO, REFER, SUBSCRIBE, NOTIFY, PUBLISH")
	})
}
