package transport

import (
	"slices"
)

// maxWatchers is the requests that one connection follows, by side.
var maxWatchers = [...]int{Access: 256, Core: 1 << 18}

// watchers are those of the requests sent on a connection, oldest first.
type watchers struct {
	list []Watcher
	kept int // by the last pruning
}

// add prunes whenever the list has doubled. At the limit it forgets the oldest, whose requests are left to their timers.
func (w *watchers) add(watcher Watcher, limit int) {
	const slack = 16
	if len(w.list) >= min(2*w.kept+slack, limit) {
		w.prune()
		// Room for a quarter keeps pruning rare near the limit too.
		excess := max(len(w.list)-limit*3/4, 0)
		w.list = slices.Delete(w.list, 0, excess)
	}
	w.list = append(w.list, watcher)
}

func (w *watchers) prune() {
	w.list = slices.DeleteFunc(w.list, func(watcher Watcher) bool { return !watcher.Waiting() })
	w.kept = len(w.list)
	if w.kept == 0 {
		w.list = nil
	}
}

// fail tells those that still wait.
func (w *watchers) fail() {
	for _, watcher := range w.list {
		if watcher.Waiting() {
			watcher.SendFailed()
		}
	}
}
