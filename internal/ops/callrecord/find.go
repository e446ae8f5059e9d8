package callrecord

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"sort"
	"time"
)

// MaxListed bounds what a node lists.
const MaxListed = 50_000

// Query selects attempts.
type Query struct {
	// Since leaves out those that began earlier, unless they are still under way.
	Since time.Time
	// Until, if set, leaves out those that began later.
	Until  time.Time
	Failed bool
	Caller Who
	// Live leaves out those that have ended, and NoTests the test calls.
	Live, NoTests bool
	// Callbacks asks for those too.
	Callbacks bool
	// Unserved leaves out the answered attempts of callers who have had no failure.
	Unserved bool
	// Limit, if not zero, is the most to list. The oldest go.
	Limit int
}

// Listing is the answer to a query.
type Listing struct {
	Calls     []Record   `json:"calls"` // oldest first
	Callbacks []Callback `json:"callbacks,omitempty"`
	// Replicas counts the other nodes, whose attempts are not listed.
	Replicas int `json:"replicas,omitempty"`
	// Incomplete says why attempts may be missing.
	Incomplete []string `json:"incomplete,omitempty"`
	// Unreadable counts the lines that are no record.
	Unreadable int `json:"unreadable_lines,omitempty"`
}

// Merge adds another node's listing. A call that was taken over is in both.
func (l *Listing) Merge(o Listing) {
	byID := map[string]int{}
	for i, r := range l.Calls {
		byID[r.ID] = i
	}
	for _, r := range o.Calls {
		if i, has := byID[r.ID]; !has {
			l.Calls = append(l.Calls, r)
		} else if old := l.Calls[i]; r.redeems(old) || !old.redeems(r) && (r.Event.rank() > old.Event.rank() || old.Outcome == Unknown) {
			l.Calls[i] = r
		}
	}
	l.Callbacks, l.Incomplete, l.Unreadable = append(l.Callbacks, o.Callbacks...), append(l.Incomplete, o.Incomplete...), l.Unreadable+o.Unreadable
	slices.SortStableFunc(l.Calls, func(a, b Record) int { return a.Started.Compare(b.Started) })
	slices.SortStableFunc(l.Callbacks, func(a, b Callback) int { return a.Started.Compare(b.Started) })
	l.Callbacks = slices.Compact(l.Callbacks)
}

// Read answers a query from files alone. "-" is standard input. An attempt still under way shows as Unknown.
func Read(q Query, paths ...string) (Listing, error) {
	q.Unserved = false // the files may be of several nodes, so an answer may be read before the failure that it redeems
	c := newCollector(q)
	err := c.readFiles(paths)
	if err == nil && !c.hasRead {
		err = errors.New("the input is empty; if it comes from another command, that may have failed")
	}
	return c.list(nil), err
}

// collector keeps the latest line of each attempt.
type collector struct {
	query      Query
	byID       map[string]Record
	redeemed   map[string]bool
	callbacks  map[Callback]bool
	needle     []byte          // a line without it is of no interest, unless its attempt is open
	open       map[string]bool // the ids that have matched, and have not ended
	failures   map[string]bool // the names of callers who have had one
	hasRead    bool            // any input at all
	ordered    bool            // its files are one node's, and so in order of time
	incomplete []string
	unreadable int
}

func newCollector(q Query) *collector {
	return &collector{
		query: q, byID: map[string]Record{}, redeemed: map[string]bool{},
		callbacks: map[Callback]bool{}, needle: []byte(q.Caller.Needle()), open: map[string]bool{}, failures: map[string]bool{},
	}
}

// mayMatter spares a search the parsing of most lines. An attempt's later lines need not name the caller as its first did.
func (c *collector) mayMatter(line []byte) bool {
	if bytes.Contains(line, c.needle) {
		return true
	}
	if len(c.open) == 0 {
		return false
	}
	_, rest, _ := bytes.Cut(line, []byte(`"id":"`))
	id, _, _ := bytes.Cut(rest, []byte(`"`))
	return c.open[string(id)]
}

// selects reports whether the query is for a record's caller and service. Its attempt stays selected from then on.
func (c *collector) selects(r *Record) bool {
	const maxOpen = 10_000
	selected := (c.open[r.ID] || c.query.Caller.Matches(r)) && (!c.query.NoTests || !r.IsTest())
	if r.Event == End {
		delete(c.open, r.ID)
	} else if selected && len(c.needle) > 0 && len(c.open) < maxOpen {
		c.open[r.ID] = true
	}
	return selected
}

// isNoNews reports whether a call was answered, and its caller has had no failure before.
func (c *collector) isNoNews(r *Record) bool {
	names := r.names()
	for _, name := range names {
		if r.Failed() && len(c.failures) < 10*MaxListed {
			c.failures[name] = true
		}
	}
	return r.Outcome == Answered && !slices.ContainsFunc(names, func(name string) bool { return c.failures[name] })
}

func (c *collector) addCallback(b Callback) {
	q := &c.query
	if q.Callbacks && !b.Started.Before(q.Since) && (q.Until.IsZero() || !b.Started.After(q.Until)) && q.Caller.matchesCallback(&b) && len(c.callbacks) < MaxListed {
		b.Started = b.Started.UTC()
		c.callbacks[b] = true
	}
}

func (c *collector) miss(why string) {
	if !slices.Contains(c.incomplete, why) {
		c.incomplete = append(c.incomplete, why)
	}
}

func (c *collector) add(r Record) {
	selected := c.selects(&r)
	noNews := selected && c.query.Unserved && c.isNoNews(&r)
	switch old := c.byID[r.ID]; {
	case !selected, r.Started.Before(c.query.Since) || !c.query.Until.IsZero() && r.Started.After(c.query.Until):
	case c.redeemed[r.ID] && r.Failed(), old.Event.rank() > r.Event.rank() && !r.redeems(old):
	case r.isAbridged() && !old.isAbridged() && old.Event == r.Event && !r.redeems(old):
	case c.query.Failed && r.Outcome == Answered, noNews, c.query.Live && r.Event == End:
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
		if c.query.Live && c.ordered { // the node knows which are
			delete(c.byID, id)
		} else if r.Outcome == "" {
			r.Outcome, r.Cause = Unknown, "no outcome was recorded"
			c.byID[id] = r
		}
	}
	for _, r := range live {
		if old := c.byID[r.ID]; old.Event == End && !r.redeems(old) { // it has ended meanwhile
			continue
		}
		delete(c.byID, r.ID)
		if !c.query.Failed && c.selects(&r) {
			c.byID[r.ID] = r
		}
	}
	calls := c.trim()
	if calls == nil {
		calls = []Record{}
	}
	callbacks := slices.SortedFunc(maps.Keys(c.callbacks), func(a, b Callback) int { return a.Started.Compare(b.Started) })
	return Listing{Calls: calls, Callbacks: callbacks, Incomplete: c.incomplete, Unreadable: c.unreadable}
}

func modified(path string) (t time.Time) {
	if info, err := os.Stat(path); err == nil {
		t = info.ModTime()
	}
	return t
}

func oldestFirst(paths []string) []string {
	return slices.SortedStableFunc(slices.Values(paths), func(a, b string) int { return modified(a).Compare(modified(b)) })
}

// readFiles goes from the oldest to the newest, so that an attempt's lines come in their order.
func (c *collector) readFiles(paths []string) (err error) {
	for _, path := range oldestFirst(paths) {
		if readErr := c.readFile(path); readErr != nil {
			err = errors.Join(err, fmt.Errorf("reading call records from %s: %w", path, readErr))
		}
	}
	return err
}

func (c *collector) readFile(path string) (err error) {
	f := os.Stdin
	if path != "-" {
		f, err = os.Open(path)
		if err != nil {
			return errors.Unwrap(err) // without the path
		}
		defer f.Close()
	}
	in, plain, err := unwrap(f)
	if err != nil {
		return err
	}
	if offset := c.start(f); plain && offset > 0 {
		in.Reset(io.NewSectionReader(f, offset, 1<<62))
		_, _ = in.ReadSlice('\n') // the end of a line
	}
	err = c.read(in)
	if c.ordered && errors.Is(err, errNoRecords) { // its first line may be on its way
		return nil
	}
	return err
}

func parse(line []byte) (r Record, ok bool) {
	err := json.Unmarshal(line, &r)
	return r, err == nil && r.Version > 0
}

// start bisects a large file for an offset before which no attempt began since
// c.Since. The margin is for a clock that was stepped.
func (c *collector) start(f *os.File) int64 {
	const block, margin = 1 << 20, 5 * time.Minute
	info, err := f.Stat()
	if err != nil || !c.ordered {
		return 0
	}
	buf := make([]byte, 64<<10)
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
