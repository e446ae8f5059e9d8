package diameter

import (
	"net"
	"net/netip"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/ishidawataru/sctp"
)

// Message is a Diameter message.
type Message struct {
	Command     Command
	Application uint32
	HopByHop    uint32
	EndToEnd    uint32
	flags       uint8
	AVPs
}

// NewRequest returns a request whose identifiers are still to be set.
func NewRequest(command Command, avps ...AVP) *Message {
	m := &Message{Command: command, flags: diam.RequestFlag, AVPs: avps}
	if command != CapabilitiesExchange && command != DeviceWatchdog && command != DisconnectPeer {
		m.Application, m.flags = RxApplication, m.flags|diam.ProxiableFlag
	}
	return m
}

// IsRequest reports whether the R bit is set.
func (m *Message) IsRequest() bool { return m.flags&diam.RequestFlag != 0 }

// MarkRetransmitted sets the T bit (RFC 6733 5.5.4).
func (m *Message) MarkRetransmitted() { m.flags |= diam.RetransmittedFlag }

// Add appends AVPs.
func (m *Message) Add(avps ...AVP) *Message {
	m.AVPs = append(m.AVPs, avps...)
	return m
}

// Result returns the outcome of an answer, or zero if it states none.
func (m *Message) Result() Result {
	code, ok := m.Uint32(ResultCode)
	if !ok {
		code, _ = m.Group(ExperimentalResult).Uint32(ExperimentalResultCode)
	}
	return Result(code)
}

// AppendTo appends the message as it goes on the wire.
func (m *Message) AppendTo(b []byte) []byte {
	start := len(b)
	b = m.appendTo(append(b, make([]byte, diam.HeaderLength)...))
	header := diam.Header{
		Version: 1, MessageLength: uint32(len(b) - start), CommandFlags: m.flags, CommandCode: uint32(m.Command),
		ApplicationID: m.Application, HopByHopID: m.HopByHop, EndToEndID: m.EndToEnd,
	}
	header.SerializeTo(b[start:])
	return b
}

// Fault is why a request is refused (RFC 6733 section 7).
type Fault struct {
	Result Result
	Failed AVP // may be nil
}

// Check returns the fault of a request that lacks one of these AVPs, or has a
// mandatory one that is unknown.
func (m *Message) Check(required ...Attribute) *Fault {
	for _, a := range required {
		if m.Find(a) == nil {
			return &Fault{MissingAVP, a.Uint32(0)} // RFC 6733 7.5: an example, filled with zeros
		}
	}
	if v := m.unsupported(); v != nil {
		return &Fault{AVPUnsupported, v}
	}
	return nil
}

// Node is the local Diameter identity.
type Node struct {
	Host, Realm AVP
	State       AVP
}

// NewNode returns an identity. state must grow with each restart that loses its sessions, or be zero (RFC 6733 8.16).
func NewNode(host, realm string, state uint32) Node {
	return Node{OriginHost.Text(host), OriginRealm.Text(realm), OriginStateID.Uint32(state)}
}

// Answer returns the answer to a request (RFC 6733 6.2).
func (n Node) Answer(req *Message, result Result) *Message {
	m := n.answer(req, ResultCode.Uint32(uint32(result)))
	if result/1000 == 3 {
		m.flags |= diam.ErrorFlag
	}
	return m
}

// ExperimentalAnswer returns an answer with a 3GPP result.
func (n Node) ExperimentalAnswer(req *Message, result Result) *Message {
	return n.answer(req, ExperimentalResult.Group(VendorID.Uint32(Vendor3GPP), ExperimentalResultCode.Uint32(uint32(result))))
}

// Refuse returns the answer to a faulty request.
func (n Node) Refuse(req *Message, fault *Fault) *Message {
	m := n.Answer(req, fault.Result)
	if fault.Failed != nil {
		m.Add(FailedAVP.Group(fault.Failed))
	}
	return m
}

func (n Node) answer(req *Message, result AVP) *Message {
	m := *req
	m.flags, m.AVPs = req.flags&diam.ProxiableFlag, make(AVPs, 0, 10)
	if id := req.Find(SessionID); id != nil {
		m.Add(id)
	}
	m.Add(result, n.Host, n.Realm)
	for _, v := range req.AVPs {
		if ProxyInfo.is(v) {
			m.Add(v)
		}
	}
	return &m
}

// Capabilities returns what a CER and a CEA say after Origin-Host and Origin-Realm.
func (n Node) Capabilities(local net.Addr) AVPs {
	var list AVPs
	for _, addr := range hostAddresses(local) {
		list = append(list, HostIPAddress.Address(addr))
	}
	return append(list,
		VendorID.Uint32(0), ProductName.Text("pcscf"), n.State,
		SupportedVendorID.Uint32(Vendor3GPP), SupportedVendorID.Uint32(VendorETSI),
		AuthApplicationID.Uint32(RxApplication),
		VendorSpecificApplicationID.Group(VendorID.Uint32(Vendor3GPP), AuthApplicationID.Uint32(RxApplication)),
	)
}

func hostAddresses(local net.Addr) (all []netip.Addr) {
	switch local := local.(type) {
	case *net.TCPAddr:
		return []netip.Addr{local.AddrPort().Addr().Unmap()}
	case *sctp.SCTPAddr:
		for _, a := range local.IPAddrs {
			addr, _ := netip.AddrFromSlice(a.IP)
			all = append(all, addr.Unmap())
		}
		return all
	}
	return []netip.Addr{netip.IPv4Unspecified()}
}

// Offers reports whether a CER or CEA names the application.
func (m *Message) Offers(application uint32) bool {
	if application == RelayApplication && m.Has(AcctApplicationID, application) { // RFC 6733 2.4 names no AVP for it
		return true
	}
	for group := range m.Groups(VendorSpecificApplicationID) {
		if group.Has(AuthApplicationID, application) {
			return true
		}
	}
	return m.Has(AuthApplicationID, application)
}
