package deploy

import (
	"strconv"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
)

func TestSidecarIsNativeAndValid(t *testing.T) {
	t.Parallel()
	p := podOf(t, decode(t, read("deploy/sidecar/ecscf.yaml")))
	p.check()
	want(t, "the init container", p.spec.InitContainers[0].Name, "pcscf")
	want(t, "its restart policy", *p.container.RestartPolicy, corev1.ContainerRestartPolicyAlways)
	want(t, "the host network", p.spec.HostNetwork, true)
	want(t, "where kubectl exec lands", p.set.Spec.Template.Annotations["kubectl.kubernetes.io/default-container"], "pcscf")
	p.wantStableCoreAddress("ecscf-pcscf")

	environment, sleep := p.environment(0), time.Duration(p.spec.Containers[0].Lifecycle.PreStop.Sleep.Seconds)*time.Second
	want(t, "the delay", environment["PCSCF_NODE_DRAIN_DELAY"], render(t).environment(0)["PCSCF_NODE_DRAIN_DELAY"])
	want(t, "the grace period outlasting both", p.grace() > sleep+must(time.ParseDuration(environment["PCSCF_NODE_DRAIN_TIMEOUT"]))+3*time.Second, true)
	wantIn(t, named[*corev1.ConfigMap](t, p.manifests, "ecscf-pcscf").Data["pcscf.yaml"], strconv.Quote(p.container.Lifecycle.PreStop.Exec.Command[3]))
}
