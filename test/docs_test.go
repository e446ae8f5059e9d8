package test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/config/yamlfile"
)

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestEveryKeyIsDocumented(t *testing.T) {
	page := read(t, "../docs/configuration.md")
	for _, key := range yamlfile.Keys[config.Config]() {
		if !strings.Contains(page, "`"+key+"`") {
			t.Errorf("%s is missing", key)
		}
	}
}

func TestEverySeriesIsDocumented(t *testing.T) {
	source, page, series := read(t, "../metrics/metrics.go"), read(t, "../docs/operation.md"), regexp.MustCompile(`pcscf_\w+`)
	for _, name := range series.FindAllString(source+page, -1) {
		if !strings.Contains(page, "`"+name+"`") || !strings.Contains(source, `"`+name+`"`) {
			t.Errorf("%s is not in both the code and the docs", name)
		}
	}
}

func TestConformanceNamesRealTests(t *testing.T) {
	var tests strings.Builder
	err := filepath.WalkDir("..", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			tests.WriteString(read(t, path))
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range regexp.MustCompile(`Test[A-Z]\w+`).FindAllString(read(t, "../docs/conformance.md"), -1) {
		if !strings.Contains(tests.String(), "func "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}
