package proxy

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/proxy/internal/settings"
)

const (
	watchInterval = time.Second
	// How long a reload waits for the names of new next hops.
	resolveGrace = 3 * time.Second
)

// Reload reads the configuration and the files that it names again, and reopens
// the call records. With an error, the last good configuration stays in force.
func (p *Proxy) Reload() error { return p.node.reload() }

// reading is what came of the last reading of the configuration.
type reading struct {
	at        time.Time     // zero at the start
	digest    config.Digest // of the file in force
	rejected  rejection
	unapplied []string
}

// rejection is a file that is not in force, and why. The zero value is none.
type rejection struct {
	digest config.Digest
	cause  string
}

func (n *node) reload() error {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	n.journal.Reopen()
	var next *settings.Settings
	var unapplied []string
	text, err := n.source.read()
	if err == nil {
		next, unapplied, err = n.settingsFrom(text)
	}
	if len(unapplied) > 0 {
		n.log.Warn("these keys need a restart, and keep their values until then", "keys", strings.Join(unapplied, ", "))
	}
	if err != nil {
		n.metrics.Reloads.WithLabelValues("rejected").Inc()
		n.log.Error("the configuration is rejected; the last good one stays in force", "cause", err)
		n.publish(&reading{time.Now(), n.reading.Load().digest, rejection{config.DigestOf(text), err.Error()}, unapplied})
		return err
	}
	if old := n.settings.Load().Config.Loaded.LoST; old != nil {
		defer old.Close()
	}
	for _, warning := range next.Config.Warnings() {
		n.log.Warn(warning)
	}
	n.apply(next)
	if len(unapplied) == 0 { // only a start shows whether those work
		n.keepFallback(text)
	}
	n.metrics.Reloads.WithLabelValues("applied").Inc()
	n.log.Info("the configuration is reloaded", "digest", config.DigestOf(text))
	n.publish(&reading{at: time.Now(), digest: config.DigestOf(text), unapplied: unapplied})
	return nil
}

// publish shows a reading in the status and in the series.
func (n *node) publish(r *reading) {
	old := n.reading.Swap(r)
	n.metrics.ConfigInfo.WithLabelValues(string(r.digest)).Set(1)
	if old.digest != r.digest {
		n.metrics.ConfigInfo.DeleteLabelValues(string(old.digest))
	}
	if r.rejected.cause == "" {
		n.metrics.ConfigValid.Set(1)
	} else {
		n.metrics.ConfigValid.Set(0)
	}
}

func (n *node) settingsFrom(text []byte) (next *settings.Settings, unapplied []string, err error) {
	old := n.settings.Load()
	c, unapplied, err := old.Config.Reload(n.source.name, text, n.source.environ)
	if err != nil {
		return nil, unapplied, err
	}
	next = settings.New(c)
	ctx, cancel := context.WithTimeout(context.Background(), resolveGrace)
	defer cancel()
	n.resolver.Keep(append(old.NextHops(), next.NextHops()...))
	n.resolver.Await(ctx, next.NextHops()...)
	if n.leadSomewhere(old.EmergencyHops()) && !n.leadSomewhere(next.EmergencyHops()) {
		n.resolver.Keep(old.NextHops())
		return nil, unapplied, fmt.Errorf("%s: %w", n.source.name, errNoRoute)
	}
	return next, unapplied, nil
}

var errNoRoute = errors.New("no name in core.ecscf or psap.default resolves, so no emergency call could be routed; check the names and DNS")

func (n *node) leadSomewhere(targets []nexthop.Target) bool {
	return slices.ContainsFunc(targets, func(t nexthop.Target) bool { return len(n.resolver.Hops(t)) > 0 })
}

// watchFiles reloads when a file has changed and then stood still for a moment,
// since half a file can be a valid one. Polling also sees through the links of a ConfigMap.
func (n *node) watchFiles(loaded fileStates) {
	tick := time.NewTicker(watchInterval)
	defer tick.Stop()
	for seen := loaded; ; {
		select {
		case <-n.stopped.Done():
			return
		case <-tick.C:
		}
		now := statesOf(append(n.settings.Load().Config.Files(), n.source.path))
		// After a rejection the mistake may be in a file that only the new configuration names.
		last := n.reading.Load()
		retry := last.rejected.cause != "" && time.Since(last.at) > time.Minute
		if !now.changedFrom(seen) && (now.changedFrom(loaded) || retry) {
			_ = n.reload() // it reports for itself
			loaded = now
		}
		for path, state := range now {
			if _, known := loaded[path]; !known {
				loaded[path] = state
			}
		}
		seen = now
	}
}

// fileStates has nil for a file that is missing.
type fileStates map[string]os.FileInfo

func statesOf(paths []string) fileStates {
	states := fileStates{}
	for _, path := range paths {
		states[path], _ = os.Stat(path)
	}
	return states
}

func (now fileStates) changedFrom(before fileStates) bool {
	for path, a := range now {
		b, known := before[path]
		if known && ((a == nil) != (b == nil) || a != nil && (!os.SameFile(a, b) || a.Size() != b.Size() || !a.ModTime().Equal(b.ModTime()))) {
			return true
		}
	}
	return false
}
