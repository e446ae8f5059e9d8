// Package routetoken signs what routing a dialog needs into the user part of
// the node's Record-Route URI. Any node with the secret can then route the
// dialog's requests without a look-up, and nobody can make up a route.
package routetoken

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash"
	"net/netip"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// Format version 1, before its encoding:
//
//	version(1) flags(1) remote(6|18) local(6|18) listens(2) [target(8)] mac(12)
//
// flags holds the protocol in bits 0-2, then IPv6, core side, pinned, protected and private.
const (
	version = 1
	macSize = 12

	protocolBits  = 0x07
	flagIPv6      = 0x08
	flagCore      = 0x10
	flagPinned    = 0x20
	flagProtected = 0x40
	flagPrivate   = 0x80
)

// ErrInvalid is the error for a token that this node's secrets did not sign for this dialog.
var ErrInvalid = errors.New("invalid route token")

// Target is a digest of a remote target.
type Target [8]byte

// TargetOf returns the digest of a URI in canonical form.
func TargetOf(uri string) Target {
	sum := sha256.Sum256([]byte(uri))
	return Target(sum[:len(Target{})])
}

// Token says where the requests that carry it go.
type Token struct {
	Flow transport.Flow
	// Pinned is set if a URI chose the flow's protocol.
	Pinned bool
	// Private is set if the caller is withheld from the PSAP.
	Private bool
	// Target is the Request-URI that a phone may use. Only tokens that lead to the core have one.
	Target Target
}

// Signer makes and checks tokens, for one goroutine.
type Signer struct {
	ring    *Keyring
	secrets *[][]byte // those that macs was built from
	macs    []hash.Hash
	scratch []byte
}

// NewSigner returns a signer that follows the keyring.
func NewSigner(ring *Keyring) *Signer { return &Signer{ring: ring} }

func (s *Signer) keyed() []hash.Hash {
	if secrets := s.ring.secrets.Load(); secrets != s.secrets {
		s.secrets, s.macs = secrets, nil
		for _, secret := range *secrets {
			s.macs = append(s.macs, hmac.New(sha256.New, secret))
		}
	}
	return s.macs
}

// sum returns a MAC that is valid until the next call.
func (s *Signer) sum(mac hash.Hash, payload []byte, dialog []string) []byte {
	b := append(append(s.scratch[:0], byte(len(payload))), payload...)
	for _, part := range dialog {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(part))), part...)
	}
	mac.Reset()
	mac.Write(b)
	s.scratch = mac.Sum(b[:0])
	return s.scratch[:macSize]
}

// Sign returns the token as text. dialog is what the token is good for: it is
// signed but not carried, so Open must be given the same.
func (s *Signer) Sign(t Token, dialog ...string) string {
	flags := byte(t.Flow.Protocol)
	if t.Flow.Remote.Addr().Is6() {
		flags |= flagIPv6
	}
	if t.Flow.Side == transport.Core {
		flags |= flagCore
	}
	if t.Pinned {
		flags |= flagPinned
	}
	if t.Flow.Protected {
		flags |= flagProtected
	}
	if t.Private {
		flags |= flagPrivate
	}
	b := append(make([]byte, 0, 64), version, flags)
	for _, a := range [...]netip.AddrPort{t.Flow.Remote, t.Flow.Local} {
		b = binary.BigEndian.AppendUint16(append(b, a.Addr().AsSlice()...), a.Port())
	}
	b = binary.BigEndian.AppendUint16(b, t.Flow.Listens)
	if t.Flow.Side == transport.Core {
		b = append(b, t.Target[:]...)
	}
	return string(encoding.AppendEncode(make([]byte, 0, 96), append(b, s.sum(s.keyed()[0], b, dialog)...)))
}

// encoding is base64url with a full stop for q. SIPp takes the first "CSeq" anywhere in a
// message for that header, and one call in a million would have it in a token.
var encoding = base64.NewEncoding("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnop.rstuvwxyz0123456789-_").WithPadding(base64.NoPadding).Strict()

// Open checks and reads a token.
func (s *Signer) Open(text string, dialog ...string) (Token, error) {
	b, err := encoding.AppendDecode(make([]byte, 0, 64), []byte(text))
	if err != nil || len(b) < 2 || b[0] != version {
		return Token{}, ErrInvalid
	}
	flags, addrSize := b[1], 4
	if flags&flagIPv6 != 0 {
		addrSize = 16
	}
	t := Token{Flow: transport.Flow{Protocol: transport.Protocol(flags & protocolBits), Protected: flags&flagProtected != 0}, Pinned: flags&flagPinned != 0, Private: flags&flagPrivate != 0}
	size := 2 + 2*(addrSize+2) + 2
	if flags&flagCore != 0 {
		t.Flow.Side, size = transport.Core, size+len(t.Target)
	}
	if len(b) != size+macSize || !slices.ContainsFunc(s.keyed(), func(mac hash.Hash) bool {
		return hmac.Equal(b[size:], s.sum(mac, b[:size], dialog))
	}) {
		return Token{}, ErrInvalid
	}
	b = b[2:size]
	for _, a := range [...]*netip.AddrPort{&t.Flow.Remote, &t.Flow.Local} {
		addr, _ := netip.AddrFromSlice(b[:addrSize])
		*a, b = netip.AddrPortFrom(addr, binary.BigEndian.Uint16(b[addrSize:])), b[addrSize+2:]
	}
	t.Flow.Listens = binary.BigEndian.Uint16(b)
	copy(t.Target[:], b[2:])
	return t, nil
}

// Resembles reports whether text could be a token, if perhaps a damaged one. The user of a Service-Route is shorter.
func Resembles(text string) bool { return len(text) >= encoding.EncodedLen(macSize+16) }

// Endorse returns a short signature of a token. Who has seen only the token cannot make it.
func (s *Signer) Endorse(text string) string { return s.endorsement(s.keyed()[0], text) }

// Endorsed checks what Endorse returned.
func (s *Signer) Endorsed(text, signature string) bool {
	return slices.ContainsFunc(s.keyed(), func(mac hash.Hash) bool {
		return hmac.Equal([]byte(strings.ToLower(signature)), []byte(s.endorsement(mac, text)))
	})
}

// endorsement is in hex, since a proxy may change the case of a URI's parameters.
func (s *Signer) endorsement(mac hash.Hash, text string) string {
	return hex.EncodeToString(s.sum(mac, nil, []string{text})[:8])
}
