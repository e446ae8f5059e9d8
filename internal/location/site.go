package location

import (
	"math"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/geo"
)

// Site is the ground that a cell covers: a circle around its antenna, or a sector of one.
type Site struct {
	Lat, Lon float64 // of the antenna
	Radius   float32 // in metres
	// Azimuth is the middle of a sector, in degrees from north. Opening is its width, or zero for a circle.
	Azimuth, Opening float32
}

// Antenna returns its point.
func (s Site) Antenna() orb.Point { return orb.Point{s.Lon, s.Lat} }

// Centre returns the centroid, which is where a caller in the cell is taken to be.
func (s Site) Centre() Position {
	p := s.Antenna()
	if s.Opening != 0 {
		p = sectorCentroid(p, 0, float64(s.Radius), float64(s.Azimuth), float64(s.Opening))
	}
	return Position{Lat: p.Lat(), Lon: p.Lon(), HasPoint: true}
}

// With returns the circle that covers two antennas of one cell, unless they are too far apart to be that.
func (s Site) With(o Site) (Site, bool) {
	const furthest = 20_000
	distance := float32(geo.Distance(s.Antenna(), o.Antenna()))
	return Site{Lat: s.Lat, Lon: s.Lon, Radius: max(s.Radius, distance+o.Radius)}, distance <= furthest
}

// Contradicts returns a position's distance from the antenna, and whether that is far more than the cell and the
// position's own uncertainty explain. A cell often carries further than planned, so its radius counts twice.
func (s Site) Contradicts(p Position) (metres float64, far bool) {
	const margin = 2000
	if !p.HasPoint {
		return 0, false
	}
	metres = geo.DistanceHaversine(s.Antenna(), orb.Point{p.Lon, p.Lat})
	return metres, metres > 2*float64(s.Radius)+p.Radius+margin
}

// sectorCentroid returns that of a sector of a ring. The antenna can be many kilometres from it.
func sectorCentroid(antenna orb.Point, inner, outer, azimuth, opening float64) orb.Point {
	if outer == 0 {
		return antenna
	}
	distance := 2.0 / 3 * (outer*outer + outer*inner + inner*inner) / (outer + inner)
	if half := opening * math.Pi / 360; half > 0 {
		distance *= math.Sin(half) / half
	}
	c := geo.PointAtBearingAndDistance(antenna, azimuth, distance)
	c[0] = math.Remainder(c[0], 360)
	if !OnEarth(c) {
		return antenna // rounding, at a pole
	}
	return c
}
