// Package sbi is the service-based interface of a 5G core, as its consumer sees it:
// HTTP/2 connections, redirects, an SCP, and what an NRF offers (TS 29.500, TS 29.510).
package sbi

import (
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// Service is the name of an API, which is also its OAuth2 scope.
type Service string

// The services.
const (
	PolicyAuthorization Service = "npcf-policyauthorization"
	Binding             Service = "nbsf-management"
	Discovery           Service = "nnrf-disc"
	Management          Service = "nnrf-nfm"
)

// NFType is a kind of network function.
type NFType string

// The kinds.
const (
	PCSCF NFType = "PCSCF"
	AF    NFType = "AF" // which a P-CSCF also is
	PCF   NFType = "PCF"
	BSF   NFType = "BSF"
	NRF   NFType = "NRF"
	SCP   NFType = "SCP"
)

// Producer returns the kind that offers the service.
func (s Service) Producer() NFType {
	switch s {
	case PolicyAuthorization:
		return PCF
	case Binding:
		return BSF
	}
	return NRF
}

// Root is an apiRoot: a scheme, an authority and perhaps a prefix. The empty one leaves the choice to an SCP.
type Root string

// ParseRoot reads a URL, less any service's own path.
func ParseRoot(text string) (Root, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	if err != nil || !reachable(u) || u.RawQuery != "" || u.Fragment != "" {
		return "", errors.New("write it as http://HOST:PORT or https://HOST:PORT, such as http://192.0.2.5:7777 or http://[2001:db8::5]:7777")
	}
	prefix := u.EscapedPath()
	for _, s := range [...]Service{PolicyAuthorization, Binding, Discovery, Management} {
		prefix, _, _ = strings.Cut(prefix, "/"+string(s))
	}
	return originOf(u) + Root(strings.TrimRight(prefix, "/")), nil
}

func reachable(u *url.URL) bool {
	port, err := strconv.ParseUint(u.Port(), 10, 16)
	bracketed := !strings.Contains(u.Hostname(), ":") || strings.HasPrefix(u.Host, "[")
	return (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != "" && bracketed && u.User == nil && (u.Port() == "" || err == nil && port > 0)
}

func originOf(u *url.URL) Root { return Root(u.Scheme + "://" + strings.ToLower(u.Host)) }

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Root) UnmarshalText(text []byte) (err error) {
	*r = ""
	if len(text) > 0 {
		*r, err = ParseRoot(string(text))
	}
	return err
}

// URL returns that of a path within version 1 of a service.
func (r Root) URL(s Service, path string) string { return string(r) + "/" + string(s) + "/v1" + path }

// RootOf returns the root of a resource of a service. If the URL does not name the service, that is its origin.
func RootOf(resource string, s Service) Root {
	if root, _, found := strings.Cut(resource, "/"+string(s)+"/"); found && strings.Count(root+"/", "/") != 2 {
		return Root(root)
	}
	return Root(resource).Origin()
}

// Origin returns the scheme and the authority.
func (r Root) Origin() Root {
	scheme, rest, _ := strings.Cut(string(r), "://")
	if authority, _, found := strings.Cut(rest, "/"); found {
		return r[:len(scheme)+len("://")+len(authority)]
	}
	return r
}

// Secure reports whether it has TLS.
func (r Root) Secure() bool { return strings.HasPrefix(string(r), "https:") }

// Host returns its name or address.
func (r Root) Host() string {
	host, _, _ := net.SplitHostPort(r.address())
	return host
}

func (r Root) address() string {
	_, authority, _ := strings.Cut(string(r.Origin()), "://")
	switch _, _, err := net.SplitHostPort(authority); {
	case err == nil:
		return authority
	case r.Secure():
		return authority + ":443"
	}
	return authority + ":80"
}

// EndPoint is an IpEndPoint (TS 29.510).
type EndPoint struct {
	IPv4 string `json:"ipv4Address,omitempty"`
	IPv6 string `json:"ipv6Address,omitempty"`
	Port uint16 `json:"port,omitempty"`
}

// maxEndPoints bounds the roots of one function.
const maxEndPoints = 4

// RootsOf returns the ways to a function. With TLS its name comes first, since a certificate has that; else its addresses, which need no DNS.
func RootsOf(secure bool, fqdn string, points []EndPoint, prefix string) (roots []Root) {
	scheme := "http://"
	if secure {
		scheme = "https://"
	}
	if prefix != "" && !strings.HasPrefix(prefix, "/") {
		prefix = "/" + prefix
	}
	add := func(host string, port uint16) {
		if strings.Contains(host, ":") {
			host = "[" + host + "]"
		}
		if port != 0 {
			host += ":" + strconv.Itoa(int(port))
		}
		if root, err := ParseRoot(scheme + host + prefix); err == nil && len(roots) < maxEndPoints && !strings.Contains(host, "/") {
			roots = append(roots, root)
		}
	}
	var port uint16
	if len(points) > 0 {
		port = points[0].Port
	}
	if secure {
		add(fqdn, port)
	}
	for _, p := range points {
		add(p.IPv4, p.Port)
		add(p.IPv6, p.Port)
	}
	if len(roots) == 0 {
		add(fqdn, port)
	}
	return roots
}
