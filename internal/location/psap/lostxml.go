package psap

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/base/xmltree"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
)

const (
	// maxLifetime bounds NO-EXPIRATION, so that a corrected mapping arrives without a restart.
	maxLifetime       = 24 * time.Hour
	maxBoundaryPoints = 10_000
	maxCivicRegions   = 32
)

// findService writes the query (RFC 5222 8.3), with the point if there is one, else the address.
func findService(service emergency.Service, p location.Position) []byte {
	var b bytes.Buffer
	element := func(name, text string) {
		b.WriteString("<" + name + ">")
		_ = xml.EscapeText(&b, []byte(text)) // a Buffer does not fail
		b.WriteString("</" + name + ">")
	}
	b.WriteString(xml.Header + `<findService xmlns="urn:ietf:params:xml:ns:lost1" recursive="true" serviceBoundary="value">`)
	if p.HasPoint {
		b.WriteString(`<location id="caller" profile="geodetic-2d">` +
			`<gml:Point xmlns:gml="http://www.opengis.net/gml" srsName="urn:ogc:def:crs:EPSG::4326">`)
		element("gml:pos", fmt.Sprintf("%.7f %.7f", p.Lat, p.Lon))
		b.WriteString(`</gml:Point>`)
	} else {
		b.WriteString(`<location id="caller" profile="civic"><civicAddress xmlns="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr">`)
		for _, field := range p.Civic {
			element(field.Name, field.Value) // the names are the schema's, never the phone's
		}
		b.WriteString(`</civicAddress>`)
	}
	b.WriteString(`</location>`)
	element("service", service.URN())
	b.WriteString(`</findService>`)
	return b.Bytes()
}

var errNoService = errors.New("it answered serviceNotImplemented")

// parseMapping reads the answer to a query for p.
func parseMapping(body []byte, p location.Position, now time.Time) (*mapping, error) {
	root, err := xmltree.Parse(body, maxResponse)
	switch {
	case err != nil:
		return nil, err
	case root.Name == "errors" && root.First("serviceNotImplemented") != nil:
		return nil, errNoService
	case root.Name == "errors" && len(root.Children) > 0:
		return nil, fmt.Errorf("it answered %.40s", root.Children[0].Name)
	case root.Name == "redirect":
		return nil, fmt.Errorf("it redirects to %.60q; configure a server that resolves recursively", root.Attr("target"))
	case root.Name != "findServiceResponse":
		return nil, fmt.Errorf("it answered %.40s", root.Name)
	}
	for _, e := range root.All("mapping") {
		m := &mapping{psaps: psapsIn(e), position: p}
		if len(m.psaps) == 0 {
			continue
		}
		if service, err := parseService(e.First("service").Text()); err == nil {
			m.service = service
		}
		// A server's default stands in for an answer that it may have next time (RFC 5222 13.2).
		if root.First("defaultMappingReturned") == nil {
			m.expires = expiry(e.Attr("expires"), now)
		}
		m.setBoundary(e.All("serviceBoundary"))
		return m, nil
	}
	return nil, errors.New("its answer has no sip:, sips: or tel: URI that can be used")
}

// psapsIn returns the usable URIs, sip: first: the others need TLS or a gateway.
func psapsIn(mapping *xmltree.Element) []URI {
	var psaps []URI
	for _, e := range mapping.All("uri") {
		var uri URI
		if uri.UnmarshalText([]byte(e.Text())) == nil {
			psaps = append(psaps, uri)
		}
	}
	scheme := func(u URI) string { return string(u[:len("sip:")]) }
	slices.SortStableFunc(psaps, func(a, b URI) int { return cmp.Compare(scheme(a), scheme(b)) })
	psaps = slices.Compact(psaps)
	return slices.Clone(psaps[:min(len(psaps), maxExternal)])
}

// expiry returns the zero time for NO-CACHE, and for a time that it cannot read (RFC 5222 5.2).
func expiry(value string, now time.Time) time.Time {
	latest := now.Add(maxLifetime)
	t, _ := time.Parse(time.RFC3339, value)
	if value == "NO-EXPIRATION" || t.After(latest) {
		return latest
	}
	return t
}

// setBoundary keeps a boundary that is sound, of moderate size, and holds the position asked about.
func (m *mapping) setBoundary(boundaries []*xmltree.Element) {
	var polygons orb.MultiPolygon
	var points int
	for _, boundary := range boundaries {
		for _, e := range boundary.All("Polygon") {
			polygon, err := location.PolygonOf(e)
			points += countPoints(polygon)
			if err == nil && points <= maxBoundaryPoints && checkPolygon(polygon) == nil {
				polygons = append(polygons, polygon)
			}
		}
		// With a field left out the region would be larger than the server's.
		region := location.CivicIn(boundary)
		if len(region) > 0 && len(region) == len(boundary.First("civicAddress").Children) && len(m.regions) < maxCivicRegions {
			m.regions = append(m.regions, region)
		}
	}
	m.area = newIndex([]orb.MultiPolygon{polygons})
	if !m.encloses(m.position) {
		m.area, m.regions = nil, nil
	}
}
