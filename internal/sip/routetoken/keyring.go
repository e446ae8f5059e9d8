package routetoken

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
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

	mu       sync.Mutex
	signing  string // empty: a generated secret signs
	previous []string
	dropped  string
	known    []redis.Z // the generated secrets, scored by when they were made
}

// NewKeyring returns a ring as Configure would leave it.
func NewKeyring(signing string, previous ...string) *Keyring {
	k := new(Keyring)
	k.Configure(signing, previous...)
	return k
}

// Configure sets the secret that signs, or with "" lets a generated one, and
// those that only verify. Generated secrets that were in use go on verifying.
// So does a signing one that is simply dropped, until the next change; Configure then reports true.
func (k *Keyring) Configure(signing string, previous ...string) (dropped bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if signing != k.signing || !slices.Equal(previous, k.previous) {
		k.dropped = ""
		if signing != k.signing && k.secrets.Load() != nil && !slices.Contains(previous, string(k.Current())) {
			k.dropped = string(k.Current())
		}
	}
	if k.signing, k.previous = signing, previous; signing == "" && k.known == nil {
		k.known = []redis.Z{{Score: float64(time.Now().UnixMilli()), Member: rand.Text()}}
	}
	k.publish()
	return k.dropped != ""
}

func (k *Keyring) publish() {
	var keys [][]byte
	add := func(secret string) {
		if secret != "" {
			keys = append(keys, []byte(secret))
		}
	}
	add(k.signing)
	for _, z := range k.known {
		secret, _ := z.Member.(string)
		add(secret)
	}
	for _, secret := range k.previous {
		add(secret)
	}
	add(k.dropped)
	k.secrets.Store(&keys)
}

// Current returns the secret that signs.
func (k *Keyring) Current() []byte { return (*k.secrets.Load())[0] }

// Sync shares generated secrets through Redis. The oldest signs on every node.
// A node that had to start without Redis adds its own when Redis returns, so
// that the calls it signed meanwhile can be ended anywhere. Before anything
// has been signed, pass fresh: the node's own secret is then dropped if Redis has one.
func (k *Keyring) Sync(ctx context.Context, client redis.UniversalClient, fresh bool) error {
	k.mu.Lock()
	known, generated := k.known, k.signing == ""
	k.mu.Unlock()
	if !generated {
		return nil
	}
	shared, err := client.ZRangeWithScores(ctx, secretsKey, 0, -1).Result()
	if err != nil {
		return err
	}
	missing := slices.ContainsFunc(known, func(z redis.Z) bool { return !slices.Contains(shared, z) })
	if len(shared) == 0 || missing && !fresh {
		pipe := client.TxPipeline()
		pipe.ZAddNX(ctx, secretsKey, known...)
		pipe.ZRemRangeByRank(ctx, secretsKey, 1, -maxSecrets) // keeps the oldest and the newest
		all := pipe.ZRangeWithScores(ctx, secretsKey, 0, -1)
		if _, err := pipe.Exec(ctx); err != nil {
			return err
		}
		shared = all.Val()
	}
	if len(shared) > 0 && !slices.Equal(shared, known) {
		k.mu.Lock()
		defer k.mu.Unlock()
		k.known = shared
		k.publish()
	}
	return nil
}
