package callrecord

import (
	"bytes"
	"compress/gzip"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"golang.org/x/text/encoding/unicode"
)

func sure[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func readText(t *testing.T, q Query, text string) (ids []string, err error) {
	path := filepath.Join(t.TempDir(), "kept")
	sure(0, os.WriteFile(path, []byte(text), 0o600))
	listing, err := Read(q, path)
	for _, r := range listing.Calls {
		ids = append(ids, r.ID+" "+string(r.Outcome))
	}
	slices.Sort(ids)
	return ids, err
}

func TestRecordsReadTheSameHoweverTheyAreKept(t *testing.T) {
	sample := func(name string) string { return string(sure(os.ReadFile("testdata/" + name))) }
	plain := sample("calls.jsonl")
	all := sure(Read(Query{}, "testdata/calls.jsonl"))
	packed := func(open func(io.Writer) io.WriteCloser) string {
		var b bytes.Buffer
		w := open(&b)
		sure(io.WriteString(w, plain))
		sure(0, w.Close())
		return b.String()
	}
	each := func(format string, quoted bool) (text string) {
		for line := range strings.Lines(plain) {
			if quoted {
				line = string(sure(json.Marshal(line)))
			}
			text += fmt.Sprintf(format+"\n", strings.TrimSpace(line))
		}
		return text
	}
	var table bytes.Buffer
	rows := [][]string{Columns}
	for _, r := range all.Calls {
		rows = append(rows, r.Row())
	}
	sure(0, csv.NewWriter(&table).WriteAll(rows))

	want := sure(readText(t, Query{Failed: true}, plain))
	if len(want) != 3 {
		t.Fatalf("the sample has %v", want)
	}
	for name, text := range map[string]string{
		"its own JSON": sample("saved.json"), "two of those": sample("saved.json") + sample("saved.json"), "its own CSV": table.String(),
		"the answer of /v1/calls": string(sure(json.Marshal(all))), "that, indented": string(sure(json.MarshalIndent(all, "", " "))),
		"a CRI log": sample("cri.log"), "kubectl logs --prefix": each("[pod/pcscf-0/pcscf] %s", false), "Docker's log": each(`{"log":%s,"stream":"stdout"}`, true),
		"journalctl": each("Dec 19 21:35:47 edge pcscf[7]: %s", false), "journalctl -o json": each(`{"_PID":"7","MESSAGE":%s}`, true),
		"among log lines": `{"level":"INFO","msg":"serving"}` + "\n" + plain,
		"gzip":            packed(func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) }),
		"zstd":            packed(func(w io.Writer) io.WriteCloser { return sure(zstd.NewWriter(w)) }),
		"xz":              packed(func(w io.Writer) io.WriteCloser { return sure(xz.NewWriter(w)) }),
		"UTF-16":          sure(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)),
		"a mark":          "\uFEFF" + plain, "CRLF": strings.ReplaceAll(plain, "\n", "\r\n"), "CR": strings.ReplaceAll(plain, "\n", "\r"),
	} {
		if got, err := readText(t, Query{Failed: true}, text); err != nil || !slices.Equal(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
	for name, text := range map[string]string{
		"nothing": "", "a table": "STARTED  SERVICE\n2026  sos\n", "a zip file": "PK\x03\x04....", "other JSON": `[{"a": 1}]`, "only the log": `{"level":"INFO"}` + "\n",
		"JSON cut short": sample("saved.json")[:2000], "gzip cut short": packed(func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) })[:500],
	} {
		if _, err := readText(t, Query{Failed: true}, text); err == nil {
			t.Errorf("%s passes for a whole list", name)
		}
	}
	if _, err := Read(Query{}, "testdata/none"); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("got %v", err)
	}
}

func TestTheFirstReleasesCSVLosesNoCaller(t *testing.T) {
	const table = "started,answered,ended,outcome,callback,imsi,imsi_source,imei,imei_source,address,id\n" +
		"2026-01-01T10:00:00Z,,2026-01-01T10:00:01Z,rejected,tel:+1,001010000000001,pcrf,,,10.0.0.1,call\n" +
		"2026-01-01T10:01:00Z,,2026-01-01T10:01:01Z,answered,tel:+1,001010000000001,pcrf,,,10.0.0.1,text\n" +
		"2026-01-01T10:02:00Z,,2026-01-01T10:02:01Z,rejected,tel:+2,,,111,phone,10.0.0.9,core1\n" +
		"2026-01-01T10:03:00Z,,2026-01-01T10:03:01Z,rejected,tel:+2,,,222,phone,10.0.0.9,core2\n"
	const fuller = `{"v":1,"event":"end","id":"call","method":"INVITE","path":"registered","started":"2026-01-01T10:00:00Z","outcome":"rejected"}` + "\n"
	lines, saved := filepath.Join(t.TempDir(), "lines"), filepath.Join(t.TempDir(), "saved")
	sure(0, os.WriteFile(lines, []byte(fuller), 0o600))
	sure(0, os.WriteFile(saved, []byte(table), 0o600))

	listing := sure(Read(Query{}, saved))
	if callers := listing.Unserved(time.Now()); len(callers) != 3 || !listing.HasAbridged() {
		t.Errorf("got %+v, and a warning: %v", callers, listing.HasAbridged())
	}
	for _, paths := range [][]string{{lines, saved}, {saved, lines}} {
		sure(0, os.Chtimes(paths[0], time.Time{}, time.Unix(1, 0)))
		sure(0, os.Chtimes(paths[1], time.Time{}, time.Unix(2, 0)))
		if first := sure(Read(Query{}, paths...)).Calls[0]; first.Path != "registered" {
			t.Errorf("the row has replaced the record: %+v", first)
		}
	}
}
