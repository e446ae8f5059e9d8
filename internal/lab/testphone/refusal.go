package testphone

import (
	"encoding/xml"
	"errors"
	"strings"

	"github.com/emiago/sipgo/sip"

	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// read gives a response the accessors that know lists and compact names.
func read(res *sip.Response) *message.Message {
	if m, _ := message.Parse([]byte(res.String())); m != nil { // a flawed message still has its other fields
		return m
	}
	return &message.Message{Status: message.Status(res.StatusCode)}
}

// refusalIn returns the final response behind an error, or nil.
func refusalIn(err error) *message.Message {
	if refused, ok := errors.AsType[*lab.RefusedError](err); ok {
		return read(refused.Response)
	}
	return nil
}

// refused believes a 380 only if it comes from the P-CSCF of the registration (TS 24.229 5.1.6.8.3).
// What the 380 suggests is reported and never dialled, for it could be a live service.
func (r *run) refused(res *message.Message, cause string) {
	r.report.Status = int(res.Status)
	switch {
	case res.Status != message.AlternativeService:
		r.end(Refused, cause)
	case r.path == "":
		r.end(Refused, "a 380 that is not believed: no registration gave a Path to check it against")
	case !asserts(res, r.path):
		r.end(Refused, "a 380 that is not believed: its P-Asserted-Identity is not the last Path entry")
	default:
		r.end(Redirected, "a 380 from the P-CSCF of the registration")
		r.report.Alternative = alternativeIn(res)
	}
}

func asserts(res *message.Message, entry string) bool {
	normal := func(value string) message.URI {
		u := message.URIOf(value)
		u.Host, u.Params = strings.ToLower(u.Host), message.Params(strings.ToLower(string(u.Params)))
		return u
	}
	for value := range res.Values(message.PAssertedIdentity) {
		if u := normal(value); u.IsSIP() && u == normal(entry) {
			return true
		}
	}
	return false
}

func alternativeIn(res *message.Message) *Alternative {
	var body struct {
		Reason string `xml:"alternative-service>reason"`
		Action string `xml:"alternative-service>action"`
	}
	_ = xml.Unmarshal(res.Body, &body) // without a readable body there is less to report
	return &Alternative{
		Service: printable(message.ParseAddress(res.First(message.Contact)).URI),
		Reason:  printable(body.Reason), Action: printable(body.Action),
	}
}
