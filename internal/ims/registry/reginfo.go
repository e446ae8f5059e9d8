package registry

import (
	"encoding/xml"
	"fmt"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/message"
)

// RegInfoType is the content type of a reg event (RFC 3680).
const RegInfoType = "application/reginfo+xml"

// RegInfo is the body of a NOTIFY.
type RegInfo struct {
	XMLName       xml.Name `xml:"reginfo"`
	Registrations []struct {
		AOR      string `xml:"aor,attr"`
		State    string `xml:"state,attr"`
		Contacts []struct {
			State string `xml:"state,attr"`
			URI   string `xml:"uri"`
		} `xml:"contact"`
	} `xml:"registration"`
}

// ParseRegInfo reads a body.
func ParseRegInfo(body []byte) (info RegInfo, err error) {
	if err := xml.Unmarshal(body, &info); err != nil {
		return info, fmt.Errorf("reading reginfo: %w", err)
	}
	return info, nil
}

// SameContact reports whether two URIs lead to one place.
func SameContact(a, b string) bool {
	x, _ := message.ParseURI(a)
	y, _ := message.ParseURI(b)
	xAddr, literal := x.AddrPort()
	yAddr, _ := y.AddrPort()
	return x.Subscriber() == y.Subscriber() && xAddr == yAddr && (literal || strings.EqualFold(x.Host, y.Host)) && x.Scheme != ""
}

// Listed returns the parameters that a registrar's 200 gives a contact. It may also list an older one that differs only in its transport.
func Listed(res *message.Message, contact string) (params message.Params) {
	own, _ := message.ParseURI(contact)
	for value := range res.Values(message.Contact) {
		address := message.ParseAddress(value)
		if !SameContact(address.URI, contact) {
			continue
		}
		params = address.Params
		if strings.EqualFold(message.URIOf(value).Params.Get("transport"), own.Params.Get("transport")) {
			break
		}
	}
	return params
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
