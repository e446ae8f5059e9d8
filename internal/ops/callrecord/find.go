package callrecord

import (
	"bufio"
	"bytes"
	"cmp"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"strings"
	"time"
)

const (
	// MaxListed bounds what a node lists.
	MaxListed = 50_000
	maxLine   = 64 << 10
)

// Query selects attempts.
type Query struct {
	// Since leaves out those that began earlier, unless they are still under way.
	Since time.Time
	// Until, if set, leaves out those that began later.
	Until  time.Time
	Failed bool
	// Limit, if not zero, is the most to list. The oldest go.
	Limit int
}

// Listing is the answer to a query.
type Listing struct {
	Calls []Record `json:"calls"` // oldest first
	// Incomplete says why attempts may be missing.
	Incomplete []string `json:"incomplete,omitempty"`
	// Unreadable counts the lines that are no record.
	Unreadable int `json:"unreadable_lines,omitempty"`
}

// Read answers a query from files alone, which may be gzipped. An attempt still under way shows as Unknown.
func Read(q Query, paths ...string) (Listing, error) {
	c := newCollector(q)
	err := c.readFiles(paths)
	return c.list(nil), err
}

// collector keeps the latest line of each attempt.
type collector struct {
	query      Query
	byID       map[string]Record
	redeemed   map[string]bool
	ordered    bool // its files are one node's, and so in order of time
	incomplete []string
	unreadable int
}

func newCollector(q Query) *collector {
	return &collector{query: q, byID: map[string]Record{}, redeemed: map[string]bool{}}
}

func (c *collector) miss(why string) {
	if !slices.Contains(c.incomplete, why) {
		c.incomplete = append(c.incomplete, why)
	}
}

func (c *collector) add(r Record) {
	switch old := c.byID[r.ID]; {
	case r.Started.Before(c.query.Since) || !c.query.Until.IsZero() && r.Started.After(c.query.Until):
	case c.redeemed[r.ID] && r.Failed(), old.Event.rank() > r.Event.rank() && !r.redeems(old):
	case c.query.Failed && r.Outcome == Answered:
		c.noteRedemption(r, old)
		delete(c.byID, r.ID)
	default:
		c.noteRedemption(r, old)
		c.byID[r.ID] = r
		if c.query.Limit > 0 && len(c.byID) > 2*c.query.Limit {
			c.trim()
		}
	}
}

// redeems reports whether a line shows that a call went through, though its node had given it up.
func (r *Record) redeems(old Record) bool { return r.Outcome == Answered && old.Failed() }

func (c *collector) noteRedemption(r, old Record) {
	if r.redeems(old) {
		c.redeemed[r.ID] = true
	}
}

// trim drops the oldest that are too many, and returns the others in order.
func (c *collector) trim() []Record {
	all := slices.SortedFunc(maps.Values(c.byID), func(a, b Record) int { return cmp.Or(a.Started.Compare(b.Started), cmp.Compare(a.ID, b.ID)) })
	for ; c.query.Limit > 0 && len(all) > c.query.Limit; all = all[1:] {
		delete(c.byID, all[0].ID)
		c.miss("there are more than the node lists at once; narrow the time, or read its files")
	}
	return all
}

func (c *collector) list(live []Record) Listing {
	for id, r := range c.byID {
		if r.Outcome == "" {
			r.Outcome, r.Cause = Unknown, "no outcome was recorded"
			c.byID[id] = r
		}
	}
	for _, r := range live {
		if old := c.byID[r.ID]; old.Event == End && !r.redeems(old) { // it has ended meanwhile
			continue
		}
		delete(c.byID, r.ID)
		if !c.query.Failed {
			c.byID[r.ID] = r
		}
	}
	calls := c.trim()
	if calls == nil {
		calls = []Record{}
	}
	return Listing{calls, c.incomplete, c.unreadable}
}

// rotations returns the file and what logrotate has made of it since a time.
func rotations(path string, since time.Time) (paths []string, err error) {
	entries, err := os.ReadDir(filepath.Dir(path))
	for _, entry := range entries {
		suffix, ok := strings.CutPrefix(entry.Name(), filepath.Base(path))
		if info, err := entry.Info(); ok && err == nil && info.Mode().IsRegular() && !info.ModTime().Before(since) && (suffix == "" || suffix[0] == '.' || suffix[0] == '-') {
			paths = append(paths, filepath.Join(filepath.Dir(path), entry.Name()))
		}
	}
	return paths, err
}

// readFiles goes from the oldest to the newest, so that an attempt's lines come in their order.
func (c *collector) readFiles(paths []string) (err error) {
	modified := func(path string) (t time.Time) {
		if info, err := os.Stat(path); err == nil {
			t = info.ModTime()
		}
		return t
	}
	for _, path := range slices.SortedStableFunc(slices.Values(paths), func(a, b string) int { return modified(a).Compare(modified(b)) }) {
		if readErr := c.readFile(path); readErr != nil {
			err = errors.Join(err, fmt.Errorf("reading call records: %w", readErr))
		}
	}
	return err
}

func (c *collector) readFile(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	var in io.Reader = f
	torn := false
	if strings.HasSuffix(path, ".gz") {
		in, err = gzip.NewReader(f)
		if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	} else if offset := c.start(f); offset > 0 {
		in, torn = io.NewSectionReader(f, offset, 1<<62), true
	}
	for lines := bufio.NewReaderSize(in, maxLine); ; torn = false {
		line, err := lines.ReadSlice('\n')
		if r, ok := parse(line); ok {
			c.add(r)
		} else if !torn && err == nil && len(bytes.TrimSpace(line)) > 0 {
			c.unreadable++
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
}

func parse(line []byte) (r Record, ok bool) {
	err := json.Unmarshal(line, &r)
	return r, err == nil && r.ID != "" && r.Version > 0
}

// start bisects a large file for an offset before which no attempt began since
// c.Since. The margin is for a clock that was stepped.
func (c *collector) start(f *os.File) int64 {
	const block, margin = 1 << 20, 5 * time.Minute
	info, err := f.Stat()
	if err != nil || !c.ordered {
		return 0
	}
	buf := make([]byte, maxLine)
	first := sort.Search(int(info.Size()/block), func(i int) bool {
		n, _ := f.ReadAt(buf, int64(i)*block)
		for line := range bytes.Lines(buf[:n]) {
			if r, ok := parse(line); ok && r.Event == Start {
				return r.Started.After(c.query.Since.Add(-margin))
			}
		}
		return true
	})
	return int64(max(0, first-1)) * block
}
