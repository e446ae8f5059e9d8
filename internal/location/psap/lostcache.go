package psap

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
)

// maxMappings bounds those with a boundary, and apart from them those without,
// which serve one caller each and must not push the others out.
const maxMappings = 256

// mapping is a LoST server's answer. It does not change once it is cached.
type mapping struct {
	asked, service emergency.Service
	psaps          []URI
	expires        time.Time
	position       location.Position // the one asked about

	// The service boundary, if any.
	area    *index
	regions []location.Civic
}

func (m *mapping) hasBoundary() bool { return m.area != nil || m.regions != nil }

func (m *mapping) encloses(p location.Position) bool {
	if p.HasPoint {
		return m.area.search(nil, orb.Point{p.Lon, p.Lat}) != nil
	}
	return slices.ContainsFunc(m.regions, p.Civic.Within)
}

func (m *mapping) covers(service emergency.Service, p location.Position) bool {
	switch {
	case m.asked != service:
		return false
	case m.hasBoundary():
		return m.encloses(p)
	case p.HasPoint || m.position.HasPoint:
		return p.HasPoint == m.position.HasPoint && p.Lat == m.position.Lat && p.Lon == m.position.Lon
	}
	return slices.Equal(p.Civic, m.position.Civic)
}

// cache is replaced whole by each writer, so that a reader takes no lock.
type cache struct {
	writing  sync.Mutex
	mappings atomic.Pointer[[]*mapping] // the newest first
}

func (c *cache) all() []*mapping {
	if mappings := c.mappings.Load(); mappings != nil {
		return *mappings
	}
	return nil
}

func (c *cache) find(service emergency.Service, p location.Position, now time.Time) *mapping {
	for _, m := range c.all() {
		if m.covers(service, p) && now.Before(m.expires) {
			return m
		}
	}
	return nil
}

// add drops the mappings that have expired, those that m replaces, and the oldest beyond the limit.
func (c *cache) add(m *mapping, now time.Time) {
	if !now.Before(m.expires) {
		return
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	kept, alike := append(make([]*mapping, 0, len(c.all())+1), m), 1
	for _, old := range c.all() {
		if !now.Before(old.expires) || old.covers(m.asked, m.position) {
			continue
		}
		if old.hasBoundary() == m.hasBoundary() {
			alike++
			if alike > maxMappings {
				continue
			}
		}
		kept = append(kept, old)
	}
	c.mappings.Store(&kept)
}
