package deploy

import (
	"crypto/sha256"
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	batchv1 "k8s.io/api/batch/v1"
	corev1 "k8s.io/api/core/v1"
	networkingv1 "k8s.io/api/networking/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/util/validation"
)

func (p pod) wantStableCoreAddress(configMap string) {
	p.t.Helper()
	config := named[*corev1.ConfigMap](p.t, p.manifests, configMap).Data["pcscf.yaml"]
	if strings.Contains(config, "advertise_domain: true") {
		return
	}
	wantIn(p.t, config, "198.51.100.6")
	service := named[*corev1.Service](p.t, p.manifests, p.set.Name+"-core")
	want(p.t, "the Service's policy", service.Spec.ExternalTrafficPolicy, "Local")
	want(p.t, "its address", service.Annotations["metallb.io/loadBalancerIPs"], "198.51.100.6")
}

func TestEachExampleGivesTheCoreAStableAddress(t *testing.T) {
	t.Parallel()
	for _, values := range must(filepath.Glob(examples + "*")) {
		render(t, "-f", values).wantStableCoreAddress("edge-pcscf")
	}
	inside := render(t, "--set", "network.coreService.type=ClusterIP,config.core.advertise=10.96.0.60,config.location.listen=:8443")
	service := named[*corev1.Service](t, inside.manifests, "edge-pcscf-core")
	want(t, "the address inside the cluster", service.Spec.ClusterIP, "10.96.0.60")
	want(t, "the location server's port", service.Spec.Ports[2].Port, 8443)
	want(t, "outlasting a rollback", service.Annotations["helm.sh/resource-policy"], "keep")
}

func TestTheHookFindsAMisspeltKeyBeforeAnUpgrade(t *testing.T) {
	t.Parallel()
	for key, passes := range map[string]bool{"anonymous": true, "anonymus": false} {
		p := render(t, "-f", everything, "--set", "config.emergency."+key+"=false")
		job := named[*batchv1.Job](t, p.manifests, "edge-pcscf-check")
		want(t, "the hook", job.Annotations["helm.sh/hook"], "pre-upgrade")
		want(t, "being taken for a node", selects(p.set.Spec.Selector.MatchLabels, job.Spec.Template.Labels), false)

		// The others still hold the last revision when it runs.
		p.manifests = slices.DeleteFunc(p.manifests, func(o runtime.Object) bool { return o.(metav1.Object).GetAnnotations()["helm.sh/hook"] == "" })
		p.spec, p.container = job.Spec.Template.Spec, job.Spec.Template.Spec.Containers[0]
		path, variables := p.layOut(p.container.Args[2])
		cmd := exec.Command(binary, p.container.Args[0], p.container.Args[1], path)
		cmd.Env = variables
		if out, err := cmd.CombinedOutput(); (err == nil) != passes || !passes && !strings.Contains(string(out), key) {
			t.Errorf("with %s: %v\n%s", key, err, out)
		}
	}
}

func TestTheNotesWaitForTheFileThatThePodsGet(t *testing.T) {
	t.Parallel()
	notes := func(flags ...string) string {
		return run(t, append([]string{helm, "install", "edge", chart, "--dry-run=client", "-f", examples + "host.yaml"}, flags...)...)
	}
	file := named[*corev1.ConfigMap](t, render(t, "-f", everything).manifests, "edge-pcscf").Data["pcscf.yaml"]
	wantIn(t, notes("-f", everything), fmt.Sprintf("edge-pcscf-2 -c pcscf -- pcscf status --wait %.6x\n", sha256.Sum256([]byte(file))))
	want(t, "a warning", strings.Contains(notes(), "WARNING"), false)
	wantIn(t, notes("--set", "network.coreService.type=,config.core.advertise=null"), "WARNING")
}

func TestAReleaseNameMayHaveADot(t *testing.T) {
	t.Parallel()
	for _, service := range all[*corev1.Service](decode(t, run(t, helm, "template", "edge.north", chart, "-f", examples+"host.yaml", "-f", examples+"service.yaml"))) {
		want(t, "what is wrong with "+service.Name, fmt.Sprint(validation.IsDNS1035Label(service.Name)), "[]")
	}
}

// helm upgrade --reuse-values gives a chart the values of the release before it, and none of its own.
func TestTheFirstReleasesValuesStillRender(t *testing.T) {
	t.Parallel()
	first := strings.Split(run(t, "test/build-releases"), ":")[0]
	mixed := t.TempDir()
	run(t, "cp", "-R", chart+"/.", mixed)
	run(t, "cp", filepath.Join(first, chart, "values.yaml"), mixed)
	for _, values := range must(filepath.Glob(filepath.Join(first, examples, "*"))) {
		podOf(t, decode(t, run(t, helm, "template", "edge", mixed, "-f", filepath.Join(first, examples, "host.yaml"), "-f", values))).check()
	}
}

func TestPhonesReachTheAccessPortsOnly(t *testing.T) {
	t.Parallel()
	p := render(t, "-f", everything, "--set", "networkPolicy.phones={10.45.0.0/16,2001:db8:45::/48,10.46.0.0/16}")
	policy := named[*networkingv1.NetworkPolicy](t, p.manifests, "edge-pcscf").Spec
	want(t, "selecting the pods", selects(policy.PodSelector.MatchLabels, p.set.Spec.Template.Labels), true)
	var open, blocks []string
	for _, port := range policy.Ingress[0].Ports {
		open = append(open, fmt.Sprint(*port.Protocol, port.Port.IntVal))
	}
	for _, peer := range policy.Ingress[1].From[1:] {
		blocks = append(blocks, fmt.Sprint(peer.IPBlock.CIDR, peer.IPBlock.Except))
	}
	want(t, "the rules", len(policy.Ingress), 2)
	want(t, "the ports for anyone", fmt.Sprint(open), "[UDP6060 TCP6060 TCP5061]")
	want(t, "who reaches the others", fmt.Sprint(blocks), "[0.0.0.0/0[10.45.0.0/16 10.46.0.0/16] ::/0[2001:db8:45::/48]]")
}

func TestHelmTestCallsEachPodAndCallsBackThroughTheNext(t *testing.T) {
	t.Parallel()
	p := render(t, "-f", everything)
	tests := all[*corev1.Pod](p.manifests)
	want(t, "the tests", len(tests), 3)
	args := tests[2].Spec.Containers[0].Args
	want(t, "the last", fmt.Sprint(args),
		"[call --pcscf=udp://edge-pcscf-2.edge-pcscf:6060 --call-back-through=udp://edge-pcscf-0.edge-pcscf:5062 --admin=edge-pcscf-0.edge-pcscf:9060]")
	run(t, append(append([]string{binary}, args...), "--help")...) // the help knows the flags, and calls nobody
	want(t, "being taken for a node", selects(p.set.Spec.Selector.MatchLabels, tests[2].Labels), false)
}
