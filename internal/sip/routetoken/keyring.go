package routetoken

import (
	"context"
	"crypto/rand"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
)

const maxSecrets = 16

// Keyring holds the node's secrets. The first signs; all of them verify.
type Keyring struct {
	secrets atomic.Pointer[[][]byte]

	mu       sync.Mutex
	signing  string // empty: a generated secret signs
	previous []string
	dropped  string
	known    []store.Secret // the generated ones
	synced   bool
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
	k.signing, k.previous = signing, previous
	if signing == "" && k.known == nil {
		k.known = []store.Secret{{Text: rand.Text(), Made: float64(time.Now().UnixMilli())}}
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
	for _, secret := range k.known {
		add(secret.Text)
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
func (k *Keyring) Sync(ctx context.Context, backend store.Backend, fresh bool) error {
	k.mu.Lock()
	known, generated := k.known, k.signing == ""
	k.mu.Unlock()
	if !generated || backend == nil {
		return nil
	}
	shared, err := backend.Secrets(ctx)
	if err != nil {
		return err
	}
	missing := slices.ContainsFunc(known, func(secret store.Secret) bool { return !slices.Contains(shared, secret) })
	if len(shared) == 0 || missing && !fresh {
		shared, err = backend.AddSecrets(ctx, known, maxSecrets)
		if err != nil {
			return err
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.synced = true
	if len(shared) > 0 && !slices.Equal(shared, known) {
		k.known = shared
		k.publish()
	}
	return nil
}

// Settled reports whether a configured secret signs, or the generated ones have been
// read from Redis. Until then, a token that does not verify may be from an earlier run.
func (k *Keyring) Settled() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.signing != "" || k.synced
}
