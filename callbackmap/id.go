package callbackmap

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base32"
	"hash"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// ID is what a PSAP calls back: "+" and an MSISDN, or the user part of a temporary identity.
type ID string

const (
	temporaryPrefix   = "sos"
	temporaryAlphabet = "abcdefghijklmnopqrstuvwxyz234567"
	temporaryBytes    = 15 // 120 bits, 24 characters
	epoch             = 24 * time.Hour
)

var temporaryEncoding = base32.NewEncoding(temporaryAlphabet)

// ParseID reads the user part of a callback's Request-URI, without visual
// separators. It tolerates a number that has lost its plus sign, and a
// temporary identity in another letter case.
func ParseID(user string) (ID, bool) {
	if msisdn, err := identity.ParseMSISDN(user); err == nil {
		return ID("+" + msisdn), true
	}
	user = strings.ToLower(user)
	random, ok := strings.CutPrefix(user, temporaryPrefix)
	if !ok || len(random) != temporaryEncoding.EncodedLen(temporaryBytes) || strings.Trim(random, temporaryAlphabet) != "" {
		return "", false
	}
	return ID(user), true
}

// IsTemporary reports whether the ID is a temporary identity.
func (id ID) IsTemporary() bool { return strings.HasPrefix(string(id), temporaryPrefix) }

// URI returns the ID as a PSAP sees it. domain is the host of temporary identities.
func (id ID) URI(domain string) string {
	if id.IsTemporary() {
		return "sip:" + string(id) + "@" + domain
	}
	return "tel:" + string(id)
}

// Masked returns the ID in a form fit for a log.
func (id ID) Masked() string {
	keep := min(len(id), 3)
	return string(id[:keep]) + strings.Repeat("*", len(id)-keep)
}

// Temporary returns the temporary identity of a caller, named by any text that
// is unique to it. Without the secret, the identity cannot be guessed or traced.
//
// It is a keyed hash, so replicas agree on it without asking one another. It
// changes daily, except for a caller whose mapping this store still holds.
func (s *Store) Temporary(secret []byte, caller string) ID {
	d, _ := s.derivers.Get().(*deriver)
	if d == nil || !bytes.Equal(d.secret, secret) {
		d = &deriver{secret: bytes.Clone(secret), mac: hmac.New(sha256.New, secret)}
	}
	defer s.derivers.Put(d)
	now := time.Now()
	for _, ago := range [...]time.Duration{epoch, 2 * epoch} {
		id := d.derive(caller, now.Add(-ago))
		if _, held := s.table.Local(string(id)); held {
			return id
		}
	}
	return d.derive(caller, now)
}

// deriver is kept, since keying a MAC costs more than using it.
type deriver struct {
	secret, scratch []byte
	mac             hash.Hash
}

func (d *deriver) derive(caller string, at time.Time) ID {
	b := strconv.AppendInt(append(d.scratch[:0], "temporary identity "...), at.Truncate(epoch).Unix(), 10)
	b = append(append(b, ' '), caller...)
	d.mac.Reset()
	d.mac.Write(b)
	d.scratch = d.mac.Sum(b[:0])
	return ID(temporaryEncoding.AppendEncode(append(make([]byte, 0, 32), temporaryPrefix...), d.scratch[:temporaryBytes]))
}
