package registry

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// RegInfoType is the content type of a reg event (RFC 3680).
const RegInfoType = "application/reginfo+xml"

// RegInfo is the body of a NOTIFY.
type RegInfo struct {
	XMLName       xml.Name       `xml:"reginfo"`
	Registrations []Registration `xml:"registration"`
}

// Registration is the state of one public identity.
type Registration struct {
	AOR      string `xml:"aor,attr"`
	State    string `xml:"state,attr"`
	Contacts []struct {
		State string `xml:"state,attr"`
		URI   string `xml:"uri"`
	} `xml:"contact"`
}

// ParseRegInfo reads a body, in any encoding that agrees with ASCII. Damage costs only the rest of the registration that has it.
func ParseRegInfo(body []byte) (RegInfo, error) {
	body = bytes.ToValidUTF8(body, []byte("?")) // only ASCII counts here
	body = freeText.ReplaceAll(body, nil)
	var info RegInfo
	err := decode(body, &info)
	if err == nil {
		return info, nil
	}
	info.Registrations = nil
	starts := registrationStart.FindAllIndex(body, maxRegistrations)
	for i, start := range starts {
		end := len(body)
		if i+1 < len(starts) {
			end = starts[i+1][0]
		}
		var r Registration
		_ = decode(body[start[0]:end], &r) // it has what came before the damage
		if r.AOR != "" {
			info.Registrations = append(info.Registrations, r)
		}
	}
	if len(info.Registrations) == 0 {
		return info, fmt.Errorf("reading reginfo: %w", err)
	}
	return info, nil
}

const maxRegistrations = 64

var (
	// freeText is where registrars copy a phone's words without escaping them, such as "<urn:gsma:imei:…>".
	freeText          = regexp.MustCompile(`(?s)<(?:\w+:)?(?:unknown-param|display-name)\b(?:[^<>]*/>|.*?</(?:\w+:)?(?:unknown-param|display-name)>)`)
	registrationStart = regexp.MustCompile(`<(?:\w+:)?registration\s`)
)

func decode[T RegInfo | Registration](text []byte, into *T) error {
	decoder := xml.NewDecoder(bytes.NewReader(text))
	decoder.Strict = false
	decoder.CharsetReader = func(_ string, text io.Reader) (io.Reader, error) { return text, nil }
	return decoder.Decode(into)
}

// EndsAll reports whether a body, however damaged, has states and all of them say terminated.
func EndsAll(body []byte) bool {
	states := stateAttribute.FindAllSubmatch(body, -1)
	return len(states) > 0 && !slices.ContainsFunc(states, func(s [][]byte) bool { return string(s[1]) != "terminated" })
}

var stateAttribute = regexp.MustCompile(`<(?:\w+:)?(?:registration|contact)\b[^>]*\sstate\s*=\s*["']?(\w+)`)

// SameContact reports whether two URIs lead to one place.
func SameContact(a, b string) bool {
	x, _ := message.ParseURI(a)
	y, _ := message.ParseURI(b)
	xAddr, literal := x.AddrPort()
	yAddr, _ := y.AddrPort()
	return x.Subscriber() == y.Subscriber() && xAddr == yAddr && (literal || strings.EqualFold(x.Host, y.Host)) && x.Scheme != ""
}

// Listed returns the parameters that a registrar's 200 gives the binding's contact. It may also list
// an older one that differs only in its transport, or have rewritten this one.
func (b *Binding) Listed(res *message.Message) (params message.Params) {
	own, _ := message.ParseURI(b.Contact)
	best := 0
	contacts := slices.Collect(res.Values(message.Contact))
	for _, value := range contacts {
		address, likeness := message.ParseAddress(value), 0
		switch instance := InstanceOf(address); {
		case SameContact(address.URI, b.Contact) && strings.EqualFold(message.URIOf(value).Params.Get("transport"), own.Params.Get("transport")):
			likeness = 4
		case SameContact(address.URI, b.Contact):
			likeness = 3
		case instance != "" && strings.EqualFold(instance, b.Instance):
			likeness = 2
		case len(contacts) == 1 && (instance == "" || b.Instance == ""):
			likeness = 1
		}
		if likeness > best || likeness == best && best > 0 && expiresIn(address.Params) > expiresIn(params) { // the device's older binding ends sooner
			best, params = likeness, address.Params
		}
	}
	return params
}

func expiresIn(params message.Params) int {
	seconds, _ := strconv.Atoi(params.Get("expires"))
	return seconds
}

// Apply follows the registrar's news of the binding's identities (TS 24.229 5.2.4, 5.2.5.2).
// A binding that is left with none has ended.
func (b *Binding) Apply(info RegInfo) {
	for _, r := range info.Registrations {
		state := ""
		for _, c := range r.Contacts {
			if SameContact(strings.TrimSpace(c.URI), b.Contact) && state != "active" {
				state = c.State
			}
		}
		switch {
		case r.State == "terminated" || state == "terminated":
			b.Identities = slices.DeleteFunc(slices.Clone(b.Identities), sameForm(r.AOR))
		case state == "active":
			b.addIdentity(r.AOR)
		}
	}
}
