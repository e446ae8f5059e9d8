package callrecord

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// Format version 1. Every release must read it.
const golden = `{"v":1,"event":"end","id":"a","node":"n","started":"2026-01-31T08:00:00.123456789Z","answered":"2026-01-31T08:00:02Z","ended":"2026-01-31T08:01:00Z",` +
	`"call_id":"c","method":"INVITE","service":"sos.fire","dialled":"tel:112","address":"[2001:db8::1]:5060","transport":"tcp","claimed":"x","path":"registered",` +
	`"imsi":{"value":"999700000000001","source":"pcrf"},"imei":{"value":"00100000000001","source":"phone"},"msisdn":{"value":"447700900001","source":"registration"},` +
	`"callback":"tel:+447700900001","cell":{"value":"001-01 LTE tac 0x7 cell 0x101","source":"network"},"position":"48.500000,16.500000",` +
	`"next_hop":"sip:p@example.org","routing":"default: psap.default","outcome":"answered","status":200,"cause":"the phone hung up"}` + "\n"

func write(t testing.TB, content string) string {
	path := filepath.Join(t.TempDir(), "calls.jsonl")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestStoredFormatAndATornLine(t *testing.T) {
	torn := golden[:100]
	path := write(t, golden+torn)
	listing, err := Read(Query{}, path)
	if err != nil || len(listing.Calls) != 1 {
		t.Fatalf("got %+v, %v", listing, err)
	}
	j := Open(path, slog.New(slog.DiscardHandler))
	j.Write(&listing.Calls[0], End)
	j.Close()
	if data, _ := os.ReadFile(path); string(data) != golden+torn+"\n"+golden {
		t.Errorf("the file has\n%s", data)
	}
	if listing, _ = Read(Query{}, path); listing.Unreadable != 1 {
		t.Errorf("got %+v", listing)
	}
}

func TestHalfWrittenLineMovesWholeToANewFile(t *testing.T) {
	f := &file{path: write(t, ""), log: slog.New(slog.DiscardHandler)}
	defer f.close()
	_, _ = f.Write([]byte(golden + golden[:100])) // as if the disk had filled here
	if err := os.Remove(f.path); err != nil {
		t.Fatal(err)
	}
	f.reopen.Store(true)
	_, _ = f.Write([]byte(golden[100:]))
	if data, _ := os.ReadFile(f.path); string(data) != golden {
		t.Errorf("the new file has %q", data)
	}
}

func TestLargeFileIsSearchedFromSince(t *testing.T) {
	var file strings.Builder
	start := time.Unix(1e9, 0)
	for i := range 20_000 {
		line, _ := json.Marshal(Record{Version: 1, Event: Start, ID: fmt.Sprint(i), Started: start.Add(time.Duration(i) * time.Second)})
		file.Write(append(line, '\n'))
	}
	q, path := Query{Since: start.Add(15_000 * time.Second), Failed: true}, write(t, "no record\n"+file.String())
	// The files of two nodes, joined, are in no order.
	if joined, err := Read(q, write(t, file.String()+file.String()[:file.Len()/2])); err != nil || len(joined.Calls) != 5000 {
		t.Errorf("got %d calls, %v", len(joined.Calls), err)
	}
	j := Open(path, nil)
	defer j.Close()
	if listing := j.Find(q, nil); len(listing.Calls) != 5000 || listing.Calls[0].ID != "15000" || listing.Calls[0].Outcome != Unknown || listing.Unreadable != 0 {
		t.Errorf("got %d calls, %d unreadable lines", len(listing.Calls), listing.Unreadable)
	}
}

func TestGoodCallsNeverHideAFailureInMemory(t *testing.T) {
	j, now := Open("", nil), time.Now()
	add := func(n int, outcome Outcome) {
		for i := range n {
			j.Write(&Record{ID: fmt.Sprint(outcome, n, i), Started: now, Ended: now.Add(time.Second), Outcome: outcome}, End)
		}
	}
	add(1, NoECSCF)
	add(2*kept, Answered)
	if listing := j.Find(Query{Failed: true, Since: now}, nil); len(listing.Calls) != 1 || listing.Incomplete != nil || j.Find(Query{}, nil).Incomplete == nil {
		t.Errorf("got %+v", listing)
	}
	add(kept, Rejected)
	if listing := j.Find(Query{Failed: true, Since: now}, nil); len(listing.Calls) != kept || listing.Incomplete == nil {
		t.Errorf("%d calls are listed as all there are", len(listing.Calls))
	}
}
