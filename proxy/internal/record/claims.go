package record

import (
	"strings"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/internal/sip/transport"
)

// A phone whose REGISTER fails calls anonymously. With the PCRF down, the IMSI that it gave then is all that a welfare check has.
const claimLife, maxClaims = 2 * time.Minute, 50_000

// claims has two generations, so that the oldest go all at once.
type claims struct {
	mu           sync.Mutex
	young, older map[identity.Phone]claim
}

type claim struct {
	imsi identity.IMSI
	at   time.Time
}

// Remember takes the identity that an emergency REGISTER claims.
func (k *Keeper) Remember(from transport.Flow, claimed message.URI) {
	imsi, err := identity.ParseIMSI(claimed.Subscriber())
	if err != nil || imsi.HomeByDomain(claimed.Host) == "" {
		return
	}
	c := &k.claims
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.young == nil || len(c.young) >= maxClaims {
		c.young, c.older = map[identity.Phone]claim{}, c.young
	}
	c.young[identity.PhoneAt(from.Remote.Addr())] = claim{identity.IMSI(strings.Clone(string(imsi))), time.Now()}
}

// NoteClaim adds that to a record which has no IMSI from the network.
func (k *Keeper) NoteClaim(r *callrecord.Record) {
	if r.IMSI.Value != "" {
		return
	}
	c, phone := &k.claims, identity.PhoneAt(r.Address.Addr())
	c.mu.Lock()
	defer c.mu.Unlock()
	found, ok := c.young[phone]
	if !ok {
		found = c.older[phone]
	}
	if time.Since(found.at) < claimLife {
		r.ClaimedIMSI = string(found.imsi)
	}
}
