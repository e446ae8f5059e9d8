//go:build cluster

package cluster

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/config"
)

const sidecar = "deploy/sidecar/ecscf.yaml"

func (s *site) apply(manifests string) {
	s.t.Helper()
	feed(s.t, manifests, s.command("kubectl", "apply", "-f", "-")...)
}

func (s *site) sidecarConfig() string {
	return s.kubectl("get", "configmap", "ecscf-pcscf", "-o", `jsonpath={.data.pcscf\.yaml}`) + "\n"
}

func TestSidecar(t *testing.T) {
	s := newSite(t, "sidecar", "ecscf", nodeAddress(1), nodeAddress(2))
	slow := []string{"    rx:\n", "    redis: {timeout: 1s}\n    rx:\n      timeout: 3s\n"}
	today := edited(read(sidecar), slow...)
	// As docs/kubernetes.md has it for the first release: no calls through the pod's own E-CSCF, and a longer drain.
	outside := []string{`"sip:127.0.0.1:5070", `, ""}
	first := edited(read(filepath.Join(firstRelease, sidecar)), slices.Concat(slow, outside, []string{"drain_timeout: 10s", "drain_timeout: 40s",
		"pcscf:v1.0.0", "pcscf:v0.9.0", "      trusted:", "      advertise: [" + coreAddress + "]\n      trusted:"})...)
	for manifest := range strings.SplitSeq(today, "---\n") {
		if strings.Contains(manifest, "name: ecscf-core") {
			s.apply(manifest)
		}
	}
	s.apply(first)
	s.balance("ecscf-core", coreAddress)
	s.settle()

	between := edited(today, append(outside, "    node:\n", "    node:\n      drain_timeout: 40s\n")...)
	reconfigure := func(manifests string) {
		s.apply(manifests)
		s.awaitConfig(string(config.DigestOf([]byte(s.sidecarConfig()))))
	}
	s.through("upgrade", func(*traffic) {
		s.apply(between)
		s.settle()
		s.wantImage("v1.0.0")
		reconfigure(today)
	})
	s.spread.Store(true)
	s.through("node drain", s.drainNode)
	s.through("killed pod", func(*traffic) { s.killPod() }, lost, noACK, otherAddress, redialled)
	s.through("bad configuration", func(*traffic) {
		check := s.command("kubectl", "exec", "-i", s.pod(0), "--", "pcscf", "check", "/dev/stdin")
		feed(s.t, s.sidecarConfig(), check...)
		wantIn(s.t, fails(s.t, edited(s.sidecarConfig(), "plmns", "plnms"), check...), "home.plnms")
		s.apply(edited(today, "plmns", "plnms")) // all the same
		s.restartPod(0)
		wantIn(s.t, s.inPod(0, "status"), "REJECTED", "home.plnms")
		reconfigure(today)
	})
	s.wantRecords()
	wantIn(t, s.inGuestOf(0, `pid=$(pidof pcscf); grep ^Gid: /proc/$pid/status; grep -q serviceaccount /proc/$pid/mounts || echo no token`), "Gid:\t65532", "no token")
	s.spread.Store(false)
	reconfigure(between)
	s.through("rollback", func(*traffic) {
		s.apply(first)
		s.settle()
		s.wantImage("v0.9.0")
	})
}
