//go:build cluster

package cluster

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
)

const accessAddress, coreAddress = "198.51.100.5", "198.51.100.6"

// site is one deployment, in a namespace of its own.
type site struct {
	t         *testing.T
	namespace string
	set       string           // the StatefulSet's name
	pcscfs    []netip.AddrPort // as the phones know them
	checks    []string         // the ports of the load balancers' health checks

	// With spread, the load balancers use both nodes at once, which the first release cannot bear. Otherwise they stay at one.
	spread, onSecond atomic.Bool
}

// newSite takes the steps that docs/kubernetes.md has before an installation.
func newSite(t *testing.T, namespace, set string, addresses ...string) *site {
	s := &site{t: t, namespace: namespace, set: set}
	for _, address := range addresses {
		s.pcscfs = append(s.pcscfs, netip.AddrPortFrom(netip.MustParseAddr(address), 5060))
	}
	run(t, "kubectl", "label", "--overwrite", "node", "node1", "node2", "example.org/ims-edge=true")
	run(t, "kubectl", "create", "namespace", namespace)
	run(t, "redis-cli", "-h", "192.0.2.40", "flushall")
	s.kubectl("create", "secret", "generic", "pcscf-secrets", "--from-literal=redis-url=redis://192.0.2.40:6379",
		"--from-literal=node-secret="+strings.Repeat("s", 32), "--from-literal=admin-token="+strings.Repeat("t", 32))
	t.Cleanup(func() {
		events, _ := try("", s.command("kubectl", "get", "events", "--sort-by", "lastTimestamp")...)
		write(filepath.Join(labDir, "logs", namespace+"-events.log"), events)
		run(t, "kubectl", "uncordon", "node1", "node2")
		run(t, s.command("kubectl", "delete", "statefulset", "--all", "--cascade=orphan")...)
		run(t, s.command("kubectl", "delete", "pod", "--all", "--grace-period", "1")...)
		run(t, "kubectl", "delete", "namespace", namespace)
	})
	return s
}

func (s *site) command(program string, args ...string) []string {
	return append([]string{program, "--namespace", s.namespace}, args...)
}

func (s *site) kubectl(args ...string) string {
	s.t.Helper()
	return run(s.t, s.command("kubectl", args...)...)
}

func (s *site) helm(args ...string) string {
	s.t.Helper()
	return run(s.t, s.command("helm", args...)...)
}

func (s *site) pod(i int) string { return fmt.Sprint(s.set, "-", i) }

func (s *site) ofPod(i int, path string) string {
	s.t.Helper()
	return s.kubectl("get", "pod", s.pod(i), "-o", "jsonpath={"+path+"}")
}

// inPod runs pcscf as the runbook does, without naming a container.
func (s *site) inPod(i int, args ...string) string {
	s.t.Helper()
	return s.kubectl(append([]string{"exec", s.pod(i), "--", "pcscf"}, args...)...)
}

func (s *site) inGuestOf(i int, script string) string {
	s.t.Helper()
	return run(s.t, "in-guest", s.ofPod(i, ".status.hostIP"), script)
}

// settle waits until both pods are of the latest revision and get traffic.
func (s *site) settle() {
	s.t.Helper()
	s.kubectl("rollout", "status", "statefulset", s.set, "--timeout", (2 * patience).String())
	s.awaitTraffic()
}

func (s *site) awaitTraffic() {
	s.t.Helper()
	for _, port := range s.checks {
		until(s.t, "both nodes pass the health check", func() bool { return healthy(1, port) && healthy(2, port) })
	}
}

func (s *site) wantImage(tag string) {
	s.t.Helper()
	for i := range 2 {
		wantIn(s.t, s.ofPod(i, `..image`), "pcscf:"+tag)
	}
}

// drainNode empties the node of pod 0, and leaves it so until calls have been set up and ended without it.
func (s *site) drainNode(calls *traffic) {
	node := s.ofPod(0, ".spec.nodeName")
	run(s.t, "kubectl", "drain", node, "--ignore-daemonsets", "--force")
	calls.letPass(20)
	run(s.t, "kubectl", "uncordon", node)
	s.awaitPod(0)
}

// killPod gives pod 0 no time to say anything.
func (s *site) killPod() {
	container := strings.TrimPrefix(s.ofPod(0, `.status['containerStatuses','initContainerStatuses'][?(@.name=="pcscf")].containerID`), "containerd://")
	s.inGuestOf(0, "ctr --namespace k8s.io task kill --signal KILL "+container)
	s.kubectl("delete", "pod", s.pod(0), "--grace-period", "1")
	s.awaitPod(0)
}

func (s *site) awaitPod(i int) {
	s.t.Helper()
	s.awaitReady(i)
	s.settle()
}

func (s *site) awaitReady(i int) {
	s.t.Helper()
	s.kubectl("wait", "--for", "create", "--for", "condition=Ready", "pod", s.pod(i), "--timeout", patience.String())
	s.awaitTraffic()
}

func (s *site) restartPod(i int) {
	s.t.Helper()
	s.kubectl("delete", "pod", s.pod(i))
	s.awaitPod(i)
}

// awaitConfig hastens a change to the ConfigMap, and waits until each pod has it.
func (s *site) awaitConfig(digest string) {
	s.t.Helper()
	s.kubectl("annotate", "pod", s.pod(0), s.pod(1), "--overwrite", "pcscf/config="+digest)
	for i := range 2 {
		wantIn(s.t, s.inPod(i, "status", "--wait", digest), "digest "+digest)
	}
}

// wantRecords copies them out. They have lived through restarts.
func (s *site) wantRecords() {
	s.t.Helper()
	lines := s.inPod(0, "records", "--config", "/etc/pcscf/pcscf.yaml")
	wantIn(s.t, feed(s.t, lines+"\n", "pcscf", "calls", "-"), "answered")
	volume := s.kubectl("get", "pvc", "records-"+s.pod(0), "-o", "jsonpath={.spec.volumeName}")
	mode := func() string { return s.inGuestOf(0, "stat -c %a /volumes/"+volume+"/calls.jsonl") }
	s.inGuestOf(0, "chmod 600 /volumes/"+volume+"/calls.jsonl") // the first release's pods have opened it
	s.restartPod(0)
	if mode() != "600" {
		s.t.Errorf("after a restart the records have mode %s", mode())
	}
}
