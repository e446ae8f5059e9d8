package pcrf

import (
	"net/netip"

	"github.com/pcscf/pcscf/internal/diameter"
	"github.com/pcscf/pcscf/internal/identity"
)

const maxSessions = 2_000_000

type session struct {
	address netip.Addr
}

// Address returns the phone's address in an AAR.
func Address(aar *diameter.Message) (netip.Addr, bool) {
	if v4 := aar.Text(diameter.FramedIPAddress); len(v4) == 4 {
		return netip.AddrFromSlice([]byte(v4))
	}
	prefix := aar.Text(diameter.FramedIPv6Prefix)
	if len(prefix) < 10 {
		return netip.Addr{}, false
	}
	var b [16]byte
	copy(b[:], prefix[2:])
	return netip.AddrFrom16(b), true
}

func (s *Server) holder(addr netip.Addr) (identity.Subscriber, bool) {
	subscriber, attached := s.options.Subscribers[identity.PhoneAt(addr)]
	if !attached && s.options.DeriveOthers {
		return Derive(addr), true
	}
	return subscriber, attached
}

func (s *Server) authorise(conn *diameter.Conn, aar *diameter.Message) {
	if fault := aar.Check(diameter.SessionID, diameter.AuthApplicationID, diameter.OriginHost, diameter.OriginRealm, diameter.DestinationRealm); fault != nil {
		s.send(conn, s.node.Refuse(aar, fault))
		return
	}
	application := diameter.AuthApplicationID.Uint32(diameter.RxApplication)
	id := aar.Text(diameter.SessionID)
	addr, hasAddress := Address(aar)
	subscriber, attached := s.holder(addr)
	switch {
	case !hasAddress || !attached:
		s.send(conn, s.node.ExperimentalAnswer(aar, diameter.IPCANSessionNotAvailable).Add(application))
		return
	case s.sessions[id] != nil:
	case len(s.sessions) >= maxSessions:
		s.send(conn, s.node.Answer(aar, diameter.TooBusy))
		return
	default:
		s.sessions[id] = &session{address: addr}
		s.stats.Opened++
	}
	aaa := s.node.Answer(aar, diameter.Success).Add(application)
	if requested, _ := aar.Uint32(diameter.AFRequestedData); requested&diameter.EPCLevelIdentities != 0 {
		s.addIdentities(aaa, subscriber)
	}
	s.send(conn, aaa)
}

func (s *Server) addIdentities(aaa *diameter.Message, subscriber identity.Subscriber) {
	for kind, digits := range [...]string{diameter.EndUserE164: string(subscriber.MSISDN), diameter.EndUserIMSI: string(subscriber.IMSI)} {
		if digits != "" {
			aaa.Add(diameter.SubscriptionID.Group(diameter.SubscriptionIDType.Uint32(uint32(kind)), diameter.SubscriptionIDData.Text(digits)))
		}
	}
	if subscriber.IMEI == "" {
		return
	}
	const softwareVersion = "01"
	imeisv := string(subscriber.IMEI) + softwareVersion
	if s.options.TBCD {
		packed := make([]byte, len(imeisv)/2)
		for i := range packed {
			packed[i] = imeisv[2*i]&0xf | imeisv[2*i+1]<<4
		}
		imeisv = string(packed)
	}
	aaa.Add(diameter.UserEquipmentInfo.Group(diameter.UserEquipmentInfoType.Uint32(diameter.IMEISV), diameter.UserEquipmentInfoValue.Text(imeisv)))
}

func (s *Server) terminate(str *diameter.Message) *diameter.Message {
	if fault := str.Check(diameter.SessionID, diameter.AuthApplicationID, diameter.DestinationRealm, diameter.TerminationCause); fault != nil {
		return s.node.Refuse(str, fault)
	}
	id := str.Text(diameter.SessionID)
	if s.sessions[id] == nil {
		return s.node.Answer(str, diameter.UnknownSessionID)
	}
	delete(s.sessions, id)
	return s.node.Answer(str, diameter.Success)
}
