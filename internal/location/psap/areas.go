package psap

import (
	"cmp"
	"slices"
	"time"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// areaTable holds the areas, the smallest first.
type areaTable struct {
	areas []area
	index *index
}

type area struct {
	psap    URI
	service emergency.Service // "" is any
	origin  string
	// It is in force from effective until expires. Either may be zero.
	effective, expires time.Time
	polygons           orb.MultiPolygon
}

func (a *area) inForce() bool {
	return (a.effective.IsZero() || !time.Now().Before(a.effective)) && (a.expires.IsZero() || time.Now().Before(a.expires))
}

// outline is an area as it is loaded.
type outline struct {
	area area
	size float64
}

func newAreaTable(outlines []outline) areaTable {
	slices.SortStableFunc(outlines, func(a, b outline) int { return cmp.Compare(a.size, b.size) })
	areas, shapes := make([]area, len(outlines)), make([]orb.MultiPolygon, len(outlines))
	for i, o := range outlines {
		areas[i], shapes[i] = o.area, o.area.polygons
	}
	return areaTable{areas, newIndex(shapes)}
}

// around returns the areas that hold a position.
func (t *areaTable) around(p location.Position) []int {
	if !p.HasPoint {
		return nil
	}
	return t.index.containing(orb.Point{p.Lon, p.Lat})
}

// choose adds those of the areas around the caller that are for this very service.
func (t *areaTable) choose(list *shortlist, service emergency.Service, around []int, site cellplan.Origin) {
	for _, i := range around {
		if a := &t.areas[i]; cmp.Or(a.service, emergency.SOS) == service && a.inForce() {
			list.add(Candidate{PSAP: a.psap, Source: SourceArea, Service: a.service, origin: a.origin, row: site})
		}
	}
}
