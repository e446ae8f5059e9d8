package psap

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
)

const (
	inAnHour = "2030-01-01T14:00:00+01:00"
	uriA     = "<uri>sip:a@x</uri>"

	squareBoundary = `<serviceBoundary profile="geodetic-2d"><p2:Polygon srsName="urn:ogc:def::crs:EPSG::4326"><p2:exterior><p2:LinearRing>
<p2:pos>48 16</p2:pos><p2:pos>49 16</p2:pos><p2:pos>49 17</p2:pos><p2:pos>48 17</p2:pos><p2:pos>48 16</p2:pos>
</p2:LinearRing></p2:exterior></p2:Polygon></serviceBoundary>`
	civicBoundary = `<serviceBoundary profile="civic"><civicAddress><country>AT</country><A3>WIEN</A3></civicAddress></serviceBoundary>`
)

func noon() time.Time { return time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC) }

func answer(expires, content string) string {
	return fmt.Sprintf(`<?xml version="1.0" encoding="UTF-8"?>
<findServiceResponse xmlns="urn:ietf:params:xml:ns:lost1" xmlns:p2="http://www.opengis.net/gml">
<mapping expires=%q source="lost.example" sourceId="1">%s</mapping></findServiceResponse>`, expires, content)
}

func address(city, road string) location.Position {
	return location.Position{Civic: location.Civic{{Name: "country", Value: "AT"}, {Name: "A3", Value: city}, {Name: "RD", Value: road}}}
}

// query is a findService as a server that minds namespaces reads it.
type query struct {
	XMLName  xml.Name `xml:"urn:ietf:params:xml:ns:lost1 findService"`
	Location struct {
		Profile string `xml:"profile,attr"`
		Pos     string `xml:"http://www.opengis.net/gml Point>pos"`
		Road    string `xml:"urn:ietf:params:xml:ns:pidf:geopriv10:civicAddr civicAddress>RD"`
	} `xml:"location"`
	Service string `xml:"urn:ietf:params:xml:ns:lost1 service"`
}

func clientOf(t *testing.T, timeout time.Duration, handler http.HandlerFunc) *LoST {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	l, err := NewLoST(server.URL, timeout)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(l.Close)
	l.now = noon
	return l
}

func answering(t *testing.T, reply func(query) string) *LoST {
	return clientOf(t, time.Minute, func(w http.ResponseWriter, r *http.Request) {
		var q query
		if err := xml.NewDecoder(r.Body).Decode(&q); err != nil || r.Header.Get("Content-Type") != "application/lost+xml" {
			t.Errorf("query of type %s: %v", r.Header.Get("Content-Type"), err)
		}
		fmt.Fprint(w, reply(q))
	})
}

func mustFind(t *testing.T, l *LoST, service emergency.Service, p location.Position) []Candidate {
	t.Helper()
	candidates, err := l.Find(t.Context(), service, p)
	if err != nil {
		t.Fatal(err)
	}
	return candidates
}

func TestLoSTQueries(t *testing.T) {
	const road = `</RD></civicAddress><service>x</service>&amp;]]>`
	both := address("Wien", "Ring")
	both.Lat, both.Lon, both.HasPoint = 48.5, -16.25, true
	for want, p := range map[string]location.Position{
		"{geodetic-2d 48.5000000 -16.2500000 }": both,
		"{civic  " + road + "}":                 address("Wien", road),
	} {
		l := answering(t, func(q query) string {
			if got := fmt.Sprint(q.Location); got != want || q.Service != "urn:service:sos.fire" {
				t.Errorf("got %s for %s, want %s", got, q.Service, want)
			}
			return answer(inAnHour, "<uri>xmpp:a@x</uri><uri>tel:112</uri><uri>sip:b@x&#13;&#10;To: y</uri><uri>sips:c@x</uri><uri> sip:a@x </uri>")
		})
		if got := mustFind(t, l, "sos.fire", p); users(got) != "a sips:c" || got[0].Source != SourceLoST {
			t.Errorf("got %v", got)
		}
	}
}

func TestLoSTFallsBackToTheParentService(t *testing.T) {
	var queries atomic.Int32
	l := answering(t, func(q query) string {
		if queries.Add(1); q.Service != "urn:service:sos" {
			return "<errors><serviceNotImplemented/></errors>"
		}
		return answer(inAnHour, uriA)
	})
	for _, cached := range []string{"", ", cached"} {
		want := "LoST server " + l.host + cached + ", test.sos.a.b.c falls back to sos"
		if got := mustFind(t, l, "test.sos.a.b.c", at(1, 2))[0].Why(); got != want || queries.Load() != maxAttempts {
			t.Errorf("got %q after %d queries", got, queries.Load())
		}
	}
}

func TestLackOfAServiceHoldsForOnePositionOnly(t *testing.T) {
	l := answering(t, func(q query) string {
		if q.Service != "urn:service:sos" {
			return "<errors><serviceNotImplemented/></errors>"
		}
		return answer(inAnHour, squareBoundary+uriA)
	})
	mustFind(t, l, "sos.fire", at(48.5, 16.5))
	if got, hit := l.Cached("sos.fire", at(48.9, 16.1)); hit {
		t.Errorf("a fire call from elsewhere in the boundary gets %v", got)
	}
}

func TestLoSTCache(t *testing.T) {
	here, near, ring := at(48.5, 16.5), at(48.9, 16.1), address("Wien", "Ring")
	for name, c := range map[string]struct {
		answer      string
		first, then location.Position
		after       time.Duration
		hit         bool
	}{
		"same point":           {answer(inAnHour, uriA), here, here, 59 * time.Minute, true},
		"expired":              {answer(inAnHour, uriA), here, here, time.Hour, false},
		"NO-CACHE":             {answer("NO-CACHE", uriA), here, here, 0, false},
		"NO-EXPIRATION":        {answer("NO-EXPIRATION", uriA), here, here, 23 * time.Hour, true},
		"a day at most":        {answer("2099-01-01T00:00:00Z", uriA), here, here, 24 * time.Hour, false},
		"server's default":     {answer(inAnHour, uriA+"<warnings><defaultMappingReturned/></warnings>"), here, here, 0, false},
		"no boundary":          {answer(inAnHour, uriA), here, near, 0, false},
		"within the boundary":  {answer(inAnHour, squareBoundary+uriA), here, near, 0, true},
		"outside the boundary": {answer(inAnHour, squareBoundary+uriA), here, at(47.9, 16.5), 0, false},
		"boundary elsewhere":   {answer(inAnHour, squareBoundary+uriA), at(1, 2), near, 0, false},
		"same address":         {answer(inAnHour, uriA), ring, ring, 0, true},
		"other address":        {answer(inAnHour, uriA), ring, address("Wien", "Graben"), 0, false},
		"same city":            {answer(inAnHour, civicBoundary+uriA), ring, address("Wien", "Graben"), 0, true},
		"other city":           {answer(inAnHour, civicBoundary+uriA), ring, address("Graz", "Ring"), 0, false},
		"extended region":      {answer(inAnHour, strings.Replace(civicBoundary, "</A3>", "</A3><pole>7</pole>", 1)+uriA), ring, address("Wien", "Graben"), 0, false},
	} {
		l := answering(t, func(query) string { return c.answer })
		mustFind(t, l, "sos", c.first)
		l.now = func() time.Time { return noon().Add(c.after) }
		if got, hit := l.Cached("sos", c.then); hit != c.hit || hit && users(got) != "a" {
			t.Errorf("%s: got %v, %v", name, got, hit)
		}
		if _, hit := l.Cached("sos.fire", c.then); hit {
			t.Errorf("%s: served another service", name)
		}
	}
}

func TestSinglePositionsDoNotPushBoundariesOutOfTheCache(t *testing.T) {
	l := answering(t, func(query) string { return answer(inAnHour, squareBoundary+uriA) })
	mustFind(t, l, "sos", at(48.5, 16.5))
	for i := range maxMappings + 1 {
		mustFind(t, l, "sos", at(1, float64(i)/10))
	}
	_, boundary := l.Cached("sos", at(48.1, 16.1))
	_, oldest := l.Cached("sos", at(1, 0))
	_, next := l.Cached("sos", at(1, 0.1))
	if !boundary || oldest || !next {
		t.Errorf("cached: the boundary %v, the oldest point %v, the next %v", boundary, oldest, next)
	}
}

func TestLoSTFailures(t *testing.T) {
	for want, body := range map[string]string{
		"it answered notFound":              `<errors source="lost.example"><notFound message="no"/></errors>`,
		"it answered serviceNotImplemented": "<errors><serviceNotImplemented/></errors>",
		`it redirects to "east.example"`:    `<redirect target="east.example"/>`,
		"it answered html":                  "<html/>",
		"no XML element":                    "",
		"has no sip:":                       answer(inAnHour, "<uri>xmpp:a@x</uri>"),
		"longer than":                       answer(inAnHour, uriA+strings.Repeat(" ", maxResponse)),
	} {
		if _, err := answering(t, func(query) string { return body }).Find(t.Context(), "sos", at(1, 2)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLoSTFollowsNoHTTPRedirect(t *testing.T) {
	other := answering(t, func(query) string { return answer(inAnHour, uriA) })
	l := clientOf(t, time.Minute, http.RedirectHandler(other.url, http.StatusTemporaryRedirect).ServeHTTP)
	if _, err := l.Find(t.Context(), "sos", at(1, 2)); err == nil || !strings.Contains(err.Error(), "HTTP status 307") {
		t.Errorf("got %v", err)
	}
}

func TestLoSTServerThatHangs(t *testing.T) {
	for _, midway := range []bool{false, true} {
		l := clientOf(t, 30*time.Millisecond, func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			if midway {
				w.(http.Flusher).Flush()
			}
			<-r.Context().Done()
		})
		if _, err := l.Find(t.Context(), "sos", at(1, 2)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("midway %v: got %v", midway, err)
		}
		for range maxQueries {
			l.queries <- struct{}{}
		}
		if _, err := l.Find(t.Context(), "sos", at(1, 2)); err == nil || !strings.Contains(err.Error(), "unanswered") {
			t.Errorf("with every place taken: got %v", err)
		}
	}
}

func TestNewLoSTRefusesBadSettings(t *testing.T) {
	for url, timeout := range map[string]time.Duration{"lost.example": time.Second, "ftp://lost.example": time.Second, "http://": time.Second, "http://lost.example": 0} {
		if _, err := NewLoST(url, timeout); err == nil {
			t.Errorf("%s, %v: no error", url, timeout)
		}
	}
}

func FuzzMapping(f *testing.F) {
	f.Add([]byte(answer(inAnHour, squareBoundary+uriA)))
	f.Add([]byte(answer("NO-EXPIRATION", civicBoundary+"<service>urn:service:sos</service>"+uriA)))
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, p := range []location.Position{at(48.5, 16.5), address("Wien", "Ring")} {
			m, err := parseMapping(body, p, noon())
			if err == nil && (len(m.psaps) == 0 || !m.covers("", p) || m.expires.After(noon().Add(maxLifetime))) {
				t.Errorf("got %+v", m)
			}
		}
	})
}
