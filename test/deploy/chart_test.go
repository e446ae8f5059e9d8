package deploy

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	corev1 "k8s.io/api/core/v1"
)

const (
	chart      = "deploy/helm/pcscf"
	examples   = "deploy/helm/examples/"
	everything = "test/deploy/testdata/everything.yaml"
)

func template(flags ...string) (string, error) {
	return try(append([]string{helm, "template", "edge", chart, "-f", examples + "host.yaml"}, flags...)...)
}

func render(t *testing.T, flags ...string) pod {
	t.Helper()
	text, err := template(flags...)
	check(t, err)
	return podOf(t, decode(t, text))
}

func TestChartGivesValidObjectsAndConfiguration(t *testing.T) {
	t.Parallel()
	for _, values := range append(must(filepath.Glob(examples+"*")), must(filepath.Glob("test/deploy/testdata/*"))...) {
		t.Run(filepath.Base(values), func(t *testing.T) {
			run(t, helm, "lint", "--strict", chart, "-f", examples+"host.yaml", "-f", values)
			p := render(t, "-f", values)
			p.check()
			drain := must(time.ParseDuration(p.environment(0)["PCSCF_NODE_DRAIN_TIMEOUT"]))
			want(t, "the grace period outlasting the drain", p.grace() > drain+3*time.Second, true)
			want(t, "the admin listener", p.environment(0)["PCSCF_ADMIN_LISTEN"], fmt.Sprint(":", p.port("admin")))
		})
	}
}

func TestChartKeepsTheSourceAddressInEachMode(t *testing.T) {
	t.Parallel()
	want(t, "the host network by default", render(t).spec.HostNetwork, true)

	multus := render(t, "-f", examples+"multus.yaml")
	want(t, "the attachments", multus.set.Spec.Template.Annotations["k8s.v1.cni.cncf.io/networks"], "ims-access,ims-core")
	want(t, "the host network with Multus", multus.spec.HostNetwork, false)

	service := render(t, "-f", examples+"service.yaml")
	want(t, "the policy", named[*corev1.Service](t, service.manifests, "edge-pcscf-access").Spec.ExternalTrafficPolicy, "Local")
	want(t, "Istio's injection", service.set.Spec.Template.Labels["sidecar.istio.io/inject"], "false")
}

func TestChartRefuses(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ name, flags, message string }{
		{"a policy that rewrites the source", "-f " + examples + "service.yaml --set network.service.externalTrafficPolicy=Cluster", "source address"},
		{"Multus without a network", "--set network.mode=multus", "source address"},
		{"Istio", `--set-string podLabels.sidecar\.istio\.io/inject=true`, "source address"},
		{"Linkerd", `--set podAnnotations.linkerd\.io/inject=enabled`, "source address"},
		{"an unknown mode", "--set network.mode=pod", "/network/mode"},
		{"a Service that is not advertised", "--set network.mode=service", "config.access.advertise"},
		{"IPsec behind a Service", "-f " + examples + "service.yaml --set ipsec.enabled=true", "ESP"},
		{"replicas without Redis", "--set secrets.existingSecret=", "secrets.redisURL"},
		{"two sources of secrets", "--set secrets.adminToken=x", "not both"},
		{"a delay that fills the drain", "--set drain.delaySeconds=40", "must be greater"},
		{"a secret in the ConfigMap", "--set config.node.secret=x", "secrets.nodeSecret"},
		{"one Origin-Host for all", "--set config.rx.origin_host=x", "originHostDomain"},
		{"Rx without a realm", "--set config.rx.origin_realm=null", "config.rx.origin_realm"},
		{"one N5 URL for all", "-f " + examples + "n5.yaml --set network.n5.url=http://edge.example.org", "one pod"},
		{"a misspelt value", "--set drain.delay=1", "'delay'"},
		{"a PLMN that lost its zeros", "--set-json config.home.plmns=[101]", "/config/home/plmns"},
		{"a number that lost its zeros", "--set config.emergency.numbers.0=sos", "'0'"},
		{"no image", "--set image.repository=", "/image/repository"},
		{"a Service that the core is not told of", "--set config.core.advertise=null", "needs config.core.advertise"},
		{"a NetworkPolicy that would guard nothing", "--set networkPolicy.phones={10.45.0.0/16}", "needs network.mode service"},
		{"an unknown alert", "--set prometheusRule.enabled=true,prometheusRule.without={Nothing}", "no alert Nothing"},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, err := template(strings.Fields(c.flags)...)
			wantError(t, err, c.message)
		})
	}
}

func TestChartGivesRootAndNetAdminForIPsecOnly(t *testing.T) {
	t.Parallel()
	for enabled, wanted := range map[string]string{"false": "65532 true []", "true": "0 false [NET_ADMIN]"} {
		p := render(t, "--set", "ipsec.enabled="+enabled)
		user := p.spec.SecurityContext
		want(t, "user, non-root and capabilities", fmt.Sprint(*user.RunAsUser, *user.RunAsNonRoot, p.container.SecurityContext.Capabilities.Add), wanted)
		want(t, "ipsec.enabled", p.environment(0)["PCSCF_IPSEC_ENABLED"], enabled)
	}
}

func TestChartPassesSettingsOn(t *testing.T) {
	t.Parallel()
	p := render(t, "-f", everything)
	want(t, "the further file", named[*corev1.ConfigMap](t, p.manifests, "edge-pcscf").Data["psaps.csv"], "name,uri\nnorth,sip:192.0.2.50\n")
	environment := p.environment(2)
	for name, value := range map[string]string{
		"RX_ORIGIN_HOST":        "edge-pcscf-2.north.example.org",
		"ACCESS_LISTEN":         "udp://[::]:6060,tcp://[::]:6060,tls://[::]:5061",
		"CORE_LISTEN":           "udp://[::]:5062,tcp://[::]:5062",
		"NODE_SECRET":           "the node's $ecret: 0123456789",
		"NODE_PREVIOUS_SECRETS": `["an older one, with a comma"]`,
		"REDIS_URL":             "redis://192.0.2.40:6379/2",
		"REDIS_PASSWORD":        "p@ss",
		"ADMIN_TOKEN":           "0123456789abcdef0123456789abcdef",
		"NODE_DRAIN_DELAY":      "30s",
		"RECORDS_PATH":          "-",
	} {
		want(t, name, environment["PCSCF_"+name], value)
	}
}

func TestChartGivesEachPodItsOwnNotifications(t *testing.T) {
	t.Parallel()
	alone := []string{"-f", examples + "n5.yaml", "--set", "config.rx=null"}
	environment := render(t, alone...).environment(1)
	want(t, "the listener", environment["PCSCF_N5_LISTEN"], "[192.0.2.101]:7778")
	want(t, "the Origin-Host", environment["PCSCF_RX_ORIGIN_HOST"], "")
	environment = render(t, append(alone, "--set", "network.n5.url=http://$(POD_NAME).example.org:7778")...).environment(1)
	want(t, "the listener and its URL", environment["PCSCF_N5_LISTEN"]+" "+environment["PCSCF_N5_URL"], ":7778 http://edge-pcscf-1.example.org:7778")
}

func TestChartRestartsPodsOnlyForWhatIsNotReloaded(t *testing.T) {
	t.Parallel()
	checksum := func(flags ...string) string {
		return render(t, append([]string{"-f", everything}, flags...)...).set.Spec.Template.Annotations["checksum/restart"]
	}
	before := checksum()
	for setting, restarts := range map[string]bool{
		"config.core.ecscf={sip:192.0.2.99},config.emergency.giba=false": false,
		"config.rx.peers={tcp://192.0.2.99:3868}":                        false,
		"config.rx.destination_realm=other.example":                      true,
		"secrets.adminToken=another":                                     true,
	} {
		want(t, "restarting for "+setting, checksum("--set", setting) != before, restarts)
	}
}

func TestChartCarriesTheMonitoring(t *testing.T) {
	t.Parallel()
	m := render(t, "-f", everything).manifests

	monitor := named[*monitoringv1.ServiceMonitor](t, m, "edge-pcscf").Spec
	service := named[*corev1.Service](t, m, "edge-pcscf")
	want(t, "selecting the Service", selects(monitor.Selector.MatchLabels, service.Labels), true)
	want(t, "the job", service.Labels[monitor.JobLabel], "pcscf")
	want(t, "keeping the series' own service label", monitor.Endpoints[0].HonorLabels, true)

	kept := slices.DeleteFunc(alerts(t), func(r monitoringv1.Rule) bool { return r.Alert == "PcscfNoCallAnswered" })
	want(t, "the rules", toYAML(rulesOf(named[*monitoringv1.PrometheusRule](t, m, "edge-pcscf").Spec)), toYAML(kept))
	want(t, "the dashboard", named[*corev1.ConfigMap](t, m, "edge-pcscf-dashboard").Data["pcscf.json"], read(dashboardFile))
}
