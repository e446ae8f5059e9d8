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
	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/emergency"
	"github.com/pcscf/pcscf/internal/routetoken"
	"github.com/pcscf/pcscf/internal/store"
)

// state is what outlives a transaction, and through Redis the process.
type state struct {
	keys          *routetoken.Keyring
	mappings      *callbackmap.Store
	registrations *store.Table[emergency.Registration] // by phone
	// targets has a key for each remote target that replaced the one in a dialog's token.
	targets  *store.Table[bool]
	bindings bindings

	redis   redis.UniversalClient // nil without redis.url
	stop    context.CancelFunc
	syncing sync.WaitGroup
}

func openState(startup context.Context, c *config.Config, log *slog.Logger) (s *state, err error) {
	s = &state{keys: routetoken.NewKeyring()}
	if c.Redis.URL != "" {
		if s.redis, err = store.Dial(c.Redis.URL); err != nil {
			return nil, fmt.Errorf("redis.url: %w", err)
		}
	}
	table := func(prefix string) store.Options {
		return store.Options{Redis: s.redis, Prefix: prefix, Capacity: c.Limits.Records, Timeout: c.Redis.Timeout, Logger: log}
	}
	s.mappings = callbackmap.NewRedis(s.redis, callbackmap.Options{Capacity: c.Limits.Records, Timeout: c.Redis.Timeout, Logger: log})
	s.registrations = store.New[emergency.Registration](table("pcscf:emergency-registration:"))
	s.targets = store.New[bool](table("pcscf:target:"))

	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	switch {
	case c.Node.Secret != "":
		s.keys = routetoken.NewKeyring(c.Node.Secret)
	case s.redis != nil:
		_ = s.keys.Sync(startup, s.redis, true) // the tables report a Redis that is down
		s.syncing.Go(func() { s.shareSecrets(ctx) })
	}
	return s, nil
}

func (s *state) shareSecrets(ctx context.Context) {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
			_ = s.keys.Sync(ctx, s.redis, false) // tried again at the next tick
		}
	}
}

func (s *state) close(ctx context.Context) error {
	s.stop()
	err := errors.Join(s.mappings.Close(ctx), s.registrations.Close(ctx), s.targets.Close(ctx))
	if s.redis != nil {
		_ = s.redis.Close()
	}
	s.syncing.Wait()
	return err
}
