package ipsec

import (
	"net/netip"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// The kernel keeps associations from one run of the node to the next. It does not
// know whose they are, so they carry nothing until a stored registration claims them.

// claimTime is how long they wait for that.
const claimTime = 4 * time.Minute

// Leftover is an association that an earlier run has left in the kernel.
type Leftover struct {
	Association Association // with its addresses, ports, SPIs and suite alone
	Installed   time.Time
}

// Claim is what a stored registration says of its association.
type Claim struct {
	Remote    netip.AddrPort // the phone's protected client port
	SPI       uint32         // of the node's server port
	User      string
	Emergency bool
	// Registered is when it was last accepted.
	Registered, Expires time.Time
}

func (t *Table) takeLeftovers(all []Leftover) {
	t.leftovers = map[identity.Phone][]Leftover{}
	for _, l := range all {
		phone := identity.PhoneAt(l.Association.Remote)
		t.leftovers[phone] = append(t.leftovers[phone], l)
	}
	t.abandon = time.AfterFunc(claimTime, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		for phone := range t.leftovers {
			t.dropLeftovers(phone)
		}
	})
}

// Unclaimed returns the phones that have leftovers.
func (t *Table) Unclaimed() (phones []identity.Phone) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for phone := range t.leftovers {
		phones = append(phones, phone)
	}
	return phones
}

// Reclaim takes back the leftovers of a phone's registrations, and removes its others.
func (t *Table) Reclaim(phone identity.Phone, claims []Claim) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range claims {
		i := slices.IndexFunc(t.leftovers[phone], func(l Leftover) bool {
			a := &l.Association
			return a.Node.SPIServer == c.SPI && netip.AddrPortFrom(a.Remote, a.Phone.PortClient) == c.Remote
		})
		if i < 0 || t.closed {
			continue
		}
		l := t.leftovers[phone][i]
		t.leftovers[phone] = slices.Delete(t.leftovers[phone], i, i+1)
		e := &entry{association: l.Association, user: hashOf(c.User), installed: l.Installed, registered: c.Registered}
		e.association.User, e.association.Emergency, e.association.Established = c.User, c.Emergency, true
		t.byPhone[phone] = append(t.byPhone[phone], e)
		t.all++
		t.expireIn(e, time.Until(c.Expires)+Grace)
		e.registeredUntil = e.expires
	}
	t.dropLeftovers(phone)
}

func (t *Table) dropLeftovers(phone identity.Phone) {
	for _, l := range t.leftovers[phone] {
		t.uninstall(l.Association)
	}
	delete(t.leftovers, phone)
}
