package logging

import (
	"bytes"
	"encoding/json"
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
)

func TestStuckReaderNeverBlocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		log := New(writer, Options{})
		for range 3000 {
			log.Info("line", "padding", strings.Repeat("x", 1000))
		}
		if log.Close(); log.Dropped() < 900 {
			t.Errorf("%d lines dropped: the buffer is not bounded", log.Dropped())
		}
		_ = reader.Close()
		synctest.Wait()
	})
}

func TestWarningsAreThinnedAndTextStaysText(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const hostile = "a\n{\"level\":\"ERROR\"}\xff"
		var out bytes.Buffer
		log := New(&out, Options{})
		for range 2 {
			for range 100 {
				log.With("peer", "p").Warn("flood", "text", hostile)
			}
			time.Sleep(time.Second)
		}
		log.Close()
		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		var line struct{ Level string }
		if err := json.Unmarshal([]byte(lines[0]), &line); err != nil || line.Level != "WARN" || len(lines) != 20 || log.Dropped() != 180 {
			t.Errorf("%d lines, %d dropped, the first %s", len(lines), log.Dropped(), lines[0])
		}
	})
}

func TestRoutineGivesTheLineOfInfo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, options := range []Options{{}, {Identities: true}, {Text: true}, {Level: slog.LevelWarn}} {
			attrs := []slog.Attr{slog.String("text", "<a>\n\"\xff"), slog.Int("status", 200), slog.Any("imsi", identity.IMSI("001010000000001"))}
			var got, want bytes.Buffer
			routine, info := New(&got, options), New(&want, options)
			routine.Routine("a call", attrs...)
			info.LogAttrs(t.Context(), slog.LevelInfo, "a call", attrs...)
			routine.Close()
			info.Close()
			if got.String() != want.String() {
				t.Errorf("with %+v got\n%swant\n%s", options, &got, &want)
			}
		}
	})
}
