package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"syscall"

	"github.com/redis/go-redis/v9"
)

const secretsKey = "pcscf:secrets"

// redisBackend is a single server, a Sentinel's master or a Cluster.
type redisBackend struct {
	client redis.UniversalClient
	shards *shards // of a Cluster
}

// afresh repeats a command that has met a connection which the server had closed. With TLS
// the client cannot see that beforehand, and after a restart every one in its pool is such.
func afresh(ctx context.Context, command func() error) error {
	err := command()
	for tries := 0; tries < poolSize && ctx.Err() == nil && wasClosed(err); tries++ {
		err = command()
	}
	return err
}

func wasClosed(err error) bool {
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE)
}

func (r redisBackend) Client() redis.UniversalClient {
	if r.shards != nil {
		return Carry(r) // Over would forget which masters are down
	}
	return r.client
}

func (r redisBackend) Close() error { return r.client.Close() }

// cluster returns nil unless it is one.
func (r redisBackend) cluster() *redis.ClusterClient {
	cluster, _ := r.client.(*redis.ClusterClient)
	return cluster
}

func (r redisBackend) Database() int {
	if client, ok := r.client.(*redis.Client); ok {
		return client.Options().DB
	}
	return 0
}

func (r redisBackend) Get(ctx context.Context, key string) (data []byte, err error) {
	read := func() error {
		return afresh(ctx, func() (err error) {
			data, err = r.client.Get(ctx, key).Bytes()
			return err
		})
	}
	if r.shards == nil {
		err = read()
	} else {
		err = r.shards.use(ctx, key, read)
	}
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	return data, err
}

func (r redisBackend) Secrets(ctx context.Context) ([]Secret, error) {
	var members []redis.Z
	err := afresh(ctx, func() (err error) {
		members, err = r.client.ZRangeWithScores(ctx, secretsKey, 0, -1).Result()
		return err
	})
	return secretsOf(members), err
}

func (r redisBackend) AddSecrets(ctx context.Context, secrets []Secret, limit int) ([]Secret, error) {
	members := make([]redis.Z, len(secrets))
	for i, secret := range secrets {
		members[i] = redis.Z{Score: secret.Made, Member: secret.Text}
	}
	pipe := r.client.TxPipeline()
	pipe.ZAddNX(ctx, secretsKey, members...)
	pipe.ZRemRangeByRank(ctx, secretsKey, 1, -int64(limit))
	all := pipe.ZRangeWithScores(ctx, secretsKey, 0, -1)
	_, err := pipe.Exec(ctx)
	return secretsOf(all.Val()), err
}

func (r redisBackend) Memory(ctx context.Context) (m Memory, err error) {
	masters, err := r.masters(ctx)
	for _, master := range masters {
		pipe := master.Pipeline()
		memory, stats := pipe.Info(ctx, "memory"), pipe.Info(ctx, "stats")
		_, err := pipe.Exec(ctx)
		if err != nil {
			return m, markDenied(err)
		}
		if policy := infoField(memory, "maxmemory_policy"); policy != "noeviction" && infoField(memory, "maxmemory") != "0" {
			m.Policy = policy
		}
		evicted, _ := strconv.ParseInt(infoField(stats, "evicted_keys"), 10, 64)
		m.Evicted += evicted
	}
	return m, err
}

func infoField(info *redis.StringCmd, name string) string {
	_, rest, _ := strings.Cut(info.Val(), "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func secretsOf(members []redis.Z) []Secret {
	secrets := make([]Secret, len(members))
	for i, member := range members {
		text, _ := member.Member.(string)
		secrets[i] = Secret{Text: text, Made: member.Score}
	}
	return secrets
}

// markDenied tells a command that an ACL forbids, or that was renamed away, from one that failed.
func markDenied(err error) error {
	if redis.HasErrorPrefix(err, "NOPERM") || redis.HasErrorPrefix(err, "unknown command") {
		return fmt.Errorf("%w: %w", ErrDenied, err)
	}
	return err
}
