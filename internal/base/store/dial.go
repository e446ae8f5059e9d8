package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/url"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/internal/base/dns"
)

// Server says how to reach Redis.
type Server struct {
	URL string
	// Password overrides the one in the URL.
	Password, SentinelPassword string
	// TLS is for the rediss schemes. Nil trusts the system's roots.
	TLS *tls.Config
}

const (
	poolSize = 32
	// Several sentinels or nodes may have to be tried within one write's time.
	dialTimeout = RoundTripLimit / 2
)

// The URL is never quoted: it may hold a password.
var errURL = errors.New("write it as redis://[USER:PASSWORD@]HOST:PORT[/DB], redis+sentinel://HOST:PORT,HOST:PORT/MASTER[/DB] " +
	"or redis+cluster://HOST:PORT,HOST:PORT; for TLS, start with rediss")

// Dial returns a client with the short waits and the absence of retries that
// a table relies on. It connects only when used.
func Dial(server Server) (redis.UniversalClient, error) {
	scheme, rest, _ := strings.Cut(server.URL, "://")
	scheme, mode, _ := strings.Cut(strings.ToLower(scheme), "+")
	at := strings.LastIndexByte(rest, '@') + 1
	hosts, path, _ := strings.Cut(rest[at:], "/")
	credentials, err := url.Parse("redis://" + rest[:at] + "host")
	if err != nil || credentials.Host != "host" || scheme != "redis" && scheme != "rediss" {
		return nil, errURL
	}
	password, _ := credentials.User.Password()
	o := &redis.UniversalOptions{
		Username: credentials.User.Username(), Password: cmp.Or(server.Password, password), SentinelPassword: server.SentinelPassword,
		ContextTimeoutEnabled: true, MaxRetries: -1, DialerRetries: 1, PoolSize: poolSize,
		DialTimeout: dialTimeout, ReadTimeout: RoundTripLimit, WriteTimeout: RoundTripLimit,
		Protocol: 2, DisableIdentity: true, // no handshake but AUTH
	}
	if scheme == "rediss" {
		o.TLSConfig = cmp.Or(server.TLS, &tls.Config{MinVersion: tls.VersionTLS12})
	}
	o.Dialer = dialer(dns.New(dns.Options{}), o.TLSConfig)
	port := "6379"
	if mode == "sentinel" {
		port = "26379"
		o.MasterName, path, _ = strings.Cut(path, "/")
	}
	db, err := strconv.ParseUint(cmp.Or(path, "0"), 10, 16)
	o.DB, o.Addrs = int(db), addresses(hosts, port)
	switch {
	case err != nil || o.Addrs == nil:
	case mode == "" && len(o.Addrs) == 1:
		return redis.NewClient(o.Simple()), nil
	case mode == "sentinel" && o.MasterName != "":
		return redis.NewFailoverClient(o.Failover()), nil
	case mode == "cluster" && db == 0:
		return redis.NewClusterClient(o.Cluster()), nil
	}
	return nil, errURL
}

// dialer stands in for the client's own, which would spend its whole time on one name server that is silent.
func dialer(names *dns.Client, secure *tls.Config) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		conn, err := names.DialContext(ctx, network, address)
		if err != nil || secure == nil {
			return conn, err
		}
		config := secure.Clone()
		if config.ServerName == "" {
			config.ServerName, _, _ = net.SplitHostPort(address)
		}
		secured := tls.Client(conn, config)
		err = secured.HandshakeContext(ctx)
		if err != nil {
			_ = conn.Close()
			return nil, err
		}
		return secured, nil
	}
}

// addresses reads HOST[:PORT] between commas, or returns nil.
func addresses(list, defaultPort string) (all []string) {
	for text := range strings.SplitSeq(list, ",") {
		u, err := url.Parse("//" + strings.TrimSpace(text))
		if err != nil || u.Hostname() == "" || u.RawQuery != "" {
			return nil
		}
		all = append(all, net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPort)))
	}
	return all
}
