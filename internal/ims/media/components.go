package media

import (
	"cmp"
	"errors"
	"net/netip"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/rx"
)

// Agreement is an offer and its answer.
type Agreement struct {
	Offer        []byte `json:"offer"`
	Answer       []byte `json:"answer"`
	PhoneOffered bool   `json:"phone_offered,omitempty"`
}

// ErrUnreadable is the error for SDP in which no media line can be found.
var ErrUnreadable = errors.New("no media line in the SDP")

var mediaTypes = map[string]rx.MediaType{"audio": rx.Audio, "video": rx.Video, "text": rx.Text, "application": rx.Application, "message": rx.Message}

// Components maps the agreement to Rx. phone is the address that the phone signals from.
func (a Agreement) Components(phone netip.Addr) ([]rx.MediaComponent, error) {
	offer, answer := scan(a.Offer), scan(a.Answer)
	var components []rx.MediaComponent
	for i := range min(len(offer), len(answer)) {
		near, far := &answer[i], &offer[i]
		headings := [2]string{"downlink\noffer\n", "uplink\nanswer\n"}
		if a.PhoneOffered {
			near, far = far, near
			headings = [2]string{"uplink\noffer\n", "downlink\nanswer\n"}
		}
		if near.kind == "" || far.kind == "" {
			continue
		}
		c := rx.MediaComponent{Number: i + 1, Type: rx.OtherMedia, Status: rx.Removed}
		if kind, ok := mediaTypes[answer[i].kind]; ok {
			c.Type = kind
		}
		if near.port != 0 && far.port != 0 {
			// b=AS is what the sender of the SDP wants to receive (RFC 3264 5.1).
			c.Downlink, c.Uplink = cmp.Or(near.bandwidth, far.bandwidth), cmp.Or(far.bandwidth, near.bandwidth)
			c.RS, c.RR = cmp.Or(answer[i].rs, offer[i].rs), cmp.Or(answer[i].rr, offer[i].rr)
			c.Status, c.Flows = status(near, far), flows(near, far, phone)
			c.CodecData = []string{offer[i].codecData(headings[0]), answer[i].codecData(headings[1])}
		}
		components = append(components, c)
	}
	if len(components) == 0 {
		return nil, ErrUnreadable
	}
	return components, nil
}

func (l *line) overTCP() bool { return strings.HasPrefix(l.protocol, "TCP") }

func status(phone, remote *line) rx.FlowStatus {
	// An address of 0.0.0.0 is the hold of RFC 2543.
	up := phone.sends && remote.receives && !remote.addr.IsUnspecified()
	down := remote.sends && phone.receives && !phone.addr.IsUnspecified()
	switch {
	// RTCP and TCP's acknowledgements flow both ways, even on hold.
	case up && down, phone.mux && remote.mux, phone.overTCP():
		return rx.Enabled
	case up:
		return rx.EnabledUplink
	case down:
		return rx.EnabledDownlink
	}
	return rx.Disabled
}

func flows(phone, remote *line, source netip.Addr) []rx.Flow {
	// A phone gets a bearer for its own address only. One of the other family
	// cannot be checked here; the PCRF binds it to the same session.
	own := func(addr netip.Addr) netip.Addr {
		if addr.IsValid() && !addr.IsUnspecified() && (addr.Is4() != source.Is4() || identity.PhoneAt(addr) == identity.PhoneAt(source)) {
			return addr
		}
		return source
	}
	at := func(addr netip.Addr, port uint16) netip.AddrPort {
		if addr.IsUnspecified() {
			addr = netip.Addr{}
		}
		if phone.overTCP() && port == 9 { // the end that connects, from any port (RFC 4145 4.1)
			port = 0
		}
		return netip.AddrPortFrom(addr, port)
	}
	all := []rx.Flow{{Phone: at(own(phone.addr), phone.port), Remote: at(remote.addr, remote.port), TCP: phone.overTCP()}}
	if strings.Contains(phone.protocol, "RTP/") && !phone.overTCP() && (!phone.mux || !remote.mux) {
		all = append(all, rx.Flow{
			Phone:  at(own(cmp.Or(phone.rtcpAddr, phone.addr)), cmp.Or(phone.rtcpPort, phone.port+1)),
			Remote: at(cmp.Or(remote.rtcpAddr, remote.addr), cmp.Or(remote.rtcpPort, remote.port+1)),
			RTCP:   true,
		})
	}
	return all
}
