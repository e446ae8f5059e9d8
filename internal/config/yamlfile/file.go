// Package yamlfile reads YAML as people write it into a struct. It reports
// every mistake at once, each with its key, its line and the likely fix.
package yamlfile

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/pcscf/pcscf/internal/base/textfile"
)

// File is one file being read, and the mistakes found so far.
type File struct {
	name     string
	origin   string // an environment variable, while one is being read
	places   map[string]place
	optional map[string]bool // the keys of structs, unlike the entries of lists and maps
	problems []problem
}

type place struct {
	line     int
	variable string
}

type problem struct {
	place     place
	key, text string
}

// Read decodes data into the struct that target points to. Keys that the file
// leaves out keep their values. name is for messages.
func Read[T any](name string, data []byte, target *T) *File {
	f := &File{name: name, places: map[string]place{}, optional: map[string]bool{}}
	root, err := parse(data)
	if err != nil {
		f.problems = append(f.problems, syntaxProblem(err, data))
	} else if root != nil {
		f.decode(root, reflect.ValueOf(target).Elem(), "")
	}
	return f
}

func parse(data []byte) (*yaml.Node, error) {
	decoder := yaml.NewDecoder(bytes.NewReader(textfile.Decode(data)))
	var root *yaml.Node
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, err
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			return nil, fmt.Errorf("line %d: a second YAML document starts here; remove the ---", document.Line)
		default:
			root = document.Content[0]
		}
	}
}

const noBreakSpace = "this line has a no-break space; replace it with a plain one"

// bareIPv6 finds an address in brackets that is not in quotes, within a list or a map on one line.
var bareIPv6 = regexp.MustCompile(`(?m)^[^#\n]*[\[{,] *(?:\w+: +)?[^"' \n]*\[[[:xdigit:]]*:[[:xdigit:].:]*\]`)

func syntaxProblem(err error, data []byte) problem {
	p := problem{place: place{line: 1}, text: strings.TrimPrefix(err.Error(), "yaml: ")}
	if _, err := fmt.Sscanf(p.text, "line %d:", &p.place.line); err == nil {
		_, p.text, _ = strings.Cut(p.text, ": ")
	}
	switch {
	case strings.HasPrefix(p.text, "unknown anchor"): // whose name may be a secret
		_, anchor, _ := strings.Cut(strings.TrimSuffix(p.text, "' referenced"), "'")
		p.place.line, p.text = lineOf(data, "*"+anchor), "YAML gives a leading * a meaning of its own; put the value in quotes"
	case strings.Contains(p.text, ";"):
	case bytes.Contains(data, []byte("\u00a0")):
		p.place.line, p.text = lineOf(data, "\u00a0"), noBreakSpace
	case bareIPv6.Match(data):
		p.place.line, p.text = 1+bytes.Count(data[:bareIPv6.FindIndex(data)[0]], []byte("\n")), "put the value that holds an IPv6 address in quotes"
	case bytes.Contains(data, []byte("\n\t")):
		p.text += "; indent with spaces, not tabs"
	default:
		p.text += "; check the indentation, brackets and quotes here, and quote any value that holds an IPv6 address"
	}
	return p
}

func lineOf(data []byte, text string) int {
	before, _, _ := bytes.Cut(data, []byte(text))
	return 1 + bytes.Count(before, []byte("\n"))
}

// Report records a mistake at a key, or at its nearest parent in the file.
// A key that already has one gets no second.
func (f *File) Report(key, format string, args ...any) {
	if slices.ContainsFunc(f.problems, func(p problem) bool { return p.key == "" || p.key == key || strings.HasPrefix(p.key, key+"[") }) {
		return
	}
	at, found := f.places[key]
	for parent := key; !found && parent != ""; at, found = f.places[parent] {
		parent = parent[:max(0, strings.LastIndexAny(parent, ".["))]
	}
	f.problems = append(f.problems, problem{at, key, fmt.Sprintf(format, args...)})
}

func (f *File) reportAt(node *yaml.Node, key, format string, args ...any) {
	f.problems = append(f.problems, problem{place{node.Line, f.origin}, key, fmt.Sprintf(format, args...)})
}

// Err returns the mistakes in the order of their lines, or nil.
func (f *File) Err() error {
	slices.SortStableFunc(f.problems, func(a, b problem) int { return cmp.Compare(a.place.line, b.place.line) })
	errs := make([]error, len(f.problems))
	for i, p := range f.problems {
		where := fmt.Sprintf("%s: line %d", f.name, p.place.line)
		switch {
		case p.place.variable != "":
			where = p.place.variable
		case p.place.line == 0:
			where = f.name
		}
		if p.key != "" {
			where += ": " + p.key
		}
		errs[i] = errors.New(where + ": " + p.text)
	}
	return errors.Join(errs...)
}
