package call

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// A pass is a signed referral in a parameter of its target, which the phone copies
// into its INVITE (RFC 3261 19.1.5). It has the time in hex, a MAC, and the service.

const passParameter = ";pcscf-referral="

var passSyntax = regexp.MustCompile(passParameter + `([0-9a-f]{8})[0-9a-f]{24}([a-z0-9.-]+)`)

// pass signs only what decides where the target leads, since phones rewrite the rest.
func (s *Site) pass(r Referral, issued int64) string {
	target, _ := message.ParseURI(r.Target)
	where := target.Scheme + canonical(target)
	if target.Scheme == "tel" {
		where = target.Number()
	}
	_, inUser, _ := strings.Cut(target.User, ";")
	for _, name := range [...]string{"phone-context", "ext", "rn", "cic"} { // RFC 3966 and 4694
		where += ";" + strings.ToLower(message.Params(inUser).Get(name)+target.Params.Get(name))
	}
	mac := hmac.New(sha256.New, s.keys.Current())
	mac.Write(fmt.Appendf(nil, "referral %s %q %s %d", r.Phone, where, r.Service, issued))
	return fmt.Sprintf("%s%08x%x%s", passParameter, issued, mac.Sum(nil)[:12], r.Service)
}

// addPass keeps the headers of the Refer-To's URI, and its own parameters.
func (s *Site) addPass(refer *message.Message, r Referral) {
	value, target := refer.Get(message.ReferTo), r.Target+s.pass(r, time.Now().Unix())
	uri := message.ParseAddress(value).URI
	if _, headers, has := strings.Cut(uri, "?"); has {
		target += "?" + headers
	}
	if strings.Contains(value, "<"+uri+">") {
		uri = "<" + uri + ">"
	}
	refer.Set(message.ReferTo, strings.Replace(value, uri, "<"+target+">", 1))
}

// cutPass returns a Request-URI without its pass, and the parts of that: the whole, the time and the service.
func cutPass(uri string) (rest string, pass []string) {
	if strings.Contains(uri, passParameter) {
		pass = passSyntax.FindStringSubmatch(uri)
	}
	if pass == nil {
		return uri, nil
	}
	rest, _, _ = strings.Cut(strings.Replace(uri, pass[0], "", 1), "?")
	return rest, pass
}

func (s *Site) readPass(phone identity.Phone, uri string, pass []string) (r store.Record[Referral], ok bool) {
	if pass == nil {
		return r, false
	}
	issued, _ := strconv.ParseInt(pass[1], 16, 64)
	asked, _ := message.ParseURI(uri)
	r.Since = time.Unix(issued, 0)
	for _, target := range [...]string{uri, "tel:" + asked.User} { // a phone may write a number as a SIP URI
		r.Value = Referral{phone.String(), target, emergency.Service(pass[2])}
		if hmac.Equal([]byte(pass[0]), []byte(s.pass(r.Value, issued))) {
			return r, time.Since(r.Since) < referralTime
		}
	}
	return r, false
}
