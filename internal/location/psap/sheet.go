package psap

import (
	"bytes"
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"
	"unicode"
)

// The columns of the cell table.
const (
	columnPLMN = iota
	columnTAC
	columnCell
	columnService
	columnPSAP
	columnCount
)

var columnNames = [columnCount]string{"plmn", "tac", "cell", "service", "psap"}

// maxTitleLines is how far down the header may be.
const maxTitleLines = 100

// record is the text of a row, by column.
type record [columnCount]string

// header is how a spreadsheet laid the table out.
type header struct {
	line      int
	separator rune
	names     []string // in lower case, up to the last column that has one
}

// readSheet calls each for every row below the header that is not empty.
func readSheet(f *file, text []byte, each func(line int, r record)) {
	if !bytes.Contains(text, []byte("\n")) {
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n")) // Excel's "CSV (Macintosh)"
	}
	h, body, found := findHeader(text)
	if !found {
		f.reportLine(1, "no header row; save the table as CSV with the columns %s", strings.Join(columnNames[:], ","))
		return
	}
	positions, ok := h.positions(f)
	if !ok {
		return
	}
	for rows := newReader(body, h.separator); ; {
		fields, err := rows.Read()
		if malformed, ok := errors.AsType[*csv.ParseError](err); ok {
			f.reportLine(h.line+malformed.StartLine, "a quotation mark is stray or not closed")
			continue
		} else if errors.Is(err, io.EOF) {
			return
		}
		line, _ := rows.FieldPos(0)
		line += h.line
		fields = tidy(fields)
		var r record
		for column, i := range positions {
			if 0 <= i && i < len(fields) {
				r[column] = fields[i]
			}
		}
		switch {
		case r == record{}, strings.HasPrefix(fields[0], "# "):
		case slices.EqualFunc(fields, h.names, strings.EqualFold): // two exports, joined
		case len(fields) > len(h.names):
			f.reportLine(line, "more fields than the header has; put a value that holds %q in quotation marks", h.separator)
		default:
			each(line, r)
		}
	}
}

func newReader(text []byte, separator rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.ReuseRecord = separator, -1, true
	r.TrimLeadingSpace = separator != '\t' // it would swallow empty fields
	return r
}

// tidy trims each field, and drops the empty ones at the end.
func tidy(fields []string) []string {
	for i := range fields {
		fields[i] = trim(fields[i])
	}
	for len(fields) > 0 && fields[len(fields)-1] == "" {
		fields = fields[:len(fields)-1]
	}
	return fields
}

// trim removes space, and the invisible marks that come with pasted text.
func trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		return r <= ' ' || r > unicode.MaxASCII && (unicode.IsSpace(r) || unicode.Is(unicode.Cf, r))
	})
}

// findHeader finds the first line that names psap and another column, and what follows it.
func findHeader(text []byte) (h header, body []byte, found bool) {
	for h.line = 1; h.line <= maxTitleLines; h.line++ {
		var line []byte
		line, text, _ = bytes.Cut(text, []byte("\n"))
		for _, h.separator = range ",;\t|" {
			fields, _ := newReader(bytes.ToLower(line), h.separator).Read()
			h.names = tidy(fields)
			other := func(name string) bool { return slices.Contains(columnNames[:columnPSAP], name) }
			if slices.Contains(h.names, columnNames[columnPSAP]) && slices.ContainsFunc(h.names, other) {
				return h, text, true
			}
		}
	}
	return h, nil, false
}

// positions returns where each column is, or -1. A column may be left out, or
// others added, but not both: a misspelt column would match anything.
func (h header) positions(f *file) (positions [columnCount]int, ok bool) {
	ok = true
	unknown := slices.IndexFunc(h.names, func(name string) bool { return name != "" && !slices.Contains(columnNames[:], name) })
	for column, name := range columnNames {
		i := slices.Index(h.names, name)
		positions[column] = i
		switch {
		case i < 0 && unknown >= 0:
			f.reportLine(h.line, "no column %s, but one named %.40q; rename that, or add an empty column %[1]s", name, h.names[unknown])
			ok = false
		case slices.Contains(h.names[i+1:], name):
			f.reportLine(h.line, "two columns are named %s", name)
			ok = false
		}
	}
	return positions, ok
}
