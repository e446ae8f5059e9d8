// Package lis is a location server: it answers HELD (RFC 5985) and GET at a location URI (RFC 6753) with a PIDF-LO.
package lis

import (
	"bytes"
	"crypto/rand"
	"encoding/xml"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/location"
)

// Source is who says where a caller is. It is the id of its tuple in a PIDF-LO.
type Source string

// The sources.
const (
	Phone       Source = "phone"        // a position that the phone gave
	NetworkCell Source = "network-cell" // the site of the cell that the network reported
	PhoneCell   Source = "phone-cell"   // the site of the cell that the phone reported
)

// Fix is one account of where a caller is: a position, or else a site.
type Fix struct {
	Source   Source
	Time     time.Time
	Position location.Position
	Site     location.Site
}

// forms says which kinds of location are wanted.
type forms struct{ geodetic, civic bool }

func (f Fix) forms() forms {
	return forms{f.Source != Phone || f.Position.HasPoint, len(f.Position.Civic) > 0}
}

const (
	in2D, in3D      = `srsName="urn:ogc:def:crs:EPSG::4326"`, `srsName="urn:ogc:def:crs:EPSG::4979"`
	metres, degrees = "9001", "9102" // EPSG's codes
)

// document is a PIDF-LO being written.
type document struct{ out bytes.Buffer }

func (d *document) add(format string, args ...any) { fmt.Fprintf(&d.out, format, args...) }

func (d *document) element(name, text string) {
	d.add("<%s>", name)
	_ = xml.EscapeText(&d.out, []byte(text)) // a Buffer does not fail
	d.add("</%s>", name)
}

func (d *document) measure(name string, value float64, unit string) {
	d.add(`<gs:%s uom="urn:ogc:def:uom:EPSG::%s">%s</gs:%[1]s>`, name, unit, number(value))
}

func number(value float64) string { return strconv.FormatFloat(math.Round(value*1e7)/1e7, 'f', -1, 64) }

// PIDF returns the presence element of some fixes, the best first (RFC 4119, RFC 5491).
func PIDF(domain string, fixes ...Fix) []byte { return pidf(domain, fixes, forms{true, true}) }

func pidf(domain string, fixes []Fix, wanted forms) []byte {
	d := new(document)
	d.add(`<presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:gp="urn:ietf:params:xml:ns:pidf:geopriv10" xmlns:gml="http://www.opengis.net/gml"`+
		` xmlns:gs="http://www.opengis.net/pidflo/1.0" xmlns:ca="urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr" entity="pres:%s@`, strings.ToLower(rand.Text()))
	_ = xml.EscapeText(&d.out, []byte(domain)) // the entity is a pseudonym that links to nothing (RFC 5985 6.6)
	d.add(`">`)
	for _, f := range fixes {
		if has := f.forms(); has.geodetic && wanted.geodetic || has.civic && wanted.civic {
			d.tuple(f, wanted)
		}
	}
	d.add("</presence>")
	return d.out.Bytes()
}

func (d *document) tuple(f Fix, wanted forms) {
	method := f.Position.Method
	d.add(`<tuple id="%s"><status><gp:geopriv><gp:location-info>`, f.Source)
	if f.Source != Phone {
		method = "Cell"
		d.site(f.Site)
	} else if wanted.geodetic && f.Position.HasPoint {
		d.point(f.Position)
	}
	if wanted.civic && len(f.Position.Civic) > 0 {
		d.add("<ca:civicAddress>")
		for _, field := range f.Position.Civic.Known() {
			d.element("ca:"+field.Name, field.Value)
		}
		d.add("</ca:civicAddress>")
	}
	d.add("</gp:location-info><gp:usage-rules/>")
	if method != "" {
		d.element("gp:method", method)
	}
	d.add("</gp:geopriv></status><timestamp>%s</timestamp></tuple>", f.Time.UTC().Format(time.RFC3339))
}

func (d *document) site(s location.Site) {
	if s.Opening == 0 {
		d.point(location.Position{Lat: s.Lat, Lon: s.Lon, Radius: float64(s.Radius)})
		return
	}
	d.add("<gs:ArcBand %s><gml:pos>%s %s</gml:pos>", in2D, number(s.Lat), number(s.Lon))
	d.measure("innerRadius", 0, metres)
	d.measure("outerRadius", float64(s.Radius), metres)
	d.measure("startAngle", math.Mod(float64(s.Azimuth-s.Opening/2)+360, 360), degrees)
	d.measure("openingAngle", float64(s.Opening), degrees)
	d.add("</gs:ArcBand>")
}

func (d *document) point(p location.Position) {
	system, pos, shape := in2D, number(p.Lat)+" "+number(p.Lon), "gs:Circle"
	if p.HasAltitude {
		system, pos, shape = in3D, pos+" "+number(p.Altitude), "gs:Ellipsoid"
	}
	if p.Radius == 0 {
		shape = "gml:Point"
	}
	d.add("<%s %s><gml:pos>%s</gml:pos>", shape, system, pos)
	switch shape {
	case "gs:Circle":
		d.measure("radius", p.Radius, metres)
	case "gs:Ellipsoid":
		d.measure("semiMajorAxis", p.Radius, metres)
		d.measure("semiMinorAxis", p.Radius, metres)
		d.measure("verticalAxis", p.Vertical, metres)
		d.measure("orientation", 0, degrees)
	}
	d.add("</%s>", shape)
}
