//go:build peers

package test

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

// callRecord is untyped, so that the test does not lose a field along with the code.
type callRecord map[string]any

func TestUpgradeKeepsCallRecords(t *testing.T) {
	t.Parallel()
	inBothDirections(t, func(t *testing.T, p pair) {
		file := filepath.Join(p.maker.Dir, "calls.jsonl")
		p.maker.listen("ecscf", "127.0.0.1", p.maker.ecscf)
		p.start("RECORDS_PATH=" + file)
		var released callRecord
		for i, writer := range []*site{p.maker, p.other, p.maker} {
			writer.phone("call-dialled", alice, "-s", "112")
			writer.until("the call's last line", func() bool { return len(endedCalls(file)) == i+1 })
			if writer == p.released {
				released = endedCalls(file)[i]
			}
		}
		written := endedCalls(file)
		if released["imsi"] == nil {
			t.Fatalf("the release recorded only %v", released)
		}
		since := fmt.Sprint("--since=", written[0]["started"]) // of an earlier time it would warn that it has no records
		for _, reader := range []*site{p.maker, p.other} {
			reader.wantListed(written, released, file)
			reader.wantListed(written, released, "--admin", rig.Local(p.maker.admin), since)
			reader.wantListed(written, released, "--admin", rig.Local(p.other.admin), since)
		}
	})
}

// endedCalls returns the last line of each call in a file.
func endedCalls(file string) (records []callRecord) {
	data, _ := os.ReadFile(file)
	for line := range strings.Lines(string(data)) {
		var record callRecord
		err := json.Unmarshal([]byte(line), &record)
		if err == nil && record["event"] == "end" {
			records = append(records, record)
		}
	}
	return records
}

// wantListed requires pcscf calls to give each record as it was written, in every
// field that the release wrote for such a call. It cannot know those added since.
func (s *site) wantListed(written []callRecord, released callRecord, source ...string) {
	s.t.Helper()
	output := s.cli(append([]string{"calls", "--format", "json"}, source...)...)
	var listed []callRecord
	err := json.Unmarshal([]byte(output), &listed) // a warning about an unreadable line fails here
	if err != nil || len(listed) != len(written) {
		s.t.Fatalf("of %d calls, %s calls %s lists:\n%s", len(written), s.binary, source, output)
	}
	for i, record := range listed {
		for field := range released {
			if record[field] == nil || !reflect.DeepEqual(record[field], written[i][field]) {
				s.t.Errorf("%s calls %s: %s of call %d was written as %v, and is listed as %v", s.binary, source, field, i, written[i][field], record[field])
			}
		}
	}
}
