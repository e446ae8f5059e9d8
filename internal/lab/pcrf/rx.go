package pcrf

import (
	"net/netip"
	"slices"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy/diameter"
)

const (
	maxSessions   = 2_000_000
	updateRequest = 1 // Rx-Request-Type
)

type session struct {
	id          string
	address     netip.Addr
	conn        *diameter.Conn
	host, realm string // of the AF
	hasMedia    bool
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
	components := len(slices.Collect(aar.Groups(diameter.MediaComponentDescription)))
	var refusal *diameter.Message
	if s.options.Open5GS {
		refusal = s.refuseAsOpen5GS(aar)
	}
	switch {
	case refusal != nil:
		s.send(conn, refusal.Add(application))
		return
	case s.sessions[id] == nil && aar.Has(diameter.RxRequestType, updateRequest) && !s.options.Open5GS:
		s.send(conn, s.node.Answer(aar, diameter.UnknownSessionID))
		return
	case !hasAddress || !attached:
		s.send(conn, s.node.ExperimentalAnswer(aar, diameter.IPCANSessionNotAvailable).Add(application))
		return
	case s.sessions[id] != nil:
	case len(s.sessions) >= maxSessions:
		s.send(conn, s.node.Answer(aar, diameter.TooBusy))
		return
	default:
		s.sessions[id] = &session{id: id, address: addr, host: aar.Text(diameter.OriginHost), realm: aar.Text(diameter.OriginRealm)}
		s.stats.Opened++
	}
	session := s.sessions[id]
	session.conn, session.hasMedia = conn, session.hasMedia || components > 0
	flowless := s.flowless(aar)
	s.stats.Bearers += components - flowless
	s.stats.Flowless += flowless
	aaa := s.node.Answer(aar, diameter.Success).Add(application)
	if s.options.Open5GS {
		const authorizeOnly, eps, eutran = 2, 5, 1004
		s.send(conn, aaa.Add(diameter.AuthRequestType.Uint32(authorizeOnly), diameter.IPCANType.Uint32(eps), diameter.RATType.Uint32(eutran)))
		return
	}
	if requested, _ := aar.Uint32(diameter.AFRequestedData); requested&diameter.EPCLevelIdentities != 0 {
		s.addIdentities(aaa, subscriber)
	}
	if s.options.PLMN != "" {
		aaa.Add(diameter.SGSNMCCMNC.Text(string(s.options.PLMN)))
	}
	s.send(conn, aaa)
	if location := string(s.options.Location); location != "" && aar.Has(diameter.SpecificAction, diameter.AccessNetworkInfoReport) {
		s.after(s.options.LocationDelay, func() {
			s.ask(session, diameter.ReAuth, diameter.SpecificAction.Uint32(diameter.AccessNetworkInfoReport), diameter.UserLocationInfo.Text(location))
		})
	}
}

// ask sends a RAR or an ASR. s.mu is held.
func (s *Server) ask(to *session, command diameter.Command, avps ...diameter.AVP) {
	m := diameter.NewRequest(command, diameter.SessionID.Text(to.id), s.node.Host, s.node.Realm,
		diameter.DestinationRealm.Text(to.realm), diameter.DestinationHost.Text(to.host), diameter.AuthApplicationID.Uint32(diameter.RxApplication))
	s.requests++
	m.HopByHop, m.EndToEnd = s.requests, s.requests
	s.send(to.conn, m.Add(avps...))
}

// Release sends an ASR for each session of an address, as when its phone detaches. It returns how many.
func (s *Server) Release(addr netip.Addr) int {
	const bearerReleased = 0
	return s.askAll(addr, diameter.AbortSession, diameter.AbortCause.Uint32(bearerReleased))
}

// AbortCalls sends an ASR with an Abort-Cause for each session of an address that has media. The phone stays attached.
func (s *Server) AbortCalls(addr netip.Addr, cause uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, session := range s.sessions {
		if session.hasMedia && identity.PhoneAt(session.address) == identity.PhoneAt(addr) {
			s.ask(session, diameter.AbortSession, diameter.AbortCause.Uint32(cause))
		}
	}
}

// LoseBearer sends a RAR that reports a lost bearer for each session of an address. It returns how many.
func (s *Server) LoseBearer(addr netip.Addr) int {
	return s.askAll(addr, diameter.ReAuth, diameter.SpecificAction.Uint32(diameter.LossOfBearer))
}

// LoseMedia is LoseBearer for one media component.
func (s *Server) LoseMedia(addr netip.Addr, number uint32) int {
	return s.askAll(addr, diameter.ReAuth, diameter.SpecificAction.Uint32(diameter.LossOfBearer), diameter.Flows.Group(diameter.MediaComponentNumber.Uint32(number)))
}

func (s *Server) askAll(addr netip.Addr, command diameter.Command, avps ...diameter.AVP) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, session := range s.sessions {
		if identity.PhoneAt(session.address) == identity.PhoneAt(addr) {
			s.ask(session, command, avps...)
			n++
		}
	}
	return n
}

func (s *Server) addIdentities(aaa *diameter.Message, subscriber identity.Subscriber) {
	for kind, digits := range [...]string{diameter.EndUserE164: string(subscriber.MSISDN), diameter.EndUserIMSI: string(subscriber.IMSI), diameter.EndUserNAI: string(subscriber.NAI)} {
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
	delete(s.unsent, id)
	switch {
	case s.sessions[id] == nil && s.options.Open5GS:
		return s.node.Answer(str, diameter.UnableToComply)
	case s.sessions[id] == nil:
		return s.node.Answer(str, diameter.UnknownSessionID)
	}
	delete(s.sessions, id)
	return s.node.Answer(str, diameter.Success)
}
