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
	r.addClass(m)
	return m
}

// newAAR starts an AAR with what binds it to the phone's IP-CAN session.
func (s *Session) newAAR(r route) *diameter.Message {
	m := s.client.newRequest(diameter.AA, r).Add(framedAddress(s.request.Address))
	if id := s.client.config.ApplicationID; id != "" {
		m.Add(diameter.AFApplicationIdentifier.Text(id))
	}
	if s.request.Service != "" {
		m.Add(diameter.ServiceURN.Text(s.request.Service))
	}
	if s.request.Priority != 0 {
		m.Add(diameter.ReservationPriority.Uint32(uint32(s.request.Priority)))
	}
	return m
}

// openingAVPs returns those of a first AAR. Events can be subscribed to only there (TS 29.214 5.3.13).
func openingAVPs(features uint32, more ...diameter.AVP) diameter.AVPs {
	return append(diameter.AVPs{
		diameter.AFRequestedData.Uint32(diameter.EPCLevelIdentities),
		diameter.SupportedFeatures.Group(diameter.VendorID.Uint32(diameter.Vendor3GPP), diameter.FeatureListID.Uint32(1), diameter.FeatureList.Uint32(features)),
		diameter.SpecificAction.Uint32(diameter.LossOfBearer),
		diameter.SpecificAction.Uint32(diameter.ReleaseOfBearer),
		diameter.SpecificAction.Uint32(diameter.FailedResourcesAllocation),
	}, more...)
}

var (
	plainOpening = openingAVPs(diameter.FeaturesToRel10 | diameter.FeatureNetLoc)
	plmnOpening  = openingAVPs(diameter.FeaturesToRel10|diameter.FeatureNetLoc|diameter.FeaturePLMNInfo, diameter.SpecificAction.Uint32(diameter.PLMNChange))
)

// firstAAR asks for the identities. It has no media, so that no refusal of a media line can cost them.
func (s *Session) firstAAR(l *leg) *diameter.Message {
	opening := plainOpening
	if l.followsPLMN {
		opening = plmnOpening
	}
	return s.askLocation(s.newAAR(l.route).Add(opening...))
}

// deniesLocation reports whether an AAA says that the PCRF, or the phone's access, has no NetLoc.
func deniesLocation(aaa *diameter.Message) bool {
	const notSupported = 0
	for features := range aaa.Groups(diameter.SupportedFeatures) {
		list, listed := features.Uint32(diameter.FeatureList)
		if listed && features.Has(diameter.FeatureListID, 1) && list&diameter.FeatureNetLoc == 0 {
			return true
		}
	}
	return aaa.Has(diameter.NetLocAccessSupport, notSupported)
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
