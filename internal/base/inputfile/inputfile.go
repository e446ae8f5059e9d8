// Package inputfile reads a file that an operator has written, and gathers what is wrong with it.
package inputfile

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
)

const (
	// MaxSize is that of a file.
	MaxSize = 256 << 20
	// MaxListed is how many mistakes, and how many warnings, are listed for each file.
	MaxListed = 20
)

// File is one file being read.
type File struct {
	Path string
	// Sheets names those of a workbook. See Line.
	Sheets []string

	mistakes, warnings list
}

type list struct {
	entries  []entry
	unlisted int
}

type entry struct {
	number int // of the line or feature
	text   string
}

// Load hands the content of a file to read.
func Load[T any](path string, read func(*File, []byte) T) (table T, warnings []string, err error) {
	switch info, err := os.Stat(path); {
	case err != nil:
		return table, nil, err
	case !info.Mode().IsRegular() || info.Size() > MaxSize:
		return table, nil, fmt.Errorf("%s: name a regular file of at most %d MiB", path, MaxSize>>20)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return table, nil, err
	}
	f := &File{Path: path}
	table = read(f, data)
	if f.Failed() {
		err = errors.New(strings.Join(f.mistakes.lines(path), "\n"))
	}
	return table, f.warnings.lines(path), err
}

// Name is what a reason calls the file.
func (f *File) Name() string { return filepath.Base(f.Path) }

// Line is a line of text, or a row of some sheet.
type Line uint32

const rowBits = 21

// Row returns the Line of a row in the sheet that was last added to Sheets.
func (f *File) Row(row int) Line { return Line((len(f.Sheets)-1)<<rowBits | row) }

// In returns text such as "line 7", or with a workbook's sheets `sheet "LTE" row 7`.
func (l Line) In(sheets []string) string {
	if len(sheets) == 0 {
		return fmt.Sprint("line ", int(l))
	}
	return fmt.Sprintf("sheet %.40q row %d", sheets[l>>rowBits], l&(1<<rowBits-1))
}

// Report records a mistake. Mistakes are listed in the order of their numbers.
func (f *File) Report(number int, format string, args ...any) {
	f.mistakes.add(number, format, args...)
}

// ReportLine is Report for a line.
func (f *File) ReportLine(line Line, format string, args ...any) {
	f.Report(int(line), "%s: "+format, append([]any{line.In(f.Sheets)}, args...)...)
}

// Warn records something that may not be as its author meant.
func (f *File) Warn(format string, args ...any) { f.warnings.add(0, format, args...) }

// Failed reports whether there is a mistake.
func (f *File) Failed() bool { return len(f.mistakes.entries) > 0 }

// Excuse takes the mistakes of another reading of the file as warnings.
func (f *File) Excuse(other *File) {
	for _, e := range other.mistakes.entries {
		f.Warn("%s", e.text)
	}
}

func (l *list) add(number int, format string, args ...any) {
	if len(l.entries) == MaxListed {
		l.unlisted++
	} else {
		l.entries = append(l.entries, entry{number, fmt.Sprintf(format, args...)})
	}
}

func (l *list) lines(path string) (lines []string) {
	slices.SortStableFunc(l.entries, func(a, b entry) int { return cmp.Compare(a.number, b.number) })
	for _, e := range l.entries {
		lines = append(lines, path+": "+e.text)
	}
	if l.unlisted > 0 {
		lines = append(lines, fmt.Sprintf("%s: and %d more", path, l.unlisted))
	}
	return lines
}

// Tally counts the lines that have one thing in common, for a single warning.
type Tally struct {
	Count int
	First Line
}

// Add counts a line.
func (t *Tally) Add(line Line) {
	if t.Count == 0 || line < t.First {
		t.First = line
	}
	t.Count++
}

// WarnOf gives one warning for the lines of a tally, if there are any.
func (f *File) WarnOf(t Tally, text string) {
	if t.Count == 1 {
		f.Warn("%s: %s", t.First.In(f.Sheets), text)
	} else if t.Count > 1 {
		f.Warn("%s and %d more: %s", t.First.In(f.Sheets), t.Count-1, text)
	}
}

// Trim removes space, and the invisible marks that come with pasted text.
func Trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		return r <= ' ' || r > unicode.MaxASCII && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r))
	})
}
