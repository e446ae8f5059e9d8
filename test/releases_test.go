//go:build peers

package test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/pcscf/pcscf/internal/lab/rig"
)

var buildReleases = sync.OnceValues(func() ([]rig.Release, error) { return rig.Releases("..") })

func releases(t *testing.T) []rig.Release {
	t.Helper()
	all, err := buildReleases()
	if err != nil {
		t.Fatal(err)
	}
	return all
}

// pair is two nodes on one Redis and one PCRF. One is a release, and one is today's.
type pair struct {
	maker, other *site // the first makes the state that the second must use
	released     *site // one of those
}

// inBothDirections runs a test for each release, as the maker and as the other. It starts only their peers.
func inBothDirections(t *testing.T, test func(*testing.T, pair)) {
	for _, release := range releases(t) {
		t.Run(release.Name+" to today", func(t *testing.T) {
			t.Parallel()
			old, current := releaseBesideToday(t, release)
			test(t, pair{maker: old, other: current, released: old})
		})
		t.Run("today to "+release.Name, func(t *testing.T) {
			t.Parallel()
			old, current := releaseBesideToday(t, release)
			test(t, pair{maker: current, other: old, released: old})
		})
	}
}

func releaseBesideToday(t *testing.T, release rig.Release) (old, current *site) {
	current = newSite(t)
	current.startRedis()
	current.startPCRF()
	old = current.replica()
	old.binary = release.Binary
	return old, current
}

func (p pair) start(settings ...string) {
	p.maker.join(settings...)
	p.other.join(settings...)
}

// join starts the site's proxy as one of several.
func (s *site) join(settings ...string) {
	s.t.Helper()
	s.startProxy(append([]string{fmt.Sprintf("RX_ORIGIN_HOST=pcscf-%d.lab.test", s.access)}, settings...)...)
	s.awaitPeers()
}

// untilShared waits until Redis has the node's records of a table. Releases differ in what other tables they have.
func (s *site) untilShared(table string, records int) {
	s.t.Helper()
	label := `table="` + table + `"`
	s.until(fmt.Sprint(records, " ", table, " are written"), func() bool {
		return s.metric("pcscf_store_records", label) >= float64(records) && s.metric("pcscf_store_up", label) == 1 && s.metric("pcscf_store_backlog") == 0
	})
}

// untilCounted waits for a series to have a value, since a node may count after it has answered.
func (s *site) untilCounted(n int, name string, labels ...string) {
	s.t.Helper()
	s.until(fmt.Sprint(name, labels, " is ", n), func() bool { return s.metric(name, labels...) == float64(n) })
}
