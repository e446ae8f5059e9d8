package cellplan

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// The widths of the fields of a cell's identity.
const (
	tacBits, eciBits, nciBits = 24, 28, 36
	localBits                 = 8 // of an ECI
)

// Radio is a technology. The zero value is both.
type Radio uint8

// The radios.
const (
	LTE Radio = iota + 1
	NR
)

// Cells is those that a row matches. A field that is zero matches any.
type Cells struct {
	PLMN  identity.PLMN
	TAC   uint32
	Radio Radio
	// ID is a cell's identity without its last Open bits, if HasID. With some, it is a node's.
	ID    uint64
	Open  uint8
	HasID bool
}

// network is what a row's columns for the PLMN come to. Most rows repeat them.
type network struct {
	plmn identity.PLMN
	in   Field
	err  error
}

func (r *reader) readCells(row *Row) {
	texts := [...]string{row.values[plmn], row.values[mcc], row.values[mnc], row.values[nid]}
	n, known := r.networks[texts]
	if !known {
		n = networkOf(texts[0], texts[1], texts[2], texts[3])
		n.plmn = identity.PLMN(strings.Clone(string(n.plmn)))
		if len(r.networks) < 4096 {
			r.networks[texts] = n
		}
	}
	row.Cells.PLMN = n.plmn
	row.Check(n.in, n.err)
	area, given := row.number(tac, tacBits)
	if given && area == 0 && r.kind.Fields[0] == PSAP { // a database of sites has that for one that it does not know
		row.Check(tac, errors.New("no tracking area has this code; leave it empty to match any"))
	}
	row.Cells.TAC = uint32(area)
	row.readRadio()
	row.readIdentity()
}

func networkOf(whole, country, operator, private string) (n network) {
	whole, country, operator = strings.ReplaceAll(plainInteger(whole), "–", "-"), plainInteger(country), plainInteger(operator) // an autocorrected hyphen
	if whole != "" {
		n.plmn, n.err = identity.ParsePLMN(whole)
		if n.err != nil && len(whole) < len("001-01") && strings.Trim(whole, "0123456789-/ ") == "" {
			n.err = errors.New("it seems to have lost its zeros; format the column as text, and write it like 001-01")
		}
	}
	joined := join(country, operator)
	switch {
	case n.err != nil:
		n.in = plmn
	case country+operator == "":
	case !identity.Digits(country, 1, 3):
		return network{in: mcc, err: errors.New("an MNC needs its MCC, of up to three digits")}
	case joined == "":
		return network{in: mnc, err: errors.New("an MCC needs its MNC, of up to three digits")}
	case n.plmn != "" && strings.TrimLeft(string(n.plmn.Public()[3:]), "0") != strings.TrimLeft(operator, "0") || n.plmn != "" && n.plmn[:3] != joined[:3]:
		return network{in: plmn, err: errors.New("the MCC and the MNC are those of another network")}
	default:
		n.plmn = cmp.Or(n.plmn, joined)
	}
	if private != "" && n.err == nil && n.plmn.WithNID(private).NID() != strings.ToUpper(private) {
		return network{in: nid, err: errors.New("a NID has 11 hex digits, and needs its PLMN")}
	}
	n.plmn = n.plmn.WithNID(private)
	return n
}

// join gives an MNC that has lost its zeros the length that is usual in its country.
func join(country, operator string) identity.PLMN {
	if !identity.Digits(country, 1, 3) || !identity.Digits(operator, 1, 3) {
		return ""
	}
	country = strings.Repeat("0", 3-len(country)) + country
	if usual := len(identity.IMSI(country+"000").Home(nil)) - 3; len(operator) < usual && (len(operator) == 1 || operator[0] != '0') {
		operator = strings.Repeat("0", usual-len(operator)) + operator
	}
	return identity.PLMN(country + operator)
}

func (r *Row) readRadio() {
	switch text := r.values[radio]; {
	case isOneOf(text, "LTE", "4G", "E-UTRAN", "EUTRAN", "E-UTRA", "EUTRA", "LTE-FDD", "LTE-TDD", "LTE FDD", "LTE TDD", "NB-IoT", "NBIOT", "LTE-M"):
		r.Cells.Radio = LTE
	case isOneOf(text, "NR", "5G", "5G NR", "5GNR", "NR5G", "5G-NR", "NG-RAN", "5G SA"):
		r.Cells.Radio = NR
	case text != "":
		r.Check(radio, errors.New("write LTE or NR, or leave it empty for both"))
	}
	// A column of the other radio says nothing more. Some tools put both kinds of cell there.
	switch lte, nr := r.values[eci]+r.values[enb] != "", r.values[nci]+r.values[gnb] != ""; {
	case lte && nr:
		r.Check(nci, errors.New("the row has an LTE cell too; give each its own row"))
	case r.Cells.Radio != 0:
	case lte:
		r.Cells.Radio = LTE
	case nr:
		r.Cells.Radio = NR
	}
}

// first returns whichever of some fields the row has.
func (r *Row) first(fields ...Field) Field {
	for _, f := range fields {
		if r.values[f] != "" {
			return f
		}
	}
	return fields[0]
}

// readIdentity takes a whole identity, a node with its local cell, or a node alone.
func (r *Row) readIdentity() {
	c, wholeIn, nodeIn, localIn := &r.Cells, r.first(eci, nci, cell), r.first(node, enb, gnb), r.first(local, cell)
	if !r.Sound() && c.Radio == 0 && r.values[radio] != "" {
		return
	}
	whole, hasWhole := r.number(wholeIn, nciBits)
	if wholeIn == eci && c.Radio == LTE && whole >= 1<<eciBits {
		c.Radio = NR // it stands in the column for either
	}
	station, hasNode := r.number(nodeIn, nciBits)
	open, known := r.openBits()
	if wholeIn != cell && hasNode && hasWhole && station > 0 && whole < 1<<min(open, nciBits-22) { // some vendors number cells within the node there
		wholeIn, localIn = cell, wholeIn
	}
	for _, f := range [...]Field{local, cell} { // some vendors have two local numbers, of which only one is on the air
		if other, given := r.number(f, nciBits); hasNode && hasWhole && wholeIn == cell && given && other != whole && max(other, whole) < 1<<min(open, nciBits-22) {
			r.Check(f, fmt.Errorf("the row has the local cell %d too; put # before the name of the column that is not part of the cell's identity", whole))
		}
	}
	switch {
	case !hasNode && !hasWhole && r.values[local] != "":
		r.Check(local, errors.New("a local cell needs its eNodeB or gNodeB"))
	case !hasNode || hasWhole && wholeIn != cell:
		c.ID, c.HasID = whole, hasWhole
		if other, given := r.number(cell, nciBits); wholeIn != cell && given && other != whole && other >= 1<<(nciBits-22) {
			r.Check(cell, fmt.Errorf("the row has the cell %d too", whole))
		}
	case !known && c.Radio == 0:
		r.Check(nodeIn, errors.New("add a column radio, to say whether it is LTE or NR"))
	case !known && hasWhole && whole >= 1<<(nciBits-22):
		c.ID, c.HasID = whole, true
	case !known:
		r.Check(nodeIn, errors.New("add a column gnb_id_length with its bits, from 22 to 32, or give the whole NCI"))
	case station >= 1<<(c.Radio.bits()-open):
		r.Check(nodeIn, fmt.Errorf("it is longer than %d bits", c.Radio.bits()-open))
	case hasWhole && whole >= 1<<open:
		c.ID, c.HasID = whole, true
		if whole>>open != station {
			r.Check(cell, fmt.Errorf("it is too large for a local cell, and no whole cell of the node %d", station))
		}
	case r.values[localIn] == "":
		c.ID, c.Open, c.HasID = station, uint8(open), true
	default:
		part, _ := r.number(localIn, open)
		c.ID, c.HasID = station<<open|part, true
	}
}

func (r Radio) bits() int {
	if r == LTE {
		return eciBits
	}
	return nciBits
}

// openBits returns the width of the local part of the row's cell.
func (r *Row) openBits() (bits int, known bool) {
	if r.Cells.Radio != NR {
		return localBits, r.Cells.Radio == LTE
	}
	length, given := r.number(gnbBits, 8)
	if given && (length < 22 || length > 32) {
		r.Check(gnbBits, errors.New("a gNodeB's identity has from 22 to 32 bits"))
		return localBits, true
	}
	return nciBits - int(length), given
}

func (r *Row) number(f Field, bits int) (n uint64, given bool) {
	if r.values[f] == "" {
		return 0, false
	}
	n, err := parseNumber(r.values[f], r.from[f].unit, bits)
	r.Check(f, err)
	if err != nil {
		r.values[f] = "" // so that it is reported once
	}
	return n, err == nil
}

// parseNumber reads decimal, or hex after 0x. It refuses 1,234, 1.234 and
// 1.2E+10, which are ambiguous or have lost digits.
func parseNumber(text, unit string, bits int) (uint64, error) {
	digits, base := plainInteger(text), 10
	if len(digits) > 2 && strings.EqualFold(digits[:2], "0x") {
		digits, base = digits[2:], 16
	} else if unit == "hex" {
		base = 16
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
