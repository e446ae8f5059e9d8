package callrecord

import (
	"errors"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/base/jsonline"
	"github.com/pcscf/pcscf/internal/base/spool"
)

const (
	// Ended attempts in memory. Failures have as many again, so that no number of good calls hides one.
	kept = 5000
	// What a slow or full disk may owe: some 30,000 lines.
	maxBacklog = 16 << 20
)

// Journal is safe for concurrent use. Only Find and Close wait for the disk.
type Journal struct {
	log    *slog.Logger
	opened time.Time
	file   *file        // nil unless lines go to a file
	spool  *spool.Spool // nil if they go nowhere

	mu     sync.Mutex
	line   jsonline.Line
	recent [2]ring // the answered, and the failed
}

type ring struct {
	records []*Record
	next    int
}

// Open returns a journal that writes to a file, to standard output if path is "-", or nowhere if it is empty.
func Open(path string, log *slog.Logger) *Journal {
	j := &Journal{log: log, opened: time.Now()}
	var out io.Writer = os.Stdout
	switch path {
	case "":
		return j
	case "-":
	default:
		j.file = &file{path: path, log: log}
		out = j.file
	}
	j.spool = spool.New(out, maxBacklog)
	return j
}

// Write records a step of an attempt. At its End the record becomes the journal's.
func (j *Journal) Write(r *Record, event Event) {
	r.Version, r.Event = Version, event
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.spool != nil {
		_, _ = j.spool.Write(r.encode(&j.line)) // a spool never fails
	}
	if event != End {
		return
	}
	ring := &j.recent[0]
	if r.Failed() {
		ring = &j.recent[1]
	}
	if len(ring.records) < kept {
		ring.records = append(ring.records, r)
	} else {
		ring.records[ring.next], ring.next = r, (ring.next+1)%kept
	}
}

// Find returns the attempts that a query selects, from the file, from memory, and from those under way.
func (j *Journal) Find(q Query, live []Record) Listing {
	c := newCollector(q)
	c.ordered = true
	var err error
	if j.file != nil {
		var paths []string
		paths, err = rotations(j.file.path, q.Since)
		err = errors.Join(err, c.readFiles(paths))
	}
	if err != nil {
		c.miss(err.Error())
	}
	backlog, dropped := j.Stats()
	onDisk := j.file != nil && err == nil && dropped == 0 && backlog < kept*100
	if j.file == nil && q.Since.Before(j.opened) {
		c.miss("the node started at " + j.opened.UTC().Format(time.RFC3339) + ", and has no file of earlier attempts")
	}
	j.mu.Lock()
	for _, ring := range slices.Backward(j.recent[:]) { // a failure comes before the answer that redeems it
		for _, r := range ring.records {
			c.add(*r)
		}
		if !onDisk && len(ring.records) == kept && ring.records[ring.next].Ended.After(q.Since) && (!q.Failed || ring.records[0].Failed()) {
			c.miss("older attempts have left memory, and are in no file that the node can read")
		}
	}
	j.mu.Unlock()
	return c.list(live)
}

// Reopen makes the next line go to whatever file then has the path.
func (j *Journal) Reopen() {
	if j.file != nil {
		j.file.reopen.Store(true)
	}
}

// Stats returns the bytes that wait for the disk, and the lines that found no room.
func (j *Journal) Stats() (backlog int, dropped uint64) {
	if j.spool == nil {
		return 0, 0
	}
	return j.spool.Backlog(), j.spool.Dropped()
}

// Close writes what is buffered, unless the disk is stuck.
func (j *Journal) Close() {
	if j.spool != nil {
		j.spool.Close()
		if backlog, _ := j.Stats(); backlog > 0 {
			j.log.Error("call records are lost: they could not be written before the node stopped", "bytes", backlog)
		}
	}
	if j.file != nil {
		j.file.close()
	}
}
