// Package admin is the node's HTTP interface: its routes, and what they answer.
package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Node is what the routes report on.
type Node struct {
	Ready   func() bool
	Token   func() string
	Metrics http.Handler

	Status        func() Status
	Calls         func(context.Context, callrecord.Query) (callrecord.Listing, error)
	Registrations func(context.Context, identity.Phone) ([]Registration, error)
	Mapping       func(context.Context, callbackmap.ID) (callbackmap.Mapping, error)
}

// Handler returns the routes.
func Handler(node Node) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !node.Ready() {
			http.Error(w, "draining", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ready\n")
	})
	mux.Handle("GET /metrics", node.Metrics)
	for route, handler := range map[string]http.HandlerFunc{
		"GET /v1/status":                     func(w http.ResponseWriter, _ *http.Request) { reply(w, node.Status()) },
		"GET /v1/calls":                      oneAtATime(node.calls),
		"GET /v1/registrations/{address...}": node.registrations,
		"GET /v1/mappings/{identity}":        node.mapping,
		"GET /debug/pprof/":                  pprof.Index,
		"GET /debug/pprof/profile":           pprof.Profile,
		"GET /debug/pprof/trace":             pprof.Trace,
	} {
		mux.Handle(route, node.guard(handler))
	}
	return mux
}

// guard keeps personal data to whoever has the token or, if none is set, to this host.
func (node Node) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := node.Token()
		scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		want, got := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(given))
		switch {
		case token != "" && (!strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(want[:], got[:]) != 1):
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "this route needs admin.token as a bearer token", http.StatusUnauthorized)
		case token == "" && !isLocal(r):
			http.Error(w, "this route answers on loopback only, unless admin.token is set", http.StatusForbidden)
		default:
			w.Header().Set("Cache-Control", "no-store")
			next.ServeHTTP(w, r)
		}
	})
}

// isLocal is not fooled by a proxy on this host that says so, or by a web page that has a name point at loopback.
func isLocal(r *http.Request) bool {
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	source, _ := netip.ParseAddrPort(r.RemoteAddr)
	_, literal := netip.ParseAddr(host)
	return source.Addr().Unmap().IsLoopback() && (literal == nil || host == "localhost") &&
		r.Header.Get("Forwarded") == "" && r.Header.Get("X-Forwarded-For") == ""
}

// oneAtATime bounds the memory and the CPU that listings take from calls.
func oneAtATime(next http.HandlerFunc) http.HandlerFunc {
	turn := make(chan struct{}, 1)
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
			next(w, r)
		case <-r.Context().Done():
		}
	}
}

func reply[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // a reader that has gone needs no answer
}

// ParseSince reads a duration before now, or a time.
func ParseSince(text string) (time.Time, error) {
	if days, err := strconv.ParseUint(strings.TrimSuffix(text, "d"), 10, 16); err == nil && strings.HasSuffix(text, "d") {
		return time.Now().AddDate(0, 0, -int(days)), nil
	}
	if d, err := time.ParseDuration(text); err == nil && d >= 0 {
		return time.Now().Add(-d), nil
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return t, errors.New("write since as a duration such as 30m, 1h or 2d, or as a time such as 2026-01-31T08:00:00Z")
	}
	return t, nil
}

func (node Node) calls(w http.ResponseWriter, r *http.Request) {
	q, err := callrecord.Query{Since: time.Now().Add(-time.Hour)}, error(nil)
	if text := r.FormValue("since"); text != "" {
		q.Since, err = ParseSince(text)
	}
	if text := r.FormValue("failed"); text != "" && err == nil {
		q.Failed, err = strconv.ParseBool(text)
		if err != nil {
			err = errors.New("write failed as true or false")
		}
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	listing, err := node.Calls(r.Context(), q)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	reply(w, listing)
}

func (node Node) registrations(w http.ResponseWriter, r *http.Request) {
	addr, err := netip.ParseAddr(strings.TrimSuffix(r.PathValue("address"), "/64"))
	if err != nil {
		http.Error(w, "give the phone's IP address", http.StatusBadRequest)
		return
	}
	found, err := node.Registrations(r.Context(), identity.PhoneAt(addr))
	if err == nil && len(found) == 0 {
		err = callbackmap.ErrNotFound
	}
	if !failed(w, err) {
		reply(w, found)
	}
}

func (node Node) mapping(w http.ResponseWriter, r *http.Request) {
	uri, isURI := message.ParseURI(r.PathValue("identity"))
	if !isURI {
		uri = message.URI{User: r.PathValue("identity")}
	}
	id, ok := callbackmap.ParseID(uri.Number())
	if !ok {
		http.Error(w, "give an international number or a temporary identity", http.StatusBadRequest)
		return
	}
	if m, err := node.Mapping(r.Context(), id); !failed(w, err) {
		reply(w, mappingOf(m))
	}
}

func failed(w http.ResponseWriter, err error) bool {
	switch {
	case errors.Is(err, callbackmap.ErrNotFound):
		http.Error(w, "not found", http.StatusNotFound)
	case err != nil:
		http.Error(w, "it is not known on this node, and Redis cannot be asked", http.StatusServiceUnavailable)
	}
	return err != nil
}
