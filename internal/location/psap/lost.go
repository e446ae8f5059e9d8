package psap

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/dns"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location"
)

const (
	lostType    = "application/lost+xml"
	maxResponse = 1 << 20
	maxQueries  = 256 // under way at once
	maxAttempts = 4   // for one call, each for a more general service
)

// LoST asks a LoST server (RFC 5222) for PSAPs. It is safe for concurrent use.
type LoST struct {
	url, host string
	timeout   time.Duration
	client    *http.Client
	queries   chan struct{}
	cache     cache
	now       func() time.Time
}

// NewLoST returns a client of the server at an http or https URL. It sends nothing yet.
func NewLoST(serverURL string, timeout time.Duration) (*LoST, error) {
	u, err := url.Parse(serverURL)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("write a LoST server as a URL, such as https://lost.example/lost")
	}
	if timeout <= 0 {
		return nil, errors.New("the LoST timeout must be more than zero")
	}
	// A caller's position goes to this server alone: no proxy, and no redirection.
	client := &http.Client{
		Transport: &http.Transport{
			MaxConnsPerHost: maxQueries, MaxIdleConnsPerHost: 16, IdleConnTimeout: 5 * time.Minute,
			DialContext: dialWithin(timeout), TLSHandshakeTimeout: timeout,
			MaxResponseHeaderBytes: 64 << 10,
		},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	return &LoST{url: serverURL, host: u.Host, timeout: timeout, client: client, queries: make(chan struct{}, maxQueries), now: time.Now}, nil
}

// dialWithin needs a timeout of its own: a dial goes on after its request has given up.
func dialWithin(timeout time.Duration) func(context.Context, string, string) (net.Conn, error) {
	names := dns.New(dns.Options{})
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		return names.DialContext(ctx, network, address)
	}
}

// Close closes the idle connections.
func (l *LoST) Close() { l.client.CloseIdleConnections() }

// Cached returns what Find would, if the cache has it. It never waits.
func (l *LoST) Cached(service emergency.Service, p location.Position) ([]Candidate, bool) {
	m := l.cache.find(cmp.Or(service, emergency.SOS), p, l.now())
	if m == nil {
		return nil, false
	}
	return l.candidates(m, true), true
}

// Find returns one or two PSAPs for a position, from the cache or else from the
// server. It returns within the timeout; the error then has context.DeadlineExceeded.
func (l *LoST) Find(ctx context.Context, service emergency.Service, p location.Position) ([]Candidate, error) {
	if p.IsZero() {
		return nil, location.ErrNoPosition
	}
	if candidates, ok := l.Cached(service, p); ok {
		return candidates, nil
	}
	select {
	case l.queries <- struct{}{}:
		defer func() { <-l.queries }()
	default:
		return nil, fmt.Errorf("LoST server %s: %d queries are unanswered already", l.host, maxQueries)
	}
	ctx, cancel := context.WithTimeout(ctx, l.timeout)
	defer cancel()
	m, err := l.resolve(ctx, cmp.Or(service, emergency.SOS), p)
	if err != nil {
		return nil, fmt.Errorf("LoST server %s: %w", l.host, err)
	}
	l.cache.add(m, l.now())
	return l.candidates(m, false), nil
}

// resolve falls back as the tables do while the server does not know the service.
func (l *LoST) resolve(ctx context.Context, asked emergency.Service, p location.Position) (m *mapping, err error) {
	var services []emergency.Service
	for _, line := range lineages(asked) {
		services = slices.AppendSeq(services, line.all)
	}
	if len(services) > maxAttempts {
		services = slices.Delete(services, 1, len(services)-maxAttempts+1)
	}
	for _, service := range services {
		var body []byte
		body, err = l.post(ctx, findService(service, p))
		if err != nil {
			return nil, err
		}
		m, err = parseMapping(body, p, l.now())
		if err == nil {
			m.asked, m.service = asked, cmp.Or(m.service, service)
			if m.service != asked { // elsewhere within that boundary, the service may have a PSAP of its own (RFC 5222 5.4)
				m.area, m.regions = nil, nil
			}
			return m, nil
		} else if !errors.Is(err, errNoService) {
			break
		}
	}
	return nil, err
}

func (l *LoST) post(ctx context.Context, query []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, l.url, bytes.NewReader(query))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", lostType)
	request.Header.Set("Accept", lostType)
	request.Header.Set("Cache-Control", "no-cache")
	// Not sent, but it lets net/http ask again if an idle connection turns out to be closed.
	request.Header["Idempotency-Key"] = nil
	response, err := l.client.Do(request)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return nil, cmp.Or(ctx.Err(), failed.Err) // without the URL, which may hold a key
	} else if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return nil, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	return io.ReadAll(io.LimitReader(response.Body, maxResponse+1))
}

func (l *LoST) candidates(m *mapping, cached bool) []Candidate {
	candidates := make([]Candidate, len(m.psaps))
	for i, psap := range m.psaps {
		candidates[i] = Candidate{PSAP: psap, Source: SourceLoST, Service: m.service, asked: m.asked, origin: l.host, cached: cached}
	}
	return candidates
}
