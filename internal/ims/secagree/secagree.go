// Package secagree reads and writes the security agreement of RFC 3329 for the
// mechanism ipsec-3gpp (TS 33.203 Annex H). It does no I/O and keeps no state.
package secagree

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/message"
)

const mechanism = "ipsec-3gpp"

// Why a Security-Client leads to no agreement.
var (
	ErrMalformed   = errors.New("bad Security-Client")
	ErrUnsupported = errors.New("no supported mechanism is offered")
)

// Integrity is the value of the alg parameter.
type Integrity string

// Encryption is the value of the ealg parameter.
type Encryption string

// The algorithms.
const (
	HMACSHA1 Integrity = "hmac-sha-1-96"
	HMACMD5  Integrity = "hmac-md5-96"
	AESGMAC  Integrity = "aes-gmac"
	// Implied goes with AESGCM alone, which needs no other.
	Implied Integrity = "null"

	AESCBC Encryption = "aes-cbc"
	AESGCM Encryption = "aes-gcm"
	Null   Encryption = "null"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (i *Integrity) UnmarshalText(text []byte) error {
	*i = Integrity(strings.ToLower(string(text)))
	if *i != HMACSHA1 && *i != HMACMD5 && *i != AESGMAC {
		return errors.New("write hmac-sha-1-96, hmac-md5-96 or aes-gmac")
	}
	return nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *Encryption) UnmarshalText(text []byte) error {
	*e = Encryption(strings.ToLower(string(text)))
	if *e != AESCBC && *e != AESGCM && *e != Null {
		return errors.New(`write aes-cbc, aes-gcm or "null"`)
	}
	return nil
}

// Suite is a pair of algorithms.
type Suite struct {
	Integrity  Integrity
	Encryption Encryption
}

// Suites returns every pair that Annex H allows, in order of preference. Encryption counts first.
func Suites(integrity []Integrity, encryption []Encryption) (all []Suite) {
	for _, e := range encryption {
		if e == AESGCM {
			all = append(all, Suite{Implied, e})
			continue
		}
		for _, i := range integrity {
			if i != AESGMAC || e == Null { // it is a cipher itself, which leaves the text as it is (RFC 4543)
				all = append(all, Suite{i, e})
			}
		}
	}
	return all
}

func (s Suite) String() string {
	return mechanism + ";prot=esp;mod=trans;alg=" + string(s.Integrity) + ";ealg=" + string(s.Encryption)
}

// End is one party's ports, and the SPI with which it receives on each.
type End struct {
	SPIClient, SPIServer   uint32
	PortClient, PortServer uint16
}

// Offer is one value of Security-Client or Security-Server.
type Offer struct {
	Suite Suite
	End   End
}

func (o Offer) String() string {
	return fmt.Sprintf("%s;q=0.1;spi-c=%d;spi-s=%d;port-c=%d;port-s=%d", o.Suite, o.End.SPIClient, o.End.SPIServer, o.End.PortClient, o.End.PortServer)
}

// Choose returns the phone's offer with the first of the supported suites that it has.
func Choose(securityClient iter.Seq[string], supported []Suite) (best Offer, err error) {
	rank, err := len(supported), ErrUnsupported
	for value := range securityClient {
		offer, offerErr := Parse(value)
		switch i := slices.Index(supported, offer.Suite); {
		case errors.Is(offerErr, ErrMalformed) && err != nil:
			err = offerErr
		case offerErr == nil && i >= 0 && i < rank:
			best, rank, err = offer, i, nil
		}
	}
	return best, err
}

// Parse reads one value.
func Parse(value string) (o Offer, err error) {
	name, rest, _ := strings.Cut(strings.ToLower(value), ";")
	params := message.Params(rest)
	if strings.TrimSpace(name) != mechanism || cmp.Or(params.Get("prot"), "esp") != "esp" || cmp.Or(params.Get("mod"), "trans") != "trans" {
		return o, ErrUnsupported
	}
	number := func(name string, bits int) uint64 {
		n, parseErr := strconv.ParseUint(params.Get(name), 10, bits)
		if parseErr != nil || n == 0 {
			err = ErrMalformed
		}
		return n
	}
	o.End = End{uint32(number("spi-c", 32)), uint32(number("spi-s", 32)), uint16(number("port-c", 16)), uint16(number("port-s", 16))}
	o.Suite = Suite{Integrity(strings.Clone(params.Get("alg"))), Encryption(strings.Clone(cmp.Or(params.Get("ealg"), string(Null))))}
	if o.Suite.Integrity == "" || o.End.SPIClient == o.End.SPIServer {
		err = ErrMalformed
	}
	return o, err
}

// Digest stands for a list of mechanisms, whatever its letter case, white space and order of parameters.
type Digest [16]byte

// DigestOf returns the digest of a Security-Client, Security-Server or Security-Verify.
func DigestOf(values iter.Seq[string]) Digest {
	sum := sha256.New()
	for value := range values {
		var params []string
		for name, v := range message.Params(strings.ToLower(value)).All() {
			if q, err := strconv.ParseFloat(v, 64); name == "q" && err == nil { // phones write 0.1 back as 0.100
				v = strconv.FormatFloat(q, 'f', 3, 64)
			}
			if param := name + "=" + v; param != "prot=esp" && param != "mod=trans" && param != "ealg=null" { // the defaults
				params = append(params, param)
			}
		}
		slices.Sort(params)
		_, _ = fmt.Fprintf(sum, "%q", params)
	}
	return Digest(sum.Sum(nil))
}

// Keys are the session keys of IMS AKA.
type Keys struct{ ck, ik [16]byte }

// KeysIn returns the keys in a 401.
func KeysIn(challenge *message.Message) (k Keys, ok bool) {
	for line := range challenge.Lines(message.WWWAuthenticate) {
		auth, _ := message.ParseAuth(line)
		ck, ckErr := hex.DecodeString(auth.Get("ck"))
		ik, ikErr := hex.DecodeString(auth.Get("ik"))
		if ckErr == nil && ikErr == nil && len(ck) == len(k.ck) && len(ik) == len(k.ik) {
			return Keys{[16]byte(ck), [16]byte(ik)}, true
		}
	}
	return k, false
}

// Format keeps the keys out of every log and error.
func (Keys) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("(keys)")) }

// salt derives that of a combined mode (TS 33.220 B.2).
func (k Keys) salt(code byte, label string) []byte {
	mac := hmac.New(sha256.New, slices.Concat(k.ck[:], k.ik[:]))
	mac.Write(binary.BigEndian.AppendUint16(append([]byte{code}, label...), uint16(len(label))))
	return mac.Sum(nil)[sha256.Size-4:]
}

// For expands the keys for a suite (TS 33.203 Annex I). That of a combined mode ends with its salt.
func (k Keys) For(s Suite) (integrity, encryption []byte) {
	switch {
	case s.Encryption == AESGCM:
		return nil, slices.Concat(k.ck[:], k.salt(0x59, "AES_GCM_SALT"))
	case s.Integrity == AESGMAC:
		return slices.Concat(k.ik[:], k.salt(0x58, "AES_GMAC_SALT")), nil
	}
	integrity = k.ik[:]
	if s.Integrity == HMACSHA1 {
		integrity = append(integrity, 0, 0, 0, 0)
	}
	if s.Encryption == AESCBC {
		encryption = k.ck[:]
	}
	return integrity, encryption
}

// RemoveKeys takes CK and IK out of a message. A challenge that cannot be read may hide them, so it goes whole.
func RemoveKeys(m *message.Message) {
	for _, h := range [...]message.Header{message.WWWAuthenticate, message.ProxyAuthenticate} {
		if !m.Has(h) {
			continue
		}
		var kept []string
		for line := range m.Lines(h) {
			switch auth, ok := message.ParseAuth(line); {
			case !ok:
			case auth.Count("ck")+auth.Count("ik") == 0:
				kept = append(kept, line)
			default:
				kept = append(kept, auth.Without("ck").Without("ik").String())
			}
		}
		m.Set(h, kept...)
	}
}
