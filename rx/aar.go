package rx

import (
	"net/netip"

	"github.com/pcscf/pcscf/internal/policy/diameter"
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
	if s.request.Priority != 0 {
		m.Add(diameter.ReservationPriority.Uint32(uint32(s.request.Priority)))
	}
	return m
}

// The AVPs that every first AAR has. Events can be subscribed to only there (TS 29.214 5.3.13).
var openingAVPs = diameter.AVPs{
	diameter.AFRequestedData.Uint32(diameter.EPCLevelIdentities),
	diameter.SupportedFeatures.Group(
		diameter.VendorID.Uint32(diameter.Vendor3GPP), diameter.FeatureListID.Uint32(1),
		diameter.FeatureList.Uint32(0x33), // Rel8, Rel9, Rel10 and NetLoc
	),
	diameter.SpecificAction.Uint32(diameter.LossOfBearer),
	diameter.SpecificAction.Uint32(diameter.ReleaseOfBearer),
	diameter.SpecificAction.Uint32(diameter.FailedResourcesAllocation),
}

// firstAAR asks for the identities. It has no media, so that no refusal of a media line can cost them.
func (s *Session) firstAAR(r route) *diameter.Message {
	return s.askLocation(s.newAAR(r).Add(openingAVPs...))
}

func (s *Session) askLocation(aar *diameter.Message) *diameter.Message {
	const userLocation = 0
	if s.request.Locate && !s.located {
		aar.Add(diameter.SpecificAction.Uint32(diameter.AccessNetworkInfoReport), diameter.RequiredAccessInfo.Uint32(userLocation))
	}
	return aar
}

// framedAddress gives an IPv6 address as a /128 (RFC 3162 2.3): Open5GS matches nothing else.
func framedAddress(addr netip.Addr) diameter.AVP {
	addr = addr.Unmap()
	if addr.Is4() {
		return diameter.FramedIPAddress.Text(string(addr.AsSlice()))
	}
	return diameter.FramedIPv6Prefix.Text("\x00\x80" + string(addr.AsSlice()))
}
