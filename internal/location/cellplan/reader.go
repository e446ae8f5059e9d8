package cellplan

import (
	"bytes"
	"regexp"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/base/inputfile"
	"github.com/pcscf/pcscf/internal/base/textfile"
)

// maxTitleLines is how far down the header may be.
const maxTitleLines = 100

// Kind is what a table says of its cells.
type Kind struct {
	// Fields are its own. A header has the first, and one that names cells or another of them.
	Fields []Field
	// Sample is a header, for messages.
	Sample string
	// Only, if set, has the exact names of the only columns that are read.
	Only []string
	// Usual, if set, has the exact names of the columns that were always read. See Summary.
	Usual []string
}

// Summary is what came of reading a file.
type Summary struct {
	// Headers has the names in each header, in lower case.
	Headers [][]string
	// Understood and Ignored are the names of the columns.
	Understood, Ignored []string
	// Skipped counts the rows of 2G and 3G cells.
	Skipped int
}

// Row is one below the header.
type Row struct {
	Line inputfile.Line
	// Cells is what it matches.
	Cells  Cells
	values [fieldCount]string
	from   [fieldCount]*column
	file   *inputfile.File
	failed bool
}

// Text returns a field, or "".
func (r *Row) Text(f Field) string { return r.values[f] }

// Check reports the error in a field, if there is one.
func (r *Row) Check(f Field, err error) {
	if err == nil {
		return
	}
	name := f.String()
	if c := r.from[f]; c != nil {
		name = strings.ToLower(c.name)
	}
	r.failed = true
	r.file.ReportLine(r.Line, "%.40s %.60q: %v", name, r.values[f], err)
}

// Sound reports whether no error was reported.
func (r *Row) Sound() bool { return !r.failed }

// reader reads one file.
type reader struct {
	file      *inputfile.File
	kind      Kind
	each      func(*Row)
	summary   Summary
	separator rune
	columns   []column // nil if the header was refused
	row       Row
	networks  map[[4]string]network
	// siteColumn may be that of the node, if each whole cell is small enough to be a local one.
	siteColumn             string
	smallCells, largeCells bool

	notInUse, cutURIs, reread inputfile.Tally
}

// Read calls each for every row of a CSV file or a workbook that is not empty, even one whose cells have a mistake.
func Read(f *inputfile.File, data []byte, kind Kind, each func(*Row)) Summary {
	r := &reader{file: f, kind: kind, each: each, networks: map[[4]string]network{}}
	var found bool
	var err error
	switch {
	case bytes.HasPrefix(data, oleMagic):
		f.Report(0, "an .xls file, or a workbook with a password, cannot be read; save it as .xlsx without one, or as CSV")
		return r.summary
	case bytes.HasPrefix(data, zipMagic):
		found, err = r.readWorkbook(data)
	default:
		found = r.readCSV(textfile.Decode(data))
	}
	if err != nil {
		f.Report(0, "not a workbook that can be read: %v; save the table as CSV", err)
	} else if !found {
		f.Report(0, "line 1: no header row; save the table as CSV with the columns %s", kind.Sample)
	}
	if r.siteColumn != "" && r.smallCells && !r.largeCells && kind.Only == nil {
		f.Report(0, "the cells seem to be numbered within the column %.40q; name it enb or gnb, or put # before its name", r.siteColumn)
	}
	f.WarnOf(r.notInUse, "the row is marked as not in use, and is left out")
	f.WarnOf(r.cutURIs, "what follows the PSAP looks like a parameter of its URI, and is taken for the next column; put such a URI in quotation marks")
	f.WarnOf(r.reread, "columns beside "+strings.Join(kind.Usual, ", ")+" narrow the row, and the first release ignores them; remove or rename whichever should not count")
	return r.summary
}

// tidy trims each field, and drops the empty ones at the end.
func tidy(fields []string) []string {
	for i := range fields {
		fields[i] = inputfile.Trim(fields[i])
	}
	for len(fields) > 0 && fields[len(fields)-1] == "" {
		fields = fields[:len(fields)-1]
	}
	return fields
}

// takeHeader reports whether a line is one.
func (r *reader) takeHeader(line inputfile.Line, fields []string) bool {
	var columns []column
	var names []string
	var present [fieldCount]bool
	for _, name := range tidy(fields) {
		c := columnNamed(strings.Clone(name))
		name = strings.ToLower(name)
		if c.field >= Service && !slices.Contains(r.kind.Fields, c.field) || r.kind.Only != nil && !slices.Contains(r.kind.Only, name) {
			c.field, c.unit = unknown, "known"
		}
		columns, names, present[c.field] = append(columns, c), append(names, name), true
	}
	present[unknown] = false
	own := r.kind.Fields[0]
	if !present[own] || !slices.Contains(present[:own], true) && !slices.Contains(present[own+1:], true) {
		return false
	}
	r.summary.Headers, r.columns = append(r.summary.Headers, names), columns
	for i, c := range columns {
		list := &r.summary.Understood
		switch {
		case c.name == "":
			continue
		case c.field != unknown && slices.Contains(names[:i], names[i]):
			r.file.ReportLine(line, "two columns are named %s", names[i])
			r.columns = nil
		case c.field == unknown && c.unit != "known" && r.doubts(c.name, &present):
			r.file.ReportLine(line, "the column %.40q is not understood, and may be meant to count; name it as one of %s, or put # before its name", c.name, r.kind.Sample)
			r.columns = nil
		case c.field == unknown:
			list = &r.summary.Ignored
			if words := strings.Join(Words(c.name), ""); slices.Contains([]string{"siteid", "siteno", "sitenumber"}, words) && !strings.HasPrefix(c.name, "#") {
				r.siteColumn = c.name
			}
		}
		if !slices.Contains(*list, c.name) {
			*list = append(*list, c.name)
		}
	}
	return true
}

// doubts reports whether a column may say what none of the others does.
func (r *reader) doubts(name string, present *[fieldCount]bool) bool {
	hasCell := present[eci] || present[nci] || present[cell] || present[local]
	hasNode := present[node] || present[enb] || present[gnb]
	var bearing []string
	for words, absent := range map[string]bool{
		"plmn mcc mnc operator network carrier": !present[plmn] && !present[mnc], "tac tai": !present[tac] && !hasCell,
		"cell cellid eci nci ecgi ncgi cgi sector": !hasCell, "enb enodeb gnb gnodeb": !hasNode && !present[eci] && !present[nci],
		"tac": !present[tac],
	} {
		if absent {
			bearing = append(bearing, strings.Fields(words)...)
		}
	}
	for _, f := range r.kind.Fields {
		if !present[f] || f == PSAP {
			bearing = append(bearing, f.String())
		}
	}
	// A site that is no longer there does no harm, whatever the condition.
	if !slices.Contains(r.kind.Fields, PSAP) && slices.ContainsFunc(Words(name), func(w string) bool { return slices.Contains(conditions, w) }) {
		return false
	}
	return Doubtful(name, bearing...)
}

var uriParameter = regexp.MustCompile(`^(?i:lr$|(?:transport|user|maddr|phone-context)=)`)

func (r *reader) takeRow(line inputfile.Line, fields []string) {
	fields, row := tidy(fields), &r.row
	*row = Row{Line: line, file: r.file}
	if len(fields) == 0 || strings.HasPrefix(fields[0], "# ") ||
		slices.EqualFunc(fields, r.columns, func(text string, c column) bool { return strings.EqualFold(text, c.name) }) { // two exports, joined
		return
	}
	filled := false
	for i, text := range fields[:min(len(fields), len(r.columns))] {
		c := &r.columns[i]
		switch earlier := row.values[c.field]; {
		case c.field == unknown || text == "":
		case earlier == "":
			row.values[c.field], row.from[c.field], filled = text, c, true
		case !row.agrees(c, text):
			r.file.ReportLine(line, "%.40s is %.40q, but %.40s is %.40q; keep one of those columns", row.from[c.field].name, earlier, c.name, text)
			return
		}
		if c.field == PSAP && r.separator == ';' && i+1 < len(fields) && uriParameter.MatchString(fields[i+1]) {
			r.cutURIs.Add(line)
		}
	}
	switch {
	case !filled:
	case len(fields) > len(r.columns) && r.file.Sheets == nil:
		r.file.ReportLine(line, "more fields than the header has; put a value that holds %q in quotation marks", r.separator)
	case saysNo(row.values[inUse]):
		r.notInUse.Add(line)
	case isOlderRadio(row.values[radio]):
		r.summary.Skipped++
		r.noteRereading(row, radio)
	default:
		r.readCells(row)
		small := row.Cells.HasID && row.Cells.Open == 0 && row.Cells.ID < 1<<localBits
		r.smallCells, r.largeCells = r.smallCells || small, r.largeCells || row.Cells.HasID && !small
		r.noteRereading(row, mcc, mnc, nid, eci, nci, node, enb, gnb, local, plmn, tac, cell)
		r.each(row)
	}
}

// agrees reports whether a second column for a field has the same value, perhaps in hex.
func (r *Row) agrees(c *column, text string) bool {
	a, errA := parseNumber(r.values[c.field], r.from[c.field].unit, 64)
	b, errB := parseNumber(text, c.unit, 64)
	return strings.EqualFold(text, r.values[c.field]) || errA == nil && errB == nil && a == b || c.field == inUse || c.field == radio
}

// noteRereading counts a row that the usual columns alone would give another meaning, in a file that has them all.
func (r *reader) noteRereading(row *Row, fields ...Field) {
	header := r.summary.Headers[len(r.summary.Headers)-1]
	if r.kind.Usual == nil || len(header) <= len(r.kind.Usual) || r.file.Sheets != nil {
		return
	}
	unusual := func(f Field) bool {
		return row.from[f] != nil && !slices.ContainsFunc(r.kind.Usual, func(name string) bool { return strings.EqualFold(name, row.from[f].name) })
	}
	if slices.ContainsFunc(fields, unusual) && !slices.ContainsFunc(r.kind.Usual, func(name string) bool { return !slices.Contains(header, name) }) {
		r.reread.Add(row.Line)
	}
}

func isOneOf(text string, words ...string) bool {
	return text != "" && slices.ContainsFunc(words, func(w string) bool { return strings.EqualFold(w, text) })
}

func saysNo(text string) bool {
	return isOneOf(text, "no", "n", "false", "0", "off", "inactive", "disabled", "deleted", "removed", "decommissioned")
}

func isOlderRadio(text string) bool {
	return isOneOf(text, "GSM", "GERAN", "2G", "UMTS", "WCDMA", "UTRAN", "3G", "CDMA", "TD-SCDMA")
}
