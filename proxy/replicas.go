package proxy

import (
	"errors"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/config"
)

// replicaPatience is how long a message waits to hear which replica has its call. That takes two trips through Redis.
func replicaPatience(c *config.Config) time.Duration { return max(time.Second, 4*c.Redis.Timeout) }

func dialRedis(server store.Server) (store.Backend, error) {
	client, err := store.Dial(server)
	if err != nil {
		return nil, err
	}
	return store.Over(client), nil
}

// keepInTouch shares the generated secrets, and notes when the replicas cannot be heard.
func (n *node) keepInTouch() {
	n.site.Listen(true)
	for n.wait(time.Second) {
		n.site.Listen(!n.replicas.Settled())
		_ = n.keys.Sync(n.stopped, n.backend, false) // tried again in a second
	}
}

func (n *node) noteMembers() {
	select {
	case n.membersChanged <- struct{}{}:
	default:
	}
}

// inherit takes over what nodes have left behind: at the start, and whenever one has come or gone.
func (n *node) inherit() {
	const retry = 10 * time.Second
	for {
		var again <-chan time.Time
		if n.replicas.Settled() {
			err := errors.Join(n.site.Inherit(n.stopped), n.directory.Inherit(n.stopped))
			if err != nil && !errors.Is(err, store.ErrDenied) {
				again = time.After(retry)
			}
		}
		select {
		case <-n.stopped.Done():
			return
		case <-n.membersChanged:
		case <-again:
		}
	}
}
