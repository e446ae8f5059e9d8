package n5

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// maxWays bounds the BSFs, and the PCFs, that are asked about one address.
const maxWays = 8

// search is one attempt to create a session, at whichever PCF has the phone.
type search struct {
	session *session
	first   bool // Open began it, before the address could change hands
	media   []policy.Media
	began   time.Time
	// leaves is an appSession whose PCF fails. It is ended only once another PCF has accepted.
	leaves *appSession
	left   sbi.Root         // of that PCF
	asked  map[way]*outcome // Client.mu guards it
}

type outcome struct {
	known chan struct{}
	err   error
}

// way is one route to a BSF or a PCF.
type way struct {
	root, scp  sbi.Root
	bsf        bool
	supi       string // from a binding
	signalling bool   // the create has that component, for want of media
}

// hop returns the peer that the client connects to.
func (w way) hop() sbi.Root { return cmp.Or(w.scp, w.root) }

func (s *session) newSearch(first bool, media []policy.Media) *search {
	return &search{session: s, first: first, media: media, began: time.Now(), asked: map[way]*outcome{}}
}

// run returns nil once a PCF has accepted.
func (x *search) run() error {
	c := x.session.client
	bsfs, pcfs := slices.Collect(slices.Chunk(c.config.BSFs, 1)), slices.Collect(slices.Chunk(c.config.PCFs, 1))
	for _, i := range c.registry.Found(sbi.Binding) {
		if i.Serves(x.session.address()) {
			bsfs = append(bsfs, i.Roots)
		}
	}
	for _, i := range c.registry.Found(sbi.PolicyAuthorization) {
		pcfs = append(pcfs, i.Roots)
	}
	if len(bsfs)+len(pcfs) == 0 && c.sbi.Indirect(sbi.PCF) {
		bsfs, pcfs = [][]sbi.Root{{""}}, [][]sbi.Root{{""}}
	}
	var functions []turn
	for _, roots := range bsfs[:min(len(bsfs), maxWays)] {
		functions = append(functions, x.function(roots, way{bsf: true}))
	}
	for _, roots := range pcfs[:min(len(pcfs), maxWays)] {
		functions = append(functions, x.function(roots, way{}))
	}
	if len(functions) == 0 {
		c.count("create", sbi.ErrDown)
		return errors.New("the NRF has named no PCF or BSF")
	}
	return x.inTurn(functions, false)
}

// turn is one thing to try, and the peer that is to blame if it is slow.
type turn struct {
	peer sbi.Root
	try  func() error
}

// function returns the turn of one BSF or PCF, by each of its roots and through each SCP.
func (x *search) function(roots []sbi.Root, kind way) turn {
	scps := x.session.client.config.SCPs
	if len(scps) == 0 {
		scps = []sbi.Root{""}
	}
	var ways []turn
	for _, root := range roots {
		for _, scp := range scps {
			w := way{root: root, scp: scp, bsf: kind.bsf, supi: kind.supi}
			ways = append(ways, turn{w.hop(), func() error { return x.try(w) }})
		}
	}
	return turn{roots[0], func() error { return x.inTurn(ways, true) }}
}

// inTurn takes the next turn as soon as one has failed or has had its share of the time. A slow one may still win.
// If the turns are alike, they lead to one function, whose first word is final.
func (x *search) inTurn(turns []turn, alike bool) error {
	c := x.session.client
	if len(turns) == 1 {
		return turns[0].try()
	}
	var sound, ailing []turn
	for _, t := range turns {
		if t.peer != "" && c.sbi.Ailing(t.peer) {
			ailing = append(ailing, t)
		} else {
			sound = append(sound, t)
		}
	}
	turns = slices.Concat(sound, ailing)
	outcomes, share := make(chan error, len(turns)), time.NewTimer(patience)
	defer share.Stop()
	result := errUnknownAddress
	for next, underWay := 0, 0; next < len(turns) || underWay > 0; {
		if next < len(turns) && x.start(turns[next], outcomes) {
			left := max(c.timeout()-time.Since(x.began), c.timeout()/2)
			if alike { // other functions may need their turn
				left /= 2
			}
			share.Reset(left / time.Duration(min(len(turns)-next, 3)))
			underWay++
		}
		next = min(next+1, len(turns))
		if underWay == 0 {
			return errTimeout // the session has been closed
		}
		select {
		case err := <-outcomes:
			if err == nil || alike && (isRefusal(err) || errors.Is(err, errUnknownAddress)) {
				return err
			}
			underWay--
			result = moreTelling(result, err)
		case <-share.C:
			c.sbi.Avoid(turns[next-1].peer)
			if next == len(turns) && x.first && isRefusal(result) { // that PCF may take media, which must not wait for a hung one
				return errTimeout
			}
		}
	}
	return result
}

func (x *search) start(t turn, outcomes chan<- error) bool {
	s := x.session
	s.lock()
	defer s.unlock()
	if s.closed && s.deadline == nil || s.client.ctx.Err() != nil {
		return false
	}
	s.client.spawn(func() { outcomes <- t.try() })
	return true
}

// moreTelling prefers a failure, since that PCF may have had the phone; then a refusal, since that one does.
func moreTelling(a, b error) error {
	if errors.Is(a, errUnknownAddress) || isRefusal(a) && !errors.Is(b, errUnknownAddress) {
		return b
	}
	return a
}

// try puts each question once. A second BSF that names the same PCF gets the first's outcome.
func (x *search) try(w way) error {
	if w.bsf {
		return x.followBinding(w)
	}
	if x.leaves != nil && w.root == x.left {
		return sbi.ErrDown
	}
	route := way{root: w.root, scp: w.scp, supi: w.supi}
	x.session.lock()
	if d := x.session.doubts[w.root]; d != nil && d.last != x && time.Now().Before(d.until) {
		x.session.unlock()
		return errTimeout
	}
	o, repeated := x.asked[route]
	if !repeated {
		o = &outcome{known: make(chan struct{})}
		x.asked[route] = o
	}
	x.session.unlock()
	if !repeated {
		o.err = x.ask(w)
		close(o.known)
	}
	<-o.known
	return o.err
}

// doubt counts the searches in which one PCF did not answer a create for media. Each may have left a session there.
type doubt struct {
	count int
	last  *search
	until time.Time // that PCF is not asked
}

// doubt makes such creates ever rarer, while the other PCFs are still asked. Client.mu is held.
func (x *search) doubt(root sbi.Root) {
	const free, maxRoots = 4, 64
	s := x.session
	if s.doubts == nil || len(s.doubts) >= maxRoots {
		s.doubts = map[sbi.Root]*doubt{}
	}
	d := cmp.Or(s.doubts[root], new(doubt))
	if d.last != x {
		d.count++
	}
	if d.count >= free {
		d.until = time.Now().Add(10 * time.Second << min(d.count-free, 4))
	}
	s.doubts[root], d.last = d, x
}

func (x *search) ask(w way) error {
	err := x.create(w)
	if errors.Is(err, sbi.ErrLost) && !errors.Is(err, context.DeadlineExceeded) { // a connection has ended under it
		err = x.create(w)
	}
	if w.supi != "" && errors.Is(err, errUnknownAddress) { // the binding may be an earlier holder's
		w.supi = ""
		err = x.create(w)
	}
	// Open5GS wants some component, and gives no cause. Without a session it would never say that the phone has gone.
	if x.media == nil && problemIn(err) == (sbi.Problem{Status: http.StatusBadRequest}) {
		w.signalling = true
		err = x.create(w)
	}
	return x.blame(sbi.PCF, w.root, err)
}

func (x *search) blame(kind sbi.NFType, root sbi.Root, err error) error {
	if err == nil || errors.Is(err, errUnknownAddress) {
		return err
	}
	if !isRefusal(err) && !errors.Is(err, errTimeout) {
		x.session.client.sbi.Avoid(root)
	}
	return fmt.Errorf("%s %s: %w", kind, root, err)
}

type pcfBinding struct {
	SUPI      string         `json:"supi"`
	FQDN      string         `json:"pcfFqdn"`
	EndPoints []sbi.EndPoint `json:"pcfIpEndPoints"`
}

// followBinding asks a BSF which PCF has the phone (TS 29.521), and then asks that.
func (x *search) followBinding(w way) error {
	s, c, bsf := x.session, x.session.client, w.root
	query := url.Values{"ipv6Prefix": {s.address().String() + "/128"}}
	if s.address().Is4() {
		query = url.Values{"ipv4Addr": {s.address().String()}}
		if c.config.IPDomain != "" {
			query.Set("ipDomain", c.config.IPDomain)
		}
	}
	res, err := c.do(sbi.Request{
		Service: sbi.Binding, Method: http.MethodGet, URL: bsf.URL(sbi.Binding, "/pcfBindings?"+query.Encode()), Urgency: s.urgency(), SCP: w.scp, Address: s.address(),
	})
	var binding pcfBinding
	sbi.Decode(res.Body, &binding)
	secure := bsf.Secure() || bsf == "" && c.config.SCPs[0].Secure() // a binding has no scheme
	roots := sbi.RootsOf(secure, binding.FQDN, binding.EndPoints, "")
	switch {
	case res.Status == http.StatusNoContent || res.Status == http.StatusNotFound:
		err = errUnknownAddress
	case isRefusal(err): // which says nothing of what a PCF would do
		err = errors.New(err.Error())
	case err == nil && len(roots) == 0:
		err = errors.New("its binding names no PCF")
	}
	c.count("binding", err)
	if err != nil {
		return x.blame(sbi.BSF, bsf, err)
	}
	if found, _ := parseIdentity(binding.SUPI, "imsi nai"); !found.Known() {
		binding.SUPI = ""
	}
	for i, root := range roots {
		roots[i] = c.knownAs(root)
	}
	return x.function(roots, way{supi: binding.SUPI}).try()
}

// knownAs gives a binding's PCF the scheme and prefix that the configuration or the NRF has for it.
func (c *Client) knownAs(root sbi.Root) sbi.Root {
	known := slices.Clip(c.config.PCFs)
	for _, i := range c.registry.Found(sbi.PolicyAuthorization) {
		known = append(known, i.Roots...)
	}
	_, authority, _ := strings.Cut(string(root), "://")
	if i := slices.IndexFunc(known, func(k sbi.Root) bool { return strings.HasSuffix(string(k.Origin()), "://"+authority) }); i >= 0 {
		return known[i]
	}
	return root
}

// create asks one PCF. Each create has a key of its own, by which its notifications are known even before its answer.
func (x *search) create(w way) error {
	s, c := x.session, x.session.client
	var sendBy time.Time
	if x.first { // a later one could name the address's next holder
		sendBy = x.began.Add(c.timeout())
	}
	if x.first && time.Now().After(sendBy) {
		return errTimeout
	}
	a := &appSession{session: s, search: x, key: rand.Text(), granted: map[int]int{}}
	s.lock()
	c.byKey[a.key] = a
	content := s.creation(a.key, w.supi, x.media)
	s.unlock()
	if w.signalling {
		content.Data.Media = signalling
	}

	began := time.Now()
	res, err := c.do(sbi.Request{
		Service: sbi.PolicyAuthorization, Method: http.MethodPost, URL: w.root.URL(sbi.PolicyAuthorization, "/app-sessions"),
		Body: sbi.Encode(content), Urgency: s.urgency(), SCP: w.scp, Once: true, SendBy: sendBy,
	})
	existed := res.Status == http.StatusSeeOther && res.Location != ""
	switch {
	case existed:
		again, _ := c.read(res.Location, s.urgency()) // without it, only the identities are missing
		res.Body, err = again.Body, nil
	case lacksPDUSession(err) || res.Status == http.StatusNotFound: // Open5GS gives no cause
		err = errUnknownAddress
	case err == nil && res.Location == "":
		err = errNoLocation
	}
	c.count("create", err)
	c.config.Metrics.N5Duration.Observe(time.Since(began).Seconds())
	var answer appSessionContext
	if err == nil {
		a.subscriber = c.readAnswer(res.Body, s, &answer)
	}

	s.lock()
	defer s.unlock()
	if err != nil {
		inDoubt := errors.Is(err, sbi.ErrLost) || errors.Is(err, errNoLocation) || res.Status == http.StatusGatewayTimeout
		if !x.first && (inDoubt || w.scp != "" && (res.Status == http.StatusInternalServerError || res.Status == http.StatusBadGateway) && !errors.Is(err, errUnknownAddress)) {
			x.doubt(w.root)
		}
		c.abandon(a, inDoubt)
		return err
	}
	a.uri = res.Location
	if existed {
		a.resumed, a.shared = true, true
		delete(c.deleting, a.uri)
	} else {
		a.grant(x.media)
		c.supplant(a.uri)
	}
	c.enrol(a)
	s.adopt(a, &answer)
	return nil
}

func (c *Client) readAnswer(body []byte, s *session, answer *appSessionContext) identity.Subscriber {
	whole := sbi.Decode(body, answer)
	subscriber, discarded := answer.subscriber(s.address())
	if !whole && len(body) > 0 && !subscriber.Known() {
		discarded = max(discarded, 1)
	}
	if discarded > 0 {
		c.config.Metrics.N5Discarded.Add(float64(discarded))
		c.config.Log.Warn("the PCF gave an identity that is not well formed")
	}
	return subscriber
}

func (c *Client) read(uri string, u sbi.Urgency) (sbi.Response, error) {
	res, err := c.do(sbi.Request{Service: sbi.PolicyAuthorization, Method: http.MethodGet, URL: uri, Urgency: u})
	c.count("read", err)
	return res, err
}
