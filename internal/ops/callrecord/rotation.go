package callrecord

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// stamp ends the name of a file that the node has rotated. It is the time of that.
const stamp = "-20060102T150405Z"

// rotations returns the file and whatever has been made of it, in its folder or two levels down.
func rotations(path string) (paths []string, err error) {
	const maxDepth, maxEntries = 2, 20_000
	root, name := filepath.Dir(path), filepath.Base(path)
	stem, extension := strings.TrimSuffix(name, filepath.Ext(name)), filepath.Ext(name)
	entries := 0
	err = fs.WalkDir(os.DirFS(root), ".", func(found string, entry fs.DirEntry, err error) error {
		entries++
		switch {
		case err != nil && found == ".":
			return err
		case entries > maxEntries:
			return fs.SkipAll
		case err != nil || entry.IsDir() && strings.Count(found, "/") >= maxDepth:
			return fs.SkipDir
		}
		before, after, has := strings.Cut(entry.Name(), stem)
		// Only a date or a number may have been added, since another node's file may lie here too.
		between, _, hasExtension := strings.Cut(after, extension)
		if has && hasExtension && entry.Type().IsRegular() && before != "." && strings.Trim(before+between, "0123456789-_.TZ") == "" {
			paths = append(paths, filepath.Join(root, found))
		}
		return nil
	})
	return paths, err
}

// ledger lists the files that the node has begun, so that a listing can tell that one is missing. It holds no personal data.
type ledger string

type ledgerEntry struct {
	began  time.Time
	digest string // of the file's first line, or of nothing if the folder was then empty
}

func ledgerOf(path string) ledger {
	return ledger(filepath.Join(filepath.Dir(path), "."+filepath.Base(path)+".files"))
}

func digestOf(lines []byte) string {
	first, _, _ := bytes.Cut(lines, []byte("\n"))
	return fmt.Sprintf("%.8x", sha256.Sum256(first))
}

func (l ledger) entries() (entries []ledgerEntry) {
	data, _ := os.ReadFile(string(l)) // an earlier release kept none
	for line := range strings.Lines(string(data)) {
		moment, digest, _ := strings.Cut(strings.TrimSpace(line), " ")
		if began, err := time.Parse(time.RFC3339Nano, moment); err == nil {
			entries = append(entries, ledgerEntry{began, digest})
		}
	}
	return entries
}

func (l ledger) add(firstLines []byte) error {
	const most = 4000
	entries := append(l.entries(), ledgerEntry{time.Now(), digestOf(firstLines)})
	var text []byte
	for _, e := range entries[max(0, len(entries)-most):] {
		text = fmt.Appendln(text, e.began.UTC().Format(time.RFC3339Nano), e.digest)
	}
	return os.WriteFile(string(l), text, 0o600)
}

// gaps names the times within a query whose files are not among paths.
func (l ledger) gaps(q Query, paths []string) (gaps []string) {
	entries, present := l.entries(), map[string]bool{}
	for i, e := range entries {
		if e.digest == digestOf(nil) {
			if q.Since.Before(e.began) {
				gaps = append(gaps, "the node's records begin at "+TimeText(e.began)+", and it has no file of earlier attempts")
			}
			continue
		}
		end := time.Now()
		if i+1 < len(entries) {
			end = entries[i+1].began
		}
		if end.Before(q.Since) || !q.Until.IsZero() && e.began.After(q.Until) {
			continue
		}
		for ; !present[e.digest] && len(paths) > 0; paths = paths[:len(paths)-1] { // the newest is the last
			present[digestOf(firstLine(paths[len(paths)-1]))] = true
		}
		if !present[e.digest] {
			gaps = append(gaps, fmt.Sprintf("the file of the attempts from %s to %s is no longer in %s", TimeText(e.began), TimeText(end), filepath.Dir(string(l))))
		}
	}
	if len(gaps) > 3 {
		return []string{gaps[0], fmt.Sprint(len(gaps)-1, " later files are missing too")}
	}
	return gaps
}

func firstLine(path string) []byte {
	f, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer f.Close()
	in, _, err := unwrap(f)
	if err != nil {
		return nil
	}
	line, _ := in.ReadSlice('\n') // a torn one matches nothing
	return line
}

// trim rotates the file once its first line is a day old, or a quarter of keep, and deletes the rotations that are older than keep.
func trim(path string, keep time.Duration) (rotated bool, err error) {
	now := time.Now().UTC()
	if info, statErr := os.Stat(path); statErr == nil && info.Size() > 0 && info.Mode().IsRegular() {
		first, _ := parse(firstLine(path)) // a file that begins otherwise is rotated at once
		if name := path + now.Format(stamp); now.Sub(first.Started) > min(24*time.Hour, keep/4) && now.Sub(lastRotation(path)) > min(24*time.Hour, keep/4) {
			rotated, err = true, os.Rename(path, name)
		}
	}
	for name, at := range ownRotations(path) {
		if now.Sub(at) > keep {
			err = errors.Join(err, os.Remove(name))
		}
	}
	return rotated, err
}

func ownRotations(path string) map[string]time.Time {
	own := map[string]time.Time{}
	entries, _ := os.ReadDir(filepath.Dir(path)) // the writer reports a folder that is missing
	for _, entry := range entries {
		suffix, ok := strings.CutPrefix(entry.Name(), filepath.Base(path))
		if at, err := time.Parse(stamp, suffix[:min(len(suffix), len(stamp))]); ok && err == nil { // someone may have compressed it
			own[path+suffix] = at
		}
	}
	return own
}

func lastRotation(path string) time.Time {
	return slices.MaxFunc(append(slices.Collect(maps.Values(ownRotations(path))), time.Time{}), time.Time.Compare)
}
