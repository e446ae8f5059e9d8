package proxy

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/pcscf/pcscf/internal/config"
)

// A running node outlives a mistake in its file. With node.fallback_path, so does its next start.

// fallBack returns the last good configuration in place of one that has mistakes, or else those mistakes.
func (s source) fallBack(rejected []byte, mistakes error) (*Config, error) {
	values, _ := config.Peek(s.name, rejected, s.environ) // as much as can be read
	if values.Node.FallbackPath == "" {
		return nil, mistakes
	}
	text, err := config.ReadFile(values.Node.FallbackPath)
	if err != nil {
		return nil, errors.Join(mistakes, fmt.Errorf("node.fallback_path: %w", err))
	}
	c, err := s.parse(text)
	if err != nil {
		return nil, errors.Join(mistakes, errors.New("the copy in node.fallback_path is rejected too"))
	}
	c.rejected = rejection{config.DigestOf(rejected), mistakes.Error()}
	return c, nil
}

// avoidDeadEnd is for the mistake that only DNS shows. If no emergency call could be routed, and by the copy one could, the copy is put in force.
func (n *node) avoidDeadEnd(text []byte) {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	current := n.settings.Load()
	kept, err := os.ReadFile(current.Config.Node.FallbackPath)
	if err != nil || bytes.Equal(kept, text) || n.reading.Load().digest != config.DigestOf(text) || n.leadSomewhere(current.EmergencyHops()) {
		return
	}
	next, _, err := n.settingsFrom(kept)
	if err != nil || !n.leadSomewhere(next.EmergencyHops()) || n.leadSomewhere(current.EmergencyHops()) { // DNS may only have been slow
		return // the copy's names stay fresh, for the next try
	}
	n.apply(next)
	n.log.Error("the configuration is rejected; the copy in node.fallback_path is in force", "cause", errNoRoute)
	n.publish(&reading{digest: config.DigestOf(kept), rejected: rejection{config.DigestOf(text), n.source.name + ": " + errNoRoute.Error()}})
}

// watchDeadEnd tries again while the first file leads nowhere, since DNS may have been away at the start.
func (n *node) watchDeadEnd(text []byte) {
	inForce := func() bool { return n.reading.Load().digest == config.DigestOf(text) }
	for inForce() && !n.leadSomewhere(n.settings.Load().EmergencyHops()) {
		if running := n.wait(10 * time.Second); !running {
			return
		}
		n.avoidDeadEnd(text)
	}
	n.reloading.Lock()
	defer n.reloading.Unlock()
	if inForce() {
		n.keepFallback(text)
	}
}

// keepFallback copies a file that is in force, unless it leads nowhere.
func (n *node) keepFallback(text []byte) {
	current := n.settings.Load()
	path := current.Config.Node.FallbackPath
	if kept, err := os.ReadFile(path); path == "" || err == nil && (bytes.Equal(kept, text) || !n.leadSomewhere(current.EmergencyHops())) {
		return
	}
	if err := replaceFile(path, text); err != nil {
		n.log.Warn("node.fallback_path cannot be written, so a later start may fall back on an older configuration, or on none", "cause", err)
	}
}

// replaceFile never leaves half a file, which could be a valid one.
func replaceFile(path string, content []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	err = errors.Join(err, file.Sync(), file.Close())
	if err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
