package rx

import (
	"fmt"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

// Location is where the network says that a phone is.
type Location struct {
	NR bool // else E-UTRAN
	// PLMN is the MCC and MNC: five or six digits.
	PLMN string
	// TAC is zero, which no tracking area has, if only the cell was reported.
	TAC uint32
	// Cell is the 28-bit ECI or the 36-bit NCI, if HasCell.
	Cell    uint64
	HasCell bool
}

// AccessNetworkInfo returns the location as a P-Access-Network-Info value (RFC 7315, RFC 7913).
func (l Location) AccessNetworkInfo() string {
	class, tacDigits, cellDigits := "3GPP-E-UTRAN", 4, 7
	if l.NR {
		class, tacDigits, cellDigits = "3GPP-NR", 6, 9
	}
	id := fmt.Sprintf("%s%0*X", l.PLMN, tacDigits, l.TAC)
	if l.HasCell {
		id += fmt.Sprintf("%0*X", cellDigits, l.Cell)
	}
	return class + ";utran-cell-id-3gpp=" + id + ";network-provided"
}

// locationLayouts gives the bytes of TAC and of cell in each Geographic
// Location Type (TS 29.061 16.4.7.2). Each of the two follows a PLMN of its own.
var locationLayouts = map[byte]struct {
	tac, cell int
	nr        bool
}{
	128: {2, 0, false}, 129: {0, 4, false}, 130: {2, 4, false},
	132: {2, 0, false}, 134: {2, 0, false}, 139: {3, 0, true}, // a base station's identity follows, which is no cell
	135: {0, 5, true}, 136: {3, 0, true}, 137: {3, 5, true},
}

// decodeLocation reads a 3GPP-User-Location-Info.
func decodeLocation(info string, nciLow bool) (l Location, ok bool) {
	if info == "" {
		return l, false
	}
	layout, ok := locationLayouts[info[0]]
	info = info[1:]
	field := func(size int) (value uint64) {
		if size == 0 {
			return 0
		}
		ok = ok && len(info) >= 3+size
		if ok {
			l.PLMN, ok = decodePLMN(info)
			for _, b := range []byte(info[3 : 3+size]) {
				value = value<<8 | uint64(b)
			}
			info = info[3+size:]
		}
		return value
	}
	l.NR, l.HasCell = layout.nr, layout.cell > 0
	l.TAC = uint32(field(layout.tac))
	l.Cell = field(layout.cell)
	// Vendors disagree on which end of an NCI has the four spare bits. They are
	// zero, which settles it unless both ends are.
	switch high, low := l.Cell>>36, l.Cell&0xf; {
	case !l.NR:
		l.Cell &= 1<<28 - 1
	case high != 0 || low == 0 && !nciLow:
		l.Cell >>= 4
	}
	return l, ok
}

func decodePLMN(b string) (string, bool) {
	digits := []byte{b[0] & 0xf, b[0] >> 4, b[1] & 0xf, b[2] & 0xf, b[2] >> 4, b[1] >> 4}
	if digits[5] == 0xf {
		digits = digits[:5]
	}
	for i := range digits {
		digits[i] += '0'
	}
	return string(digits), identity.Digits(string(digits), 5, 6)
}
