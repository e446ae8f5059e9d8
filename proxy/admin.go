package proxy

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/version"
)

func (n *node) adminHandler() http.Handler {
	return admin.Handler(admin.Node{
		Ready:   func() bool { return !n.draining.Load() },
		Token:   func() string { return n.current.Load().config.Admin.Token },
		Metrics: n.metrics.Handler(n.gaugeRefresher()),
		Status:  n.status, Calls: n.findCalls, Registrations: n.findRegistrations, Mapping: n.mappings.Get,
	})
}

func (n *node) status() admin.Status {
	settings, load := n.current.Load(), n.load()
	st := admin.Status{
		Node: n.name, Version: version.String(), Started: n.started.UTC(), Draining: n.draining.Load(), Redis: n.redis != nil,
		Calls: load.calls, Transactions: load.transactions, Backlog: n.backlog(), Shedding: n.gate.Shedding(),
	}
	if limit := overload.MemoryLimit(); limit < 1<<62 {
		st.MemoryLimit = limit
	}
	if last := n.reloaded.Load(); last != nil {
		st.Reloaded, st.ReloadError, st.NeedRestart = last.at.UTC(), last.failure, last.unapplied
	}
	for _, t := range slices.Concat(settings.ecscfs, settings.icscfs) {
		hops := n.resolver.Hops(t.Target)
		if len(hops) == 0 {
			st.NextHops = append(st.NextHops, admin.Peer{Role: t.role, Name: t.URI})
		}
		for _, h := range hops {
			st.NextHops = append(st.NextHops, admin.Peer{Role: t.role, Name: t.URI, Address: h.Addr.String(), Up: h.Healthy()})
		}
	}
	if n.pcrf != nil {
		rx := n.pcrf.Status()
		for _, name := range slices.Sorted(maps.Keys(rx.Peers)) {
			st.RxPeers = append(st.RxPeers, admin.Peer{Role: "Rx", Name: name, Up: rx.Peers[name]})
		}
		st.RxSessions = rx.Sessions
	}
	tables := n.tables()
	for _, name := range slices.Sorted(maps.Keys(tables)) {
		st.Tables = append(st.Tables, admin.Table{Name: name, Records: tables[name].Records, Backlog: tables[name].Backlog, Up: !tables[name].Down})
	}
	if n.ipsec != nil {
		st.Associations = n.ipsec.Len()
	}
	st.RecordsBacklog, st.RecordsDropped = n.journal.Stats()
	return st
}

func (n *node) findCalls(ctx context.Context, q callrecord.Query) (callrecord.Listing, error) {
	var live []callrecord.Record
	asked, limit := time.Now(), overload.Affordable(callrecord.MaxListed, 48<<10)
	for _, s := range n.shards {
		found, room := make(chan []callrecord.Record, 1), limit-len(live)
		s.post(func() {
			var records []callrecord.Record
			for c := range s.calls {
				if c.record != nil && len(records) <= room && (!q.Failed || c.first != nil) {
					records = append(records, *c.record)
				}
			}
			found <- records
		})
		select {
		case records := <-found:
			live = append(live, records...)
		case <-ctx.Done():
			return callrecord.Listing{}, ctx.Err()
		case <-n.stop:
			return callrecord.Listing{}, errStopping
		}
	}
	q.Until = asked // one that begins later would look as if its node had died
	q.Limit = limit
	return n.journal.Find(q, live), nil
}

func (n *node) findRegistrations(ctx context.Context, phone identity.Phone) (found []admin.Registration, err error) {
	roamer, err := n.registrations.Get(ctx, phone.String())
	if err == nil {
		found = append(found, admin.Registration{
			Kind: "roamer", Emergency: true, Security: "address", Expires: roamer.Expires.UTC(), Subscriber: roamer.Value.Subscriber,
			Identities: []string{roamer.Value.ID.URI(string(n.current.Load().config.Node.Domain))},
		})
	} else if errors.Is(err, callbackmap.ErrNotFound) {
		err = nil
	}
	bindings, homeErr := n.registry.Fetch(ctx, phone)
	for _, b := range bindings {
		found = append(found, admin.Registration{
			Kind: "home", Emergency: b.Emergency, Security: securityOf(b), Expires: time.Unix(b.Expires, 0).UTC(), Subscriber: b.Subscriber,
			Identities: b.Identities, Contact: b.Contact, ServiceRoute: b.ServiceRoute,
		})
	}
	if len(found) > 0 {
		return found, nil
	}
	return nil, errors.Join(err, homeErr)
}

func securityOf(b registry.Binding) string {
	switch {
	case b.Flow.Protected:
		return "ipsec"
	case secure(b.Flow):
		return "tls"
	}
	return "address"
}
