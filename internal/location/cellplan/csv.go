package cellplan

import (
	"bytes"
	"encoding/csv"
	"errors"
	"io"

	"github.com/pcscf/pcscf/internal/base/inputfile"
)

// readCSV reports whether it found a header.
func (r *reader) readCSV(text []byte) bool {
	if !bytes.Contains(text, []byte("\n")) {
		text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n")) // Excel's "CSV (Macintosh)"
	}
	for line := 1; line <= maxTitleLines; line++ {
		var head []byte
		head, text, _ = bytes.Cut(text, []byte("\n"))
		for _, r.separator = range ",;\t|" {
			fields, _ := newCSV(head, r.separator).Read()
			if isHeader := r.takeHeader(inputfile.Line(line), fields); isHeader {
				r.readLines(text, line)
				return true
			}
		}
	}
	return false
}

func (r *reader) readLines(body []byte, header int) {
	for rows := newCSV(body, r.separator); r.columns != nil; {
		fields, err := rows.Read()
		if malformed, ok := errors.AsType[*csv.ParseError](err); ok {
			r.file.ReportLine(inputfile.Line(header+malformed.StartLine), "a quotation mark is stray or not closed")
			continue
		} else if errors.Is(err, io.EOF) {
			return
		}
		line, _ := rows.FieldPos(0)
		r.takeRow(inputfile.Line(header+line), fields)
	}
}

func newCSV(text []byte, separator rune) *csv.Reader {
	r := csv.NewReader(bytes.NewReader(text))
	r.Comma, r.FieldsPerRecord, r.ReuseRecord = separator, -1, true
	r.TrimLeadingSpace = separator != '\t' // it would swallow empty fields
	return r
}
