//go:build peers

package compat

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// A node shows most series with labels only after their first event, so this asks the metrics package.
func TestDeclaredSeriesAreKept(t *testing.T) {
	t.Parallel()
	list := func(t *testing.T, r rig.Release) []string {
		page, err := exec.Command("go", "-C", r.Source, "run", must(filepath.Abs("testdata/series/main.go"))).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", r.Name, err, page)
		}
		return series(t, string(page))
	}
	wantKept(t, list, "COUNTER pcscf_rx_requests_total{command,result}", "GAUGE pcscf_store_up{table}", "HISTOGRAM pcscf_rx_aar_duration_seconds{}")
}

// A series that is declared and no longer fed would pass the test above.
func TestServedSeriesAreKept(t *testing.T) {
	t.Parallel()
	list := func(t *testing.T, r rig.Release) []string {
		_, page := rig.Get(startNode(t, r) + "/metrics")
		return series(t, page)
	}
	wantKept(t, list, "GAUGE pcscf_store_up{table}", "GAUGE pcscf_rx_peer_up{peer}", "GAUGE pcscf_icscf_up{uri}")
}

// series lists the type, name and label names of each series on a page.
func series(t *testing.T, page string) (all []string) {
	t.Helper()
	parser := expfmt.NewTextParser(model.UTF8Validation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(page))
	check(t, err)
	for name, family := range families {
		var labels []string
		for _, label := range family.GetMetric()[0].GetLabel() {
			labels = append(labels, label.GetName())
		}
		slices.Sort(labels)
		all = append(all, family.GetType().String()+" "+name+"{"+strings.Join(labels, ",")+"}")
	}
	return all
}
