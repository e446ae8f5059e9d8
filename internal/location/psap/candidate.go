package psap

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// Source is what named a PSAP. It is fit for a metric label.
type Source string

// The sources, in order of precedence.
const (
	SourceLoST    Source = "lost"
	SourceLRF     Source = "lrf"
	SourceArea    Source = "area"
	SourceCell    Source = "cell"
	SourceDefault Source = "default"
	// SourceTransfer is a PSAP that has told its caller to call another. No other source is then asked.
	SourceTransfer Source = "transfer"
)

// MaxCandidates is as many PSAPs as can be tried before a phone gives up.
const MaxCandidates = 4

// maxExternal leaves room for one PSAP from the files, and for the default.
const maxExternal = MaxCandidates - 2

// Candidate is a PSAP to try.
type Candidate struct {
	PSAP   URI
	Source Source
	// Service is the one that the row, area or mapping is for: the one asked
	// for, or one that it falls back to. It is empty if that is any.
	Service emergency.Service
	// Headers are those that an LRF wants in the request, escaped as in its URI.
	Headers string

	asked  emergency.Service
	origin string          // a file and feature, or a server
	row    cellplan.Origin // of the cell table, or of the site that an area or a mapping holds
	cached bool
}

// Why returns the reason for the choice, such as "psaps.csv line 7, sos.fire falls back to sos".
func (c Candidate) Why() string {
	why := c.origin
	switch c.Source {
	case SourceDefault:
		return "the default"
	case SourceTransfer:
		return "the PSAP's REFER"
	case SourceLRF:
		return "the LRF's answer"
	case SourceCell:
		why = c.row.String()
	case SourceLoST:
		why = "LoST server " + why
	}
	if c.Source != SourceCell && c.row.File != "" {
		why += ", by the site in " + c.row.String()
	}
	if c.cached {
		why += ", cached"
	}
	if c.Service != "" && c.Service != c.asked {
		why += fmt.Sprintf(", %s falls back to %s", c.asked, c.Service)
	}
	return why
}

// shortlist gathers distinct candidates, and keeps a place for the default.
type shortlist struct {
	asked      emergency.Service
	fallback   URI
	candidates []Candidate
}

func (s *shortlist) has(psap URI) bool {
	return slices.ContainsFunc(s.candidates, func(c Candidate) bool { return c.PSAP == psap })
}

func (s *shortlist) add(c Candidate) {
	room := MaxCandidates - len(s.candidates)
	if c.PSAP != s.fallback && !s.has(s.fallback) {
		room--
	}
	if room > 0 && !s.has(c.PSAP) {
		c.asked = s.asked
		s.candidates = append(s.candidates, c)
	}
}

const testPrefix = "test."

// lineage yields a service and then its parents, as far as sos or test.sos (RFC 5031 3).
type lineage emergency.Service

func (l lineage) all(yield func(emergency.Service) bool) {
	for name := string(l); name != "" && name+"." != testPrefix && yield(emergency.Service(name)); {
		name = name[:max(0, strings.LastIndexByte(name, '.'))]
	}
}

// lineages returns what may serve a call: the test services, if it is a test, then the live ones.
func lineages(s emergency.Service) [2]lineage {
	if live, ok := strings.CutPrefix(string(s), testPrefix); ok {
		return [2]lineage{lineage(s), lineage(live)}
	}
	return [2]lineage{"", lineage(s)}
}
