package admin

import (
	"fmt"
	"net"
	"net/http"
	"time"
)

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
	server := &http.Server{Handler: handler, ReadTimeout: 10 * time.Second, WriteTimeout: 5 * time.Minute, IdleTimeout: 2 * time.Minute}
	go func() { _ = server.Serve(listener) }() // ends with Close
	return &Server{server, "http://" + listener.Addr().String()}, nil
}
