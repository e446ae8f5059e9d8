package deploy

import (
	"bufio"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// livePage returns the metrics of a real proxy that has carried the demo's calls.
func livePage(t *testing.T) string {
	t.Helper()
	demo := exec.CommandContext(t.Context(), binary, "demo", "--stay")
	demo.Stderr = os.Stderr
	lines := bufio.NewScanner(must(demo.StdoutPipe()))
	check(t, demo.Start())
	t.Cleanup(func() { _ = demo.Wait() }) // the context kills it
	for lines.Scan() {
		if url := captures(`(http://\S+/metrics)`, lines.Text()); url != nil {
			response := must(http.Get(url[0]))
			defer response.Body.Close()
			return string(must(io.ReadAll(response.Body)))
		}
	}
	t.Fatal("the demo never printed its metrics' address")
	return ""
}

// catalogue is what a node can export.
type catalogue struct {
	labels map[string][]string // by series
	page   string
	source string
}

// newCatalogue reads the source too, since a series with labels is on the page only once it has a value.
func newCatalogue(t *testing.T, page string) catalogue {
	t.Helper()
	c := catalogue{
		labels: map[string][]string{"up": nil}, page: page,
		source: run(t, "grep", "-rh", "--include=*.go", "--exclude=*_test.go", `"`, "proxy", "internal", "metrics"),
	}
	for _, m := range regexp.MustCompile(`\("(pcscf_\w+)", "[^"]*"((?:, "\w+")+)\)`).FindAllStringSubmatch(c.source, -1) {
		c.labels[m[1]] = captures(`"(\w+)"`, m[2])
	}
	for _, m := range regexp.MustCompile(`(?m)^(\w+)(\{.*\})? `).FindAllStringSubmatch(page, -1) {
		c.labels[m[1]] = captures(`(\w+)="`, m[2])
	}
	return c
}

var (
	targetLabels = []string{"job", "instance", "namespace"}
	selector     = regexp.MustCompile(`\b((?:pcscf|process|go)_\w+|up)\b(\{[^}]*\})?`)
	matcher      = regexp.MustCompile(`(\w+)(?:=|!=|=~|!~)"([^"]*)"`)
)

func (c catalogue) check(t *testing.T, q query) {
	t.Helper()
	selectors := selector.FindAllStringSubmatch(q.Expr, -1)
	want(t, q.Expr+" naming a series", len(selectors) > 0, true)
	known := slices.Clone(targetLabels)
	for _, s := range selectors {
		labels, exists := c.labels[s[1]]
		want(t, s[1]+" existing", exists, true)
		known = append(known, labels...)
		for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
			if slices.Contains(targetLabels, m[1]) {
				continue
			}
			want(t, s[1]+" having the label "+m[1], slices.Contains(labels, m[1]), true)
			for value := range strings.SplitSeq(m[2], "|") {
				want(t, "the value "+value+" in "+s[0]+" existing", strings.Contains(c.page, m[1]+`="`+value+`"`) || strings.Contains(c.source, `"`+value+`"`), true)
			}
		}
	}
	grouped := strings.Join(captures(`\b(?:by|on) \(([^)]*)\)`, q.Expr), " ")
	for _, label := range slices.Concat(captures(`(\w+)`, grouped), captures(`\{\{ ?(?:\$labels\.)?(\w+)`, q.Legend)) {
		want(t, "the label "+label+" in "+q.Expr+" existing", slices.Contains(known, label), true)
	}
}

func TestSeriesOfARunningProxy(t *testing.T) {
	t.Parallel()
	page := livePage(t)
	c := newCatalogue(t, page)

	t.Run("pass promtool", func(t *testing.T) {
		run(t, "sh", "-c", `promtool check metrics <"$0"`, write(t, t.TempDir()+"/page", page))
	})
	t.Run("serve the dashboard", func(t *testing.T) {
		for _, q := range dashboardQueries(t) {
			c.check(t, q)
		}
	})
	t.Run("serve the alerts", func(t *testing.T) {
		for _, alert := range alerts(t) {
			c.check(t, query{alert.Expr.StrVal, alert.Annotations["summary"]})
		}
	})
	t.Run("count from zero where one event must alert", func(t *testing.T) {
		for name, labels := range map[string]string{
			"pcscf_emergency_requests_total":   `outcome="no_ecscf"`,
			"pcscf_emergency_identities_total": `source="none"`,
			"pcscf_shed_total":                 `class="emergency"`,
		} {
			want(t, name+" with "+labels+" being there", regexp.MustCompile(name+`\{.*`+labels).MatchString(page), true)
		}
	})
	t.Run("have the gauges that the alerts take for health", func(t *testing.T) {
		for _, line := range []string{`pcscf_config_valid 1`, `pcscf_build_info\{.*\} 1`} {
			want(t, line+" being there", regexp.MustCompile(`(?m)^`+line+`$`).MatchString(page), true)
		}
	})
	t.Run("are those that the runbook names", func(t *testing.T) {
		for _, name := range captures("`(pcscf_\\w+)`", read("docs/runbook.md")) {
			_, exists := c.labels[name]
			_, histogram := c.labels[name+"_bucket"]
			want(t, name+" existing", exists || histogram, true)
		}
	})
}
