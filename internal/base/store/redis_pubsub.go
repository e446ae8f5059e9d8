package store

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// pubSubKey picks the one server of a Cluster that carries messages. The client would spread them, and lose their order.
const pubSubKey = "pcscf:"

func (r redisBackend) pubSubServer(ctx context.Context) (redis.UniversalClient, error) {
	if r.cluster() == nil {
		return r.client, nil
	}
	return r.cluster().MasterForKey(ctx, pubSubKey)
}

// pubSubFailed looks for a failover, of which no redirection tells a client that talks to one server.
func (r redisBackend) pubSubFailed(ctx context.Context, err error) error {
	if r.cluster() != nil {
		r.cluster().ReloadState(ctx)
	}
	return markDenied(err)
}

func (r redisBackend) Publish(ctx context.Context, messages []Message) ([]int, error) {
	server, err := r.pubSubServer(ctx)
	if err != nil {
		return nil, r.pubSubFailed(ctx, err)
	}
	counts := make([]*redis.IntCmd, len(messages))
	err = afresh(ctx, func() error {
		pipe := server.Pipeline()
		for i, m := range messages {
			counts[i] = pipe.Publish(ctx, m.Channel, m.Payload)
		}
		return execute(ctx, pipe)
	})
	if err != nil {
		return nil, r.pubSubFailed(ctx, err)
	}
	receivers := make([]int, len(messages))
	for i, count := range counts {
		receivers[i] = int(count.Val())
		if r.cluster() != nil {
			receivers[i] = Uncounted
		}
	}
	return receivers, nil
}

func (r redisBackend) Subscribe(ctx context.Context, channels ...string) (Subscription, error) {
	ctx, cancel := context.WithTimeout(ctx, RoundTripLimit)
	defer cancel()
	server, err := r.pubSubServer(ctx)
	if err != nil {
		return nil, r.pubSubFailed(ctx, err)
	}
	pubSub := server.Subscribe(ctx)
	err = pubSub.Subscribe(ctx, channels...)
	for confirmed := 0; err == nil && confirmed < len(channels); confirmed++ {
		_, err = pubSub.Receive(ctx)
	}
	if err != nil {
		_ = pubSub.Close()
		return nil, r.pubSubFailed(ctx, err)
	}
	return redisSubscription{pubSub}, nil
}

type redisSubscription struct {
	pubSub *redis.PubSub
}

func (s redisSubscription) Receive() (Message, error) {
	m, err := s.pubSub.ReceiveMessage(context.Background())
	if err != nil {
		return Message{}, markDenied(err)
	}
	return Message{Channel: m.Channel, Payload: m.Payload}, nil
}

func (s redisSubscription) Close() { _ = s.pubSub.Close() }
