//go:build peers

package compat

import (
	"go/types"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func TestGoAPIIsKept(t *testing.T) {
	t.Parallel()
	current := loadAPI(t, today.Source)
	for _, release := range releases {
		released := loadAPI(t, release.Source)
		for _, sample := range []string{"Proxy.Start", "Rx.Subscriber", "Callbackmap.Store", "Metrics.Set"} {
			if released.Scope().Lookup(sample) == nil {
				t.Errorf("%s was not found in release %s", sample, release.Name)
			}
		}
		for _, change := range breaks(released, current) {
			t.Errorf("since release %s: %s", release.Name, change)
		}
	}
}

// loadAPI returns every package of the module at dir that is meant to be imported, as one.
func loadAPI(t *testing.T, dir string) *types.Package {
	t.Helper()
	var patterns []string
	for _, entry := range must(os.ReadDir(dir)) {
		name := entry.Name()
		if entry.IsDir() && name != "internal" && name != "cmd" && name != "test" && !strings.HasPrefix(name, ".") {
			patterns = append(patterns, "./"+name+"/...")
		}
	}
	loaded, err := packages.Load(&packages.Config{Dir: dir, Mode: packages.NeedName | packages.NeedTypes}, patterns...)
	check(t, err)
	merged := newMerger()
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			t.Fatalf("loading %s: %v", p.PkgPath, p.Errors)
		}
		merged.add(p.Types)
	}
	return merged.Package
}

func breaks(released, current *types.Package) (messages []string) {
	for _, change := range apidiff.Changes(released, current).Changes {
		if !change.Compatible {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

var sampleModule = map[string]string{
	"go.mod": "module " + module + "\ngo 1.26\n",
	"internal/identity/identity.go": `package identity
type IMSI string
func (IMSI) Masked() string { return "" }
type Subscriber struct{ IMSI IMSI; Age int }
func (Subscriber) Known() bool { return true }
func Unreachable() {}
`,
	"rx/rx.go": `package rx
import "` + module + `/internal/identity"
type Subscriber = identity.Subscriber
const Audio = 0
type Client struct{ secret int }
func (*Client) Open(s []Subscriber) {}
func Dial() {}
`,
}

// sampleAPI is that of sampleModule, with these pairs of old and new text in its paths and files.
func sampleAPI(t *testing.T, edits ...string) *types.Package {
	t.Helper()
	dir, edit := t.TempDir(), strings.NewReplacer(edits...)
	for name, text := range sampleModule {
		path := filepath.Join(dir, edit.Replace(name))
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, []byte(edit.Replace(text)), 0o600))
	}
	return loadAPI(t, dir)
}

func TestBreaksOfTheGoAPIAreFound(t *testing.T) {
	t.Parallel()
	released := sampleAPI(t)
	for _, c := range []struct{ name, old, new, want string }{
		{"an internal package moves", "internal/identity", "internal/ims/identity", ""},
		{"an internal type is renamed", "type IMSI string\nfunc (IMSI)", "type IMSI = Number\ntype Number string\nfunc (Number)", ""},
		{"an internal function goes", "func Unreachable() {}", "", ""},
		{"a private field goes", "secret int", "", ""},
		{"a field is added", "Age int", "Age, Height int", ""},
		{"a function goes", "func Dial() {}", "", "Rx.Dial: removed"},
		{"a package is renamed", "rx/rx.go", "gx/rx.go", "Rx.Dial: removed"},
		{"a parameter changes", "s []Subscriber", "s []*Subscriber", "Open: changed"},
		{"a constant changes", "Audio = 0", "Audio = 1", "Rx.Audio: value changed"},
		{"an alias loses a field", "; Age int", "", "Subscriber.Age: removed"},
		{"an alias loses a method", "Known", "known", "Subscriber.Known: removed"},
		{"the type of its field loses a method", "Masked", "masked", "IMSI.Masked: removed"},
		{"an alias can no longer be compared", "Age int", "Age int; names []string", "old is comparable, new is not"},
	} {
		t.Run(c.name, func(t *testing.T) {
			got := strings.Join(breaks(released, sampleAPI(t, c.old, c.new)), "\n")
			if (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
				t.Errorf("the breaks are %q, want %q", got, c.want)
			}
		})
	}
}
