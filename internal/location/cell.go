// Package location reads what a request says of where the caller is: the cell
// in P-Access-Network-Info and the position in a PIDF-LO body. It does no I/O.
package location

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// Cell is an LTE or NR cell, or as much of one as is known. The zero Cell is none. It is stored.
type Cell struct {
	PLMN identity.PLMN `json:"plmn"`
	NR   bool          `json:"nr,omitempty"` // else E-UTRAN
	// TAC is zero, which no tracking area has, if it is unknown.
	TAC uint32 `json:"tac,omitempty"`
	// ID is the 28-bit ECI or the 36-bit NCI, if HasID.
	ID              uint64 `json:"id,omitempty"`
	HasID           bool   `json:"has_id,omitempty"`
	NetworkProvided bool   `json:"-"`
}

// Clone returns a cell that keeps no message alive.
func (c Cell) Clone() Cell {
	c.PLMN = identity.PLMN(strings.Clone(string(c.PLMN)))
	return c
}

// Or fills the gaps of c from another report, unless that contradicts it.
func (c Cell) Or(o Cell) Cell {
	switch {
	case c.PLMN == "":
		return o
	case c.PLMN != o.PLMN || c.NR != o.NR || c.TAC != 0 && c.TAC != o.TAC || c.HasID && (!o.HasID || c.ID != o.ID):
		return c
	}
	c.TAC, c.ID, c.HasID = o.TAC, o.ID, o.HasID
	return c
}

// String returns text such as "001-01 LTE tac 0x1 cell 0x19B01", or "" for the zero Cell.
func (c Cell) String() string {
	if c.PLMN == "" {
		return ""
	}
	technology := " LTE"
	if c.NR {
		technology = " NR"
	}
	text := append(append(make([]byte, 0, 64), c.PLMN.String()...), technology...)
	if c.TAC != 0 {
		text = appendHex(append(text, " tac "...), uint64(c.TAC))
	}
	if c.HasID {
		text = appendHex(append(text, " cell "...), c.ID)
	}
	return string(text)
}

func appendHex(b []byte, n uint64) []byte {
	b = append(b, "0x"...)
	for shift := (bits.Len64(n|1) - 1) &^ 3; shift >= 0; shift -= 4 {
		b = append(b, "0123456789ABCDEF"[n>>shift&15])
	}
	return b
}

// layout is the number of hex digits in each field that follows the PLMN.
type layout struct {
	nr             bool
	tac, cell, nid int
	networkOnly    bool // from a phone, so many digits are a cell without its tracking area
}

// layouts are the forms of utran-cell-id-3gpp (TS 24.229 7.2A.4.3). Those of
// one radio differ by two digits or more, so the length also tells the MNC's.
var layouts = [...]layout{
	{tac: 4, cell: 7},
	{tac: 6, cell: 7}, // attached to a 5G core
	{tac: 4},          // the network reported no cell
	{tac: 6, networkOnly: true},
	{nr: true, tac: 6, cell: 9},
	{nr: true, tac: 6, cell: 9, nid: 11}, // a non-public network
	{nr: true, tac: 6},
	{nr: true, tac: 6, nid: 11},
}

// ParseCell reads one value of P-Access-Network-Info. The PLMN shares its memory.
func ParseCell(value string) (Cell, bool) {
	access, rest, _ := strings.Cut(value, ";")
	access = strings.TrimSpace(access)
	nr := hasPrefixFold(access, "3GPP-NR")
	if !nr && !hasPrefixFold(access, "3GPP-E-UTRAN") {
		return Cell{}, false
	}
	params := message.Params(rest)
	id := strings.Trim(params.Get("utran-cell-id-3gpp"), `"`)
	for _, l := range layouts {
		plmn := len(id) - l.tac - l.cell - l.nid
		if l.nr != nr || l.networkOnly && !params.Has("network-provided") || plmn < 0 || !identity.Digits(id[:plmn], 5, 6) || strings.Trim(id, "0123456789abcdefABCDEF") != "" {
			continue
		}
		return Cell{
			PLMN:            identity.PLMN(id[:plmn]).WithNID(id[len(id)-l.nid:]),
			NR:              nr,
			TAC:             uint32(hexValue(id[plmn:][:l.tac])),
			ID:              hexValue(id[plmn+l.tac:][:l.cell]),
			HasID:           l.cell > 0,
			NetworkProvided: params.Has("network-provided"),
		}, true
	}
	return Cell{}, false
}

// CellOf returns the cell that the network reported, else the one that the
// phone did. It does not allocate. The caller must have removed any
// network-provided value that came from the phone.
func CellOf(m *message.Message) (cell Cell, found bool) {
	for value := range m.Values(message.PAccessNetworkInfo) {
		switch c, ok := ParseCell(value); {
		case c.NetworkProvided:
			return c, true
		case ok && !found:
			cell, found = c, true
		}
	}
	if !found { // on Wi-Fi, a phone gives the cell that it last saw (TS 24.229 7.2.15)
		cell, found = ParseCell(m.First(message.CellularNetworkInfo))
		cell.NetworkProvided = false
	}
	return cell, found
}

// hexValue reads hex digits that have been checked.
func hexValue(digits string) uint64 {
	if digits == "" {
		return 0 // ParseUint would allocate its error
	}
	n, _ := strconv.ParseUint(digits, 16, 64)
	return n
}

func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}

// Report is a cell, and how long before its message it was seen.
type Report struct {
	Cell Cell
	Age  time.Duration
}

// ReportsIn returns the network's report in a message, and the phone's. Either may be zero.
func ReportsIn(m *message.Message) (network, phone Report) {
	for _, h := range [...]message.Header{message.PAccessNetworkInfo, message.CellularNetworkInfo} {
		for value := range m.Values(h) {
			cell, ok := ParseCell(value)
			into := &phone
			if cell.NetworkProvided && h == message.PAccessNetworkInfo {
				into = &network
			}
			if ok && into.Cell.PLMN == "" {
				_, params, _ := strings.Cut(value, ";")
				seconds, _ := strconv.ParseUint(message.Params(params).Get("cell-info-age"), 10, 30) // TS 24.229 7.2.15
				*into = Report{cell, time.Duration(seconds) * time.Second}
			}
		}
	}
	return network, phone
}

var (
	asListed  = regexp.MustCompile(`(?i)^(\S+) (LTE|NR)(?: tac (\w+))?(?: cell (\w+))?$`)
	asInTable = regexp.MustCompile(`(?i)^([^,]+),([^,]*)(?:,([^,]*)(?:, *(LTE|NR))?)?$`)
)

// ErrCell says how a person may write a cell.
var ErrCell = errors.New(`write it as pcscf calls does, such as "001-01 LTE tac 0x1 cell 0x19B01"; or as PLMN,TAC[,CELL[,nr]], such as 001-01,1,0x19B01; ` +
	"or as a utran-cell-id-3gpp, such as 0010100010019B01")

// ReadCell reads a cell as a person gives it: as String has it, as a row of a table, or as in SIP.
func ReadCell(text string) (Cell, error) {
	text = strings.TrimSpace(text)
	var plmn, radio, tac, id string
	if f := asListed.FindStringSubmatch(text); f != nil {
		plmn, radio, tac, id = f[1], f[2], f[3], f[4]
	} else if f := asInTable.FindStringSubmatch(text); f != nil {
		plmn, tac, id, radio = strings.TrimSpace(f[1]), strings.TrimSpace(f[2]), strings.TrimSpace(f[3]), f[4]
	} else {
		for _, prefix := range [...]string{"", "3GPP-E-UTRAN;utran-cell-id-3gpp=", "3GPP-NR;utran-cell-id-3gpp="} {
			if cell, ok := ParseCell(prefix + text); ok {
				return cell, nil
			}
		}
	}
	network, err := identity.ParsePLMN(plmn)
	number := func(text string, bits int) uint64 {
		digits, hex := strings.CutPrefix(strings.ToLower(cmp.Or(text, "0")), "0x")
		n, parseErr := strconv.ParseUint(digits, map[bool]int{false: 10, true: 16}[hex], bits)
		err = errors.Join(err, parseErr)
		return n
	}
	cell := Cell{PLMN: network, TAC: uint32(number(tac, 24)), ID: number(id, 36), HasID: id != ""}
	cell.NR = strings.EqualFold(radio, "NR") || radio == "" && (cell.TAC >= 1<<16 || cell.ID >= 1<<28) // too long for E-UTRAN
	if err != nil {
		return Cell{}, ErrCell
	}
	return cell, nil
}

// CellID returns the cell as a utran-cell-id-3gpp.
func (c Cell) CellID() string {
	if c.NR {
		return fmt.Sprintf("%s%06X%09X%s", string(c.PLMN.Public()), c.TAC, c.ID, c.PLMN.NID())
	}
	return fmt.Sprintf("%s%04X%07X", string(c.PLMN.Public()), c.TAC, c.ID)
}
