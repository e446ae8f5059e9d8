package testphone

// Domain is where a phone makes an attempt.
type Domain string

// The domains, as the report names them.
const (
	PS            Domain = "ps"
	CS            Domain = "cs"
	CSIfAvailable Domain = "cs-if-available"
	NoDomain      Domain = "none"
)

// Attachment is what a phone knows of the network, and of its own call, when it chooses a domain.
type Attachment struct {
	CS, PS       bool
	IMSVoice     bool // the network indicates voice over IMS
	IMSEmergency bool // the network indicates emergency calls over IMS
	Voice        bool // the session includes voice
}

// Selection is a row of TS 23.167 table H.1, as it applies to one session.
type Selection struct {
	Row    string `json:"row"`
	First  Domain `json:"first"`
	Second Domain `json:"second"`
}

// Select reads the table, which has no row for a phone that is attached to neither domain.
// Where rows B and E leave the first attempt to the phone, this one takes PS.
func (a Attachment) Select() (s Selection, ok bool) {
	byMedia := func(withVoice, without Domain) Domain {
		if a.Voice {
			return withVoice
		}
		return without
	}
	switch {
	case !a.CS && !a.PS:
		return Selection{}, false
	case !a.PS && a.IMSEmergency:
		return Selection{"D", byMedia(CS, PS), PS}, true
	case !a.PS:
		return Selection{"D", byMedia(CS, NoDomain), NoDomain}, true
	case !a.CS && !a.IMSEmergency:
		return Selection{"C", byMedia(CSIfAvailable, NoDomain), NoDomain}, true
	case !a.CS && a.IMSVoice:
		return Selection{"A", PS, CSIfAvailable}, true
	case !a.CS:
		return Selection{"B", PS, CS}, true
	case !a.IMSEmergency:
		return Selection{"F", byMedia(CS, NoDomain), NoDomain}, true
	case a.IMSVoice:
		return Selection{"E", PS, CS}, true
	}
	return Selection{"G", byMedia(CS, PS), PS}, true
}
