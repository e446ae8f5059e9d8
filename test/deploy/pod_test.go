package deploy

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
)

// pod does with a StatefulSet's pcscf container what a kubelet would, short of running it.
type pod struct {
	t         *testing.T
	manifests manifests
	set       *appsv1.StatefulSet
	spec      corev1.PodSpec
	container corev1.Container
}

// podOf also supplies the Secret that docs/kubernetes.md has the operator create.
func podOf(t *testing.T, m manifests) pod {
	t.Helper()
	secret := &corev1.Secret{Data: map[string][]byte{"redis-url": []byte("redis://192.0.2.40:6379")}}
	secret.Name = "pcscf-secrets"
	set := all[*appsv1.StatefulSet](m)[0]
	spec := set.Spec.Template.Spec
	containers := slices.Concat(spec.InitContainers, spec.Containers)
	own := slices.IndexFunc(containers, func(c corev1.Container) bool { return c.Name == "pcscf" })
	return pod{t, append(m, secret), set, spec, containers[own]}
}

func (p pod) environment(ordinal int) map[string]string {
	p.t.Helper()
	environment := map[string]string{}
	for _, v := range p.container.Env {
		switch from := v.ValueFrom; {
		case from == nil:
			for name, value := range environment {
				v.Value = strings.ReplaceAll(v.Value, "$("+name+")", value)
			}
			environment[v.Name] = v.Value
		case from.FieldRef != nil && from.FieldRef.FieldPath == "status.podIP":
			environment[v.Name] = fmt.Sprint("192.0.2.", 100+ordinal)
		case from.FieldRef != nil:
			want(p.t, "the field", from.FieldRef.FieldPath, "metadata.name")
			environment[v.Name] = fmt.Sprint(p.set.Name, "-", ordinal)
		default:
			ref := from.SecretKeyRef
			if value, ok := named[*corev1.Secret](p.t, p.manifests, ref.Name).Data[ref.Key]; ok {
				environment[v.Name] = string(value)
			} else if !isTrue(ref.Optional) {
				p.t.Errorf("the Secret %s lacks %s", ref.Name, ref.Key)
			}
		}
	}
	return environment
}

// mount lays the container's volumes out under root, and returns what moves their paths there.
func (p pod) mount(root string) *strings.Replacer {
	p.t.Helper()
	var moves []string
	for _, m := range p.container.VolumeMounts {
		moves = append(moves, m.MountPath+"/", root+m.MountPath+"/")
	}
	moved := strings.NewReplacer(moves...)
	for _, m := range p.container.VolumeMounts {
		dir := root + m.MountPath
		check(p.t, os.MkdirAll(dir, 0o755))
		want(p.t, "the subPath, which gets no updates,", m.SubPath, "")
		switch i := slices.IndexFunc(p.spec.Volumes, func(v corev1.Volume) bool { return v.Name == m.Name }); {
		case i < 0:
			claimed := slices.ContainsFunc(p.set.Spec.VolumeClaimTemplates, func(c corev1.PersistentVolumeClaim) bool { return c.Name == m.Name })
			want(p.t, "having the volume "+m.Name, claimed, true)
		case p.spec.Volumes[i].Secret != nil:
			writeKeyPair(p.t, dir)
		default:
			for name, content := range named[*corev1.ConfigMap](p.t, p.manifests, p.spec.Volumes[i].ConfigMap.Name).Data {
				write(p.t, dir+"/"+name, moved.Replace(content))
			}
		}
	}
	return moved
}

// layOut returns where a file of the container lies here, and the variables to go with it.
func (p pod) layOut(path string) (here string, variables []string) {
	p.t.Helper()
	moved := p.mount(p.t.TempDir())
	for name, value := range p.environment(0) {
		variables = append(variables, name+"="+moved.Replace(value))
	}
	return moved.Replace(path), variables
}

// check requires what holds for every way of deploying.
func (p pod) check() {
	p.t.Helper()
	path, variables := p.layOut(configOf(p.t, p.container.Args))
	checkConfiguration(p.t, path, variables...)
	want(p.t, "sharing an Origin-Host", p.environment(0)["PCSCF_RX_ORIGIN_HOST"] == p.environment(1)["PCSCF_RX_ORIGIN_HOST"], false)

	security := p.container.SecurityContext
	want(p.t, "a read-only root", isTrue(security.ReadOnlyRootFilesystem), true)
	want(p.t, "privilege escalation", *security.AllowPrivilegeEscalation, false)
	want(p.t, "the dropped capabilities", fmt.Sprint(security.Capabilities.Drop), "[ALL]")

	want(p.t, "mounting a token", *p.spec.AutomountServiceAccountToken, false)
	want(p.t, "the group", *cmp.Or(security.RunAsGroup, p.spec.SecurityContext.RunAsGroup), 65532)
	want(p.t, "when the records are opened to the group", *p.spec.SecurityContext.FSGroupChangePolicy, corev1.FSGroupChangeOnRootMismatch)

	// Liveness on /readyz would kill a draining node. Behind a Service, readiness on it would cost the pod its UDP flows.
	readiness := "/readyz"
	if slices.ContainsFunc(all[*corev1.Service](p.manifests), func(s *corev1.Service) bool { return strings.HasSuffix(s.Name, "-access") }) {
		readiness = "/healthz"
	}
	want(p.t, "sending new calls elsewhere", p.environment(0)["PCSCF_NODE_DRAIN_CLOSING"] != "", readiness == "/readyz" && *p.set.Spec.Replicas > 1)
	for probe, path := range map[*corev1.Probe]string{p.container.StartupProbe: "/healthz", p.container.LivenessProbe: "/healthz", p.container.ReadinessProbe: readiness} {
		want(p.t, "a probe's path", probe.HTTPGet.Path, path)
		want(p.t, "the probe's port being declared", p.port(probe.HTTPGet.Port.StrVal) != 0, true)
	}

	own := p.set.Spec.Template.Labels
	want(p.t, "the set selecting its pods", selects(p.set.Spec.Selector.MatchLabels, own), true)
	want(p.t, "the set's Service", named[*corev1.Service](p.t, p.manifests, p.set.Spec.ServiceName).Spec.ClusterIP, "None")
	for _, service := range all[*corev1.Service](p.manifests) {
		want(p.t, service.Name+" selecting the pods", selects(service.Spec.Selector, own), true)
		for _, port := range service.Spec.Ports {
			want(p.t, "the Service's port "+port.Name, port.Port, p.port(port.Name))
		}
	}
	for _, budget := range all[*policyv1.PodDisruptionBudget](p.manifests) {
		want(p.t, "the budget selecting the pods", selects(budget.Spec.Selector.MatchLabels, own), true)
	}
}

func (p pod) port(name string) int32 {
	for _, port := range p.container.Ports {
		if port.Name == name {
			return port.ContainerPort
		}
	}
	return 0
}

func (p pod) grace() time.Duration {
	return time.Duration(*p.spec.TerminationGracePeriodSeconds) * time.Second
}

func isTrue(b *bool) bool { return b != nil && *b }
