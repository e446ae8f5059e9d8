package proxy

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/version"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/proxy/internal/relay"
)

func (n *node) status() admin.Status {
	settings, load := n.settings.Load(), n.pool.Load()
	st := admin.Status{
		Node: n.name, Version: version.String(), Started: n.started.UTC(), Draining: n.draining.Load(), Redis: n.backend != nil, Replicas: n.replicas.Members(),
		Calls: load.Calls, Transactions: load.Transactions, Backlog: n.pool.Backlog(), Shedding: n.pool.Gate.Shedding(),
	}
	if limit := overload.MemoryLimit(); limit < 1<<62 {
		st.MemoryLimit = limit
	}
	last := n.reading.Load()
	st.Config, st.RejectedConfig = string(last.digest), string(last.rejected.digest)
	st.Reloaded, st.ReloadError, st.NeedRestart = last.at.UTC(), last.rejected.cause, last.unapplied
	for _, t := range slices.Concat(settings.Probed(), settings.PSAPs) {
		st.NextHops = append(st.NextHops, n.describeHops(t)...)
	}
	if c := settings.Config; c.Loaded.PSAPs != nil {
		fallback, _ := c.WayTo(c.PSAP.Default) // it has been checked
		st.DefaultPSAP = fallback.URI
		st.DefaultDown = !slices.ContainsFunc(st.NextHops, func(p admin.Peer) bool { return p.Name == fallback.URI && p.Up })
	}
	if n.policy != nil {
		status := n.policy.Status()
		st.RxPeers, st.RxSessions, st.N5Peers, st.N5Sessions = n.listPeers(status.RxPeers), status.RxSessions, n.listPeers(status.N5Peers), status.N5Sessions
	}
	tables := n.tables()
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		t := tables[name]
		st.Tables = append(st.Tables, admin.Table{Name: name, Records: t.Records, Backlog: t.Backlog, Up: !t.Down})
	}
	if n.monitor != nil {
		since, failure := n.monitor.Condition()
		st.RedisSince = since.UTC()
		if failure != nil {
			st.RedisFailure = failure.Error()
		}
	}
	if n.network.IPsec != nil {
		st.Associations = n.network.IPsec.Len()
	}
	st.RecordsBacklog, st.RecordsDropped = n.journal.Stats()
	if failure := n.journal.Failure(); failure != nil {
		st.RecordsFailing, st.RecordsFailure = failure.Since.UTC(), failure.Cause
	}
	since := time.Now().Add(-admin.RecentWindow)
	recent := n.journal.Tally(since)
	const enough = 1000
	live, _ := n.liveRecords(n.stopped, false, enough) // a node that is stopping has none
	for i := range live {
		recent.Add(&live[i], since)
	}
	st.Diagnose(recent, st.DefaultPSAP != "")
	return st
}

func (n *node) describeHops(t *relay.Target) (peers []admin.Peer) {
	peer := admin.Peer{Role: t.Role, Name: t.Next.URI, Disabled: n.core.IsDisabled(t.Next.URI), Cause: "its name has no address"}
	hops := n.resolver.Hops(t.Next)
	if len(hops) == 0 {
		return []admin.Peer{peer}
	}
	for _, h := range hops {
		peer.Address, peer.Up, peer.Unprobed = h.Addr.String(), h.Healthy(), t.MayIgnoreProbes && !h.AnswersProbes()
		peer.Since, peer.Cause = h.Condition()
		peers = append(peers, peer)
	}
	return peers
}

func (n *node) listPeers(peers []policy.Peer) (list []admin.Peer) {
	for _, p := range peers {
		list = append(list, admin.Peer{Role: p.Role, Name: p.Name, Up: p.Up, Since: p.Since.UTC(), Cause: p.Cause, Disabled: n.core.IsDisabled(p.Name)})
	}
	return list
}

// setService takes a peer out of service, or puts it back. One that is out is still tried when no other has taken a call.
func (n *node) setService(name string, inService bool, by string) error {
	n.reloading.Lock()
	defer n.reloading.Unlock()
	st, disabled := n.status(), slices.DeleteFunc(slices.Clone(n.core.Disabled()), func(other string) bool { return other == name })
	known := slices.ContainsFunc(st.Peers(), func(p admin.Peer) bool { return p.Name == name })
	if inService && !known && !n.core.IsDisabled(name) {
		return fmt.Errorf("no peer is named %.100q; give a name as pcscf status shows it", name)
	}
	text := "a peer is back in service"
	if !inService {
		if err := st.CheckDisable(name); err != nil {
			return err
		}
		text, disabled = "a peer is taken out of service", append(disabled, name)
	}
	n.core.Disable(disabled)
	if n.rx != nil {
		n.rx.Disable(disabled)
	}
	if n.n5 != nil {
		n.n5.Disable(disabled)
	}
	n.log.Warn(text, "peer", name, "by", by)
	return nil
}
