// Package directory answers two questions for every procedure: who holds an
// address (holder.go), and how a subscriber is reached now (reach.go). It hides
// the evidence, its age, and which node learnt it. It is safe for concurrent
// use, and only the methods that take a context wait.
package directory

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/proxy/internal/replica"
	"github.com/pcscf/pcscf/proxy/internal/settings"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// Options are what a directory is built on.
type Options struct {
	// Store has all of each table's options but its prefix.
	Store    store.Options
	Monitor  *store.Monitor  // nil without Redis
	Policy   policy.Function // nil without one
	Replicas *replica.Link
	Network  *wire.Network
	Settings *settings.Live
	Keys     *routetoken.Keyring
	// OnReminder is called, on any goroutine, when the time given to Remind has come.
	OnReminder func(registry.Locator)
}

// Directory is what the network has told this node and its replicas.
type Directory struct {
	onReminder func(registry.Locator)
	policy     policy.Function
	monitor    *store.Monitor
	replicas   *replica.Link
	network    *wire.Network
	settings   *settings.Live
	keys       *routetoken.Keyring
	capacity   int
	clock      atomic.Int64 // see now

	// By address.
	holders   *store.Table[identity.Subscriber] // whom the policy function last named; Since is when
	vacancies *store.Table[bool]                // whether it was released, or just found with a new holder; Since is when its last tenure was over
	roamers   *store.Table[emergency.Registration]
	bindings  registry.Registry
	diverted  *store.Table[bool]
	// By a name of the subscriber.
	mappings   *callbackmap.Store
	callers    *store.Table[caller]
	registered *store.Table[string] // the address of its latest registration of each kind

	news      *replica.Topic[written, struct{}]
	chores    chan func(context.Context)
	watches   watches
	observers observers

	stop    context.CancelFunc
	running sync.WaitGroup
}

// Open returns a directory. Close must follow.
func Open(o Options) *Directory {
	d := &Directory{
		policy: o.Policy, monitor: o.Monitor, replicas: o.Replicas, network: o.Network, settings: o.Settings, keys: o.Keys, capacity: o.Store.Capacity, onReminder: o.OnReminder,
		chores: make(chan func(context.Context), maxChores),
	}
	table := func(name string, onWritten func([]string)) store.Options {
		options := o.Store
		options.Prefix, options.OnWritten = "pcscf:"+name+":", onWritten
		return options
	}
	d.holders = store.New[identity.Subscriber](table("holder", d.announceAddresses))
	d.vacancies = store.New[bool](table("vacancy", d.announceAddresses))
	d.roamers = store.New[emergency.Registration](table("emergency-registration", d.announceAddresses))
	d.bindings = registry.New(table("registration", d.announceAddresses))
	d.diverted = store.New[bool](table("diverted", nil))
	d.registered = store.New[string](table("registered", d.announceNames))
	callers := table("caller", nil)
	callers.Extend = true
	d.callers = store.New[caller](callers)
	var client redis.UniversalClient
	if o.Store.Backend != nil {
		client = o.Store.Backend.Client()
	}
	d.mappings = callbackmap.NewRedis(client, callbackmap.Options{Capacity: o.Store.Capacity, Timeout: o.Store.Timeout, Logger: o.Store.Logger})
	d.watches.init()
	d.news = replica.NewTopic(o.Replicas, "directory", d.hear)

	ctx, stop := context.WithCancel(context.Background())
	d.stop = stop
	for range choreWorkers {
		d.running.Go(func() { d.doChores(ctx) })
	}
	d.running.Go(func() { d.reopenSessions(ctx) })
	if d.network.IPsec != nil {
		d.running.Go(func() { d.reclaimAssociations(ctx) })
	}
	return d
}

// StopWatching ends the registrations' policy sessions. The registrations stay, for another node to watch.
func (d *Directory) StopWatching() {
	d.stop()
	d.running.Wait()
	d.endAllWatches()
}

// Close writes what is still to be written, for as long as ctx allows.
func (d *Directory) Close(ctx context.Context) error {
	d.StopWatching()
	return errors.Join(d.mappings.Close(ctx), d.roamers.Close(ctx), d.bindings.Table.Close(ctx), d.holders.Close(ctx),
		d.vacancies.Close(ctx), d.callers.Close(ctx), d.registered.Close(ctx), d.diverted.Close(ctx))
}

// Tables returns the figures of the tables that the metrics name. Each speaks for those that serve it.
func (d *Directory) Tables() map[string]store.Stats {
	return map[string]store.Stats{
		"mappings":           store.Together(d.mappings.Stats(), d.callers.Stats(), d.holders.Stats(), d.vacancies.Stats()),
		"registrations":      store.Together(d.roamers.Stats(), d.diverted.Stats()),
		"home_registrations": store.Together(d.bindings.Table.Stats(), d.registered.Stats()),
	}
}

// HasPolicy reports whether there is a policy function to ask.
func (d *Directory) HasPolicy() bool { return d.policy != nil }

// Shared reports whether another node may know more than this one.
func (d *Directory) Shared() bool { return d.bindings.Table.Shared() }

// Responsive reports whether catching up is likely to take no time.
func (d *Directory) Responsive() bool { return d.bindings.Table.Responsive() && d.roamers.Responsive() }

// Moment is a time in Unix microseconds. It orders evidence and records.
type Moment = int64

// Now returns a moment later than any that it has returned, so that what happened in order is stored in order.
func (d *Directory) Now() Moment {
	for {
		last := d.clock.Load()
		now := max(time.Now().UnixMicro(), last+1)
		if d.clock.CompareAndSwap(last, now) {
			return now
		}
	}
}
