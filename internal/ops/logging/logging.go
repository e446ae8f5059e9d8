// Package logging builds the node's structured log. Logging never waits,
// repeated warnings are thinned out, and identities are masked.
package logging

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pcscf/pcscf/internal/base/jsonline"
	"github.com/pcscf/pcscf/internal/base/spool"
)

const (
	maxBuffered = 1 << 20
	// Warnings with one message, each second. A flood is counted by the metrics.
	warningRate = 10
)

// Options shape the log.
type Options struct {
	Level      slog.Leveler
	Text       bool // key=value, not JSON
	Identities bool // in full
}

// Log is a logger and its buffer.
type Log struct {
	*slog.Logger
	options Options
	dropped atomic.Uint64
	spool   *spool.Spool

	mu       sync.Mutex
	line     jsonline.Line
	second   int64
	warnings map[string]int // in that second, by message
}

// New returns a log that writes to out. Close must follow.
func New(out io.Writer, options Options) *Log {
	l := &Log{options: options, spool: spool.New(out, maxBuffered), warnings: map[string]int{}}
	settings := &slog.HandlerOptions{Level: options.Level}
	if !options.Identities {
		settings.ReplaceAttr = mask
	}
	var handler slog.Handler = slog.NewJSONHandler(l.spool, settings)
	if options.Text {
		handler = slog.NewTextHandler(l.spool, settings)
	}
	l.Logger = slog.New(thinned{handler, l})
	return l
}

func mask(_ []string, a slog.Attr) slog.Attr {
	if a.Value.Kind() == slog.KindAny {
		switch v := a.Value.Any().(type) {
		case interface{ Masked() string }:
			a.Value = slog.StringValue(v.Masked())
		case slog.Level: // once ReplaceAttr is set, slog would pass it through encoding/json
			a.Value = slog.StringValue(v.String())
		}
	}
	return a
}

// Routine logs at the info level, for a line that every call has. It takes strings and ints, and gives Info's line at less cost.
func (l *Log) Routine(message string, attrs ...slog.Attr) {
	ctx := context.Background()
	if l.options.Text || !l.Enabled(ctx, slog.LevelInfo) {
		l.LogAttrs(ctx, slog.LevelInfo, message, attrs...)
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.line.Begin()
	l.line.Time(slog.TimeKey, time.Now())
	l.line.Text(slog.LevelKey, slog.LevelInfo.String())
	l.line.Text(slog.MessageKey, message)
	for _, a := range attrs {
		if !l.options.Identities {
			a = mask(nil, a)
		}
		if a.Value.Kind() == slog.KindInt64 {
			l.line.Int(a.Key, a.Value.Int64())
		} else {
			l.line.Text(a.Key, a.Value.String())
		}
	}
	_, _ = l.spool.Write(l.line.End()) // a spool never fails
}

// Dropped returns the number of lines lost to a slow reader or thinned out.
func (l *Log) Dropped() uint64 { return l.dropped.Load() + l.spool.Dropped() }

// Close writes what is buffered, unless the reader is stuck.
func (l *Log) Close() { l.spool.Close() }

type thinned struct {
	slog.Handler
	log *Log
}

func (t thinned) Handle(ctx context.Context, r slog.Record) error {
	if r.Level >= slog.LevelWarn && !t.log.admit(r) {
		t.log.dropped.Add(1)
		return nil
	}
	return t.Handler.Handle(ctx, r)
}

func (t thinned) WithAttrs(attrs []slog.Attr) slog.Handler {
	return thinned{t.Handler.WithAttrs(attrs), t.log}
}

func (t thinned) WithGroup(name string) slog.Handler {
	return thinned{t.Handler.WithGroup(name), t.log}
}

func (l *Log) admit(r slog.Record) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if second := r.Time.Unix(); second != l.second {
		l.second = second
		clear(l.warnings)
	}
	l.warnings[r.Message]++
	return l.warnings[r.Message] <= warningRate
}
