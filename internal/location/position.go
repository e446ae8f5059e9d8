package location

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/base/xmltree"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Position is a point, a civic address, or both. The zero Position is none.
type Position struct {
	Lat, Lon float64 // WGS 84 degrees, if HasPoint
	HasPoint bool
	Civic    Civic
}

// IsZero reports whether there is neither a point nor an address.
func (p Position) IsZero() bool { return !p.HasPoint && len(p.Civic) == 0 }

// String returns the point as "latitude,longitude", else the address.
func (p Position) String() string {
	if p.HasPoint {
		return fmt.Sprintf("%.6f,%.6f", p.Lat, p.Lon)
	}
	return p.Civic.String()
}

// ParsePoint reads "latitude,longitude" in degrees.
func ParsePoint(text string) (Position, error) {
	points, err := parsePoints(text, 2)
	if err != nil || len(points) != 1 {
		return Position{}, errors.New("write a position as latitude,longitude in degrees, such as 48.2082,16.3738")
	}
	return Position{Lat: points[0].Lat(), Lon: points[0].Lon(), HasPoint: true}, nil
}

// ErrNoPosition is in the error for a request that gives no position by value
// or does not allow routing on it. Any other error is for an unreadable one.
var ErrNoPosition = errors.New("no position")

var (
	errNotByValue = fmt.Errorf("%w: none is given by value", ErrNoPosition)
	errNotAllowed = fmt.Errorf("%w: Geolocation-Routing is not yes", ErrNoPosition)
	errEmpty      = fmt.Errorf("%w: the PIDF-LO has no fix and no address", ErrNoPosition)
)

const (
	maxDocument   = 16 << 10 // phones send one or two kilobytes
	maxReferences = 4
)

// PositionOf returns the position that a request gives by value and allows to
// be used for routing. A location URI is never fetched. Errors quote nothing from the request.
func PositionOf(m *message.Message) (Position, error) {
	ids := contentIDs(m)
	if len(ids) == 0 {
		return Position{}, errNotByValue
	}
	// RFC 6442 4.2: an absent field or an unknown value means no.
	if !strings.EqualFold(m.First(message.GeolocationRouting), "yes") {
		return Position{}, errNotAllowed
	}
	document := referencedPart(m, ids)
	if document == nil {
		return Position{}, errors.New("the body has no part that Geolocation refers to")
	}
	return parsePIDF(document)
}

// contentIDs returns what the cid: URIs in Geolocation refer to (RFC 2392).
func contentIDs(m *message.Message) (ids []string) {
	for value := range m.Values(message.Geolocation) {
		uri := message.ParseAddress(value).URI
		if !hasPrefixFold(uri, "cid:") || len(ids) == maxReferences {
			continue
		}
		id := uri[len("cid:"):]
		if plain, err := url.PathUnescape(id); err == nil {
			id = plain
		}
		ids = append(ids, id)
	}
	return ids
}

// referencedPart returns the part with the earliest of the IDs. Failing that it
// returns the only PIDF part: a whole body, or one whose ID is missing or misspelt.
func referencedPart(m *message.Message, ids []string) []byte {
	parts := slices.Collect(m.Parts)
	for _, id := range ids {
		if i := slices.IndexFunc(parts, func(p message.Part) bool { return p.ID != "" && p.ID == id }); i >= 0 {
			return parts[i].Body
		}
	}
	parts = slices.DeleteFunc(parts, func(p message.Part) bool { return p.Type != "application/pidf+xml" })
	if len(parts) == 1 {
		return parts[0].Body
	}
	return nil
}

// parsePIDF returns the first point and the first address. An unreadable shape
// is an error only if nothing else is there.
func parsePIDF(document []byte) (p Position, err error) {
	root, err := xmltree.Parse(document, maxDocument)
	if err != nil {
		return p, err
	}
	if root.Name != "presence" {
		return p, errors.New("the body part is not a PIDF document")
	}
	err = errEmpty
	// RFC 5491 3, rule 8: a device's location first, a person's as the last resort.
	for _, holder := range slices.Concat(root.All("device"), root.All("tuple"), root.All("person")) {
		for _, info := range holder.All("location-info") {
			if p.Civic == nil {
				p.Civic = CivicIn(info)
			}
			for _, shape := range info.All("Point", "Circle", "Ellipse", "ArcBand", "Polygon", "Sphere", "Ellipsoid", "Prism") {
				if p.HasPoint {
					break
				}
				if point, flaw := centre(shape); flaw != nil {
					err = flaw
				} else if point.Lat() != 0 || point.Lon() != 0 { // zeros stand for no fix
					p.Lat, p.Lon, p.HasPoint = point.Lat(), point.Lon(), true
				}
			}
		}
	}
	if p.IsZero() {
		return p, err
	}
	return p, nil
}
