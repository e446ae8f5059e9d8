package sbi

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"
)

const (
	// MaxBody bounds a body that is read, unless its request allows more.
	MaxBody      = 64 << 10
	maxRedirects = 2
	maxURL       = 1024
)

// JSON is the usual content type.
const JSON = "application/json"

// Why a request has no answer.
var (
	ErrDown = errors.New("it cannot be reached")
	// ErrBusy: the room that is left is kept for more urgent requests.
	ErrBusy = errors.New("too many requests are under way")
	// ErrLost: the request left, and may have had its effect.
	ErrLost = errors.New("its answer was lost")

	errRedirect = errors.New("it redirects too often, or to a URL that cannot be used")
)

// Urgency says what a request may take of a peer that falls behind.
type Urgency uint8

// The urgencies.
const (
	Ordinary Urgency = iota
	Deferrable
	Emergency
)

// room is how many requests a peer may have unanswered for one more to be sent.
func (u Urgency) room() int { return [...]int{Ordinary: 512, Deferrable: 1024, Emergency: 16384}[u] }

// Request is one of a service.
type Request struct {
	Service Service
	Method  string
	// URL has no root if an SCP is to choose.
	URL         string
	ContentType string
	Body        []byte
	Urgency     Urgency
	MaxBody     int64
	// Once is set if a copy must not be sent when its answer is lost.
	Once bool
	// SCP, if set, is the first to carry it. Otherwise the soundest is.
	SCP Root
	// Address, if set, is the phone by which an SCP is to choose.
	Address netip.Addr
	// SendBy, if set, ends the wait for a connection.
	SendBy time.Time
}

// Response is the last of any redirects.
type Response struct {
	Status int
	// Location is absolute, or empty if it is missing or cannot be used.
	Location string
	// Body is nil if it was too long, or broke off.
	Body []byte
	// Moved is where a 308 has said that the resource now is.
	Moved string
}

// Decode reads as much of the body as has the expected types, and reports whether all had.
func Decode[T any](body []byte, into *T) bool { return json.Unmarshal(body, into) == nil }

// Encode is for types that cannot fail.
func Encode[T any](value T) []byte {
	body, _ := json.Marshal(value) //nolint:errchkjson // each T has plain fields alone
	return body
}

// Problem is a status other than success, and the cause in its ProblemDetails.
type Problem struct { //nolint:errname // the name is that of TS 29.571
	Status int    `json:"status"`
	Cause  string `json:"cause,omitempty"`
}

func (p Problem) Error() string {
	return strings.TrimSpace(fmt.Sprintf("it answers %d %.64s", p.Status, p.Cause))
}

// MayBeOfTheWay reports whether an SCP may have failed, and not the function behind it (TS 29.500 6.10.8).
func (p Problem) MayBeOfTheWay() bool {
	switch p.Cause {
	case "NF_DISCOVERY_FAILURE", "MSG_LOOP_DETECTED":
		return true
	case "PDU_SESSION_NOT_AVAILABLE":
		return false
	}
	return p.Status == http.StatusTooManyRequests || p.Status >= http.StatusInternalServerError && p.Status != http.StatusNotImplemented
}

// mayLackARoute is true of what an SCP says without a route or a permission. Some functions refuse in the same words.
func (p Problem) mayLackARoute() bool {
	return (p.Status == http.StatusNotFound || p.Status == http.StatusForbidden) && (p.Cause == "" || p.Cause == "RESOURCE_URI_STRUCTURE_NOT_FOUND")
}

func (r Response) problem() (p Problem) {
	if r.Status/100 != 2 {
		Decode(r.Body, &p)
		p.Status = r.Status
	}
	return p
}

// Err returns nil or a Problem.
func (r Response) Err() error {
	if r.Status/100 == 2 {
		return nil
	}
	return r.problem()
}

// Do sends a request, and follows 307 and 308.
func (c *Client) Do(ctx context.Context, r Request) (Response, error) {
	var moved string
	scp, permanent := r.SCP, true
	for range 1 + maxRedirects {
		res, err := c.carry(ctx, r, scp)
		if err != nil || res.Status != http.StatusTemporaryRedirect && res.Status != http.StatusPermanentRedirect {
			res.Moved = moved
			return res, err
		}
		var redirect struct {
			TargetSCP Root `json:"targetScp"`
		}
		Decode(res.Body, &redirect)
		switch {
		case redirect.TargetSCP != "" && c.Indirect(r.Service.Producer()) && (redirect.TargetSCP.Secure() || !c.options.SCPs[0].Secure()):
			scp = redirect.TargetSCP
		case res.Location == "":
			return Response{}, errRedirect
		default:
			r.URL, permanent = res.Location, permanent && res.Status == http.StatusPermanentRedirect
			if permanent {
				moved = r.URL
			}
		}
	}
	return Response{}, errRedirect
}

// carry goes on to the next SCP if one may have failed. An error that it relays looks the same as its own.
// If the caller has chosen one, it tries the others itself, except after an answer that it would take for final.
func (c *Client) carry(ctx context.Context, r Request, chosen Root) (res Response, err error) {
	if !c.Indirect(r.Service.Producer()) {
		return c.insist(ctx, r, chosen)
	}
	scps := c.soundestSCPs()
	first := cmp.Or(chosen, scps[0])
	res, err = c.insist(ctx, r, first)
	for _, scp := range scps {
		failed, doubtful := errors.Is(err, ErrDown) || res.problem().MayBeOfTheWay(), res.problem().mayLackARoute()
		if scp == first || (!failed || chosen != "") && !doubtful {
			continue
		}
		next, nextErr := c.insist(ctx, r, scp)
		if doubtful && next.Status/100 == 2 {
			c.Avoid(first)
		}
		if !errors.Is(nextErr, ErrDown) {
			res, err = next, nextErr
		}
	}
	return res, err
}

// insist tries a second connection. Servers and load balancers end theirs as a matter of course, with requests on the way.
func (c *Client) insist(ctx context.Context, r Request, scp Root) (Response, error) {
	res, err := c.send(ctx, r, scp)
	if !errors.Is(err, ErrLost) || ctx.Err() != nil || r.Once {
		return res, err
	}
	res, again := c.send(ctx, r, scp)
	if again != nil {
		return res, err
	}
	return res, nil
}

func (c *Client) send(ctx context.Context, r Request, scp Root) (Response, error) {
	req, err := c.build(ctx, r, scp)
	if err != nil {
		return Response{}, err
	}
	p, err := c.enter(originOf(req.URL), r.Urgency)
	if err != nil {
		return Response{}, err
	}
	var res Response
	defer func() { c.leave(p, res.Status) }()
	conn, err := p.stream(ctx, r.SendBy)
	if err != nil {
		return Response{}, err
	}
	answer, err := conn.RoundTrip(req)
	if scp != "" && err != nil {
		c.Avoid(scp)
	}
	if err != nil {
		return Response{}, fmt.Errorf("%w: %w", ErrLost, cmp.Or(ctx.Err(), err))
	}
	defer answer.Body.Close()
	res = Response{Status: answer.StatusCode, Location: locationIn(answer.Header, r, scp), Body: ReadBody(answer.Body, answer.ContentLength, cmp.Or(r.MaxBody, MaxBody))}
	if scp != "" && res.problem().MayBeOfTheWay() {
		c.Avoid(scp)
	}
	if res.Status == http.StatusUnauthorized {
		c.renewToken(r.Service)
	}
	return res, nil
}

// ReadBody returns nil for one that is too long, or breaks off.
func ReadBody(body io.Reader, length, limit int64) []byte {
	if length == 0 || length > limit {
		return nil
	}
	data, err := make([]byte, max(length, 0)), error(nil)
	if length > 0 {
		_, err = io.ReadFull(body, data)
	} else {
		data, err = io.ReadAll(io.LimitReader(body, limit+1))
	}
	if err != nil || int64(len(data)) > limit {
		return nil
	}
	return data
}

func (c *Client) enter(origin Root, u Urgency) (*peer, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.peerAt(origin)
	if p == nil || p.underWay >= u.room() {
		return nil, ErrBusy
	}
	p.underWay++
	p.usedAt = time.Now()
	return p, nil
}

func (c *Client) leave(p *peer, status int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	p.underWay--
	if status != 0 {
		p.answeredAt = p.usedAt
	}
	c.broadcast()
}

const targetRoot = "3gpp-Sbi-Target-Apiroot"

func (c *Client) build(ctx context.Context, r Request, scp Root) (*http.Request, error) {
	header, address := http.Header{"User-Agent": {string(c.options.Type) + "-" + c.options.InstanceID}, "Accept": {JSON + ", application/problem+json"}}, r.URL
	if scp != "" {
		switch root := RootOf(r.URL, r.Service); {
		case root == "":
			address = string(scp) + r.URL
			header.Set("3gpp-Sbi-Discovery-Target-Nf-Type", string(r.Service.Producer()))
			header.Set("3gpp-Sbi-Discovery-Requester-Nf-Type", string(c.options.Type))
			header.Set("3gpp-Sbi-Discovery-Service-Names", string(r.Service))
			if r.Address.Is4() {
				header.Set("3gpp-Sbi-Discovery-Ue-Ipv4-Address", r.Address.String())
			} else if r.Address.IsValid() {
				header.Set("3gpp-Sbi-Discovery-Ue-Ipv6-Prefix", r.Address.String()+"/128")
			}
		case root.Origin() != scp.Origin():
			address = string(scp) + r.URL[len(root):]
			header.Set(targetRoot, string(root))
		}
	}
	if r.Urgency == Emergency {
		header["3gpp-Sbi-Message-Priority"] = []string{"1"} // of 0 to 31; without it, 24
	}
	if token := c.token(r.Service); token != "" {
		header["Authorization"] = []string{"Bearer " + token}
	}
	var body io.Reader
	if r.Body != nil {
		body, header["Content-Type"] = bytes.NewReader(r.Body), []string{cmp.Or(r.ContentType, JSON)}
	}
	req, err := http.NewRequestWithContext(ctx, r.Method, address, body)
	if err != nil || !reachable(req.URL) {
		return nil, ErrDown
	}
	req.Header = header
	return req, nil
}

// locationIn resolves a Location. What was asked in secret stays so.
func locationIn(header http.Header, r Request, scp Root) string {
	text := header.Get("Location")
	location, err := url.Parse(text)
	if text == "" || len(text) > maxURL || err != nil {
		return ""
	}
	asked := r.URL
	if strings.HasPrefix(asked, "/") { // an SCP chose, and may say whom
		chosen, _ := ParseRoot(header.Get(targetRoot))
		asked = string(cmp.Or(chosen, scp)) + asked
	}
	if base, err := url.Parse(asked); err == nil && !location.IsAbs() {
		location = base.ResolveReference(location)
	}
	if Root(asked).Secure() && strings.HasPrefix(asked, "https://"+location.Host+"/") { // behind an ingress that ends the TLS
		location.Scheme = "https"
	}
	if !reachable(location) || scp == "" && Root(asked).Secure() && location.Scheme != "https" {
		return ""
	}
	location.Host, location.Fragment = strings.ToLower(location.Host), ""
	return location.String()
}
