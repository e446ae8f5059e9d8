package diameter

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// ErrNoSCTP is the error for an sctp:// endpoint where there is no SCTP.
var ErrNoSCTP = errors.New("this kernel has no SCTP: load it on the host with `modprobe sctp`, or use tcp:// or tls://")

// Endpoint is the address of a peer or listener: tcp://host:port,
// tls://host:port, or sctp://host/host:port with each address of a multi-homed one.
type Endpoint struct {
	Scheme string
	Hosts  []string
	Port   uint16
	// Portless is set if Port is only the default. The name's SRV records then come first.
	Portless bool
	// Priority orders peers, lowest first. Those with the same share the load.
	Priority uint16
}

// ParseEndpoint reads scheme://host[:port][?priority=N].
func ParseEndpoint(s string) (Endpoint, error) {
	scheme, rest, _ := strings.Cut(s, "://")
	e := Endpoint{Scheme: strings.ToLower(scheme), Port: 3868, Portless: true}
	switch e.Scheme {
	case "tcp", "sctp":
	case "tls":
		e.Port = 5868
	default:
		return e, errors.New("write it as tcp://HOST:PORT, tls://HOST:PORT or sctp://HOST/HOST:PORT")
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
		rest, e.Port, e.Portless = rest[:colon], uint16(port), false
	}
	for host := range strings.SplitSeq(rest, "/") {
		u, err := url.Parse("//" + host)
		if err != nil || u.Host != host || u.Hostname() == "" || (strings.Contains(host, ":") && host[0] != '[') {
			return e, errors.New("the host must be a name, an IPv4 address, or an IPv6 address in brackets")
		}
		e.Hosts = append(e.Hosts, u.Hostname())
	}
	if len(e.Hosts) > 1 && e.Scheme != "sctp" {
		return e, errors.New("only sctp:// takes several addresses")
	}
	return e, nil
}

// ParseURI reads a DiameterURI (RFC 6733 4.3.1), such as aaa://pcrf.example.org:3868;transport=tcp.
func ParseURI(s string) (Endpoint, error) {
	const longest = 300
	uri, options, _ := strings.Cut(strings.ToLower(s), ";")
	scheme, host, found := strings.Cut(uri, "://")
	if !found { // some agents give a bare identity
		scheme, host = "aaa", uri
	}
	has := func(option string) bool { return slices.Contains(strings.Split(options, ";"), option) }
	switch {
	case len(s) > longest || strings.ContainsAny(host, "/?") || has("transport=udp") || has("protocol=radius") || has("protocol=tacacs+"):
	case scheme == "aaa" && has("transport=sctp"):
		return ParseEndpoint("sctp://" + host)
	case scheme == "aaa":
		return ParseEndpoint("tcp://" + host)
	case scheme == "aaas" && !has("transport=sctp"):
		return ParseEndpoint("tls://" + host)
	}
	return Endpoint{}, errors.New("not a Diameter URI for TCP, TLS or SCTP")
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (e *Endpoint) UnmarshalText(text []byte) (err error) {
	*e, err = ParseEndpoint(string(text))
	return err
}

// Name returns the endpoint without its options.
func (e Endpoint) Name() string { return e.Scheme + "://" + e.hostPort() }

func (e Endpoint) String() string {
	text := e.Name()
	if e.Portless {
		text = e.Scheme + "://" + strings.Join(bracketed(e.Hosts), "/")
	}
	if e.Priority == 0 {
		return text
	}
	return text + "?priority=" + strconv.Itoa(int(e.Priority))
}

func (e Endpoint) hostPort() string {
	return strings.Join(bracketed(e.Hosts), "/") + ":" + strconv.Itoa(int(e.Port))
}

func bracketed(hosts []string) []string {
	hosts = slices.Clone(hosts)
	for i, host := range hosts {
		if strings.Contains(host, ":") {
			hosts[i] = "[" + host + "]"
		}
	}
	return hosts
}

// Dial connects to the endpoint. config is for tls://, and may be nil.
// localHosts are this end's addresses for sctp://; none means all.
func (e Endpoint) Dial(ctx context.Context, config *tls.Config, localHosts []string) (net.Conn, error) {
	switch e.Scheme {
	case "sctp":
		return dialSCTP(ctx, localHosts, e.hostPort())
	case "tls":
		return (&tls.Dialer{Config: config}).DialContext(ctx, "tcp", e.hostPort())
	}
	return new(net.Dialer).DialContext(ctx, "tcp", e.hostPort())
}

// Listen listens at the endpoint. config is for tls://.
func (e Endpoint) Listen(config *tls.Config) (net.Listener, error) {
	switch e.Scheme {
	case "sctp":
		return listenSCTP(e.hostPort())
	case "tls":
		return tls.Listen("tcp", e.hostPort(), config)
	}
	return net.Listen("tcp", e.hostPort())
}
