// Package admin serves the node's HTTP routes.
package admin

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// Node is what the routes report on.
type Node struct {
	Ready   func() bool
	Metrics http.Handler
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
	return mux
}

// Server is a running HTTP server.
type Server struct {
	*http.Server
	// URL is http:// and the address that was bound.
	URL string
}

// Serve starts serving. Close stops it.
func Serve(address string, handler http.Handler) (*Server, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("listening for HTTP: %w", err)
	}
	server := &http.Server{Handler: handler, ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: 2 * time.Minute}
	go func() { _ = server.Serve(listener) }() // ends with Close
	return &Server{server, "http://" + listener.Addr().String()}, nil
}
