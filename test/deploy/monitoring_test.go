package deploy

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"
	"testing"

	monitoringv1 "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"k8s.io/apimachinery/pkg/util/intstr"
	"sigs.k8s.io/yaml"
)

const (
	alertsFile    = chart + "/files/alerts.yaml"
	dashboardFile = chart + "/files/dashboard.json"
)

func toYAML[T any](v T) string { return string(must(yaml.Marshal(v))) }

func rulesOf(spec monitoringv1.PrometheusRuleSpec) (rules []monitoringv1.Rule) {
	for _, group := range spec.Groups {
		rules = append(rules, group.Rules...)
	}
	return rules
}

func alerts(t *testing.T) []monitoringv1.Rule {
	t.Helper()
	var spec monitoringv1.PrometheusRuleSpec
	check(t, yaml.UnmarshalStrict([]byte(read(alertsFile)), &spec))
	return rulesOf(spec)
}

// query is an expression, and the text that shows its labels.
type query struct {
	Expr   string `json:"expr"`
	Legend string `json:"legendFormat"`
}

func dashboardQueries(t *testing.T) (queries []query) {
	t.Helper()
	var dashboard struct {
		Panels []struct {
			Type, Title string
			Targets     []query
		}
	}
	check(t, json.Unmarshal([]byte(read(dashboardFile)), &dashboard))
	for _, panel := range dashboard.Panels {
		want(t, panel.Title+" having queries", len(panel.Targets) > 0, panel.Type != "row")
		queries = append(queries, panel.Targets...)
	}
	return queries
}

func TestRulesAndDashboardQueriesParse(t *testing.T) {
	t.Parallel()
	group := monitoringv1.RuleGroup{Name: "dashboard"}
	for _, q := range dashboardQueries(t) {
		expr := strings.NewReplacer("$__rate_interval", "1m", "$__interval", "1m", "$__range", "1h").Replace(q.Expr)
		group.Rules = append(group.Rules, monitoringv1.Rule{Record: "panel", Expr: intstr.FromString(expr)})
	}
	panels := write(t, t.TempDir()+"/panels.yaml", toYAML(monitoringv1.PrometheusRuleSpec{Groups: []monitoringv1.RuleGroup{group}}))
	run(t, "promtool", "check", "rules", "--lint=none", panels)
	run(t, "promtool", "check", "rules", "--lint-fatal", alertsFile)
}

func TestAlertsAndRunbookEntriesCorrespond(t *testing.T) {
	t.Parallel()
	runbook := read("docs/runbook.md")
	var names []string
	for _, alert := range alerts(t) {
		names = append(names, alert.Alert)
		want(t, "the link", alert.Annotations["runbook"], "docs/runbook.md#"+strings.ToLower(alert.Alert))
		want(t, alert.Alert+" having a severity", slices.Contains([]string{"critical", "warning"}, alert.Labels["severity"]), true)
	}
	want(t, "the runbook's entries", strings.Join(captures(`(?m)^### (\w+)\n\n[^#]`, runbook), " "), strings.Join(names, " "))
	for _, anchor := range captures(`\]\(#(\w+)\)`, runbook) {
		want(t, "the entry "+anchor+" existing", strings.Contains(strings.ToLower(runbook), "### "+anchor+"\n"), true)
	}
}

// captures returns the first group of each match.
func captures(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}
