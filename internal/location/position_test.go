package location

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/paulmach/orb"

	"github.com/pcscf/pcscf/internal/sip/message"
)

const (
	none       = "none"
	unreadable = "unreadable"
	vienna     = `<ca:civicAddress><ca:A3> Wien </ca:A3><ca:country>AT</ca:country><x:pole>7</x:pole></ca:civicAddress>`
)

func holder(name, info string) string {
	return fmt.Sprintf(`<%s><gp:geopriv><gp:location-info>%s</gp:location-info></gp:geopriv></%[1]s>`, name, info)
}

func presence(holders string) string {
	return `<presence xmlns="urn:ietf:params:xml:ns:pidf">` + holders + `</presence>`
}

func pidf(info string) string { return presence(holder("dm:device", info)) }

func shape(name, pos, more string) string {
	return fmt.Sprintf(`<gs:%s srsName="urn:ogc:def:crs:EPSG::4326"><gml:pos>%s</gml:pos>%s</gs:%[1]s>`, name, pos, more)
}

func point(pos string) string { return shape("Point", pos, "") }

func polygon(ring string) string {
	return `<gml:Polygon><gml:exterior><gml:LinearRing>` + ring + `</gml:LinearRing></gml:exterior></gml:Polygon>`
}

func posList(numbers string) string { return polygon("<gml:posList>" + numbers + "</gml:posList>") }

func arcBand(inner, outer, start, opening string) string {
	return shape("ArcBand", "0 10", fmt.Sprintf(
		`<innerRadius>%s</innerRadius><outerRadius>%s</outerRadius><startAngle>%s</startAngle><openingAngle>%s</openingAngle>`,
		inner, outer, start, opening))
}

var documents = []struct{ name, xml, want string }{
	{"point", pidf(point("48.2 -16.3")), "48.200000,-16.300000"},
	{"circle", pidf(shape("Circle", "\n 1\t2 ", "<gs:radius>35</gs:radius>")), "1.000000,2.000000"},
	{"ellipse", pidf(shape("Ellipse", "1 2", "")), "1.000000,2.000000"},
	{"sphere", pidf(shape("Sphere", "1 2 300", "")), "1.000000,2.000000"},
	{"ellipsoid", pidf(shape("Ellipsoid", "1 2 -3", "")), "1.000000,2.000000"},
	{"triangle", pidf(posList("10 20 10 26 13 20 10 20")), "11.000000,22.000000"},
	{"open ring of pos", pidf(polygon("<pos>10 20</pos><pos>13 20</pos><pos>10 26</pos>")), "11.000000,22.000000"},
	{"flat polygon", pidf(posList("10 20 10 22 10 24 10 20")), "10.000000,22.000000"},
	{"across the antimeridian", pidf(posList("0 179 0 -177 2 -177 2 179 0 179")), "1.000000,-179.000000"},
	{"prism", pidf(`<gs:Prism srsName="urn:ogc:def:crs:EPSG::4979"><gs:base>` + posList("10 20 5 10 26 5 13 20 5 10 20 5") + `</gs:base></gs:Prism>`), "11.000000,22.000000"},
	// The centroid of a half disc is 4r/3π from its centre: here 4244 m, at 111,319 m to a degree.
	{"arc band", pidf(arcBand("0", "10000", "0", "180")), "0.000000,10.038126"},
	{"RFC 4119 point", pidf(`<gml:location><gml:Point srsName="epsg:4326"><gml:coordinates>37:46:30N 122:25:12W</gml:coordinates></gml:Point></gml:location>`), "37.775000,-122.420000"},
	{"civic", pidf(vienna), `country="AT" A3="Wien"`},
	{"civic beside a bad shape", pidf(point("x y") + vienna), `country="AT" A3="Wien"`},
	{"device before tuple", presence(holder("person", point("5 6")) + holder("tuple", point("3 4")) + holder("device", point("1 2"))), "1.000000,2.000000"},
	{"a device's address before a person's point", presence(holder("person", point("5 6")) + holder("device", vienna)), `country="AT" A3="Wien"`},
	{"tuple before person", presence(holder("person", point("5 6")) + holder("tuple", point("3 4"))), "3.000000,4.000000"},
	{"Latin-1", `<?xml version="1.0" encoding="iso-8859-1"?>` + pidf("<civicAddress><A3>K\xf6ln</A3></civicAddress>"), `A3="Köln"`},
	{"mark, bad UTF-8 and a trailing NUL", "\uFEFF" + pidf(point("1 2")+"<a>\xf6</a>") + "\x00", "1.000000,2.000000"},

	{"no fix", pidf(point("0.0 0.0")), none},
	{"no location", pidf(""), none},

	{"latitude out of range", pidf(point("91 0")), unreadable},
	{"not a number", pidf(point("NaN 1")), unreadable},
	{"decimal commas", pidf(point("48,2 16,3")), unreadable},
	{"projected", pidf(strings.Replace(point("1 2"), "4326", "3857", 1)), unreadable},
	{"two points", pidf(posList("1 2 3 4")), unreadable},
	{"arc band inside out", pidf(arcBand("20", "10", "0", "90")), unreadable},
	{"cut short", strings.TrimSuffix(pidf(point("1 2")), "</presence>"), unreadable},
	{"other XML", "<a>" + holder("device", point("1 2")) + "</a>", unreadable},
	{"document type", `<!DOCTYPE presence [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>` + pidf(point("1 2")), unreadable},
	{"entity", pidf(point("1 2") + "&b;"), unreadable},
	{"deep", pidf(point("1 2") + strings.Repeat("<a>", 30) + strings.Repeat("</a>", 30)), unreadable},
	{"oversized", pidf(point("1 2") + strings.Repeat(" ", maxDocument)), unreadable},
}

func outcome(p Position, err error) string {
	switch {
	case errors.Is(err, ErrNoPosition):
		return none
	case err != nil:
		return unreadable
	}
	return p.String()
}

func request(geolocation, routing, contentType, body string) *message.Message {
	m := &message.Message{}
	m.Add(message.Geolocation, geolocation)
	if routing != "" {
		m.Add(message.GeolocationRouting, routing)
	}
	m.SetBody(contentType, []byte(body))
	return m
}

func TestDocuments(t *testing.T) {
	for _, c := range documents {
		p, err := PositionOf(request("<cid:a@b>", "yes", "application/pidf+xml", c.xml))
		if got := outcome(p, err); got != c.want {
			t.Errorf("%s: got %s (%v), want %s", c.name, got, err, c.want)
		}
	}
}

func part(id, pos string) string {
	return "--b\r\nContent-Type: Application/PIDF+XML\r\nContent-ID: " + id + "\r\n\r\n" + pidf(point(pos)) + "\r\n"
}

func TestGeolocationChoosesThePart(t *testing.T) {
	const one, two = "1.000000,1.000000", "2.000000,2.000000"
	both := part("<one@x>", "1 1") + part("two@x", "2 2") + "--b--"
	for _, c := range []struct{ geolocation, routing, body, want string }{
		{"<cid:one@x>", "yes", both, one},
		{"<CID:two%40x>;loc-src=x.example", "YES", both, two},
		{"cid:two@x", "yes", both, two},
		{"<https://lis.example/1>, <cid:two@x>, <cid:one@x>", "yes", both, two},
		{"<cid:misspelt@x>", "yes", part("<one@x>", "1 1"), one},
		{"<cid:misspelt@x>", "yes", both, unreadable},
		{"<cid:one@x>", "yes", "", unreadable},
		{"<https://lis.example/1>", "yes", part("<one@x>", "1 1"), none},
		{"<cid:one@x>", "no", both, none},
		{"<cid:one@x>", "perhaps", both, none},
		{"<cid:one@x>", "", both, none},
	} {
		if got := outcome(PositionOf(request(c.geolocation, c.routing, "multipart/mixed;boundary=b", c.body))); got != c.want {
			t.Errorf("%s, routing %q: got %s, want %s", c.geolocation, c.routing, got, c.want)
		}
	}
}

func handset(tb testing.TB, name string) *message.Message {
	data, err := os.ReadFile("../../proxy/testdata/handsets/" + name + ".sip")
	if err != nil {
		tb.Fatal(err)
	}
	m, err := message.Parse(data)
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

func TestHandsets(t *testing.T) {
	for name, want := range map[string]string{
		"08-invite-sos-pidflo-rtt-tcp-large": "0.000100,0.000200",
		"15-update-location-in-dialog":       "0.000300,0.000400",
	} {
		p, err := PositionOf(handset(t, name))
		if outcome(p, err) != want || p.Civic.String() != `country="ZZ" A3="Exämpleville"` {
			t.Errorf("%s: got %v, %v, %v", name, p, p.Civic, err)
		}
	}
}

func TestParsePoint(t *testing.T) {
	for text, want := range map[string]string{
		"48.2,-16.3": "48.200000,-16.300000", "48.2S, 16.3E": "-48.200000,16.300000",
		"": unreadable, "48.2": unreadable, "48,2,16,3": unreadable, "116.3,48.2": unreadable, "16E,48N": unreadable,
	} {
		if got := outcome(ParsePoint(text)); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func FuzzPositionOf(f *testing.F) {
	for _, c := range documents {
		f.Add("<cid:a@b>", "application/pidf+xml", c.xml)
	}
	f.Add("<cid:a@b>", "multipart/mixed;boundary=b", part("<a@b>", "1 2")+"--b--")
	f.Fuzz(func(t *testing.T, geolocation, contentType, body string) {
		p, err := PositionOf(request(geolocation, "yes", contentType, body))
		if p.IsZero() != (err != nil) || !OnEarth(orb.Point{p.Lon, p.Lat}) {
			t.Errorf("got %#v, %v", p, err)
		}
	})
}

func BenchmarkPositionOf(b *testing.B) {
	m := handset(b, "08-invite-sos-pidflo-rtt-tcp-large")
	b.ReportAllocs()
	for b.Loop() {
		if _, err := PositionOf(m); err != nil {
			b.Fatal(err)
		}
	}
}
