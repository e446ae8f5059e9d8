package callrecord

import (
	"bufio"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/base/jsonline"
)

func callBy(n int, outcome Outcome) Record {
	return Record{
		Version: Version, Event: End, ID: fmt.Sprintf("id%011d", n), Node: "pcscf-0", Started: time.Now().UTC(), Ended: time.Now().UTC(), CallID: fmt.Sprintf("%026d@phone", n*7919),
		Method: "INVITE", Service: "sos", Address: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 5060), Transport: "udp", Path: "anonymous",
		IMSI: Fact{fmt.Sprintf("99970%010d", n), "pcrf"}, IMEI: Fact{fmt.Sprintf("0010%010d", n), "pcrf"}, MSISDN: Fact{fmt.Sprintf("44770%07d", n), "pcrf"},
		Callback: fmt.Sprintf("tel:+44770%07d", n), Cell: Fact{"001-01 LTE tac 0x1 cell 0x101", "network"}, NextHop: "sip:ecscf.example.org", Outcome: outcome,
	}
}

func linesOf(records ...Record) (text string) {
	for _, r := range records {
		text += string(r.encode(new(jsonline.Line)))
	}
	return text
}

func TestCallerIsFoundByAnyIdentity(t *testing.T) {
	roamer := callBy(3, NoECSCF)
	roamer.Address, roamer.MSISDN, roamer.Callback = netip.MustParseAddrPort("[2001:db8:0:7::5]:5060"), Fact{}, "sip:sosabc@pcscf.test"
	began := roamer
	began.Event, began.Outcome, began.IMEI = Start, "", Fact{"35209900176148", "phone"}
	text := linesOf(callBy(1, Answered), began, callBy(11, Answered), roamer)
	for id, names := range map[string][]string{
		"id00000000001 answered": {"+447700000001", "tel:+44-7700-000001", "00447700000001", "07700 000001", "999700000000001", "00100000-000001-0", "10.0.0.1", "10.0.0.1:5060", "id00000000001", callBy(1, "").CallID},
		"id00000000003 no_ecscf": {"sosabc", "sip:sosabc@pcscf.test", "2001:db8:0:7::99", "2001:db8:0:7::/64", "352099001761481"},
		"":                       {"000001", "10.0.0.2", `"v"`, "sos"},
	} {
		for _, name := range names {
			if got := strings.Join(sure(readText(t, Query{Caller: ParseWho(name)}, text)), ","); got != id {
				t.Errorf("%s finds %q", name, got)
			}
		}
	}
}

func TestWhoHasNotGotThroughSince(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j, serial := Open("", slog.New(slog.DiscardHandler)), 0
		call := func(n int, outcome Outcome, edits ...func(*Record)) {
			r := callBy(n, outcome)
			for _, edit := range edits {
				edit(&r)
			}
			serial++
			r.ID = fmt.Sprint(serial)
			j.Write(&r, End)
			time.Sleep(time.Second)
		}
		unidentified := func(r *Record) {
			r.IMSI, r.MSISDN, r.IMEI.Source, r.Callback, r.CallbackUntil = Fact{}, Fact{}, "phone", "sip:sos"+r.IMEI.Value+r.Address.Addr().String()+"@x", time.Now().Add(time.Minute)
		}
		call(1, NoECSCF)
		call(1, Answered) // has got through
		call(2, Answered)
		call(2, Rejected) // but not since
		call(2, NoECSCF, unidentified)
		call(3, NoECSCF, unidentified)
		call(3, Answered, func(r *Record) { r.Address = netip.MustParseAddrPort("10.9.9.9:1") }, unidentified) // another phone's claim
		call(4, NoECSCF)
		call(4, Answered, func(r *Record) { r.Service = "test.sos" })
		call(5, NoECSCF)
		call(4, Answered, func(r *Record) { r.Method = "MESSAGE" })
		call(5, NoECSCF, unidentified) // and is then called back by the number
		j.WriteCallback(Callback{Started: time.Now(), Method: "INVITE", Called: "tel:+447700000004", Outcome: "unreachable"})
		j.WriteCallback(Callback{Started: time.Now(), Method: "INVITE", Called: "tel:07700000005", Outcome: "answered"})
		time.Sleep(time.Hour)
		var got []string
		for _, c := range j.Find(Query{Callbacks: true}, nil).Unserved(time.Now()) {
			got = append(got, fmt.Sprint(c.Attempts, " ", c.Reach, " ", len(c.Callbacks)))
		}
		want := "[4 5] tel:+447700000002 0; [6] sip:sos0010000000000310.0.0.3@x (expired) 0; [8] tel:+447700000004 1"
		if strings.Join(got, "; ") != want {
			t.Errorf("got %q", got)
		}
	})
}

func TestCallersFromTheCoreStayApart(t *testing.T) {
	for _, asserted := range []string{"sip:anonymous@anonymous.invalid", "tel:+447700900000"} {
		var l Listing
		var tally Tally
		for n, outcome := range []Outcome{Cancelled, Cancelled, Cancelled, Answered} {
			r := callBy(n, outcome)
			r.Path, r.Address, r.Callback, r.IMSI, r.MSISDN, r.IMEI.Source = "core", netip.MustParseAddrPort("192.0.2.1:5060"), asserted, Fact{}, Fact{}, "phone"
			saved, _ := fromRow(Columns, r.Row())
			l.Calls = append(l.Calls, saved)
			if r.Failed() {
				tally.Add(&r, time.Time{})
			}
		}
		if unserved := l.Unserved(time.Now()); len(unserved) != 3 || tally.Streak() != 3 {
			t.Errorf("as %s, %d are unserved, and the streak is %d", asserted, len(unserved), tally.Streak())
		}
	}
}

func TestRotationsAreFoundOrMissed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		path := filepath.Join(dir, "calls.jsonl")
		j := Open(path, slog.New(slog.DiscardHandler))
		sure(0, os.Mkdir(dir+"/old", 0o700))
		for n, name := range []string{"old/calls.jsonl.1", "calls-2000-01-02.jsonl", "20000103-calls.jsonl", "calls.jsonl"} {
			j.Write(new(callBy(n, NoECSCF)), End)
			time.Sleep(time.Hour)
			sure(0, os.Rename(path, filepath.Join(dir, name)))
		}
		j.Close()
		sure(0, os.WriteFile(dir+"/calls-other-node.jsonl", []byte(linesOf(callBy(9, NoECSCF))), 0o600))
		j = Open(path, slog.New(slog.DiscardHandler))
		defer j.Close()
		if l := j.Find(Query{}, nil); len(l.Calls) != 4 || len(l.Incomplete) != 1 || !strings.Contains(l.Incomplete[0], "records begin at 2000-01-01T00:00:00Z") {
			t.Errorf("got %d, %q", len(l.Calls), l.Incomplete)
		}
		sure(0, os.Remove(dir+"/calls-2000-01-02.jsonl"))
		if l := j.Find(Query{}, nil); len(l.Calls) != 3 || !strings.Contains(fmt.Sprint(l.Incomplete), "from 2000-01-01T01:00:00Z to 2000-01-01T02:00:00Z") {
			t.Errorf("got %d, %q", len(l.Calls), l.Incomplete)
		}
		if l := j.Find(Query{Since: time.Now().Add(-90 * time.Minute)}, nil); l.Incomplete != nil {
			t.Errorf("for a later time it says %q", l.Incomplete)
		}
	})
}

func TestRecordsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const day, keep = 24 * time.Hour, 8 * 24 * time.Hour
		dir := t.TempDir()
		sure(0, os.WriteFile(dir+"/calls.jsonl.evidence", nil, 0o600))
		j := Open(dir+"/calls.jsonl", slog.New(slog.DiscardHandler))
		defer j.Close()
		for n := range 20 * 4 {
			j.Write(new(callBy(n, NoECSCF)), End)
			time.Sleep(day / 4)
			j.Trim(keep)
		}
		calls := j.Find(Query{}, nil).Calls
		if age := time.Since(calls[0].Started); age < keep || age > keep+day+day/4 || len(calls) != int(age/(day/4)) {
			t.Errorf("there are %d, and the oldest is %v old", len(calls), age)
		}
		time.Sleep(2 * day)
		j.Trim(keep)
		time.Sleep(keep + day)
		j.Trim(keep)
		if left := sure(filepath.Glob(dir + "/calls*")); len(j.Find(Query{}, nil).Calls) > 0 || len(left) != 1 {
			t.Errorf("%v are left", left)
		}
	})
}

// BenchmarkFindOneCaller has the four lines of each of a million answered calls in a file.
func BenchmarkFindOneCaller(b *testing.B) {
	path := filepath.Join(b.TempDir(), "calls.jsonl")
	f := sure(os.Create(path))
	out, line := bufio.NewWriterSize(f, 1<<20), new(jsonline.Line)
	for n := range 1_000_000 {
		r := callBy(n, Answered)
		start := Record{Version: Version, Event: Start, ID: r.ID, Node: r.Node, Started: r.Started, CallID: r.CallID, Method: r.Method, Service: r.Service, Address: r.Address, Transport: "udp", Path: r.Path, Cell: r.Cell}
		sure(out.Write(start.encode(line)))
		for _, r.Event = range []Event{Identified, Answer, End} {
			if r.Event == Answer {
				r.Steps = []Step{{0, Sent, Policy, "who holds the address?", 0}, {2, Received, Policy, "names the subscriber", 0}, {2, Sent, r.NextHop, "INVITE", 0}, {40, Received, r.NextHop, "", 200}}
			}
			sure(out.Write(r.encode(line)))
		}
	}
	sure(0, out.Flush())
	b.SetBytes(sure(f.Stat()).Size())
	b.ReportAllocs()
	for b.Loop() {
		if l := sure(Read(Query{Caller: ParseWho("+447700654321")}, path)); len(l.Calls) != 1 {
			b.Fatal(l)
		}
	}
}
