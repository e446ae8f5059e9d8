// Package locate is the node as a location function (TS 23.167 6.2.3): it keeps what is known of
// where each caller is, and gives that to whoever has the call's reference, at any replica.
package locate

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/lis"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/settings"
)

// News is what a message, or the network, says of where a caller is. It is stored.
type News struct {
	Position location.Position `json:"position,omitzero"` // the phone's; its Time is set
	// Undated is set if that Time is only when the position came.
	Undated bool     `json:"undated,omitempty"`
	Phone   Sighting `json:"phone_cell,omitzero"`
	// Relayed is set if the network's cell came in SIP, which repeats an old report without its time.
	Relayed bool     `json:"relayed,omitempty"`
	Network Sighting `json:"network_cell,omitzero"`
}

// Sighting is a cell, and when it was reported.
type Sighting struct {
	Cell location.Cell `json:"cell"`
	At   time.Time     `json:"at"`
}

// IsZero reports whether there is none.
func (n News) IsZero() bool {
	return n.Position.IsZero() && n.Phone == Sighting{} && n.Network == Sighting{}
}

// Caller is all that is known of where one call's caller is. It belongs to that call, and is stored with it.
type Caller struct {
	// Digest is that of the reference's key, so that Redis does not hold the key. It is empty without a reference.
	Digest string `json:"digest,omitempty"`
	Known  News   `json:"known,omitzero"`
}

// Service is safe for concurrent use.
type Service struct {
	table    *store.Table[News]
	settings *settings.Live
	metrics  *metrics.Set
}

// New returns one. Close must follow.
func New(options store.Options, live *settings.Live, series *metrics.Set) *Service {
	options.Prefix = "pcscf:location:"
	return &Service{store.New[News](options), live, series}
}

// Close writes what is still to be written, for as long as ctx allows.
func (s *Service) Close(ctx context.Context) error { return s.table.Close(ctx) }

// Stats returns the figures of its table.
func (s *Service) Stats() store.Stats { return s.table.Stats() }

// NewCaller returns nil if the node is no location function.
func (s *Service) NewCaller() *Caller {
	if c := s.settings.Load().Config; c.Location.URL == "" && c.Loaded.Sites == nil {
		return nil
	}
	return new(Caller)
}

// NewsIn reads a request from a phone, or from a core that has added the network's cell. fromPhone says which.
func NewsIn(req *message.Message, fromPhone bool) (n News) {
	now := time.Now().UTC()
	n.Position, _ = location.PositionIn(req)                                                  // routing counts and logs one that cannot be read
	if p := &n.Position; !p.IsZero() && (p.Time.After(now) || p.Time.Year() < now.Year()-1) { // its clock is wrong, or it gave no time
		p.Time, n.Undated = now, true
	}
	network, own := location.ReportsIn(req)
	n.Phone = sighting(own)
	if !fromPhone {
		n.Network, n.Relayed = sighting(network), true
	}
	return n
}

// NetworkNews reads a P-Access-Network-Info value of the policy function's.
func NetworkNews(info string, age time.Duration) (n News) {
	if cell, ok := location.ParseCell(info); ok {
		n.Network = sighting(location.Report{Cell: cell, Age: age})
	}
	return n
}

func sighting(r location.Report) Sighting {
	if r.Cell.PLMN == "" {
		return Sighting{}
	}
	return Sighting{r.Cell.Clone(), time.Now().UTC().Add(-r.Age)}
}

// Learn adds news, and notes in the call's record, which may be nil, what follows from it. It reports whether there was any.
func (s *Service) Learn(c *Caller, n News, r *callrecord.Record) bool {
	if c == nil || n.IsZero() {
		return false
	}
	k := &c.Known
	if !n.Position.IsZero() && (k.Undated || !n.Position.Time.Before(k.Position.Time)) {
		k.Position, k.Undated = n.Position, n.Undated
	}
	if n.Phone != (Sighting{}) {
		k.Phone = n.Phone
	}
	repeated := n.Relayed && n.Network.Cell.String() == k.Network.Cell.String()
	if n.Network != (Sighting{}) && !repeated && !n.Network.At.Before(k.Network.At) {
		k.Network = n.Network
	}
	if r != nil {
		s.note(k, r)
	}
	s.Keep(c, true)
	return true
}

func (s *Service) note(k *News, r *callrecord.Record) {
	const simultaneous = time.Minute // a caller may have driven on since
	if k.Position.HasPoint {
		r.Position = k.Position.String()
	}
	site, _, known := s.settings.Load().Config.Loaded.Sites.Find(k.Network.Cell)
	distance, far := site.Contradicts(k.Position)
	if known && far && r.PositionDoubt == "" && (k.Position.Time.Sub(k.Network.At) < simultaneous || k.Phone.Cell.ID == k.Network.Cell.ID) {
		r.PositionDoubt = fmt.Sprintf("the phone's position is %.1f km from the network's cell", distance/1000)
		s.metrics.LocationFaults.WithLabelValues("far_from_cell").Inc()
	}
}

// Refer adds a new reference to a request, after any location of the phone's (RFC 6442 4.1). It returns that value of Geolocation, or "".
func (s *Service) Refer(c *Caller, req *message.Message) string {
	current := s.settings.Load()
	if c == nil || current.Config.Location.URL == "" {
		return ""
	}
	key := rand.Text()
	c.Digest = digestOf(key)
	s.Keep(c, true)
	if !req.Has(message.Geolocation) && !req.Has(message.GeolocationRouting) { // else the phone's word covers every location
		req.Add(message.GeolocationRouting, "yes")
	}
	value := "<" + string(current.Config.Location.URL) + "/" + key + ">;loc-src=" + current.Domain()
	req.Set(message.Geolocation, strings.Join(append(slices.Collect(req.Values(message.Geolocation)), value), ", "))
	return value
}

// RemoveSources takes out of a phone's request its word on who added a location (RFC 8787 4).
func RemoveSources(req *message.Message) {
	values := slices.Collect(req.Values(message.Geolocation))
	if !slices.ContainsFunc(values, func(v string) bool { return message.ParseAddress(v).Params.Has("loc-src") }) {
		return
	}
	for i := range values {
		values[i] = message.Without(values[i], "loc-src")
	}
	req.Set(message.Geolocation, values...)
}

func digestOf(key string) string {
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:16])
}

// Keep leaves a reference good for callback.ttl from now. A live call's has half as long again, in case its node dies before the next Keep.
func (s *Service) Keep(c *Caller, live bool) {
	if c == nil || c.Digest == "" {
		return
	}
	now, lifetime := time.Now(), s.settings.Load().Config.Callback.TTL
	if live {
		lifetime += lifetime / 2
	}
	since := now
	if last, ok := s.table.Local(c.Digest); ok && now.Sub(last.Since) < time.Microsecond {
		since = last.Since.Add(time.Microsecond)
	}
	s.table.Put(c.Digest, store.Record[News]{Value: c.Known, Since: since, Expires: now.Add(lifetime)})
}

// Server returns the handler of the references.
func (s *Service) Server() *lis.Server {
	return lis.NewServer(lis.Options{
		Find: s.find, Domain: func() string { return s.settings.Load().Domain() },
		Count: func(result string) { s.metrics.LocationRequests.WithLabelValues(result).Inc() },
	})
}

func (s *Service) find(ctx context.Context, key string) ([]lis.Fix, error) {
	const keyLength, writeTime = 26, 150 * time.Millisecond
	if len(key) != keyLength {
		return nil, lis.ErrNoReference
	}
	r, err := s.table.Get(ctx, digestOf(key))
	if errors.Is(err, store.ErrNotFound) && s.table.Shared() { // a PSAP can be quicker than another node's write
		time.Sleep(writeTime)
		r, err = s.table.Get(ctx, digestOf(key))
	}
	if errors.Is(err, store.ErrNotFound) {
		return nil, lis.ErrNoReference
	}
	return s.fixes(r.Value), err
}

// fixes has the phone's position, and then each cell whose site is known, the later first.
func (s *Service) fixes(k News) (fixes []lis.Fix) {
	if !k.Position.IsZero() {
		fixes = append(fixes, lis.Fix{Source: lis.Phone, Time: k.Position.Time, Position: k.Position})
	}
	sites := s.settings.Load().Config.Loaded.Sites
	networks, _, byNetwork := sites.Find(k.Network.Cell)
	own, _, byPhone := sites.Find(k.Phone.Cell)
	const handover = 10 * time.Second // a cell that the phone reports so much later is no contradiction
	refines := k.Network.Cell.Or(k.Phone.Cell).HasID && !k.Network.Cell.HasID
	first := len(fixes)
	if byNetwork {
		fixes = append(fixes, lis.Fix{Source: lis.NetworkCell, Time: k.Network.At, Site: networks})
	}
	if !refines && k.Phone.At.Sub(k.Network.At) <= handover {
		first = len(fixes)
	}
	if byPhone && (!byNetwork || own != networks) {
		fixes = slices.Insert(fixes, first, lis.Fix{Source: lis.PhoneCell, Time: k.Phone.At, Site: own})
	}
	return fixes
}
