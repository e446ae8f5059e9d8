package proxy

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/version"
	"github.com/pcscf/pcscf/internal/policy"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

func (n *node) adminHandler() http.Handler {
	return admin.Handler(admin.Node{
		Ready:   func() bool { return !n.draining.Load() },
		Token:   func() string { return n.settings.Load().Config.Admin.Token },
		Metrics: n.metrics.Handler(n.gaugeRefresher()),
		Status:  n.status, Calls: n.findCalls, Registrations: n.findRegistrations, Mapping: n.directory.Mapping,
	})
}

func (n *node) status() admin.Status {
	settings, load := n.settings.Load(), n.pool.Load()
	st := admin.Status{
		Node: n.name, Version: version.String(), Started: n.started.UTC(), Draining: n.draining.Load(), Redis: n.backend != nil,
		Calls: load.Calls, Transactions: load.Transactions, Backlog: n.pool.Backlog(), Shedding: n.pool.Gate.Shedding(),
	}
	if limit := overload.MemoryLimit(); limit < 1<<62 {
		st.MemoryLimit = limit
	}
	if last := n.reloaded.Load(); last != nil {
		st.Reloaded, st.ReloadError, st.NeedRestart = last.at.UTC(), last.failure, last.unapplied
	}
	for _, t := range slices.Concat(settings.Probed(), n.psapsWithHealth()) {
		hops := n.resolver.Hops(t.Next)
		if len(hops) == 0 {
			st.NextHops = append(st.NextHops, admin.Peer{Role: t.Role, Name: t.Next.URI})
		}
		for _, h := range hops {
			st.NextHops = append(st.NextHops, admin.Peer{Role: t.Role, Name: t.Next.URI, Address: h.Addr.String(), Up: h.Healthy()})
		}
	}
	if n.policy != nil {
		status := n.policy.Status()
		st.RxPeers, st.RxSessions, st.N5Peers, st.N5Sessions = listPeers(status.RxPeers), status.RxSessions, listPeers(status.N5Peers), status.N5Sessions
	}
	tables := n.tables()
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		st.Tables = append(st.Tables, admin.Table{Name: name, Records: tables[name].Records, Backlog: tables[name].Backlog, Up: !tables[name].Down})
	}
	if n.network.IPsec != nil {
		st.Associations = n.network.IPsec.Len()
	}
	st.RecordsBacklog, st.RecordsDropped = n.journal.Stats()
	return st
}

func listPeers(peers []policy.Peer) (list []admin.Peer) {
	for _, p := range peers {
		list = append(list, admin.Peer{Role: p.Role, Name: p.Name, Up: p.Up})
	}
	return list
}

func (n *node) findCalls(ctx context.Context, q callrecord.Query) (callrecord.Listing, error) {
	var live []callrecord.Record
	asked, limit := time.Now(), overload.Affordable(callrecord.MaxListed, 48<<10)
	for _, s := range n.stations {
		found, room := make(chan []callrecord.Record, 1), limit-len(live)
		s.shard.Post(func() { found <- s.calls.Records(q.Failed, room+1) })
		select {
		case records := <-found:
			live = append(live, records...)
		case <-ctx.Done():
			return callrecord.Listing{}, ctx.Err()
		case <-n.stopped.Done():
			return callrecord.Listing{}, relay.ErrStopping
		}
	}
	q.Until = asked // one that begins later would look as if its node had died
	q.Limit = limit
	return n.journal.Find(q, live), nil
}

func (n *node) findRegistrations(ctx context.Context, phone identity.Phone) (found []admin.Registration, err error) {
	err = n.directory.CatchUp(ctx, phone, directory.Bindings|directory.Roamer)
	if roamer, expires, ok := n.directory.RoamerAt(phone); ok {
		found = append(found, admin.Registration{
			Kind: "roamer", Emergency: true, Security: "address", Expires: expires.UTC(), Subscriber: roamer.Subscriber,
			Identities: []string{roamer.ID.URI(n.settings.Load().Domain())},
		})
	}
	for _, b := range n.directory.BindingsAt(phone) {
		found = append(found, admin.Registration{
			Kind: "home", Emergency: b.Emergency, Security: securityOf(b), Expires: time.Unix(b.Expires, 0).UTC(), Subscriber: b.Subscriber,
			Identities: b.Identities, Contact: b.Contact, ServiceRoute: b.ServiceRoute,
		})
	}
	if len(found) > 0 {
		return found, nil
	}
	return nil, err
}

func securityOf(b registry.Binding) string {
	switch {
	case b.Flow.Protected:
		return "ipsec"
	case wire.Secure(b.Flow):
		return "tls"
	}
	return "address"
}
