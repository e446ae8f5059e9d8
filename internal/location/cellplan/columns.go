// Package cellplan reads tables of cells as planning tools and public databases write them, as
// CSV or as a workbook, and finds the rows that match a cell. One such table is that of the sites.
package cellplan

import (
	"slices"
	"strings"
	"unicode"

	"github.com/agext/levenshtein"
)

// Field is what a column holds.
type Field uint8

// The fields. Those before Service say which cells a row is about.
const (
	unknown Field = iota
	plmn
	mcc
	mnc
	nid
	tac
	cell // the whole identity, unless the row has a node and it is small
	eci
	nci
	node
	enb
	gnb
	local
	gnbBits
	radio
	inUse

	Service
	PSAP
	latitude
	longitude
	radius
	azimuth
	beamwidth
	fieldCount
)

// names has the words for each field, in lower case and without separators. The first is its own.
var names = [fieldCount]string{
	plmn:      "plmn plmnid mccmnc",
	mcc:       "mcc mobilecountrycode",
	mnc:       "mnc net mobilenetworkcode",
	nid:       "nid",
	tac:       "tac area lac taclac lactac trackingarea trackingareacode ltetac nrtac 4gtac 5gtac",
	cell:      "cell cellid cid ci cellidentity longcid longcellid ecinci",
	eci:       "eci ltecellid eutrancellid eutrancellidentity eutracellid",
	nci:       "nci nrcellid nrcellidentity nrci",
	node:      "node nodeid enbgnb enbgnbid enodebgnodebid",
	enb:       "enb enbid enodeb enodebid",
	gnb:       "gnb gnbid gnodeb gnodebid",
	local:     "localcell localcellid celllocalid lcid lcrid",
	gnbBits:   "gnbidlength gnblength gnbidbits gnbbits gnodebidlength",
	radio:     "radio rat tech technology radiotype accesstechnology",
	inUse:     "status active enabled inservice",
	Service:   "service serviceurn urn emergencyservice",
	PSAP:      "psap psapuri serviceuri sipuri",
	latitude:  "lat latitude",
	longitude: "lon long lng longitude",
	radius:    "radius range cellradius cellrange",
	azimuth:   "azimuth bearing direction",
	beamwidth: "beamwidth hbw horizontalbeamwidth openingangle",
}

func (f Field) String() string {
	own, _, _ := strings.Cut(names[f], " ")
	return own
}

// column is one of a header.
type column struct {
	name  string // as it is written
	field Field
	unit  string // such as hex or km
}

// units may end a name, in brackets or not.
var units = []string{"hex", "dec", "decimal", "m", "km", "metres", "meters", "deg", "degrees", "wgs84"}

// Words splits a name at its separators, and where a capital follows a small letter. They are in lower case.
func Words(name string) []string {
	var spaced strings.Builder
	for i, r := range name {
		if unicode.IsUpper(r) && i > 1 && unicode.IsLower(rune(name[i-1])) && unicode.IsLower(rune(name[i-2])) {
			spaced.WriteByte(' ')
		}
		spaced.WriteRune(unicode.ToLower(r))
	}
	return strings.FieldsFunc(spaced.String(), func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) })
}

func columnNamed(name string) column {
	c, words := column{name: name}, Words(name)
	for len(words) > 1 && slices.Contains(units, words[len(words)-1]) {
		c.unit, words = words[len(words)-1], words[:len(words)-1]
	}
	for f, all := range names {
		if slices.Contains(strings.Fields(all), strings.Join(words, "")) && !strings.HasPrefix(name, "#") {
			c.field = Field(f)
		}
	}
	return c
}

var (
	// remarks mark a name as that of something which is only for people.
	remarks = strings.Fields("name note notes comment comments remark remarks description label address phone contact num type")
	// conditions would limit or rank a row, in a way that is not understood.
	conditions = strings.Fields("disabled inactive expire expires expiry expiration effective valid until priority backup alternate secondary fallback overflow")
)

// Doubtful reports whether a column or property that is not understood may bear on the routing: it is
// nearly one of these words, or has one in its name, or sets a condition. A name that starts with # never does.
func Doubtful(name string, bearing ...string) bool {
	words := Words(name)
	if whole := strings.Join(words, ""); slices.Contains(bearing, "service") && !strings.HasPrefix(name, "#") && (whole == "servicetype" || whole == "servicename") {
		return true
	}
	if strings.HasPrefix(name, "#") || slices.ContainsFunc(words, func(w string) bool { return slices.Contains(remarks, w) }) {
		return false
	}
	whole := strings.Join(words, "")
	return slices.ContainsFunc(words, func(w string) bool { return slices.Contains(bearing, w) || slices.Contains(conditions, w) }) ||
		slices.ContainsFunc(bearing, func(w string) bool { return misspells(whole, w) })
}

// misspells allows one slip, or two letters in each other's place. Short names such as pci and rac differ from others by no more.
func misspells(name, word string) bool {
	letters := func(s string) []rune { return slices.Sorted(slices.Values([]rune(s))) }
	distance := levenshtein.Distance(name, word, nil)
	return distance == 1 && len(name) > 3 || distance == 2 && slices.Equal(letters(name), letters(word))
}
