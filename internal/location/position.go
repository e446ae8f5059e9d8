package location

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/xmltree"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Position is a point, a civic address, or both. The zero Position is none. It is stored.
type Position struct {
	// Lat and Lon are WGS 84 degrees, if HasPoint. Radius is their uncertainty in metres, or zero.
	Lat      float64 `json:"lat,omitempty"`
	Lon      float64 `json:"lon,omitempty"`
	HasPoint bool    `json:"has_point,omitempty"`
	Radius   float64 `json:"radius,omitempty"`
	// Altitude is in metres, if HasAltitude. Vertical is its uncertainty.
	Altitude    float64 `json:"altitude,omitempty"`
	HasAltitude bool    `json:"has_altitude,omitempty"`
	Vertical    float64 `json:"vertical,omitempty"`
	Civic       Civic   `json:"civic,omitempty"`
	// Method, such as GPS, and Time are as the phone gave them, if it did.
	Method string    `json:"method,omitempty"`
	Time   time.Time `json:"time,omitzero"`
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
	switch {
	case len(contentIDs(m)) == 0:
		return Position{}, errNotByValue
	case !strings.EqualFold(m.First(message.GeolocationRouting), "yes"): // RFC 6442 4.2: an absent field or an unknown value means no
		return Position{}, errNotAllowed
	}
	return PositionIn(m)
}

// PositionIn is PositionOf for one who only passes the position on to the PSAP. A PUBLISH needs no Geolocation.
func PositionIn(m *message.Message) (Position, error) {
	ids := contentIDs(m)
	if len(ids) == 0 && m.Method != message.PUBLISH {
		return Position{}, errNotByValue
	}
	document := referencedPart(m, ids)
	if document == nil {
		return Position{}, errors.New("the body has no part that Geolocation refers to")
	}
	return ParsePIDF(document)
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

// ParsePIDF returns the first point and the first address of the kind of holder that counts most.
// An unreadable shape is an error only if nothing else is there.
func ParsePIDF(document []byte) (p Position, err error) {
	root, err := xmltree.Parse(document, maxDocument)
	if err != nil {
		return p, err
	}
	if root.Name != "presence" {
		return p, errors.New("the body part is not a PIDF document")
	}
	err = errEmpty
	// RFC 5491 3, rule 8: a device's location first, a person's as the last resort.
	for _, kind := range [...]string{"device", "tuple", "person"} {
		for _, holder := range root.All(kind) {
			err = cmp.Or(p.Read(holder), err)
		}
		if !p.IsZero() {
			return p, nil
		}
	}
	return p, err
}

var methodSyntax = regexp.MustCompile(`^[\w.-]{1,40}$`)

// Read fills the gaps of a position from a device, a tuple or a person. The error is that of a shape.
func (p *Position) Read(holder *xmltree.Element) (err error) {
	had := p.HasPoint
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
				p.describe(shape, point)
			}
		}
	}
	if !had && !p.IsZero() {
		p.Time, _ = time.Parse(time.RFC3339, holder.First("timestamp").Text())
		p.Method = methodSyntax.FindString(holder.First("method").Text())
	}
	return err
}
