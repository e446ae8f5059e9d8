//go:build peers

package test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// cliFails is cli for a command that must fail.
func (s *site) cliFails(args ...string) string {
	s.t.Helper()
	out, err := exec.Command(s.binary, args...).CombinedOutput()
	if err == nil {
		s.t.Errorf("pcscf %s has succeeded:\n%s", args, out)
	}
	return string(out)
}

func TestAnOperatorLearnsWhatCameOfAChange(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.startProxy("RX_PEERS=", "REDIS_URL=")
	file := filepath.Join(s.Dir, fmt.Sprintf("pcscf-%d.yaml", s.access))
	original := read(t, file)
	change := func(lines string) (digest string) {
		s.check(os.WriteFile(file, []byte(original+lines), 0o600))
		return fmt.Sprintf("%x  -", sha256.Sum256([]byte(original+lines)))
	}
	digest := change("callback: {ttl: 40m}\n")
	s.contains(s.cli("status", "-c", file, "--wait", digest), "digest "+digest[:12])
	s.contains(s.cliFails("status", "-c", file, "--wait", "0123456789ab", "--timeout", "2s"), "0123456789ab is not in force")
	s.contains(s.cliFails("status", "-c", file, "--wait", ""), "no digest")

	s.contains(s.cliFails("status", "-c", file, "--wait", change("callback: {tll: 40m}\n")), "rejected", "callback.tll")
	s.contains(s.cliFails("reload", "-c", file), "rejected", "callback.tll")
	digest = change("log: {format: text}\n")
	s.contains(s.cli("reload", "-c", file), digest[:12], "RESTART", "log.format")
	s.contains(s.cliFails("status", "-c", file, "--wait", digest, "--timeout", "2s"), "is not in force")

	applied := s.metric("pcscf_config_reloads_total", "applied")
	s.contains(s.cli("reload", "-c", file, "--admin", rig.Local(s.control), "--pid", fmt.Sprint(s.proxy.PID())), "SIGHUP")
	s.until("the signal's reload", func() bool { return s.metric("pcscf_config_reloads_total", "applied") > applied })
}

func TestATestCallIsCalledBackThroughAReplicaAndCopiedOut(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	records := filepath.Join(s.Dir, "calls.jsonl")
	s.startRedis()
	s.startPCRF()
	s.startProxy("RECORDS_PATH=" + records)
	s.awaitPeers()
	other := s.replica()
	other.startProxy("CORE_TRUSTED=127.0.0.2")
	other.until("the replicas know each other", func() bool { return other.metric("pcscf_replicas") == 1 && s.metric("pcscf_replicas") == 1 })
	s.listen("ecscf", "127.0.0.1", s.ecscf)

	through := []string{"--source", bob, "--anonymous", "--call-back-through", "udp://" + rig.Local(other.core), "--json", "--admin"}
	s.contains(s.testCall(0, append(through, rig.Local(other.admin))...), `"called_back":true`)
	s.contains(s.testCall(9, append(through, rig.Local(s.admin))...), "403")
	s.contains(s.testCall(1, append(through, rig.Local(other.admin), "--live")...), "only a test call")

	s.check(s.proxy.Stop())
	s.shell(fmt.Sprintf("cd %s; gzip <calls.jsonl >calls.jsonl.1.gz; printf torn >calls.jsonl; PCSCF_RECORDS_PATH=calls.jsonl %s records >copy", s.Dir, s.binary))
	s.contains(s.cli("calls", filepath.Join(s.Dir, "copy")), "test.sos", "answered")
	s.contains(s.cliFails("records"), "records.path")
}

func TestRedisGetsARenewedCertificate(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	redisCert, redisKey := s.Certificate("redis")
	cert, key := s.Certificate("node")
	renewedCert, renewedKey := s.Certificate("renewed")
	s.redis = s.serve("redis", rig.RedisReady, rig.RedisCommand(0, "--tls-port", fmt.Sprint(s.redisPort),
		"--tls-cert-file", redisCert, "--tls-key-file", redisKey, "--tls-ca-cert-file", renewedCert)...)
	s.startProxy("RX_PEERS=", "REDIS_URL=rediss://"+rig.Local(s.redisPort), "REDIS_TLS_CA="+redisCert, "REDIS_TLS_CERT="+cert, "REDIS_TLS_KEY="+key)
	s.until("Redis refuses the node", func() bool { return strings.Contains(s.redis.Output(), "certificate verify failed") })
	s.until("the node knows", func() bool { return strings.Contains(s.proxy.Output(), "Redis is down") })
	s.check(os.Rename(renewedCert, cert))
	s.check(os.Rename(renewedKey, key))
	s.until("Redis takes the node", func() bool { return strings.Contains(s.proxy.Output(), "Redis is back") })
}
