package routetoken

import (
	"context"
	"crypto/rand"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	secretsKey = "pcscf:secrets"
	maxSecrets = 16
)

// Keyring holds the node's secrets. The first signs; all of them verify.
type Keyring struct {
	secrets atomic.Pointer[[][]byte]
	// known is the generated secrets, scored by when they were made. Sync owns it.
	known []redis.Z
}

// NewKeyring returns a ring with these secrets or, given none, a generated one.
func NewKeyring(secrets ...string) *Keyring {
	k := new(Keyring)
	if len(secrets) == 0 {
		secrets = []string{rand.Text()}
		k.known = []redis.Z{{Score: float64(time.Now().UnixMilli()), Member: secrets[0]}}
	}
	k.use(secrets)
	return k
}

func (k *Keyring) use(secrets []string) {
	keys := make([][]byte, len(secrets))
	for i, secret := range secrets {
		keys[i] = []byte(secret)
	}
	k.secrets.Store(&keys)
}

// Current returns the secret that signs.
func (k *Keyring) Current() []byte { return (*k.secrets.Load())[0] }

// Sync shares generated secrets through Redis. The oldest signs on every node.
// A node that had to start without Redis adds its own when Redis returns, so
// that the calls it signed meanwhile can be ended anywhere. Before anything
// has been signed, pass fresh: the node's own secret is then dropped if Redis has one.
func (k *Keyring) Sync(ctx context.Context, client redis.UniversalClient, fresh bool) error {
	shared, err := client.ZRangeWithScores(ctx, secretsKey, 0, -1).Result()
	if err != nil {
		return err
	}
	missing := slices.ContainsFunc(k.known, func(z redis.Z) bool { return !slices.Contains(shared, z) })
	if len(shared) == 0 || missing && !fresh {
		pipe := client.TxPipeline()
		pipe.ZAddNX(ctx, secretsKey, k.known...)
		pipe.ZRemRangeByRank(ctx, secretsKey, 1, -maxSecrets) // keeps the oldest and the newest
		all := pipe.ZRangeWithScores(ctx, secretsKey, 0, -1)
		if _, err := pipe.Exec(ctx); err != nil {
			return err
		}
		shared = all.Val()
	}
	if len(shared) > 0 && !slices.Equal(shared, k.known) {
		secrets := make([]string, len(shared))
		for i, z := range shared {
			secrets[i], _ = z.Member.(string)
		}
		k.known = shared
		k.use(secrets)
	}
	return nil
}
