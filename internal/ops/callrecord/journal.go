package callrecord

import (
	"encoding/json"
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
	log     *slog.Logger
	opened  time.Time
	hasPast bool         // the files or their ledger tell of the time before the start
	file    *file        // nil unless lines go to a file
	spool   *spool.Spool // nil if they go nowhere

	mu        sync.Mutex
	line      jsonline.Line
	recent    [2]ring    // the answered, and the failed
	callbacks []Callback // the latest, at most twice kept
	trimmed   time.Time  // what began before this has left memory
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
		earlier, _ := rotations(path) // a listing reports a folder that cannot be read
		j.hasPast = len(earlier) > 0
		if l := ledgerOf(path); !j.hasPast && l.entries() == nil && isRegular(path) {
			j.hasPast = l.add(nil) == nil // it says from now on when the records begin
		}
	}
	j.spool = spool.New(out, maxBacklog)
	return j
}

// isRegular is true too of a file that is yet to be made.
func isRegular(path string) bool {
	info, err := os.Stat(path)
	return err != nil || info.Mode().IsRegular()
}

// Write records a step of an attempt. At its End the record becomes the journal's.
func (j *Journal) Write(r *Record, event Event) {
	r.Version, r.Event = Version, event
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.spool != nil {
		written := *r
		if event.rank() < Answer.rank() {
			written.Steps = nil
		}
		_, _ = j.spool.Write(written.encode(&j.line)) // a spool never fails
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

// WriteCallback records a callback that has its final response.
func (j *Journal) WriteCallback(c Callback) {
	c.Version, c.Event = Version, calledBack
	line, _ := json.Marshal(c) //nolint:errchkjson // its time is the present
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.spool != nil {
		_, _ = j.spool.Write(append(line, '\n')) // a spool never fails
	}
	if len(j.callbacks) == 2*kept {
		j.callbacks = slices.Delete(j.callbacks, 0, kept)
	}
	j.callbacks = append(j.callbacks, c)
}

// Tally counts the real attempts that have ended since a time, as far as memory has them.
type Tally struct {
	Answered, Failed int
	// LastAnswer is when the latest began that was answered, and LastLost the latest that no hop took or that was shed.
	LastAnswer, LastLost time.Time

	unanswered []*Record
}

// Streak counts the callers since the last answer who have failed, or have hung up.
func (t *Tally) Streak() int {
	callers := map[string]bool{}
	for _, r := range t.unanswered {
		switch {
		case !r.Started.After(t.LastAnswer):
		case r.Path == "core": // the address is a proxy's
			callers[r.ID] = true
		default:
			callers[r.Address.Addr().String()] = true
		}
	}
	return len(callers)
}

// Tally does not count a caller who hung up, or who was sent to the visited network.
func (j *Journal) Tally(since time.Time) (t Tally) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, ring := range j.recent {
		for _, r := range ring.records {
			t.Add(r, since)
		}
	}
	return t
}

// Add counts one attempt.
func (t *Tally) Add(r *Record, since time.Time) {
	later := func(t *time.Time) {
		if r.Started.After(*t) && r.Method != "MESSAGE" { // a text says nothing of calls
			*t = r.Started
		}
	}
	if r.Failed() && !r.IsTest() && !r.Started.Before(since) && r.Outcome != Redirected && r.Method != "MESSAGE" {
		t.unanswered = append(t.unanswered, r)
	}
	switch {
	case r.Started.Before(since):
	case r.IsTest() && r.Outcome == Answered: // which shows that the way is open again
		later(&t.LastAnswer)
	case r.IsTest() || r.Outcome == Cancelled || r.Outcome == Redirected || r.Outcome == "":
	case r.Outcome == Answered:
		t.Answered++
		later(&t.LastAnswer)
	case r.Outcome == NoECSCF || r.Outcome == Overload:
		t.Failed++
		later(&t.LastLost)
	default:
		t.Failed++
	}
}

// Trim applies records.keep to the files and to memory.
func (j *Journal) Trim(keep time.Duration) {
	if j.file != nil {
		rotated, err := trim(j.file.path, keep)
		if rotated {
			j.Reopen()
		}
		if err != nil {
			j.log.Error("old call records cannot be removed", "cause", err)
		}
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.trimmed = time.Now().Add(-keep)
	for i, r := range j.recent {
		if len(r.records) > 0 && r.records[r.next].Ended.Before(j.trimmed) {
			inOrder := slices.Concat(r.records[r.next:], r.records[:r.next])
			j.recent[i] = ring{records: slices.DeleteFunc(inOrder, func(r *Record) bool { return r.Ended.Before(j.trimmed) })}
		}
	}
	j.callbacks = slices.DeleteFunc(j.callbacks, func(c Callback) bool { return c.Started.Before(j.trimmed) })
}

// Failure returns nil unless the last write to the file failed.
func (j *Journal) Failure() *Failure {
	if j.file == nil {
		return nil
	}
	return j.file.failure.Load()
}

// Find returns the attempts that a query selects, from the file, from memory, and from those under way.
func (j *Journal) Find(q Query, live []Record) Listing {
	c := newCollector(q)
	c.ordered = true
	var err error
	if j.file != nil && !q.Live {
		var paths []string
		paths, err = rotations(j.file.path)
		for _, gap := range ledgerOf(j.file.path).gaps(q, oldestFirst(paths)) {
			c.miss(gap)
		}
		paths = slices.DeleteFunc(paths, func(path string) bool { return modified(path).Before(q.Since) })
		err = errors.Join(err, c.readFiles(paths))
	}
	if err != nil {
		c.miss(err.Error())
	}
	backlog, dropped := j.Stats()
	onDisk := j.file != nil && err == nil && dropped == 0 && backlog < kept*100
	if !j.hasPast && q.Since.Before(j.opened) && !q.Live {
		c.miss("the node started at " + j.opened.UTC().Format(time.RFC3339) + ", and has no file of earlier attempts")
	}
	j.mu.Lock() // calls wait for it, so it is held only to copy
	rings, callbacks, trimmed := j.recent, slices.Clone(j.callbacks), j.trimmed
	for i := range rings {
		rings[i].records = slices.Clone(rings[i].records)
	}
	j.mu.Unlock()
	if j.file == nil && q.Since.Before(trimmed) && j.opened.Before(trimmed) {
		c.miss("records.keep has removed those before " + TimeText(trimmed))
	}
	for _, ring := range slices.Backward(rings[:]) { // a failure comes before the answer that redeems it
		for _, r := range ring.records {
			c.add(*r)
		}
		if !onDisk && len(ring.records) == kept && ring.records[ring.next].Ended.After(q.Since) && (!q.Failed || ring.records[0].Failed()) {
			c.miss("older attempts have left memory, and are in no file that the node can read")
		}
	}
	for _, b := range callbacks {
		c.addCallback(b)
	}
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
