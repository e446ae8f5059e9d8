package location

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/base/xmltree"
)

// Civic is a civic address, its fields in the order of the schema (RFC 5139).
type Civic []CivicField

// CivicField is one element of an address, such as A3, the city.
type CivicField struct{ Name, Value string }

var civicNames = [...]string{
	"country", "A1", "A2", "A3", "A4", "A5", "A6", "PRM", "PRD", "RD", "STS", "POD", "POM", "RDSEC", "RDBR", "RDSUBBR",
	"HNO", "HNS", "LMK", "LOC", "FLR", "NAM", "PC", "BLD", "UNIT", "ROOM", "SEAT", "PLC", "PCN", "POBOX", "ADDCODE",
}

const maxCivicValue = 200 // bytes

// CivicIn returns the first address inside an element, or nil. It leaves out
// extensions, and fields that are empty or too long.
func CivicIn(e *xmltree.Element) (c Civic) {
	address := e.First("civicAddress")
	if address == nil {
		return nil
	}
	for _, name := range civicNames {
		if value := strings.Join(strings.Fields(address.First(name).Text()), " "); value != "" && len(value) <= maxCivicValue {
			c = append(c, CivicField{name, value})
		}
	}
	return c
}

// Known returns the fields whose names are the schema's. One that was read has no others, but one that was stored might.
func (c Civic) Known() Civic {
	return slices.DeleteFunc(slices.Clone(c), func(f CivicField) bool { return !slices.Contains(civicNames[:], f.Name) })
}

// Within reports whether c has every field of region, in any letter case (RFC 5222 12.3).
func (c Civic) Within(region Civic) bool {
	for _, want := range region {
		if !slices.ContainsFunc(c, func(f CivicField) bool { return f.Name == want.Name && strings.EqualFold(f.Value, want.Value) }) {
			return false
		}
	}
	return true
}

// String returns text such as `country="AT" A3="Wien"`.
func (c Civic) String() string {
	fields := make([]string, len(c))
	for i, f := range c {
		fields[i] = fmt.Sprintf("%s=%q", f.Name, f.Value)
	}
	return strings.Join(fields, " ")
}
