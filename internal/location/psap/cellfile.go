package psap

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
)

// The widths of NR's fields, which hold LTE's too.
const (
	tacBits  = 24
	cellBits = 36
)

// cellReader builds a cellTable.
type cellReader struct {
	table cellTable
	// The position in psaps of each URI, under every spelling met: most rows repeat one.
	psapNumbers map[string]uint32
}

func readCells(f *file, text []byte) cellTable {
	c := cellReader{cellTable{name: f.name(), services: map[emergency.Service]uint32{}, networks: map[identity.PLMN]uint32{}}, map[string]uint32{}}
	readSheet(f, text, func(line int, fields record) {
		r, sound := row{line: uint32(line)}, true
		for column, value := range fields {
			if err := c.set(&r, column, value); err != nil {
				f.reportLine(line, "%s %.60q: %v", columnNames[column], value, err)
				sound = false
			}
		}
		if sound {
			c.table.rows = append(c.table.rows, r)
		}
	})
	c.table.sort(f)
	return c.table
}

func (c *cellReader) set(r *row, column int, value string) (err error) {
	switch {
	case column == columnPSAP:
		r.psap, err = c.psapNumber(value)
	case column == columnService:
		r.key.service, err = c.serviceNumber(value)
	case value == "":
	case column == columnPLMN:
		r.key.pattern |= byPLMN
		r.key.plmn, err = c.networkNumber(value)
	case column == columnCell:
		r.key.pattern |= byCell
		r.key.cell, err = parseNumber(value, cellBits)
	case column == columnTAC:
		var tac uint64
		tac, err = parseNumber(value, tacBits)
		if err == nil && tac == 0 {
			return errors.New("no tracking area has this code; leave it empty to match any")
		}
		r.key.pattern, r.key.tac = r.key.pattern|byTAC, uint32(tac)
	}
	return err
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

func (c *cellReader) serviceNumber(text string) (uint32, error) {
	service, err := parseService(text)
	n, ok := c.table.services[service]
	if !ok && err == nil {
		n = uint32(len(c.table.services))
		c.table.services[service] = n
	}
	return n, err
}

// parseService reads a service; "" is any.
func parseService(text string) (service emergency.Service, err error) {
	if text != "" {
		err = service.UnmarshalText([]byte(text))
	}
	return service, err
}

func (c *cellReader) networkNumber(text string) (uint32, error) {
	text = strings.ReplaceAll(plainInteger(text), "–", "-") // an autocorrected hyphen
	plmn, err := identity.ParsePLMN(text)
	switch {
	case err == nil:
		if c.table.networks[plmn] == 0 {
			c.table.networks[identity.PLMN(strings.Clone(string(plmn)))] = uint32(len(c.table.networks) + 1)
		}
		return c.table.networks[plmn], nil
	case len(text) < len("001-01") && only(text, "0123456789-/ "):
		return 0, errors.New("it seems to have lost its zeros; format the column as text, and write it like 001-01")
	}
	return 0, err
}

// parseNumber reads decimal, or hex after 0x. It refuses 1,234, 1.234 and
// 1.2E+10, which are ambiguous or have lost digits.
func parseNumber(text string, bits int) (uint64, error) {
	digits, base := plainInteger(text), 10
	if len(digits) > 2 && strings.EqualFold(digits[:2], "0x") {
		digits, base = digits[2:], 16
	}
	n, err := strconv.ParseUint(digits, base, bits)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, fmt.Errorf("it is longer than %d bits", bits)
	case err != nil:
		return 0, errors.New("write decimal digits alone, such as 4660, or hex after 0x, such as 0x1234, or leave it empty")
	}
	return n, nil
}

// plainInteger undoes what spreadsheets do to an integer: the apostrophe that
// marks text, and a fraction of zero. Three zeros could be thousands, so they stay.
func plainInteger(text string) string {
	text = strings.TrimPrefix(text, "'")
	if i := strings.IndexAny(text, ".,"); i > 0 && (text[i+1:] == "0" || text[i+1:] == "00") {
		return text[:i]
	}
	return text
}
