package diameter

import (
	"context"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// Endpoint is the address of a peer or listener, written tcp://host:port.
type Endpoint struct {
	Scheme string
	Hosts  []string
	Port   uint16
	// Priority orders peers, lowest first. Those with the same share the load.
	Priority uint16
}

// ParseEndpoint reads scheme://host[:port][?priority=N].
func ParseEndpoint(s string) (Endpoint, error) {
	scheme, rest, _ := strings.Cut(s, "://")
	e := Endpoint{Scheme: strings.ToLower(scheme), Port: 3868}
	if e.Scheme != "tcp" {
		return e, errors.New("write it as tcp://HOST:PORT")
	}
	rest, query, _ := strings.Cut(rest, "?")
	if query != "" {
		n, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(query), "priority="), 10, 16)
		if err != nil {
			return e, errors.New("the only option is ?priority=NUMBER")
		}
		e.Priority = uint16(n)
	}
	rest = strings.TrimSuffix(rest, "/")
	if colon := strings.LastIndexByte(rest, ':'); colon > strings.LastIndexByte(rest, ']') {
		port, err := strconv.ParseUint(rest[colon+1:], 10, 16)
		if err != nil {
			return e, errors.New("the port must be a number up to 65535")
		}
		rest, e.Port = rest[:colon], uint16(port)
	}
	for host := range strings.SplitSeq(rest, "/") {
		u, err := url.Parse("//" + host)
		if err != nil || u.Host != host || u.Hostname() == "" || (strings.Contains(host, ":") && host[0] != '[') {
			return e, errors.New("the host must be a name, an IPv4 address, or an IPv6 address in brackets")
		}
		e.Hosts = append(e.Hosts, u.Hostname())
	}
	if len(e.Hosts) > 1 {
		return e, errors.New("give one address")
	}
	return e, nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *Endpoint) UnmarshalText(text []byte) (err error) {
	*e, err = ParseEndpoint(string(text))
	return err
}

// Name returns the endpoint without its options.
func (e Endpoint) Name() string { return e.Scheme + "://" + e.hostPort() }

func (e Endpoint) String() string {
	if e.Priority == 0 {
		return e.Name()
	}
	return e.Name() + "?priority=" + strconv.Itoa(int(e.Priority))
}

func (e Endpoint) hostPort() string {
	hosts := make([]string, len(e.Hosts))
	for i, host := range e.Hosts {
		if hosts[i] = host; strings.Contains(host, ":") {
			hosts[i] = "[" + host + "]"
		}
	}
	return strings.Join(hosts, "/") + ":" + strconv.Itoa(int(e.Port))
}

// Dial connects to the endpoint.
func (e Endpoint) Dial(ctx context.Context) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "tcp", e.hostPort())
}

// Listen listens at the endpoint.
func (e Endpoint) Listen() (net.Listener, error) { return net.Listen("tcp", e.hostPort()) }
