package proxy

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
)

// state is what outlives a transaction, and through Redis the process.
type state struct {
	keys          *routetoken.Keyring
	mappings      *callbackmap.Store
	registrations *store.Table[emergency.Registration] // by phone
	// targets has a key for each remote target that replaced the one in a dialog's token.
	targets   *store.Table[bool]
	registry  registry.Registry
	handovers *store.Table[*handover] // by dialog
	// diverted has the home phones that were just told to use GIBA. It is never shared.
	diverted *store.Table[bool]
	watches  watches

	redis   redis.UniversalClient // nil without redis.url
	stop    context.CancelFunc
	syncing sync.WaitGroup
}

func openState(startup context.Context, c *config.Config, log *slog.Logger) (s *state, err error) {
	s = &state{keys: routetoken.NewKeyring(c.Node.Secret, c.Node.PreviousSecrets...)}
	s.watches.byLocator = map[registry.Locator]*watch{}
	if c.Redis.URL != "" {
		if s.redis, err = store.Dial(c.RedisServer()); err != nil {
			return nil, fmt.Errorf("redis.url: %w", err)
		}
	}
	// Records outlive calls, so they must not be what fills a capped memory.
	capacity := overload.Affordable(c.Limits.Records, 8<<10)
	table := func(prefix string) store.Options {
		return store.Options{Backend: store.Over(s.redis), Prefix: prefix, Capacity: capacity, Timeout: c.Redis.Timeout, Logger: log}
	}
	s.mappings = callbackmap.NewRedis(s.redis, callbackmap.Options{Capacity: capacity, Timeout: c.Redis.Timeout, Logger: log})
	s.registrations = store.New[emergency.Registration](table("pcscf:emergency-registration:"))
	s.targets = store.New[bool](table("pcscf:target:"))
	s.registry = registry.New(table("pcscf:registration:"))
	s.handovers = store.New[*handover](table("pcscf:call:"))
	s.diverted = store.New[bool](store.Options{Capacity: capacity})

	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	if s.redis != nil {
		_ = s.keys.Sync(startup, store.Over(s.redis), true) // the tables report a Redis that is down
		s.syncing.Go(func() { s.shareSecrets(ctx) })
	}
	return s, nil
}

// tables returns the figures of each table, by its name in the metrics.
func (s *state) tables() map[string]store.Stats {
	return map[string]store.Stats{
		"mappings": s.mappings.Stats(), "registrations": s.registrations.Stats(), "home_registrations": s.registry.Stats(),
		"targets": s.targets.Stats(), "calls": s.handovers.Stats(),
	}
}

func (s *state) shareSecrets(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			_ = s.keys.Sync(ctx, store.Over(s.redis), false) // tried again at the next tick
		}
	}
}

func (s *state) close(ctx context.Context) error {
	s.stop()
	err := errors.Join(s.mappings.Close(ctx), s.registrations.Close(ctx), s.targets.Close(ctx),
		s.handovers.Close(ctx), s.registry.Close(ctx), s.diverted.Close(ctx))
	if s.redis != nil {
		_ = s.redis.Close()
	}
	s.syncing.Wait()
	return err
}
