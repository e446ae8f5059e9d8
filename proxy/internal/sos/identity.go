package sos

import (
	"cmp"
	"strings"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
	"github.com/pcscf/pcscf/proxy/internal/directory"
)

// asserted is who the PSAP is told that a caller is.
type asserted struct {
	uris  [2]string // one tel and one SIP URI at most (RFC 3325 9.1); either may be empty
	id    callbackmap.ID
	party directory.Party
	// hidden is set if id only names the way back, since the caller has no number.
	hidden bool
}

func (a *asserted) first() string { return cmp.Or(a.uris[0], a.uris[1]) }

// header returns the P-Asserted-Identity. With show, a caller without a number is named by its SIM or its device (TS 23.167 K.3 step 15).
// That goes in the display name, since a second SIP URI would be ignored (RFC 5876 4.5).
func (a *asserted) header(show bool) string {
	value, s := registry.Asserted(a.uris[0], a.uris[1]), a.party.Subscriber
	if !show || !a.id.IsTemporary() || s.SUPI() == "" && s.IMEI == "" {
		return value
	}
	var names []string
	if s.IMSI != "" {
		names = append(names, "IMSI "+string(s.IMSI))
	}
	if s.NAI != "" {
		names = append(names, "NAI "+string(s.NAI))
	}
	if s.IMEI != "" {
		names = append(names, "IMEI "+string(s.IMEI))
	}
	return `"` + strings.Join(names, " ") + `" ` + value
}

// kind is as the metrics name it.
func (a *asserted) kind() string {
	switch {
	case a.hidden:
		return "sip"
	case a.id.IsTemporary():
		return "temporary"
	}
	return "msisdn"
}

// hold returns the way back, under each identity that is asserted.
func (a *asserted) hold(flow transport.Flow, contact string, at directory.Moment) directory.Hold {
	h := directory.Hold{Mapping: callbackmap.Mapping{ID: a.id, Subscriber: a.party.Subscriber}, Account: a.party.Account}
	h.Move(flow, contact, at)
	if a.party.Account.AOR != "" || a.party.Subscriber.NAI != "" { // the directory keeps every caller under its IMSI anyway
		h.Alias(a.uris[0])
		h.Alias(a.uris[1])
	}
	return h
}

func (a *attempt) identityOf(caller directory.Caller, contact string) asserted {
	if caller.Home != nil {
		return a.homeIdentity(caller)
	}
	p := a.procedures
	var id callbackmap.ID
	var home identity.PLMN
	if caller.Roamer != nil {
		id, home = caller.Roamer.ID, caller.Roamer.Home.WithNID(caller.Roamer.NID)
	}
	if id == "" || caller.Subscriber.MSISDN != "" {
		id = p.Directory.CallbackID(caller.Subscriber, a.stranger(caller, contact))
	}
	return asserted{uris: p.publicIdentities(id, caller.Subscriber, home), id: id, party: directory.Party{Subscriber: caller.Subscriber, Number: caller.Subscriber.MSISDN}}
}

// publicIdentities lists those of a subscriber that no registrar has. A temporary identity takes the place of the SIP URI.
func (p *Procedures) publicIdentities(id callbackmap.ID, s identity.Subscriber, home identity.PLMN) [2]string {
	settings := p.Settings.Load()
	uris := [2]string{id.URI(settings.Domain())}
	switch {
	case id.IsTemporary():
	case s.IMSI != "":
		uris[1] = s.IMSI.URI(cmp.Or(home, s.IMSI.Home(settings.Config.Home.PLMNs)))
	case s.NAI != "":
		uris[1] = s.NAI.URI()
	}
	return uris
}

// homeIdentity chooses among the registered identities. A PSAP needs a tel URI, wherever the number is to be had.
func (a *attempt) homeIdentity(caller directory.Caller) asserted {
	b := caller.Home
	sip, tel := b.Claimed(a.relay.Request())
	firstSIP, firstTel := b.First()
	sip, tel = cmp.Or(sip, firstSIP), cmp.Or(tel, firstTel)
	party := directory.PartyOf(b)
	party.Subscriber = caller.Subscriber
	settings := a.procedures.Settings.Load()
	numberIn := func(uri string) identity.MSISDN {
		return registry.NumberWithin(uri, settings.NetworkID, settings.Config.Node.CountryCode)
	}
	// An extension means nothing to a PSAP, and a short local number may be one.
	isWhole := func(uri string) bool {
		const longestExtension = 7
		digits := message.URIOf(uri).Number()
		return strings.HasPrefix(digits, "+") || len(digits) > longestExtension && numberIn(uri) != ""
	}
	if number := cmp.Or(registry.NumberIn(sip), party.Number, caller.Subscriber.MSISDN); tel == "" && number != "" {
		tel = number.URI()
	} else if plain := cmp.Or(b.PlainNumber(), caller.Subscriber.MSISDN); !isWhole(tel) && plain != "" {
		tel = plain.URI()
	}
	who := asserted{uris: [2]string{tel, sip}, party: party}
	if number := numberIn(tel); number != "" {
		if !strings.HasPrefix(tel, "tel:+") { // a PSAP may be abroad, or know no phone-context
			who.uris[0] = number.URI()
		}
		who.id, who.party.Number = callbackmap.ID("+"+number), number
	} else {
		who.id, who.hidden = a.procedures.Directory.CallbackID(identity.Subscriber{}, "account "+party.Account.AOR+" "+party.Account.Instance), true
	}
	return who
}

// stranger tells apart callers of whom the network knows nothing. A claim
// counts only together with the address, so it cannot take over another
// phone's identity; with no claim, the next caller there may be anyone.
func (a *attempt) stranger(caller directory.Caller, contact string) string {
	if caller.Subscriber.Known() {
		return ""
	}
	uri, _ := message.ParseURI(contact)
	// Many phones have the same Contact user. A policy function may yet tell them apart.
	if strings.EqualFold(uri.User, "anonymous") || a.procedures.Directory.HasPolicy() {
		uri.User = ""
	}
	name := cmp.Or(string(a.claim.IMEI), uri.User)
	if name == "" {
		name = a.procedures.Shard.Transactions.NewTag()
	}
	return a.procedures.Directory.Tenure(identity.PhoneAt(a.call.Flow().Remote.Addr()), a.call.Began()) + " " + name
}
