package psap

import (
	"maps"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/base/inputfile"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// usualColumns are the only ones that the first release reads.
var usualColumns = []string{"plmn", "tac", "cell", "service", "psap"}

// cellReader builds a cellTable.
type cellReader struct {
	table    cellTable
	networks cellplan.Index[uint32]
	// The position in psaps of each URI, under every spelling met: most rows repeat one.
	psapNumbers map[string]uint32
}

// readCells falls back on the usual columns if a file has them all, and a mistake elsewhere. Such a file has always loaded.
func readCells(f *inputfile.File, data []byte) cellTable {
	kind, before := cellplan.Kind{Fields: []cellplan.Field{cellplan.PSAP, cellplan.Service}, Sample: strings.Join(usualColumns, ","), Usual: usualColumns}, *f
	table := readCellsAs(f, data, kind)
	if !f.Failed() || f.Sheets != nil {
		return table
	}
	kind.Only, kind.Usual = usualColumns, nil
	plain := readCellsAs(&before, data, kind)
	if before.Failed() || !loadedBefore(plain.summary.Headers[0]) {
		return table
	}
	before.Warn("only the columns %s are read, which may misroute calls, because of the mistakes below", kind.Sample)
	before.Excuse(f)
	*f = before
	return plain
}

// loadedBefore is true of a header that has all the usual columns, or no others.
func loadedBefore(header []string) bool {
	lacks := func(list, names []string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return name != "" && !slices.Contains(list, name) })
	}
	return !lacks(header, usualColumns) || !lacks(usualColumns, header)
}

func readCellsAs(f *inputfile.File, data []byte, kind cellplan.Kind) cellTable {
	c := cellReader{table: cellTable{services: map[emergency.Service]*cellplan.Index[uint32]{}}, psapNumbers: map[string]uint32{}}
	c.table.summary = cellplan.Read(f, data, kind, c.add)
	c.table.origin = cellplan.Origin{File: f.Name(), Sheets: f.Sheets}
	for _, service := range slices.Sorted(maps.Keys(c.table.services)) {
		index := c.table.services[service]
		if !isKnown(service) {
			f.Warn("%s: "+unknownService, index.All()[0].Line.In(f.Sheets), service)
		}
		index.Sort(func(first, later *cellplan.Entry[uint32]) {
			f.ReportLine(later.Line, "conflicts with %s, which sends the same calls to %s; remove one of them", first.Line.In(f.Sheets), c.table.psaps[first.Value])
		})
	}
	if c.table.size() == 0 {
		f.Warn("it has no rows")
	}
	return c.table
}

func (c *cellReader) add(r *cellplan.Row) {
	service, err := parseService(r.Text(cellplan.Service))
	r.Check(cellplan.Service, err)
	psap, err := c.psapNumber(r.Text(cellplan.PSAP))
	r.Check(cellplan.PSAP, err)
	if !r.Sound() {
		return
	}
	if c.table.services[service] == nil {
		c.table.services[service] = c.networks.Sibling()
	}
	c.table.services[service].Add(r.Cells, r.Line, psap)
}

func (c *cellReader) psapNumber(text string) (uint32, error) {
	if n, ok := c.psapNumbers[text]; ok {
		return n, nil
	}
	var uri URI
	if err := uri.UnmarshalText([]byte(text)); err != nil {
		return 0, err
	}
	n, ok := c.psapNumbers[string(uri)]
	if !ok {
		n, c.table.psaps = uint32(len(c.table.psaps)), append(c.table.psaps, uri)
	}
	c.psapNumbers[text], c.psapNumbers[string(uri)] = n, n
	return n, nil
}
