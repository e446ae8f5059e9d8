package proxy

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/pcscf/pcscf/internal/store"
)

// load is what the shards held after their latest turns.
type load struct{ transactions, unanswered, calls int64 }

func (n *node) load() (l load) {
	for _, s := range n.shards {
		l.transactions += s.transactionCount.Load()
		l.unanswered += s.unansweredCount.Load()
		l.calls += s.callCount.Load()
	}
	return l
}

// gaugeRefresher returns a function that reads the node's state into its series, which costs calls nothing.
func (n *node) gaugeRefresher() func() {
	m, totals := n.metrics, map[prometheus.Counter]uint64{}
	catchUp := func(c prometheus.Counter, total uint64) {
		c.Add(float64(total - totals[c]))
		totals[c] = total
	}
	return func() {
		l := n.load()
		m.Transactions.Set(float64(l.transactions))
		m.Calls.Set(float64(l.calls))
		catchUp(m.LogDropped, n.log.Dropped())
		for _, ecscf := range n.ecscfs {
			m.ECSCFUp.WithLabelValues(ecscf.URI).Set(oneIf(ecscf.Healthy()))
		}
		if n.pcrf != nil {
			status := n.pcrf.Status()
			m.RxSessions.Set(float64(status.Sessions))
			for peer, up := range status.Peers {
				m.RxPeerUp.WithLabelValues(peer).Set(oneIf(up))
			}
		}
		for table, stats := range map[string]store.Stats{
			"mappings": n.mappings.Stats(), "registrations": n.registrations.Stats(), "targets": n.targets.Stats(),
		} {
			m.StoreRecords.WithLabelValues(table).Set(float64(stats.Records))
			catchUp(m.StoreEvictions.WithLabelValues(table), stats.Evicted)
			if n.redis != nil {
				m.StoreBacklog.WithLabelValues(table).Set(float64(stats.Backlog))
				m.StoreUp.WithLabelValues(table).Set(oneIf(!stats.Down))
			}
		}
	}
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
