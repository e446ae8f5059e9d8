package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"
)

const secretsKey = "pcscf:secrets"

// redisBackend is a single server, a Sentinel's master or a Cluster.
type redisBackend struct {
	client redis.UniversalClient
}

func (r redisBackend) Client() redis.UniversalClient { return r.client }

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

func (r redisBackend) Get(ctx context.Context, key string) ([]byte, error) {
	data, err := r.client.Get(ctx, key).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	}
	return data, err
}

func (r redisBackend) Secrets(ctx context.Context) ([]Secret, error) {
	members, err := r.client.ZRangeWithScores(ctx, secretsKey, 0, -1).Result()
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
