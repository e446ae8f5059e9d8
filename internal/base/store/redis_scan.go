package store

import (
	"context"
	"errors"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"
)

// scanSize is how many keys Redis looks at in one step, well under a millisecond's work.
const scanSize = 256

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

func (r redisBackend) Scan(ctx context.Context, prefix string, each func(key string, data []byte)) error {
	masters, err := r.masters(ctx)
	if err != nil {
		return err
	}
	// One master that is down must not hide the records of the others.
	for _, master := range masters {
		err = errors.Join(err, r.scanMaster(ctx, master, globEscaper.Replace(prefix)+"*", each))
	}
	return err
}

func (r redisBackend) masters(ctx context.Context) ([]redis.Cmdable, error) {
	if r.cluster() == nil {
		return []redis.Cmdable{r.client}, nil
	}
	var mu sync.Mutex
	var masters []redis.Cmdable
	err := r.cluster().ForEachMaster(ctx, func(_ context.Context, master *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		masters = append(masters, master)
		return nil
	})
	return masters, err
}

func (r redisBackend) scanMaster(ctx context.Context, master redis.Cmdable, pattern string, each func(string, []byte)) error {
	var cursor uint64
	for {
		keys, next, err := master.Scan(ctx, cursor, pattern, scanSize).Result()
		if err != nil {
			return markDenied(err)
		}
		err = r.readAll(ctx, keys, each)
		if err != nil || next == 0 {
			return err
		}
		cursor = next
	}
}

// readAll uses GET, since MGET would need another right and a single slot.
func (r redisBackend) readAll(ctx context.Context, keys []string, each func(string, []byte)) error {
	pipe, reads := r.client.Pipeline(), make([]*redis.StringCmd, len(keys))
	for i, key := range keys {
		reads[i] = pipe.Get(ctx, key)
	}
	_, err := pipe.Exec(ctx)
	if err != nil && !noRecord(err) {
		return err
	}
	for i, read := range reads {
		data, err := read.Bytes()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err == nil:
			each(keys[i], data)
		case !noRecord(err):
			return err
		}
	}
	return nil
}

func noRecord(err error) bool {
	return errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "WRONGTYPE")
}
