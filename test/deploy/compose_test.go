package deploy

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"
	"sigs.k8s.io/yaml"
)

// onHost returns the file that a service sees at a path.
func onHost(t *testing.T, service types.ServiceConfig, path string) string {
	t.Helper()
	for _, v := range service.Volumes {
		if rest, ok := strings.CutPrefix(path, v.Target); ok && v.Type == types.VolumeTypeBind {
			return v.Source + rest
		}
	}
	t.Fatalf("%s mounts nothing at %s", service.Name, path)
	return ""
}

func TestComposeLabFitsTogether(t *testing.T) {
	t.Parallel()
	project, err := must(cli.NewProjectOptions([]string{"deploy/compose/compose.yaml"})).LoadProject(t.Context())
	check(t, err)
	for _, service := range project.Services {
		for _, v := range service.Volumes {
			if v.Type == types.VolumeTypeBind {
				_, err := os.Stat(v.Source)
				check(t, err)
			}
		}
		for _, port := range service.Ports {
			want(t, "the address of a published port", port.HostIP, "127.0.0.1")
		}
		if service.Build != nil {
			want(t, "the Dockerfile", filepath.Join(service.Build.Context, service.Build.Dockerfile), must(filepath.Abs("Dockerfile")))
			// The help knows the flags, and starts nothing.
			run(t, append(append([]string{binary}, service.Command...), "--help")...)
		}
	}

	node := project.Services["pcscf"]
	file := onHost(t, node, configOf(t, node.Command))
	checkConfiguration(t, file)
	for name, form := range map[string]string{"pcscf": "udp://", "pcrf": "tcp://", "psap": "sip:"} {
		wantIn(t, read(file), form+project.Services[name].Networks["default"].Ipv4Address+":")
	}

	prometheus := project.Services["prometheus"]
	file = onHost(t, prometheus, "/etc/prometheus/prometheus.yml")
	run(t, "promtool", "check", "config", "--syntax-only", file)
	var config struct {
		RuleFiles []string `json:"rule_files"`
	}
	check(t, yaml.Unmarshal([]byte(read(file)), &config))
	want(t, "the rules", onHost(t, prometheus, config.RuleFiles[0]), must(filepath.Abs(alertsFile)))

	grafana := project.Services["grafana"]
	want(t, "the dashboard", onHost(t, grafana, *grafana.Environment["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]), must(filepath.Abs(dashboardFile)))
}

// Debian 12 has Docker 20.10 without BuildKit, and Compose 1.
func TestNothingNeedsALaterDocker(t *testing.T) {
	t.Parallel()
	want(t, "what only BuildKit knows", fmt.Sprint(captures(`(?m)^[A-Z].*(--platform|--mount|--link|--chmod|<<)`, read("Dockerfile"))), "[]")
	want(t, "the sections", fmt.Sprint(captures(`(?m)^([a-z]+):`, read("deploy/compose/compose.yaml"))), "[services networks volumes]")
}
