package registry

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Bounds on what a registrar's answer leaves in a binding.
const (
	maxIdentities = 32
	maxRoutes     = 8
	maxText       = 512
)

// Binding is one registration through the I-CSCF. Its slices are shared, and never edited.
type Binding struct {
	AOR       string         `json:"aor"`
	Emergency bool           `json:"emergency,omitempty"`
	Private   string         `json:"private,omitempty"` // the private identity, if the REGISTER gave one
	Contact   string         `json:"contact"`
	Flow      transport.Flow `json:"flow"`
	Expires   int64          `json:"expires"` // Unix seconds

	// Identities are the URIs of P-Associated-URI. The first is the default.
	Identities   []string `json:"identities"`
	ServiceRoute []string `json:"service_route,omitempty"`
	// Registrar is the I-CSCF that took it. Requests go there if there is no Service-Route.
	Registrar string `json:"registrar"`
	// Path is the entry that the phone got, and will look for in a 380.
	Path string `json:"path"`

	// Subscriber is who held the address, as far as the PCRF has said.
	Subscriber identity.Subscriber `json:"subscriber,omitzero"`
	// Subscription is the Call-ID of the node's subscription to the reg event.
	Subscription string `json:"subscription,omitempty"`

	// The first release stored none of the rest.

	// Notifier is the far end of that subscription, once it has been accepted.
	Notifier *Notifier `json:"notifier,omitempty"`
	// SPI is the node's, at the protected server port of the association that it came by.
	SPI uint32 `json:"spi,omitempty"`
	// Instance is the +sip.instance of the Contact, which tells an account's devices apart.
	Instance string `json:"instance,omitempty"`
	// Since is when the phone first registered by this flow and Contact, and Seen when it last did. Both are Unix microseconds.
	Since int64 `json:"since,omitempty"`
	Seen  int64 `json:"seen,omitempty"`
	// Watcher is the node whose policy session would hear of the address's release.
	Watcher string `json:"watcher,omitempty"`
	// Doubted is set while the PCRF is asked about an address that was released as the registrar decided.
	Doubted bool `json:"doubted,omitempty"`
}

// Notifier is what it takes to refresh a subscription within its dialog. It is shared, and never edited.
type Notifier struct {
	From   string   `json:"from"`
	To     string   `json:"to"`
	Target string   `json:"target"`
	Routes []string `json:"routes,omitempty"`
	CSeq   uint32   `json:"cseq"`
}

// NotifierOf reads the 2xx to a first SUBSCRIBE. It returns nil if that is not fit to be kept.
func NotifierOf(res *message.Message) *Notifier {
	n := &Notifier{From: res.Get(message.From), To: res.Get(message.To), Target: message.ParseAddress(res.First(message.Contact)).URI, CSeq: res.CSeq}
	n.Routes = slices.Collect(res.Values(message.RecordRoute))
	slices.Reverse(n.Routes)
	tooLong := func(text string) bool { return len(text) > maxText }
	if res.ToTag == "" || !Storable(n.Target) || tooLong(n.From) || tooLong(n.To) || len(n.Routes) > maxRoutes || slices.ContainsFunc(n.Routes, tooLong) {
		return nil
	}
	n.From, n.To, n.Target = strings.Clone(n.From), strings.Clone(n.To), strings.Clone(n.Target)
	for i, route := range n.Routes {
		n.Routes[i] = strings.Clone(route)
	}
	return n
}

// Left returns the time until the binding expires.
func (b *Binding) Left() time.Duration { return time.Until(time.Unix(b.Expires, 0)) }

// Learn takes the identities and the route from the registrar's 200.
func (b *Binding) Learn(res *message.Message) {
	b.Identities, b.ServiceRoute = nil, nil
	for value := range res.Values(message.PAssociatedURI) {
		b.addIdentity(message.ParseAddress(value).URI)
	}
	if b.Identities == nil {
		b.Identities = []string{b.AOR}
	}
	for value := range res.Values(message.ServiceRoute) {
		if len(b.ServiceRoute) < maxRoutes && len(value) <= maxText && message.URIOf(value).IsSIP() {
			b.ServiceRoute = append(b.ServiceRoute, strings.Clone(value))
		}
	}
}

// Storable reports whether text is a URI fit to be kept and written into a header.
func Storable(text string) bool {
	_, ok := message.ParseURI(text)
	return ok && len(text) <= maxText
}

func (b *Binding) addIdentity(text string) {
	if Storable(text) && len(b.Identities) < maxIdentities && !slices.ContainsFunc(b.Identities, sameForm(text)) {
		b.Identities = append(slices.Clip(b.Identities), strings.Clone(text))
	}
}

// sameForm matches the spellings of a URI. The SIP and the tel form of a number are registered, and withdrawn, each by itself.
func sameForm(text string) func(string) bool {
	uri, _ := message.ParseURI(text)
	return func(other string) bool {
		o, _ := message.ParseURI(other)
		return uri.IsSIP() == o.IsSIP() && Same(uri, o)
	}
}

// Identity returns the registered form of a URI, or "" if it is not registered.
func (b *Binding) Identity(uri message.URI) (found string) {
	for _, text := range b.Identities {
		if registered, _ := message.ParseURI(text); Same(registered, uri) {
			found = text
			if registered.IsSIP() == uri.IsSIP() {
				break
			}
		}
	}
	return found
}

// Claimed returns the registered identities that a request prefers, at most one of each kind (RFC 3325 9.2).
func (b *Binding) Claimed(req *message.Message) (sip, tel string) {
	for value := range req.Values(message.PPreferredIdentity) {
		switch id := b.Identity(message.URIOf(value)); {
		case isTel(id) && tel == "":
			tel = id
		case !isTel(id) && sip == "":
			sip = id
		}
	}
	return sip, tel
}

// Names reports whether a request says that it is from this registration.
func (b *Binding) Names(req *message.Message) bool {
	sip, tel := b.Claimed(req)
	from := message.URIOf(req.Get(message.From))
	aor, _ := message.ParseURI(b.AOR)
	return sip != "" || tel != "" || b.Identity(from) != "" || Same(aor, from)
}

// Withholds reports whether a request hides its sender's identity, and has a Contact that shows it to be this registration's phone.
func (b *Binding) Withholds(req *message.Message) bool {
	from, contact := message.URIOf(req.Get(message.From)), message.ParseAddress(req.First(message.Contact))
	if req.Has(message.PPreferredIdentity) || !strings.EqualFold(from.Subscriber(), "anonymous") && !strings.EqualFold(from.Host, "anonymous.invalid") {
		return false
	}
	if instance := InstanceOf(contact); instance != "" && b.Instance != "" {
		return strings.EqualFold(instance, b.Instance)
	}
	// The address's next holder could have any other.
	uri, _ := message.ParseURI(contact.URI)
	return uri.User != "" && !strings.EqualFold(uri.User, "anonymous") && SameContact(contact.URI, b.Contact)
}

// InstanceOf returns the +sip.instance of a Contact.
func InstanceOf(contact message.Address) string {
	return strings.Trim(contact.Params.Get("+sip.instance"), `"<> `)
}

// First returns the first registered identity of each kind.
func (b *Binding) First() (sip, tel string) {
	for _, id := range slices.Backward(b.Identities) {
		if isTel(id) {
			tel = id
		} else {
			sip = id
		}
	}
	return sip, tel
}

// Numbers returns the global numbers among the identities, in either form.
func (b *Binding) Numbers() (numbers []identity.MSISDN) {
	for _, text := range b.Identities {
		if number := NumberIn(text); number != "" {
			numbers = append(numbers, number)
		}
	}
	return numbers
}

// PlainNumber returns the first that is written with its plus sign, and so needs no guess.
func (b *Binding) PlainNumber() identity.MSISDN {
	for _, text := range b.Identities {
		if uri, _ := message.ParseURI(text); strings.HasPrefix(uri.Number(), "+") && NumberIn(text) != "" {
			return NumberIn(text)
		}
	}
	return ""
}

// SIM returns the IMSI from which the private or the registered identity is derived, if either is (TS 23.003 13.3).
func (b *Binding) SIM() identity.IMSI {
	user, _, _ := strings.Cut(b.Private, "@")
	if b.Private == "" {
		aor, _ := message.ParseURI(b.AOR)
		user = aor.Subscriber()
	}
	imsi, _ := identity.ParseIMSI(user)
	return imsi
}

// OfSIM reports whether that identity is in the home domain of its IMSI, and so surely a SIM's.
func (b *Binding) OfSIM() bool {
	_, domain, _ := strings.Cut(cmp.Or(b.Private, b.AOR), "@")
	imsi := b.SIM()
	return imsi != "" && imsi.HomeByDomain(domain) != ""
}

// Phone returns the address that the binding is at.
func (b *Binding) Phone() identity.Phone { return identity.PhoneAt(b.Flow.Remote.Addr()) }

func isTel(uri string) bool { return len(uri) > 4 && strings.EqualFold(uri[:4], "tel:") }

// Asserted returns a P-Asserted-Identity of two URIs, of which one may be empty.
func Asserted(first, second string) string {
	if first == "" || second == "" {
		return "<" + first + second + ">"
	}
	return "<" + first + ">, <" + second + ">"
}
