package proxy

import (
	"maps"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/version"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/settings"
)

// tables returns the figures of each table, by its name in the metrics.
func (n *node) tables() map[string]store.Stats {
	tables := n.directory.Tables()
	maps.Copy(tables, n.site.Tables())
	if n.settings.Load().Config.Location.URL != "" {
		tables["locations"] = n.locations.Stats()
	}
	return tables
}

// initSeries gives the series that alerts watch a first sample, so that the very first failure shows as an increase.
func (n *node) initSeries() {
	m := n.metrics
	m.BuildInfo.WithLabelValues(version.String()).Set(1)
	n.publish(n.reading.Load())
	startAtZero(m.Reloads, []string{"applied", "rejected"})
	startAtZero(m.Emergencies, []string{"INVITE", "MESSAGE"}, []string{"anonymous", "registered"}, emergency.Categories, callrecord.Outcomes)
	startAtZero(m.Identities, []string{"pcrf", "registration", "none"}, []string{"msisdn", "temporary", "sip"})
	startAtZero(m.Callbacks, []string{"answered", "cancelled", "rejected", "unreachable", "unknown", "address_reused", "store_unavailable"})
	startAtZero(m.PSAPDefaults, []string{"passed_over", "no_match"})
	if n.boot.Loaded.PSAPs != nil {
		startAtZero(m.Emergencies, []string{"INVITE", "MESSAGE"}, []string{"core"}, emergency.Categories, callrecord.Outcomes)
	}
	for class := range overload.Dialog + 1 {
		startAtZero(m.Shed, []string{class.String()}, overload.Causes)
	}
}

// startAtZero makes the series of every combination of label values.
func startAtZero(vec *prometheus.CounterVec, choices ...[]string) {
	combinations := [][]string{nil}
	for _, values := range choices {
		var longer [][]string
		for _, start := range combinations {
			for _, value := range values {
				longer = append(longer, append(slices.Clip(start), value))
			}
		}
		combinations = longer
	}
	for _, labels := range combinations {
		vec.WithLabelValues(labels...)
	}
}

// gaugeRefresher returns a function that reads the node's state into its series, which costs calls nothing.
func (n *node) gaugeRefresher() func() {
	m, totals := n.metrics, map[prometheus.Counter]uint64{}
	catchUp := func(c prometheus.Counter, total uint64) {
		c.Add(float64(total - totals[c]))
		totals[c] = total
	}
	var shown *settings.Settings
	return func() {
		l := n.pool.Load()
		m.Transactions.Set(float64(l.Transactions))
		m.Calls.Set(float64(l.Calls))
		m.Replicas.Set(float64(n.replicas.Members()))
		if n.monitor != nil {
			losses := n.monitor.Losses()
			m.RedisEvicting.Set(oneIf(losses.Evicting))
			catchUp(m.RedisLosses.WithLabelValues("emptied"), losses.Emptied)
			catchUp(m.RedisLosses.WithLabelValues("evicted"), losses.Evicted)
		}
		catchUp(m.LogDropped, n.log.Dropped())
		backlog, dropped := n.journal.Stats()
		m.RecordsBacklog.Set(float64(backlog))
		catchUp(m.RecordsDropped, dropped)
		if n.network.Trace != nil {
			catchUp(m.HEPDropped, n.network.Trace.Dropped())
		}
		if n.network.IPsec != nil {
			m.Associations.Set(float64(n.network.IPsec.Len()))
		}
		settings := n.settings.Load()
		if settings != shown { // a reload may have removed some
			shown = settings
			m.ECSCFUp.Reset()
			m.ICSCFUp.Reset()
			m.PSAPUp.Reset()
		}
		for gauge, targets := range map[*prometheus.GaugeVec][]*relay.Target{m.ECSCFUp: settings.ECSCFs, m.ICSCFUp: settings.ICSCFs, m.PSAPUp: n.psapsWithHealth()} {
			for _, t := range targets {
				gauge.WithLabelValues(t.Next.URI).Set(oneIf(slices.ContainsFunc(n.resolver.Hops(t.Next), (*nexthop.Hop).Healthy)))
			}
		}
		if n.policy != nil {
			status := n.policy.Status()
			m.RxSessions.Set(float64(status.RxSessions))
			m.N5Sessions.Set(float64(status.N5Sessions))
			for _, p := range status.RxPeers {
				m.RxPeerUp.WithLabelValues(p.Name).Set(oneIf(p.Up))
			}
			m.N5PeerUp.Reset() // an NRF may have dropped some
			for _, p := range status.N5Peers {
				m.N5PeerUp.WithLabelValues(p.Role, p.Name).Set(oneIf(p.Up))
			}
		}
		for table, stats := range n.tables() {
			m.StoreRecords.WithLabelValues(table).Set(float64(stats.Records))
			catchUp(m.StoreEvictions.WithLabelValues(table), stats.Evicted)
			if n.backend != nil {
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
