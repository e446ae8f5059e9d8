// Package registry holds the registrations of home subscribers (TS 24.229 5.2.2),
// by the address of their phone.
package registry

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
)

const maxBindings = 16 // at one address

// Bindings are those of one phone, oldest first.
type Bindings []Binding

// Registry is safe for concurrent use.
type Registry struct{ Table *store.Table[Bindings] }

// New returns an empty registry. Its table must be closed.
func New(options store.Options) Registry { return Registry{store.New[Bindings](options)} }

func live(all Bindings) Bindings {
	if expired := func(b Binding) bool { return b.Left() <= 0 }; slices.ContainsFunc(all, expired) {
		return slices.DeleteFunc(slices.Clone(all), expired)
	}
	return all
}

// At returns the phone's bindings as this node knows them.
func (r Registry) At(phone identity.Phone) Bindings {
	record, ok := r.Table.Local(phone.String())
	if !ok {
		return nil
	}
	return dated(live(record.Value), record.Since)
}

// dated gives the bindings of the first release, which stored no times, that of their record.
func dated(all Bindings, written time.Time) Bindings {
	if !slices.ContainsFunc(all, func(b Binding) bool { return b.Seen == 0 }) {
		return all
	}
	all = slices.Clone(all)
	for i := range all {
		all[i].Seen = cmp.Or(all[i].Seen, written.UnixMicro())
	}
	return all
}

// Change edits a phone's bindings. edit gets a copy, and is otherwise as a store.Edit.
func (r Registry) Change(phone identity.Phone, edit func(Bindings) Bindings) {
	r.Table.Update(phone.String(), func(old store.Record[Bindings]) (Bindings, time.Time) {
		all := slices.Clip(edit(slices.Clone(dated(live(old.Value), old.Since))))
		if len(all) == 0 && !r.Table.Shared() {
			return nil, time.Time{}
		}
		// A record that has lost a binding must outlast every copy that still has it.
		var last int64
		for _, b := range slices.Concat(old.Value, all) {
			last = max(last, b.Expires)
		}
		return all, time.Unix(last, 0)
	})
}

// With returns the bindings with b in place of the one that has its locator.
func (all Bindings) With(b Binding) Bindings {
	all = slices.DeleteFunc(all, func(o Binding) bool { return o.Is(&b) })
	if len(all) >= maxBindings {
		all = all[1:]
	}
	return append(all, b)
}

// Is reports whether the two are one registration. Emergency and normal ones never are.
func (b *Binding) Is(o *Binding) bool { return b.Emergency == o.Emergency && b.digest() == o.digest() }

type digest [6]byte

func (b *Binding) digest() digest {
	aor, _ := message.ParseURI(b.AOR)
	text := aor.Subscriber() + "@" + strings.ToLower(aor.Host)
	sum := sha256.Sum256([]byte(text))
	return digest(sum[:])
}

// Locator finds a binding on any node. It is the user part of the binding's Path entry.
type Locator struct {
	Phone     identity.Phone
	Emergency bool
	digest    digest
}

// Every locator starts with the first, and that of an emergency registration with the second.
const (
	LocatorPrefix          = "reg-"
	EmergencyLocatorPrefix = LocatorPrefix + "sos-"
)

// Locator returns the binding's.
func (b *Binding) Locator() Locator {
	return Locator{b.Phone(), b.Emergency, b.digest()}
}

func (l Locator) String() string {
	prefix := l.Phone.Bytes()
	address := prefix[:8]
	if netip.AddrFrom16(prefix).Is4In6() {
		address = prefix[12:]
	}
	start := LocatorPrefix
	if l.Emergency {
		start = EmergencyLocatorPrefix
	}
	return start + hex.EncodeToString(l.digest[:]) + hex.EncodeToString(address)
}

// ParseLocator reads the user part of a URI.
func ParseLocator(user string) (l Locator, ok bool) {
	text, ok := strings.CutPrefix(user, LocatorPrefix)
	if !ok {
		return l, false
	}
	text, l.Emergency = strings.CutPrefix(text, EmergencyLocatorPrefix[len(LocatorPrefix):])
	b, err := hex.DecodeString(text)
	address := b[copy(l.digest[:], b):]
	if len(address) == 8 {
		address = append(address, make([]byte, 8)...)
	}
	addr, ok := netip.AddrFromSlice(address)
	l.Phone = identity.PhoneAt(addr)
	return l, ok && err == nil
}

// Find returns the binding with a locator, or nil.
func (all Bindings) Find(l Locator) *Binding {
	for i := range all {
		if all[i].Emergency == l.Emergency && all[i].digest() == l.digest {
			return &all[i]
		}
	}
	return nil
}

// Sender returns the binding that a request is most likely from, among those
// that usable accepts, or nil. Several share an address behind a NAT, so the source
// port counts first; then what the request says; then an emergency registration; then the newest.
func (all Bindings) Sender(req *message.Message, source netip.AddrPort, usable func(*Binding) bool) (best *Binding) {
	bestRank := 0
	for i := range all {
		b := &all[i]
		if !usable(b) {
			continue
		}
		rank := 1
		for _, favoured := range [...]bool{b.Flow.Remote == source, len(all) > 1 && b.Names(req), b.Emergency} {
			rank *= 2
			if favoured {
				rank++
			}
		}
		if rank >= bestRank {
			best, bestRank = b, rank
		}
	}
	return best
}
