package sbi

import (
	"context"
	"net/http"
	"net/netip"
	"sync"
	"time"
)

const (
	// nrfPatience is how long one NRF has to answer, before the next is asked.
	nrfPatience = 2 * time.Second
	// After a failure, the pause doubles between these.
	firstNRFRetry, slowestNRFRetry = 250 * time.Millisecond, 5 * time.Second
)

// NRFOptions say what is wanted of an NRF.
type NRFOptions struct {
	Roots []Root
	// Discover has the services whose producers are to be found.
	Discover []Service
	// Register makes the node known, and Tokens fetches an OAuth2 token for each service.
	Register, Tokens bool

	InstanceID string
	// Own is the node's root, and Gm its addresses towards phones.
	Own Root
	Gm  []netip.Addr
	// Observe hears the outcome of each operation.
	Observe func(operation string, err error)
}

// Registry deals with the NRFs in the background, so that no call waits for one. What it has learnt outlasts their failure.
type Registry struct {
	client  *Client
	options NRFOptions
	stop    context.CancelFunc
	running sync.WaitGroup
	untried sync.WaitGroup

	registered bool          // only its task uses these
	heartbeat  time.Duration // likewise

	mu    sync.Mutex
	found map[Service][]Instance
}

// NewRegistry returns at once. Close must follow.
func NewRegistry(client *Client, options NRFOptions) *Registry {
	ctx, stop := context.WithCancel(context.Background())
	r := &Registry{client: client, options: options, stop: stop, found: map[Service][]Instance{}}
	client.Keep(NRF, options.Roots)
	// An NRF may give tokens only to those that have registered, and answer searches only with a token.
	var last <-chan struct{}
	if options.Register {
		last = r.repeat(ctx, "register", nil, nil, r.register)
	}
	if options.Tokens {
		registered := last
		for _, s := range [...]Service{PolicyAuthorization, Binding, Management, Discovery} {
			last = r.repeat(ctx, "token", registered, client.wantToken(s), func(ctx context.Context) (time.Duration, error) { return r.fetchToken(ctx, s) })
		}
	}
	for _, s := range options.Discover {
		r.repeat(ctx, "discover", last, nil, func(ctx context.Context) (time.Duration, error) { return r.discover(ctx, s) })
	}
	return r
}

// repeat runs a task once after is closed, and again when it says or when it is woken. tried is closed after the first run.
func (r *Registry) repeat(ctx context.Context, operation string, after, wake <-chan struct{}, task func(context.Context) (time.Duration, error)) (tried <-chan struct{}) {
	done := make(chan struct{})
	r.untried.Add(1)
	markTried := sync.OnceFunc(func() {
		close(done)
		r.untried.Done()
	})
	r.running.Go(func() {
		defer markTried()
		if after != nil {
			<-after
		}
		for retry := firstNRFRetry; ctx.Err() == nil; {
			pause, err := task(ctx)
			markTried()
			r.options.Observe(operation, err)
			if err != nil && retry == firstNRFRetry && ctx.Err() == nil {
				r.client.options.Log.Warn("the NRF failed; what it said before still serves", "operation", operation, "cause", err)
			}
			if err == nil {
				retry = firstNRFRetry
			} else {
				pause, retry = retry, min(2*retry, slowestNRFRetry)
			}
			sleep(ctx, firstNRFRetry)
			select {
			case <-time.After(pause - firstNRFRetry):
			case <-wake:
			case <-ctx.Done():
			}
		}
	})
	return done
}

// Ready waits until each task has been tried once.
func (r *Registry) Ready(ctx context.Context) {
	tried := make(chan struct{})
	r.running.Go(func() {
		r.untried.Wait()
		close(tried)
	})
	select {
	case <-tried:
	case <-ctx.Done():
	}
}

// Close withdraws the registration, if there is time.
func (r *Registry) Close(ctx context.Context) {
	r.stop()
	r.running.Wait()
	if r.registered {
		_, err := r.ask(ctx, Request{Service: Management, Method: http.MethodDelete, URL: r.ownPath()})
		r.options.Observe("register", err)
	}
}

// ask tries each NRF in turn. The request's URL has no root. An empty search is the answer only if no NRF has a better one.
func (r *Registry) ask(ctx context.Context, req Request) (res Response, err error) {
	path, empty := req.URL, Response{}
	for _, root := range r.options.Roots {
		req.URL = string(root) + path
		asking, cancel := context.WithTimeout(ctx, nrfPatience)
		res, err = r.client.Do(asking, req)
		cancel()
		if err == nil {
			err = res.Err()
		}
		forgotten := res.Status == http.StatusNotFound && req.Method == http.MethodPatch // the node must register again
		if forgotten || err == nil && (req.Service != Discovery || namesAny(res.Body)) {
			return res, err
		} else if err == nil {
			empty = res
		}
	}
	if empty.Status != 0 {
		return empty, nil
	}
	return res, err
}

// namesAny is false of an NRF that has restarted, while another may know more.
func namesAny(searchResult []byte) bool {
	var result struct {
		Instances []struct{} `json:"nfInstances"`
	}
	Decode(searchResult, &result)
	return len(result.Instances) > 0
}

func seconds(n int64, least, most time.Duration) time.Duration {
	return max(least, time.Duration(min(n, int64(most/time.Second)))*time.Second)
}
