package rx

import (
	"net/netip"

	"github.com/pcscf/pcscf/internal/diameter"
)

// newRequest starts a request of a session. Once a PCRF has answered,
// Destination-Host keeps the session with it.
func (c *Client) newRequest(command diameter.Command, r route) *diameter.Message {
	realm := c.realm
	if r.realm != "" && r.realm != c.config.DestinationRealm {
		realm = diameter.DestinationRealm.Text(r.realm)
	}
	m := diameter.NewRequest(command, make(diameter.AVPs, 0, 16)...).Add(
		diameter.SessionID.Text(r.id), diameter.AuthApplicationID.Uint32(diameter.RxApplication),
		c.node.Host, c.node.Realm, realm,
	)
	if r.host != "" {
		m.Add(diameter.DestinationHost.Text(r.host))
	}
	return m
}

// newAAR starts an AAR with what binds it to the phone's IP-CAN session.
func (s *Session) newAAR(r route) *diameter.Message {
	m := s.client.newRequest(diameter.AA, r).Add(framedAddress(s.request.Address))
	if s.request.Service != "" {
		m.Add(diameter.ServiceURN.Text(s.request.Service))
	}
	return m
}

// firstAAR asks for the identities (TS 29.214 5.3.50).
func (s *Session) firstAAR(r route) *diameter.Message {
	return s.newAAR(r).Add(diameter.AFRequestedData.Uint32(diameter.EPCLevelIdentities))
}

// framedAddress gives an IPv6 address as a /128 (RFC 3162 2.3): Open5GS matches nothing else.
func framedAddress(addr netip.Addr) diameter.AVP {
	if addr = addr.Unmap(); addr.Is4() {
		return diameter.FramedIPAddress.Text(string(addr.AsSlice()))
	}
	return diameter.FramedIPv6Prefix.Text("\x00\x80" + string(addr.AsSlice()))
}
