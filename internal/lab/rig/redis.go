package rig

import (
	"fmt"
	"os/exec"
	"strconv"
)

// StartRedisCluster starts three masters that share the slots, each with so many replicas, and returns the servers by address.
func (r *Rig) StartRedisCluster(replicas int) (map[string]*Process, error) {
	servers, create := map[string]*Process{}, []string{"--cluster", "create"}
	for range 3 * (1 + replicas) {
		port := Port()
		server, err := r.StartAndAwait("redis", RedisReady, RedisCommand(port, "--cluster-enabled", "yes", "--cluster-port", strconv.Itoa(port+1),
			"--cluster-config-file", fmt.Sprint(port, ".conf"), "--cluster-node-timeout", "2000", "--repl-diskless-sync-delay", "0")...)
		if err != nil {
			return nil, err
		}
		servers[Local(port)] = server
		create = append(create, Local(port))
	}
	output, err := exec.Command("redis-cli", append(create, "--cluster-replicas", strconv.Itoa(replicas), "--cluster-yes")...).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("%w:\n%s", err, output)
	}
	for _, server := range servers {
		_, err := server.Await("Cluster state changed: ok")
		if err == nil && replicas > 0 {
			_, err = server.Await("Synchronization with replica .* succeeded|MASTER <-> REPLICA sync: Finished")
		}
		if err != nil {
			return nil, err
		}
	}
	return servers, nil
}
