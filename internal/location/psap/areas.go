package psap

import (
	"cmp"
	"slices"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/ims/emergency"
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
}

// outline is an area with the geometry that only loading needs.
type outline struct {
	area     area
	polygons orb.MultiPolygon
	size     float64
}

func newAreaTable(outlines []outline) areaTable {
	slices.SortStableFunc(outlines, func(a, b outline) int { return cmp.Compare(a.size, b.size) })
	areas, shapes := make([]area, len(outlines)), make([]orb.MultiPolygon, len(outlines))
	for i, o := range outlines {
		areas[i], shapes[i] = o.area, o.polygons
	}
	return areaTable{areas, newIndex(shapes)}
}

// choose adds those of the areas around the caller that are for this very service.
func (t *areaTable) choose(list *shortlist, service emergency.Service, around []int) {
	for _, i := range around {
		if a := &t.areas[i]; cmp.Or(a.service, emergency.SOS) == service {
			list.add(Candidate{PSAP: a.psap, Source: SourceArea, Service: a.service, origin: a.origin})
		}
	}
}
