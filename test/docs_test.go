package test

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/lab/rig"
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

func pages(t *testing.T) []string {
	paths, err := filepath.Glob("../docs/*.md")
	if err != nil {
		t.Fatal(err)
	}
	return append(paths, "../README.md")
}

func TestEachYAMLSampleIsValid(t *testing.T) {
	dir, samples := t.TempDir(), 0
	if err := os.CopyFS(dir, os.DirFS("../deploy/psap")); err != nil {
		t.Fatal(err)
	}
	files := &rig.Rig{Dir: dir}
	for _, name := range []string{"lis", "psap-ca", "ca", "pcscf"} {
		files.Certificate(name)
	}
	_, err := files.Write("sites.csv", regexp.MustCompile("(?s)```csv\n(.*?)```").FindStringSubmatch(read(t, "../docs/location.md"))[1])
	for _, page := range pages(t) {
		for _, sample := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(read(t, page), -1) {
			samples++
			if path, _ := files.Write("sample.yaml", sample[1]); err == nil && strings.HasPrefix(sample[1], "subscribers:") {
				_, err = pcrf.ReadDirectory(path)
			} else if err == nil {
				_, _, err = config.Parse(path, []byte(sample[1]), nil)
			}
			if err != nil {
				t.Errorf("%s: %v", page, err)
				err = nil
			}
		}
	}
	if samples < 5 {
		t.Errorf("only %d were found", samples)
	}
}

func TestEachLinkLeadsSomewhere(t *testing.T) {
	punctuation := regexp.MustCompile(`\]\([^)]*\)|[^\w\- \n#]`)
	for _, page := range pages(t) {
		for _, link := range regexp.MustCompile(`\]\(([^)#:]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(read(t, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if link[2] != "" && !strings.Contains(strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(read(t, target)), ""), " ", "-"), "#-"+link[2]+"\n") {
				t.Errorf("%s: %s has no heading %s", page, target, link[2])
			}
		}
	}
}
