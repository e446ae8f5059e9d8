package psap

import (
	"cmp"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/emergency"
)

const unknownService = "no standard has the service %s, so a call gets there only if emergency.numbers names it"

// registered are the services of RFC 5031, RFC 7163 and RFC 8147, without "sos".
var registered = strings.Fields("ambulance animal-control fire gas marine mountain physician poison police ecall ecall.automatic ecall.manual")

func isKnown(s emergency.Service) bool {
	sub := strings.TrimPrefix(strings.TrimPrefix(strings.TrimPrefix(string(s), testPrefix), "sos"), ".")
	return sub == "" || slices.Contains(registered, sub) || strings.HasPrefix(sub, "country-specific.")
}

// responders are those of NENA whose services have other names.
var responders = map[string]string{"ems": "ambulance", "coast-guard": "marine", "mountain-rescue": "mountain", "poison-control": "poison"}

// parseService reads a service, or the URN that NENA has for its PSAP or its responder. "" is any.
func parseService(text string) (service emergency.Service, err error) {
	for _, prefix := range [...]string{"urn:emergency:service:", "urn:nena:service:"} {
		if len(text) <= len(prefix) || !strings.EqualFold(text[:len(prefix)], prefix) {
			continue
		}
		text = strings.ReplaceAll(strings.ToLower(text[len(prefix):]), "_", "-")
		if text == "sos.psap" || text == "responder.psap" {
			text = "sos"
		} else if name, ok := strings.CutPrefix(text, "responder."); ok {
			text = "sos." + cmp.Or(responders[name], name)
		}
	}
	if text != "" {
		err = service.UnmarshalText([]byte(text))
	}
	return service, err
}
