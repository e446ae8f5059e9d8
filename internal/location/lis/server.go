package lis

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/netip"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/xmltree"
	"github.com/pcscf/pcscf/internal/ims/identity"
)

const (
	heldType, pidfType = "application/held+xml", "application/pidf+xml"
	heldNamespace      = "urn:ietf:params:xml:ns:geopriv:held"

	maxRequest = 8 << 10
	// sourceRate is the requests a second from one address, and maxUnderWay those that may wait for a store at once.
	sourceRate, maxUnderWay = 200, 256
)

// ErrNoReference is for one that is wrong or has expired.
var ErrNoReference = errors.New("no such reference")

// Options are what a server is built on.
type Options struct {
	// Find returns the fixes of a reference's key, the best first. There may be none yet.
	Find func(ctx context.Context, key string) ([]Fix, error)
	// Domain returns the node's own.
	Domain func() string
	// Count hears the result of each request.
	Count func(result string)
}

// Server implements http.Handler. It logs nothing, since each URL is a secret.
type Server struct {
	options  Options
	sources  overload.Sources
	underWay chan struct{}
	started  time.Time
}

// NewServer returns one.
func NewServer(o Options) *Server {
	return &Server{options: o, underWay: make(chan struct{}, maxUnderWay), started: time.Now()}
}

// answer is a response, and its name in the metrics.
type answer struct {
	result string
	status int
	kind   string
	body   []byte
}

func failure(code, message string) answer {
	result := "bad_request"
	if code == "locationUnknown" || code == "cannotProvideLiType" {
		result = "unknown"
	}
	// A HELD error has a status of success (RFC 5985 8).
	return answer{result, http.StatusOK, heldType, fmt.Appendf(nil, `<error xmlns="%s" code="%s"><message xml:lang="en">%s</message></error>`, heldNamespace, code, message)}
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(15 * time.Second)) // a test's recorder has none
	a := s.answer(r)
	s.options.Count(a.result)
	w.Header().Set("Cache-Control", "no-store")
	switch a.status {
	case http.StatusOK:
		w.Header().Set("Content-Type", a.kind+";charset=utf-8")
		a.body = append([]byte(xml.Header), a.body...)
	case http.StatusMethodNotAllowed:
		w.Header().Set("Allow", "GET, POST")
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		w.Header().Set("Retry-After", "1")
	}
	w.WriteHeader(a.status)
	_, _ = w.Write(a.body)
}

func (s *Server) answer(r *http.Request) answer {
	source, _ := netip.ParseAddrPort(r.RemoteAddr)
	if allowed := s.sources.Allow(identity.PhoneAt(source.Addr()).Bytes(), overload.Ordinary, sourceRate, time.Since(s.started)); !allowed {
		return answer{result: "limited", status: http.StatusTooManyRequests}
	}
	if r.Method != http.MethodGet && r.Method != http.MethodPost {
		return answer{result: "bad_request", status: http.StatusMethodNotAllowed}
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxRequest+1))
	if err != nil || len(body) > maxRequest {
		return answer{result: "bad_request", status: http.StatusRequestEntityTooLarge}
	}
	fixes, err := s.find(r)
	switch kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); {
	case errors.Is(err, ErrNoReference):
		return answer{result: "not_found", status: http.StatusNotFound}
	case err != nil:
		return answer{result: "unavailable", status: http.StatusServiceUnavailable}
	case r.Method == http.MethodPost && kind != heldType && kind != "application/xml" && kind != "text/xml":
		return answer{result: "bad_request", status: http.StatusNotAcceptable} // as RFC 5985 8 has it
	}
	return s.locate(r, body, fixes)
}

func (s *Server) find(r *http.Request) ([]Fix, error) {
	select {
	case s.underWay <- struct{}{}:
		defer func() { <-s.underWay }()
		return s.options.Find(r.Context(), path.Base(r.URL.Path))
	default:
		return nil, errors.New("too many requests are under way")
	}
}

func (s *Server) locate(r *http.Request, body []byte, fixes []Fix) answer {
	wanted, exact := forms{true, true}, false
	if r.Method == http.MethodPost {
		request, err := xmltree.Parse(body, maxRequest)
		switch {
		case err != nil:
			return failure("xmlError", "The request is not well-formed XML")
		case request.Name != "locationRequest":
			return failure("unsupportedMessage", "Send a locationRequest")
		case request.First("device") != nil:
			return failure("requestError", "A request to a location URI cannot name a device")
		}
		kinds := request.First("locationType")
		if names := strings.Fields(kinds.Text()); len(names) > 0 && !slices.Contains(names, "any") {
			wanted, exact = forms{slices.Contains(names, "geodetic"), slices.Contains(names, "civic")}, kinds.Attr("exact") == "true" || kinds.Attr("exact") == "1"
			if exact && slices.Contains(names, "locationURI") { // RFC 6753 3.1
				return failure("cannotProvideLiType", "A location URI leads to no other")
			}
		}
	}
	var has forms
	for _, f := range fixes {
		has = forms{has.geodetic || f.forms().geodetic, has.civic || f.forms().civic}
	}
	switch {
	case len(fixes) == 0:
		return failure("locationUnknown", "Nothing is known yet of where the caller is")
	case exact && (wanted.geodetic && !has.geodetic || wanted.civic && !has.civic):
		return failure("cannotProvideLiType", "The location is not known in that form")
	case !exact: // whatever is known may help
		wanted = forms{true, true}
	}
	presence := pidf(s.options.Domain(), fixes, wanted)
	if wantsBare(r) {
		return answer{"located", http.StatusOK, pidfType, presence}
	}
	return answer{"located", http.StatusOK, heldType, fmt.Appendf(nil, `<locationResponse xmlns="%s">%s</locationResponse>`, heldNamespace, presence)}
}

// wantsBare reports whether the PIDF-LO goes without a locationResponse around it. A GET may have that (RFC 6753 3.2), and so may one who takes nothing else.
func wantsBare(r *http.Request) bool {
	accept := cmp.Or(strings.Join(r.Header.Values("Accept"), ","), heldType)
	return strings.Contains(accept, pidfType) && (r.Method == http.MethodGet || !strings.Contains(accept, heldType))
}
