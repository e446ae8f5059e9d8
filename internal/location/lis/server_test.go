package lis

import (
	"context"
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/location"
)

var known = map[string][]Fix{
	"both": {
		{Source: Phone, Position: location.Position{HasPoint: true, Lat: 48.5, Lon: -16.25, Radius: 12, Method: "<GPS>&"}, Time: time.Unix(1_800_000_000, 0)},
		{Source: NetworkCell, Site: location.Site{Lat: 48.4, Lon: -16.2, Radius: 900, Azimuth: 10, Opening: 120}, Time: time.Unix(1_800_000_001, 0)},
	},
	"nothing": nil,
}

func newServer() *Server {
	return NewServer(Options{Domain: func() string { return "pcscf.test" }, Count: func(string) {}, Find: func(_ context.Context, key string) ([]Fix, error) {
		fixes, ok := known[key]
		if key == "away" {
			return nil, errors.New("Redis is away")
		} else if !ok {
			return nil, ErrNoReference
		}
		return fixes, nil
	}})
}

func held(content string) string {
	return `<locationRequest xmlns="` + heldNamespace + `">` + content + `</locationRequest>`
}

func TestAnswers(t *testing.T) {
	for name, c := range map[string]struct {
		method, key, kind, accept, body string
		status                          int
		want                            string
	}{
		"HELD":              {"POST", "both", heldType, "", held(""), 200, "<locationResponse"},
		"a sector":          {"POST", "both", heldType, "", held(""), 200, `9102">310</gs:startAngle>`},
		"a phone's text":    {"POST", "both", heldType, "", held(""), 200, "&lt;GPS&gt;&amp;"},
		"GET":               {"GET", "both", "", "", "", 200, "<timestamp>2027-01-15T08:00:00Z"},
		"a bare PIDF-LO":    {"GET", "both", "", pidfType, "", 200, "?>\n<presence"},
		"civic if possible": {"POST", "both", heldType, "", held("<locationType>civic</locationType>"), 200, "48.5 -16.25"},
		"civic or nothing":  {"POST", "both", heldType, "", held(`<locationType exact="true">civic</locationType>`), 200, "cannotProvideLiType"},
		"nothing known":     {"GET", "nothing", "", "", "", 200, "locationUnknown"},
		"a device":          {"POST", "both", heldType, "", held("<device/>"), 200, "requestError"},
		"no XML":            {"POST", "both", heldType, "", "<a", 200, "xmlError"},
		"a DTD":             {"POST", "both", heldType, "", `<!DOCTYPE a [<!ENTITY b "c">]>` + held(""), 200, "xmlError"},
		"another message":   {"POST", "both", heldType, "", "<findService/>", 200, "unsupportedMessage"},
		"another type":      {"POST", "both", "text/plain", "", held(""), 406, ""},
		"too long":          {"POST", "both", heldType, "", held(strings.Repeat(" ", maxRequest)), 413, ""},
		"another method":    {"DELETE", "both", "", "", "", 405, ""},
		"a wrong key":       {"POST", "other", "text/plain", "", "<a", 404, ""},
		"a store away":      {"GET", "away", "", "", "", 503, ""},
	} {
		req, res := httptest.NewRequestWithContext(t.Context(), c.method, "/"+c.key, strings.NewReader(c.body)), httptest.NewRecorder()
		req.Header = http.Header{"Content-Type": {c.kind}, "Accept": {c.accept}}
		newServer().ServeHTTP(res, req)
		body := res.Body.String()
		if res.Code != c.status || !strings.Contains(body, c.want) || c.want == "" && body != "" || res.Header().Get("Cache-Control") != "no-store" {
			t.Errorf("%s: it answers %d %s", name, res.Code, body)
		}
		var err error
		for decoder := xml.NewDecoder(res.Body); err == nil; {
			_, err = decoder.Token()
		}
		if !errors.Is(err, io.EOF) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestOneSourceCannotTakeTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer()
		status := func(source string) int {
			req, res := httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/both", nil), httptest.NewRecorder()
			req.RemoteAddr = source
			s.ServeHTTP(res, req)
			return res.Code
		}
		for range 10 * sourceRate {
			status("192.0.2.1:1")
		}
		if flooder, other := status("192.0.2.1:2"), status("192.0.2.2:1"); flooder != http.StatusTooManyRequests || other != http.StatusOK {
			t.Errorf("they get %d and %d", flooder, other)
		}
	})
}

func TestFetchReadsWhatTheServerWrites(t *testing.T) {
	server := httptest.NewServer(newServer())
	defer server.Close()
	fixes, err := Fetch(t.Context(), server.URL+"/both", nil)
	if err != nil || len(fixes) != 2 || fixes[0].String() != "phone 48.500000,-16.250000 within 12 m" || fixes[1].Source != NetworkCell {
		t.Errorf("got %v, %v", fixes, err)
	}
	if _, err := Fetch(t.Context(), server.URL+"/secret", nil); err == nil || strings.Contains(err.Error(), "secret") {
		t.Errorf("got %v", err)
	}
}
