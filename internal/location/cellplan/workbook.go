package cellplan

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/xuri/excelize/v2"
)

const (
	maxUnpacked = 512 << 20
	// maxCompression is several times that of a real workbook. Small ones are harmless whatever theirs is.
	maxCompression, harmless        = 100, 8 << 20
	maxParts, maxSheets, maxColumns = 10_000, 256, 2000
)

var (
	zipMagic = []byte("PK\x03\x04")
	// oleMagic begins an .xls file, and an .xlsx file with a password.
	oleMagic = []byte("\xD0\xCF\x11\xE0")
)

// checkArchive goes by the sizes that the archive declares. Its reader stops at those.
func checkArchive(data []byte) error {
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		return err
	}
	var unpacked uint64
	for _, part := range archive.File {
		unpacked += min(part.UncompressedSize64, 2*maxUnpacked)
	}
	if len(archive.File) > maxParts || unpacked > maxUnpacked || unpacked > max(harmless, maxCompression*uint64(len(data))) {
		return fmt.Errorf("it would unpack to over %d MiB, or to over %d times its size", maxUnpacked>>20, maxCompression)
	}
	return nil
}

// readWorkbook reads each sheet that has a header, and reports whether any has.
func (r *reader) readWorkbook(data []byte) (found bool, err error) {
	if err := checkArchive(data); err != nil {
		return false, err
	}
	defer func() {
		if recover() != nil { // a damaged workbook must not end a node that reloads
			err = errors.New("it is damaged")
		}
	}()
	// With the two limits alike, nothing goes to a temporary file.
	book, err := excelize.OpenReader(bytes.NewReader(data), excelize.Options{RawCellValue: true, UnzipSizeLimit: maxUnpacked, UnzipXMLSizeLimit: maxUnpacked})
	if err != nil {
		return false, err
	}
	defer book.Close()
	sheets := book.GetSheetList()
	if len(sheets) == 0 || len(sheets) > maxSheets {
		return false, fmt.Errorf("it must be an .xlsx file with at most %d sheets", maxSheets)
	}
	for _, sheet := range sheets {
		if visible, _ := book.GetSheetVisible(sheet); !visible {
			r.file.Warn("the hidden sheet %.40q is left out", sheet)
			continue
		}
		hasHeader, hasText, err := r.readSheet(book, sheet)
		if err != nil {
			return false, err
		}
		if hasText && !hasHeader {
			r.file.Warn("the sheet %.40q is left out, since it has no header with the columns %s", sheet, r.kind.Sample)
		}
		found = found || hasHeader
	}
	return found, nil
}

func (r *reader) readSheet(book *excelize.File, sheet string) (hasHeader, hasText bool, err error) {
	r.file.Sheets = append(r.file.Sheets, sheet)
	merged, err := mergesOf(book, sheet)
	if err != nil {
		return false, false, err
	}
	rows, err := book.Rows(sheet)
	if err != nil {
		return false, false, err
	}
	defer rows.Close()
	for row := 1; row <= excelize.TotalRows && (hasHeader && r.columns != nil || !hasHeader && row <= maxTitleLines) && rows.Next(); row++ {
		fields, err := rows.Columns(excelize.Options{RawCellValue: true})
		if err != nil {
			return false, false, err
		}
		if len(fields) > maxColumns {
			return false, false, fmt.Errorf("a row has over %d columns", maxColumns)
		}
		for i, text := range fields {
			fields[i], hasText = withoutExponent(text), hasText || text != ""
		}
		if hasHeader {
			r.takeRow(r.file.Row(row), merged.fill(row, fields))
		} else {
			hasHeader = r.takeHeader(r.file.Row(row), fields)
		}
	}
	return hasHeader, hasText, rows.Error()
}

// merges are the cells that span rows. Only the first of them has the value, and an empty one would match anything.
type merges struct {
	byRow map[int][]merge // where they begin
	open  map[int]merge   // by column
}

type merge struct {
	column, lastRow int
	value           string
}

func mergesOf(book *excelize.File, sheet string) (m merges, err error) {
	m = merges{map[int][]merge{}, map[int]merge{}}
	has := false
	for _, part := range book.Pkg.Range { // asking the library unpacks the whole sheet into memory
		content, _ := part.([]byte)
		has = has || bytes.Contains(content, []byte("mergeCell "))
	}
	if !has {
		return m, nil
	}
	all, err := book.GetMergeCells(sheet, true)
	for _, cells := range all {
		column, row, _ := excelize.CellNameToCoordinates(cells.GetStartAxis()) // a damaged one is at row -1
		_, lastRow, _ := excelize.CellNameToCoordinates(cells.GetEndAxis())
		m.byRow[row] = append(m.byRow[row], merge{column: column - 1, lastRow: lastRow})
	}
	return m, err
}

func (m merges) fill(row int, fields []string) []string {
	for column, o := range m.open {
		if row > o.lastRow {
			delete(m.open, column)
			continue
		}
		fields = append(fields, make([]string, max(0, column+1-len(fields)))...)
		fields[column] = o.value
	}
	for _, o := range m.byRow[row] {
		if o.column >= 0 && o.column < len(fields) {
			o.value = fields[o.column]
			m.open[o.column] = o
		}
	}
	return fields
}

// withoutExponent writes out a whole number such as 6.8719476735E10. Unlike a CSV file, a workbook has kept all its digits.
func withoutExponent(text string) string {
	if !strings.Contains(text, "E") || !strings.Contains(text, ".") {
		return text
	}
	if n, err := strconv.ParseFloat(text, 64); err == nil && n == math.Trunc(n) && math.Abs(n) < 1<<53 {
		return strconv.FormatFloat(n, 'f', 0, 64)
	}
	return text
}
