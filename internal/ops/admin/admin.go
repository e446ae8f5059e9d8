// Package admin is the node's HTTP interface: its routes, and what they answer.
package admin

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"strings"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/ladder"
	"github.com/pcscf/pcscf/internal/ops/trace"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Node is what the routes report on.
type Node struct {
	Ready   func() bool
	Token   func() string
	Metrics http.Handler

	Status        func() Status
	Calls         func(ctx context.Context, q callrecord.Query, site bool) (callrecord.Listing, error)
	Registrations func(context.Context, identity.Phone) ([]Registration, error)
	Mapping       func(context.Context, callbackmap.ID) (callbackmap.Mapping, error)
	Map           func(cell, position string) (svg []byte, err error)
	// SetService takes a peer out of service or puts it back. by is who asks.
	SetService func(name string, inService bool, by string) error
	// Reload reads the configuration again. The status tells what came of it.
	Reload func()
	// AllowCallback lets an address call an identity back, once.
	AllowCallback func(identity string, from netip.Addr)
	Tracer        *trace.Tracer
	Log           *slog.Logger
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
	mux.HandleFunc("GET /{$}", node.page)
	inTurn := oneAtATime()
	for route, handler := range map[string]http.HandlerFunc{
		"GET /v1/status":                     func(w http.ResponseWriter, _ *http.Request) { reply(w, node.Status()) },
		"GET /v1/calls":                      inTurn(node.calls),
		"GET /v1/calls/{id}":                 inTurn(node.story),
		"GET /v1/callers":                    inTurn(node.callers),
		"GET /v1/map":                        inTurn(node.picture),
		"GET /v1/trace":                      node.trace,
		"POST /v1/peers/disable":             node.setService(false),
		"POST /v1/peers/enable":              node.setService(true),
		"POST /v1/reload":                    node.reload,
		"POST /v1/test-callback":             inTurn(node.testCallback),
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

// admits keeps personal data to whoever has the token or, if none is set, to this host.
func (node Node) admits(r *http.Request) (status int, cause string) {
	token := node.Token()
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	want, got := sha256.Sum256([]byte(token)), sha256.Sum256([]byte(given))
	switch {
	case token != "" && (!strings.EqualFold(scheme, "Bearer") || subtle.ConstantTimeCompare(want[:], got[:]) != 1):
		return http.StatusUnauthorized, "this route needs admin.token as a bearer token"
	case token == "" && !isLocal(r):
		return http.StatusForbidden, "this route answers on loopback only, unless admin.token is set"
	}
	return http.StatusOK, ""
}

// isFromAnotherSite is true of a request that another site's page has had a browser make. Even a GET can start a trace.
func isFromAnotherSite(r *http.Request) bool {
	origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
	if site != "" {
		return site != "same-origin" && site != "none"
	}
	_, host, _ := strings.Cut(origin, "://")
	return origin != "" && host != r.Host
}

func (node Node) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		status, cause := node.admits(r)
		if isFromAnotherSite(r) {
			status, cause = http.StatusForbidden, "another site's page may not use this route"
		}
		if status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", "Bearer")
		}
		if status != http.StatusOK {
			http.Error(w, cause, status)
			return
		}
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		next.ServeHTTP(w, r)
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
func oneAtATime() func(http.HandlerFunc) http.HandlerFunc {
	turn := make(chan struct{}, 1)
	return func(next http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			select {
			case turn <- struct{}{}:
				defer func() { <-turn }()
				next(w, r)
			case <-r.Context().Done():
			}
		}
	}
}

func reply[T any](w http.ResponseWriter, value T) {
	w.Header().Set("Content-Type", "application/json")
	body, _ := json.Marshal(value)                           //nolint:errchkjson // each T has plain fields alone
	_, _ = w.Write(append(ladder.PrintableJSON(body), '\n')) // a reader that has gone needs no answer
}

func (node Node) setService(inService bool) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := node.SetService(r.URL.Query().Get("name"), inService, r.RemoteAddr); err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
			return
		}
		reply(w, node.Status())
	}
}

func (node Node) reload(w http.ResponseWriter, _ *http.Request) {
	node.Reload()
	reply(w, node.Status())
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
