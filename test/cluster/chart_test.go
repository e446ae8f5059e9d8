//go:build cluster

package cluster

import (
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

const chart = "deploy/helm/pcscf"

// emulated gives the peers the time that emulation takes.
var emulated = []string{"--set", "config.rx.timeout=3s,config.redis.timeout=1s"}

// release is the chart as an operator has installed it.
type release struct {
	*site
	name  string
	files []string // of deploy/helm/examples
}

func (r release) values(root string, further ...string) (flags []string) {
	for _, file := range r.files {
		flags = append(flags, "-f", filepath.Join(root, "deploy/helm/examples", file))
	}
	return slices.Concat([]string{r.name, filepath.Join(root, chart)}, flags, emulated, further)
}

func (r release) upgrade(further ...string) []string {
	return r.command("helm", append([]string{"upgrade"}, r.values(".", further...)...)...)
}

// installFirstRelease gives the core its stable address beforehand, as docs/kubernetes.md says.
func (r release) installFirstRelease() {
	service := r.helm(append([]string{"template", "--show-only", "templates/core-service.yaml"}, r.values(".")...)...)
	feed(r.t, service, r.command("kubectl", "apply", "--server-side", "--field-manager", "helm", "-f", "-")...)
	r.helm(append([]string{"install"}, r.values(firstRelease, "--set", "image.tag=v0.9.0,config.core.advertise={"+coreAddress+"}")...)...)
	r.balance(r.set+"-core", coreAddress)
}

// endure takes the steps that each mode must survive. whileTheFirstStops is what that release's own pods get wrong as they go.
func (r release) endure(whileTheFirstStops ...event) {
	r.settle()
	r.through("upgrade", func(*traffic) {
		run(r.t, r.upgrade()...)
		r.settle()
		r.wantImage("v1.0.0")
	}, whileTheFirstStops...)
	r.spread.Store(true)
	r.testWithHelm()
	r.through("node drain", r.drainNode)
	r.through("killed pod", func(*traffic) { r.killPod() }, lost, noACK, otherAddress, redialled)
	r.through("bad configuration", func(*traffic) { r.refuseBadConfiguration() })
	r.spread.Store(false)
	r.through("rollback", func(*traffic) {
		r.helm("rollback", r.name, "1")
		r.settle()
		r.wantImage("v0.9.0")
	})
}

func (r release) refuseBadConfiguration() {
	state := func() string {
		return r.kubectl("get", "configmap/"+r.set, "statefulset/"+r.set, "-o", "jsonpath={.items[*].data}{.items[*].metadata.generation}")
	}
	before := state()
	wantIn(r.t, fails(r.t, "", r.upgrade("--wait", "--set", "config.emergency.anonymus=false")...), "emergency.anonymus")
	if after := state(); after != before {
		r.t.Errorf("the upgrade has changed\n%s\nto\n%s", before, after)
	}
	r.restartPod(1)
}

func TestHostMode(t *testing.T) {
	r := release{newSite(t, "host", "pcscf", nodeAddress(1), nodeAddress(2)), "pcscf", []string{"host.yaml"}}
	r.installFirstRelease()
	r.endure()
	r.keepPhonesOffTheNodes()
}

func TestServiceMode(t *testing.T) {
	r := release{newSite(t, "service", "pcscf", accessAddress), "pcscf", []string{"host.yaml", "service.yaml"}}
	run(t, "kubectl", "label", "namespace", r.namespace, "pod-security.kubernetes.io/enforce=restricted")
	r.installFirstRelease()
	r.balance("pcscf-access", accessAddress)
	r.endure(otherAddress, noACK)
}

// The release's name has a dot.
func TestChartInUse(t *testing.T) {
	r := release{newSite(t, "use", "edge-1-pcscf", accessAddress), "edge.1", []string{"host.yaml", "service.yaml"}}
	run(t, "kubectl", "label", "namespace", r.namespace, "pod-security.kubernetes.io/enforce=restricted")
	r.helm(append([]string{"install"}, r.values(".", "--set", "records.destination=stdout")...)...)
	r.balance(r.set+"-core", coreAddress)
	r.balance(r.set+"-access", accessAddress)
	r.spread.Store(true)
	r.settle()
	psap()

	r.testWithHelm()
	r.failTheTest()
	r.wantPhonesKeptOut()
	r.reload()
	r.changeRecords()
	r.wantRecords()
}

func (r release) testWithHelm() {
	var hosts string
	for i := range 2 {
		hosts += fmt.Sprintf("%s %s.%s.%s.svc.cluster.local\n", r.ofPod(i, ".status.podIP"), r.pod(i), r.set, r.namespace)
	}
	write(filepath.Join(labDir, "hosts", r.namespace), hosts)
	r.helm("test", r.name, "--logs")
	wantIn(r.t, r.inPod(0, "calls", "--site", "--callbacks"), "answered")
}

func (r release) failTheTest() {
	run(r.t, "nft", "add table ip cut; add chain ip cut input { type filter hook input priority 0; }; add rule ip cut input ip daddr 192.0.2.30 drop")
	defer run(r.t, "nft", "delete table ip cut")
	fails(r.t, "", r.command("helm", "test", r.name)...)
}

// keepPhonesOffTheNodes tries the rules that the docs give.
func (r release) keepPhonesOffTheNodes() {
	rules := regexp.MustCompile("(?s)```nft\n(.*?)```").FindStringSubmatch(read("docs/kubernetes.md"))[1]
	for _, node := range []string{nodeAddress(1), nodeAddress(2)} {
		run(r.t, "in-guest", node, "nft -f - <<EOF\n"+rules+"EOF")
		defer run(r.t, "in-guest", node, "nft delete table inet pcscf")
	}
	r.wantPhonesKeptOut()
}

func (r release) wantPhonesKeptOut() {
	reaches := func(source, target, port string) bool {
		conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(source)}, Timeout: 5 * time.Second}).Dial("tcp", target+":"+port)
		return err == nil && conn.Close() == nil
	}
	const phone, core = "198.18.255.1", "192.0.2.10"
	pod := r.ofPod(0, ".status.podIP")
	for _, way := range [][2]string{{pod, "5060"}, {pod, "5062"}, {pod, "8060"}, {coreAddress, "5062"}} {
		if fromPhone, fromCore := reaches(phone, way[0], way[1]), reaches(core, way[0], way[1]); !fromCore || fromPhone != (way[1] == "5060") {
			r.t.Errorf("%v is reached by a phone: %v, and by the core: %v", way, fromPhone, fromCore)
		}
	}
}

// reload follows the notes that Helm prints.
func (r release) reload() {
	before, began := r.ofPod(0, ".metadata.uid"), time.Now()
	notes := run(r.t, r.upgrade("--set", "records.destination=stdout,config.core.ecscf={sip:192.0.2.11:5060}")...)
	commands := regexp.MustCompile(`(?m)^  kubectl .*`).FindAllString(notes, -1)
	if len(commands) != 3 {
		r.t.Fatalf("the notes are:\n%s", notes)
	}
	for _, command := range commands {
		run(r.t, strings.Fields(command)...)
	}
	r.t.Logf("figure: the upgrade was in force in both pods after %.0f s", time.Since(began).Seconds())
	for i := range 2 {
		if status := r.inPod(i, "status"); strings.Contains(status, "192.0.2.10") || r.ofPod(0, ".metadata.uid") != before {
			r.t.Errorf("pod %d has not reloaded, or has restarted:\n%s", i, status)
		}
	}
}

func (r release) wantRefused(change string) {
	wantIn(r.t, fails(r.t, "", r.upgrade("--set", change+",config.callback.ttl=77m")...), "Nothing was changed", "--cascade=orphan")
	if config := r.kubectl("get", "configmap", r.set, "-o", "yaml"); strings.Contains(config, "77m") {
		r.t.Error("a refused upgrade has changed the configuration")
	}
}

// changeRecords follows the steps that a refusal gives.
func (r release) changeRecords() {
	r.wantRefused("records.destination=volume")
	r.through("a volume is added", func(*traffic) {
		r.kubectl("delete", "statefulset", r.set, "--cascade=orphan")
		run(r.t, r.upgrade("--set", "records.size=2Gi")...)
		for i := range 2 {
			r.kubectl("delete", "pod", r.pod(i))
			r.awaitReady(i)
		}
		r.settle()
	})
	run(r.t, r.upgrade("--set", "records.size=2048Mi")...) // the same size
	for _, change := range []string{"records.size=2Gi,records.destination=stdout", "records.size=2Gi,records.storageClassName=other", "records.size=3Gi"} {
		r.wantRefused(change)
	}
	r.kubectl("delete", "statefulset", r.set, "--cascade=orphan")
	run(r.t, r.upgrade("--set", "records.size=3Gi")...)
	r.settle()
	wantIn(r.t, r.kubectl("get", "statefulset", r.set, "-o", "jsonpath={..storage}"), "3Gi")
}
