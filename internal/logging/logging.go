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
)

const (
	maxBuffered = 1 << 20
	// Lines that follow one another closely share a write.
	flushInterval = 50 * time.Millisecond
	// Warnings with one message, each second. A flood is counted by the metrics.
	warningRate = 10
)

// Options shape the log.
type Options struct {
	Level      slog.Level
	Text       bool // key=value, not JSON
	Identities bool // in full
}

// Log is a logger and its buffer.
type Log struct {
	*slog.Logger
	dropped atomic.Uint64
	wake    chan struct{}
	done    chan struct{}

	mu       sync.Mutex
	buffer   []byte
	closed   bool
	second   int64
	warnings map[string]int // in that second, by message
}

// New returns a log that writes to out. Close must follow.
func New(out io.Writer, options Options) *Log {
	l := &Log{wake: make(chan struct{}, 1), done: make(chan struct{}), warnings: map[string]int{}}
	settings := &slog.HandlerOptions{Level: options.Level}
	if !options.Identities {
		settings.ReplaceAttr = mask
	}
	var handler slog.Handler = slog.NewJSONHandler((*lines)(l), settings)
	if options.Text {
		handler = slog.NewTextHandler((*lines)(l), settings)
	}
	l.Logger = slog.New(thinned{handler, l})
	go l.drain(out)
	return l
}

func mask(_ []string, a slog.Attr) slog.Attr {
	if a.Value.Kind() == slog.KindAny {
		if id, ok := a.Value.Any().(interface{ Masked() string }); ok {
			a.Value = slog.StringValue(id.Masked())
		}
	}
	return a
}

// Dropped returns the number of lines lost to a slow reader or thinned out.
func (l *Log) Dropped() uint64 { return l.dropped.Load() }

// Close writes what is buffered, unless the reader is stuck.
func (l *Log) Close() {
	l.mu.Lock()
	l.closed = true
	l.signal()
	l.mu.Unlock()
	select {
	case <-l.done:
	case <-time.After(time.Second):
	}
}

func (l *Log) signal() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *Log) drain(out io.Writer) {
	defer close(l.done)
	var batch []byte
	for range l.wake {
		l.mu.Lock()
		batch, l.buffer = l.buffer, batch[:0]
		closed := l.closed
		l.mu.Unlock()
		if len(batch) > 0 {
			_, _ = out.Write(batch) // nowhere to report it
		}
		if closed {
			return
		}
		time.Sleep(flushInterval)
	}
}

// lines is the log as the io.Writer of its handler.
type lines Log

func (w *lines) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.buffer)+len(line) > maxBuffered {
		w.dropped.Add(1)
	} else {
		w.buffer = append(w.buffer, line...)
		(*Log)(w).signal()
	}
	return len(line), nil
}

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
