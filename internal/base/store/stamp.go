package store

import "time"

// Stamp is a record's place in time, in Unix microseconds. It decides between two records of one key.
type Stamp struct {
	Since, Expires int64
	// Floor is the latest expiry that a record with another Since asked for. Only Options.Extend sets it.
	Floor int64
	// Deleted makes a tombstone, kept until it expires so that a late write cannot revive the record.
	Deleted bool
}

// Merge returns a key's stamp after a write, and whether the write's value
// replaces the one there. The scripts are the same rule inside Redis.
func (s Stamp) Merge(next Stamp, extend bool) (merged Stamp, replaces bool) {
	if extend && s.expired() {
		return next, true
	}
	replaces = next.Since > s.Since || next.Since == s.Since && !s.Deleted
	merged = s
	if replaces {
		merged = next
	}
	if !extend || s.Deleted || next.Deleted {
		return merged, replaces
	}
	switch {
	case next.Since > s.Since:
		merged.Floor = max(next.Floor, s.Expires)
	case next.Since < s.Since:
		merged.Floor = max(s.Floor, next.Expires)
	default:
		merged.Floor = max(s.Floor, next.Floor)
	}
	merged.Expires = max(merged.Expires, merged.Floor)
	return merged, replaces
}

// supersedes chooses between two copies when it is not known which was written last.
func (s Stamp) supersedes(o Stamp) bool {
	return s.Since > o.Since || s.Since == o.Since && !o.Deleted && (s.Deleted || s.Expires > o.Expires)
}

func (s Stamp) expired() bool { return s.Expires == 0 || s.Expires <= time.Now().UnixMicro() }

func (s Stamp) live() bool { return !s.Deleted && !s.expired() }
