package deploy

import (
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// history gives each series' samples, one for each step, in promtool's notation.
type history map[string]string

// scenario is how a node departs from health, and every alert that then fires, without its prefix.
type scenario struct {
	name    string
	step    time.Duration // a minute, if zero
	at      time.Duration
	history history
	firing  string
}

// healthy is a node that started long ago, answers a test call at every step, and has no real ones.
func healthy(steps int) history {
	h := history{}
	for series, values := range (history{
		`up{}`: "1+0", `process_start_time_seconds{}`: "-86400+0", `pcscf_build_info{version="v1"}`: "1+0", `pcscf_config_valid{}`: "1+0",
		ecscfA: "1+0", ecscfB: "1+0", icscf: "1+0", pcrfA: "1+0", pcrfB: "1+0", redis: "1+0",
		calls("test", "answered"): "0+1", calls("sos", "answered"): "0+0",
		calls("sos", "no_ecscf"): "7+0", // failures of long ago
	}) {
		h[series] = fmt.Sprint(values, "x", steps)
	}
	return h
}

// unitTest returns promtool's test file for a scenario.
func (s scenario) unitTest() string {
	step := max(s.step, time.Minute)
	h := healthy(int(s.at / step))
	maps.Copy(h, s.history)
	var file strings.Builder
	fmt.Fprintf(&file, "rule_files: [%q]\nevaluation_interval: %.0[2]fm\ntests:\n- interval: %.0[2]fm\n  input_series:\n", must(filepath.Abs(alertsFile)), step.Minutes())
	for series, values := range h {
		fmt.Fprintf(&file, "  - {series: %q, values: %q}\n", strings.Replace(series, "{", `{job="pcscf",instance="a",`, 1), values)
	}
	fmt.Fprintf(&file, "  promql_expr_test:\n  - expr: count by (alertname) (ALERTS{alertstate=\"firing\"})\n    eval_time: %.0fm\n    exp_samples:\n", s.at.Minutes())
	for name := range strings.FieldsSeq(s.firing) {
		fmt.Fprintf(&file, "    - {labels: '{alertname=\"Pcscf%s\"}', value: 1}\n", name)
	}
	return file.String()
}

func TestAlertsFireWhenTheyShouldAndOnlyThen(t *testing.T) {
	t.Parallel()
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			run(t, "promtool", "test", "rules", write(t, t.TempDir()+"/test.yaml", s.unitTest()))
		})
	}
}

func TestEveryAlertFiresInSomeScenario(t *testing.T) {
	t.Parallel()
	var fired []string
	for _, s := range scenarios {
		fired = append(fired, strings.Fields(s.firing)...)
	}
	for _, alert := range alerts(t) {
		want(t, alert.Alert+" being tested", slices.Contains(fired, strings.TrimPrefix(alert.Alert, "Pcscf")), true)
	}
}
