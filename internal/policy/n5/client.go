// Package n5 asks a PCF what package policy offers, by Npcf_PolicyAuthorization (TS 29.514).
package n5

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/policy/sbi"
	"github.com/pcscf/pcscf/metrics"
)

// patience is how long any answer is waited for. A session that is created so late must still be deleted.
const patience = 10 * time.Second

// Config says whom the client asks, and how.
type Config struct {
	// PCFs and BSFs are in their order of preference. With neither, an NRF names them, or else an SCP chooses.
	PCFs, BSFs, SCPs []sbi.Root
	// NRF has the client's own root and instance, even without Roots.
	NRF sbi.NRFOptions
	// Type is what the client calls itself: PCSCF, unless it is AF.
	Type sbi.NFType
	// Timeout bounds the wait for an answer, failover included.
	Timeout time.Duration

	// Priority is the resPrio of an emergency session, from 1 to 16. Zero sends none.
	Priority                int
	ApplicationID, IPDomain string
	// BarePatch leaves out the ascReqData around a modification, as free5GC wants.
	BarePatch bool

	Connect sbi.Connect
	Metrics *metrics.Set
	Log     *slog.Logger
}

// Client implements policy.Function, and the http.Handler of its notifications.
type Client struct {
	config   Config
	sbi      *sbi.Client
	registry *sbi.Registry
	ctx      context.Context // ends with the client
	stop     context.CancelFunc
	running  sync.WaitGroup
	limit    atomic.Int64 // Config.Timeout, as it is now

	mu       sync.Mutex
	byKey    map[string]*appSession
	byURI    map[string][]*appSession // more than one after a 303
	pcfs     map[sbi.Root]*pcf
	deleting map[string]*deletion
	sessions int
	busy     int           // goroutines that Shutdown waits for
	idle     chan struct{} // set by Shutdown, and closed when there are none
}

// NewClient starts connecting, and returns at once.
func NewClient(config Config) *Client {
	ctx, stop := context.WithCancel(context.Background())
	c := &Client{
		config: config, ctx: ctx, stop: stop,
		byKey: map[string]*appSession{}, byURI: map[string][]*appSession{}, pcfs: map[sbi.Root]*pcf{}, deleting: map[string]*deletion{},
	}
	c.sbi = sbi.NewClient(sbi.Options{
		Connect: config.Connect, SCPs: config.SCPs, Type: cmp.Or(config.Type, sbi.PCSCF), InstanceID: config.NRF.InstanceID,
		Log: config.Log, OnLoss: c.doubt,
	})
	c.SetTimeout(config.Timeout)
	c.sbi.Keep(sbi.PCF, config.PCFs)
	c.sbi.Keep(sbi.BSF, config.BSFs)
	nrf := config.NRF
	nrf.Observe = c.count
	if len(nrf.Roots) > 0 && len(config.PCFs)+len(config.BSFs) == 0 {
		nrf.Discover = []sbi.Service{sbi.Binding, sbi.PolicyAuthorization}
	}
	c.registry = sbi.NewRegistry(c.sbi, nrf)
	c.running.Go(c.auditRegularly)
	return c
}

// SetTimeout replaces that of the Config.
func (c *Client) SetTimeout(timeout time.Duration) { c.limit.Store(int64(timeout)) }

func (c *Client) timeout() time.Duration { return time.Duration(c.limit.Load()) }

// Disable names the functions that are asked last.
func (c *Client) Disable(names []string) { c.sbi.Disable(names) }

// spawn runs f in the background, unless the client has stopped. c.mu is held.
func (c *Client) spawn(f func()) {
	if c.ctx.Err() != nil {
		return
	}
	c.busy++
	c.running.Go(func() {
		f()
		c.mu.Lock()
		defer c.mu.Unlock()
		c.busy--
		c.noteIdle()
	})
}

func (c *Client) noteIdle() {
	if c.busy == 0 && c.idle != nil {
		close(c.idle)
		c.idle = nil
	}
}

// do returns a sbi.Problem for any status but success.
func (c *Client) do(r sbi.Request) (sbi.Response, error) {
	ctx, cancel := context.WithTimeout(c.ctx, patience)
	defer cancel()
	res, err := c.sbi.Do(ctx, r)
	if err != nil {
		return res, err
	}
	return res, res.Err()
}

func (c *Client) count(operation string, err error) {
	c.config.Metrics.N5Requests.WithLabelValues(operation, resultOf(err)).Inc()
}

// resultOf names the outcome of a request as the metrics do.
func resultOf(err error) string {
	switch {
	case err == nil:
		return "success"
	case errors.Is(err, errUnknownAddress):
		return "unknown_address"
	case isRefusal(err):
		return "refused"
	case errors.Is(err, context.DeadlineExceeded):
		return "timeout"
	case errors.Is(err, sbi.ErrDown):
		return "no_peer"
	case errors.Is(err, sbi.ErrBusy):
		return "busy"
	}
	return "failed"
}

// Status implements policy.Function.
func (c *Client) Status() (s policy.Status) {
	for _, p := range c.sbi.Peers() {
		s.N5Peers = append(s.N5Peers, policy.Peer{Role: string(p.Kind), Name: string(p.Root), Up: p.Up, Since: p.Since, Cause: p.Cause, Asked: p.Kind != sbi.NRF})
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	s.N5Sessions = c.sessions
	return s
}

// Ready implements policy.Function.
func (c *Client) Ready(ctx context.Context) {
	c.registry.Ready(ctx)
	c.sbi.Ready(ctx)
}

// Shutdown implements policy.Function. It waits for the requests under way, and for the deletes that they lead to.
func (c *Client) Shutdown(ctx context.Context) {
	idle := make(chan struct{})
	c.mu.Lock()
	c.idle = idle
	c.noteIdle()
	c.mu.Unlock()
	c.registry.Close(ctx)
	select {
	case <-idle:
	case <-ctx.Done():
	}
	c.mu.Lock()
	c.stop()
	if len(c.deleting) > 0 {
		c.config.Log.Warn("sessions are left at a PCF that has not taken their deletes", "sessions", len(c.deleting))
	}
	c.mu.Unlock()
	c.running.Wait()
	c.sbi.Close()
}
