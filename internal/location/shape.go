package location

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"unicode"

	"github.com/paulmach/orb"
	"github.com/paulmach/orb/geo"
	"github.com/paulmach/orb/planar"

	"github.com/pcscf/pcscf/internal/base/xmltree"
)

var errCoordinates = errors.New("the shape's coordinates are not latitude and longitude in degrees")

// centre returns the centroid of a GML shape (RFC 5491 5.2), without its altitude.
func centre(shape *xmltree.Element) (orb.Point, error) {
	if shape.Name == "Polygon" || shape.Name == "Prism" {
		polygon, err := PolygonOf(shape)
		if err != nil {
			return orb.Point{}, err
		}
		return centroid(polygon[0]), nil
	}
	if _, err := dimensions(shape); err != nil {
		return orb.Point{}, err
	}
	point, err := parsePos(shape.First("pos", "coordinates").Text())
	if err != nil || shape.Name != "ArcBand" {
		return point, err
	}
	return arcBandCentroid(shape, point)
}

// dimensions returns the number of coordinates that a shape's reference system has.
func dimensions(shape *xmltree.Element) (int, error) {
	switch srs := shape.Attr("srsName"); {
	case strings.HasSuffix(srs, "4979"), srs == "" && shape.Name == "Prism":
		return 3, nil
	case strings.HasSuffix(srs, "4326"), srs == "":
		return 2, nil
	}
	return 0, errors.New("the shape's reference system is not WGS 84")
}

// PolygonOf reads a GML polygon, or the base of a prism: its exterior, then any holes.
func PolygonOf(shape *xmltree.Element) (orb.Polygon, error) {
	dims, err := dimensions(shape)
	if err != nil {
		return nil, err
	}
	var polygon orb.Polygon
	for _, e := range append([]*xmltree.Element{shape.First("exterior")}, shape.All("interior")...) {
		ring, err := ringOf(e, dims)
		if err != nil {
			return nil, err
		}
		polygon = append(polygon, ring)
	}
	return polygon, nil
}

func ringOf(e *xmltree.Element, dims int) (ring orb.Ring, err error) {
	if list := e.First("posList"); list != nil {
		if list.Attr("srsDimension") == "3" {
			dims = 3
		}
		ring, err = parsePoints(list.Text(), dims)
		if err != nil {
			return nil, err
		}
	}
	for _, pos := range e.All("pos") {
		point, err := parsePos(pos.Text())
		if err != nil {
			return nil, err
		}
		ring = append(ring, point)
	}
	if len(ring) < 3 {
		return nil, errors.New("the polygon has fewer than three points")
	}
	if ring[0] != ring[len(ring)-1] {
		ring = append(ring, ring[0])
	}
	return ring, nil
}

// centroid overwrites the ring.
func centroid(ring orb.Ring) orb.Point {
	// Longitudes count from the first point's, so that a ring may span the antimeridian.
	origin := ring[0].Lon()
	for i := range ring {
		ring[i][0] = math.Remainder(ring[i][0]-origin, 360)
	}
	c, area := planar.CentroidArea(ring)
	if bound := ring.Bound(); area == 0 || math.IsNaN(c[0]+c[1]) || !bound.Contains(c) {
		c = bound.Center() // the ring is flat or crosses itself
	}
	return orb.Point{math.Remainder(c.Lon()+origin, 360), c.Lat()}
}

// arcBandCentroid is given the band's own point, which is the antenna.
func arcBandCentroid(shape *xmltree.Element, antenna orb.Point) (orb.Point, error) {
	const (
		radians   = "9101" // EPSG's code for the unit
		maxRadius = 1e6    // metres
	)
	measure := func(name string) float64 {
		e := shape.First(name)
		value, err := strconv.ParseFloat(e.Text(), 64)
		if err != nil {
			return math.NaN()
		}
		if strings.HasSuffix(e.Attr("uom"), radians) {
			return value * 180 / math.Pi
		}
		return value
	}
	inner, outer := measure("innerRadius"), measure("outerRadius")
	start, opening := measure("startAngle"), measure("openingAngle")
	if sound := 0 <= inner && inner <= outer && outer <= maxRadius && math.Abs(start) <= 360 && 0 <= opening && opening < 361; !sound {
		return orb.Point{}, errors.New("the arc band's radii or angles are missing or out of range")
	}
	return sectorCentroid(antenna, inner, outer, start+opening/2, opening), nil
}

// maxUncertainty, in metres, bounds what is believed of a shape's size.
const maxUncertainty = 1e6

// length returns a measure of a shape in metres, or 0.
func length(shape *xmltree.Element, names ...string) float64 {
	if value, _ := strconv.ParseFloat(shape.First(names...).Text(), 64); value > 0 && value <= maxUncertainty {
		return value
	}
	return 0
}

// describe sets the point of a position, and the circle around it that holds a shape.
func (p *Position) describe(shape *xmltree.Element, centre orb.Point) {
	p.Lat, p.Lon, p.HasPoint = centre.Lat(), centre.Lon(), true
	p.Radius = length(shape, "radius", "semiMajorAxis", "outerRadius")
	if polygon, err := PolygonOf(shape); err == nil {
		for _, corner := range polygon[0] {
			p.Radius = max(p.Radius, min(math.Ceil(geo.DistanceHaversine(centre, corner)), maxUncertainty))
		}
		return
	}
	pos := shape.First("pos").Text()
	if antenna, err := parsePos(pos); err == nil && shape.Name == "ArcBand" {
		p.Radius += math.Ceil(geo.DistanceHaversine(centre, antenna))
	}
	if numbers := strings.Fields(pos); len(numbers) == 3 {
		if altitude, err := strconv.ParseFloat(numbers[2], 64); err == nil && math.Abs(altitude) < maxUncertainty {
			p.Altitude, p.Vertical, p.HasAltitude = altitude, length(shape, "verticalAxis", "radius"), true
		}
	}
}

// parsePos reads one point, with or without an altitude whatever its shape declares.
func parsePos(text string) (orb.Point, error) {
	for dims := 2; dims <= 3; dims++ {
		if points, err := parsePoints(text, dims); err == nil && len(points) == 1 {
			return points[0], nil
		}
	}
	return orb.Point{}, errCoordinates
}

// parsePoints reads points of dims numbers each, latitude first.
func parsePoints(text string, dims int) ([]orb.Point, error) {
	numbers := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
	if len(numbers)%dims != 0 {
		return nil, errCoordinates
	}
	points := make([]orb.Point, len(numbers)/dims)
	for i := range points {
		points[i] = orb.Point{degrees(numbers[i*dims+1], "E", "W"), degrees(numbers[i*dims], "N", "S")}
		if !OnEarth(points[i]) {
			return nil, errCoordinates
		}
	}
	return points, nil
}

// OnEarth reports whether a point's longitude and latitude are in range.
func OnEarth(p orb.Point) bool { return math.Abs(p.Lon()) <= 180 && math.Abs(p.Lat()) <= 90 }

// degrees reads a decimal angle, or one such as 37:46:30N (RFC 4119). It returns NaN for anything else.
func degrees(text, positive, negative string) float64 {
	if value, err := strconv.ParseFloat(text, 64); err == nil {
		return value
	}
	unit := 1.0
	fields, ok := strings.CutSuffix(text, positive)
	if !ok {
		fields, ok = strings.CutSuffix(text, negative)
		if !ok {
			return math.NaN()
		}
		unit = -1
	}
	var sum float64
	for _, field := range strings.SplitN(fields, ":", 3) {
		value, err := strconv.ParseFloat(field, 64)
		if err != nil || value < 0 {
			return math.NaN()
		}
		sum, unit = sum+value*unit, unit/60
	}
	return sum
}
