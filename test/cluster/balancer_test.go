//go:build cluster

package cluster

import (
	"context"
	"fmt"
	"hash/crc32"
	"net/http"
	"strings"
	"sync"
	"time"
)

// balance stands in for a pass-through load balancer. It uses the nodes that pass a Service's health check.
// A TCP connection stays at its node, and UDP moves at once.
func (s *site) balance(service, address string) {
	s.kubectl("patch", "service", service, "--subresource", "status", "-p", `{"status":{"loadBalancer":{"ingress":[{"ip":"`+address+`"}]}}}`)
	port := s.kubectl("get", "service", service, "-o", "jsonpath={.spec.healthCheckNodePort}")
	table := fmt.Sprint("balancer", crc32.ChecksumIEEE([]byte(address)))
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	s.t.Cleanup(func() {
		stop()
		running.Wait()
	})
	running.Go(func() {
		for current := ""; ctx.Err() == nil; time.Sleep(500 * time.Millisecond) {
			choice := s.choose(healthy(1, port), healthy(2, port))
			if choice == current || choice == "" {
				continue
			}
			current = choice
			rules := strings.NewReplacer("TABLE", table, "ADDRESS", address, "NODE", choice).Replace(`
				add table ip TABLE
				delete table ip TABLE
				table ip TABLE {
					chain output {
						type route hook output priority mangle
						ip daddr ADDRESS meta l4proto tcp ct mark 0 ct mark set NODE
						ip daddr ADDRESS meta l4proto tcp meta mark set ct mark
						ip daddr ADDRESS meta l4proto udp meta mark set NODE
					}
				}`)
			if _, err := try(rules+"\n", "nft", "-f", "-"); err != nil {
				s.t.Error(err)
			}
		}
	})
	s.checks = append(s.checks, port)
}

// choose returns the node for a packet, as nftables takes it, or "" if there is none.
func (s *site) choose(first, second bool) string {
	switch {
	case first && second && s.spread.Load():
		return "jhash ip saddr mod 2 seed 1 offset 1"
	case first != second:
		s.onSecond.Store(second)
	case !first:
		return ""
	}
	if s.onSecond.Load() {
		return "2"
	}
	return "1"
}

func healthy(node int, port string) bool {
	res, err := (&http.Client{Timeout: 3 * time.Second}).Get(fmt.Sprintf("http://%s:%s/healthz", nodeAddress(node), port))
	return err == nil && res.Body.Close() == nil && res.StatusCode == http.StatusOK
}

func nodeAddress(node int) string { return fmt.Sprint("192.0.2.10", node) }
