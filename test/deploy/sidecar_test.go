package deploy

import (
	"testing"

	corev1 "k8s.io/api/core/v1"
)

func TestSidecarIsNativeAndValid(t *testing.T) {
	t.Parallel()
	p := podOf(t, decode(t, read("deploy/sidecar/ecscf.yaml")))
	p.check()
	want(t, "the init container", p.spec.InitContainers[0].Name, "pcscf")
	want(t, "its restart policy", *p.container.RestartPolicy, corev1.ContainerRestartPolicyAlways)
	want(t, "the host network", p.spec.HostNetwork, true)
}
