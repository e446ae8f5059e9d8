package message

import "strings"

// Header names a header field that the P-CSCF reads or writes, however the
// sender spelt it. Every other field is Other and passes through unread.
type Header uint8

// The header fields known by name.
const (
	Other Header = iota
	Accept
	Allow
	Authorization
	CallID
	CallInfo
	CellularNetworkInfo
	Contact
	ContentLength
	ContentType
	CSeq
	Event
	Expires
	From
	Geolocation
	GeolocationRouting
	Join
	MaxForwards
	PAccessNetworkInfo
	PAssertedIdentity
	PAssociatedURI
	Path
	PCalledPartyID
	PLastAccessNetworkInfo
	PChargingFunctionAddresses
	PChargingVector
	PPreferredIdentity
	PAssertedService
	PPrivateNetworkIndication
	PServedUser
	PVisitedNetworkID
	Priority
	Privacy
	ProxyAuthenticate
	ProxyRequire
	Reason
	RecordRoute
	ReferTo
	Replaces
	Require
	ResourcePriority
	RetryAfter
	Route
	SecurityClient
	SecurityServer
	SecurityVerify
	ServiceRoute
	SessionExpires
	SubscriptionState
	To
	Unsupported
	Via
	WWWAuthenticate
	headerCount
)

// headerSet has a bit for each Header.
type headerSet uint64

const _ headerSet = 1 << (headerCount - 1) // it fits

func (s headerSet) with(h Header) headerSet { return s | 1<<h }
func (s headerSet) has(h Header) bool       { return s&(1<<h) != 0 }

// spellings has the full name of each field, and its compact form if any.
var spellings = [headerCount]struct{ full, compact string }{
	Accept:                     {"Accept", ""},
	Allow:                      {"Allow", ""},
	Authorization:              {"Authorization", ""},
	CallID:                     {"Call-ID", "i"},
	CallInfo:                   {"Call-Info", ""},
	CellularNetworkInfo:        {"Cellular-Network-Info", ""},
	PLastAccessNetworkInfo:     {"P-Last-Access-Network-Info", ""},
	Contact:                    {"Contact", "m"},
	ContentLength:              {"Content-Length", "l"},
	ContentType:                {"Content-Type", "c"},
	CSeq:                       {"CSeq", ""},
	Event:                      {"Event", "o"},
	Expires:                    {"Expires", ""},
	From:                       {"From", "f"},
	Geolocation:                {"Geolocation", ""},
	GeolocationRouting:         {"Geolocation-Routing", ""},
	MaxForwards:                {"Max-Forwards", ""},
	PAccessNetworkInfo:         {"P-Access-Network-Info", ""},
	PAssertedIdentity:          {"P-Asserted-Identity", ""},
	PAssociatedURI:             {"P-Associated-URI", ""},
	Path:                       {"Path", ""},
	PCalledPartyID:             {"P-Called-Party-ID", ""},
	PChargingFunctionAddresses: {"P-Charging-Function-Addresses", ""},
	PChargingVector:            {"P-Charging-Vector", ""},
	PPreferredIdentity:         {"P-Preferred-Identity", ""},
	PAssertedService:           {"P-Asserted-Service", ""},
	PPrivateNetworkIndication:  {"P-Private-Network-Indication", ""},
	PServedUser:                {"P-Served-User", ""},
	PVisitedNetworkID:          {"P-Visited-Network-ID", ""},
	Priority:                   {"Priority", ""},
	ProxyAuthenticate:          {"Proxy-Authenticate", ""},
	Privacy:                    {"Privacy", ""},
	ProxyRequire:               {"Proxy-Require", ""},
	Reason:                     {"Reason", ""},
	RecordRoute:                {"Record-Route", ""},
	ReferTo:                    {"Refer-To", "r"},
	Replaces:                   {"Replaces", ""},
	Join:                       {"Join", ""},
	Require:                    {"Require", ""},
	ResourcePriority:           {"Resource-Priority", ""},
	RetryAfter:                 {"Retry-After", ""},
	Route:                      {"Route", ""},
	SecurityClient:             {"Security-Client", ""},
	SecurityServer:             {"Security-Server", ""},
	ServiceRoute:               {"Service-Route", ""},
	SecurityVerify:             {"Security-Verify", ""},
	SessionExpires:             {"Session-Expires", "x"},
	SubscriptionState:          {"Subscription-State", ""},
	To:                         {"To", "t"},
	Unsupported:                {"Unsupported", ""},
	Via:                        {"Via", "v"},
	WWWAuthenticate:            {"WWW-Authenticate", ""},
}

// headersByLength lists the fields by the length of each of their names.
var headersByLength = func() (lists [32][]Header) {
	for h, s := range spellings {
		for _, name := range [...]string{s.full, s.compact} {
			lists[len(name)] = append(lists[len(name)], Header(h))
		}
	}
	return lists
}()

func (h Header) String() string { return spellings[h].full }

// headerNamed finds the field that a token names.
func headerNamed(name string) Header {
	if name == "" || len(name) >= len(headersByLength) {
		return Other
	}
	for _, h := range headersByLength[len(name)] {
		known := spellings[h].full
		if len(name) == 1 {
			known = spellings[h].compact
		}
		if name[0]|0x20 == known[0]|0x20 && (name == known || strings.EqualFold(name, known)) {
			return h
		}
	}
	return Other
}

// essential reports whether a message cannot be routed or framed without the field.
func (h Header) essential() bool {
	switch h {
	case Via, From, To, CallID, CSeq, ContentLength, MaxForwards:
		return true
	}
	return false
}
