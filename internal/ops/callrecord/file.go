package callrecord

import (
	"bytes"
	"log/slog"
	"os"
	"sync/atomic"
	"time"
)

// file appends to a path, and follows it through rotation. One goroutine writes.
type file struct {
	path   string
	log    *slog.Logger
	reopen atomic.Bool

	open    atomic.Pointer[os.File]
	checked time.Time
	torn    []byte // the start of a line whose end could not be written
	fresh   bool   // the open file has no line yet
	// failure is why the last write failed, if it did.
	failure atomic.Pointer[Failure]
}

// Failure is why records cannot be written, and since when.
type Failure struct {
	Since time.Time
	Cause string
}

func (f *file) Write(lines []byte) (n int, err error) {
	err = f.follow()
	if err == nil {
		n, err = f.open.Load().Write(lines)
	}
	if f.fresh && bytes.IndexByte(lines[:n], '\n') >= 0 {
		f.fresh = false
		_ = ledgerOf(f.path).add(lines) // without it, only a missing file goes unnoticed
	}
	if i := bytes.LastIndexByte(lines[:n], '\n'); i >= 0 {
		f.torn = append(f.torn[:0], lines[i+1:n]...)
	} else {
		f.torn = append(f.torn, lines[:n]...)
	}
	switch failing := f.failure.Load() != nil; {
	case err != nil && !failing:
		f.failure.Store(&Failure{time.Now(), err.Error()})
		f.log.Error("call records cannot be written; they wait in memory", "cause", err)
	case err == nil && failing:
		f.failure.Store(nil)
		f.log.Info("call records are written again")
	}
	return n, err
}

// follow opens the path, unless the open file still has it.
func (f *file) follow() error {
	if open := f.open.Load(); open != nil {
		if !f.reopen.Swap(false) && time.Since(f.checked) < time.Second {
			return nil
		}
		f.checked = time.Now()
		held, _ := open.Stat()
		if named, err := os.Stat(f.path); err == nil && os.SameFile(held, named) {
			return nil
		}
		f.close()
	}
	open, err := os.OpenFile(f.path, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	f.open.Store(open)
	info, err := open.Stat()
	f.fresh = err == nil && info.Mode().IsRegular() && info.Size() == 0 && len(f.torn) == 0
	if err == nil && info.Size() > 0 {
		last := []byte{'\n'}
		_, _ = open.ReadAt(last, info.Size()-1)
		if last[0] != '\n' { // torn by a crash
			_, _ = open.WriteString("\n")
		}
	}
	if len(f.torn) > 0 {
		_, err = open.Write(f.torn)
		if err != nil {
			f.close()
		}
	}
	return err
}

func (f *file) close() {
	if open := f.open.Swap(nil); open != nil {
		_ = open.Close()
	}
}
