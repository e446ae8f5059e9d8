package psap

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/pcscf/pcscf/internal/base/textfile"
)

const (
	maxFile     = 256 << 20
	maxProblems = 20 // listed for each file
)

// file is one file being read, and the mistakes found so far.
type file struct {
	path     string
	problems []problem
	unlisted int
}

type problem struct {
	number int // of the line or feature
	err    error
}

// load hands the text of a file to read.
func load[T any](path string, read func(*file, []byte) T) (table T, err error) {
	switch info, err := os.Stat(path); {
	case err != nil:
		return table, err
	case !info.Mode().IsRegular() || info.Size() > maxFile:
		return table, fmt.Errorf("%s: name a regular file of at most %d MiB", path, maxFile>>20)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return table, err
	}
	f := &file{path: path}
	table = read(f, textfile.Decode(data))
	return table, f.err()
}

// name is what a reason calls the file.
func (f *file) name() string { return filepath.Base(f.path) }

// report records a mistake. Mistakes are listed in the order of their numbers.
func (f *file) report(number int, format string, args ...any) {
	if len(f.problems) == maxProblems {
		f.unlisted++
		return
	}
	f.problems = append(f.problems, problem{number, fmt.Errorf("%s: %s", f.path, fmt.Sprintf(format, args...))})
}

func (f *file) reportLine(line int, format string, args ...any) {
	f.report(line, "line %d: %s", line, fmt.Sprintf(format, args...))
}

func (f *file) err() error {
	slices.SortStableFunc(f.problems, func(a, b problem) int { return cmp.Compare(a.number, b.number) })
	var errs []error
	for _, p := range f.problems {
		errs = append(errs, p.err)
	}
	if f.unlisted > 0 {
		errs = append(errs, fmt.Errorf("%s: and %d more", f.path, f.unlisted))
	}
	return errors.Join(errs...)
}
