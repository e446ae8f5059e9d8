// Package metrics defines every Prometheus series of the P-CSCF. No label
// holds an identity, and each has a small, fixed set of values.
package metrics

import (
	"net/http"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Set is the series of one node. New gives each one's name, labels and meaning.
type Set struct {
	Registrations, Emergencies, Identities, Callbacks, Failovers            *prometheus.CounterVec
	Messages, Refusals, TransportFaults                                     *prometheus.CounterVec
	RxRequests, BearerFaults, Locations, StoreEvictions, RedisLosses        *prometheus.CounterVec
	HomeRegistrations, Ordinary, PSAPChoices, LocationFaults, Shed, Reloads *prometheus.CounterVec

	Mismatches, Repairs, UDPFallbacks, RxDiscarded, Panics, LogDropped prometheus.Counter
	RecordsDropped, HEPDropped, Takeovers                              prometheus.Counter

	SetupDelay, RxDuration prometheus.Histogram

	Calls, Transactions, RxSessions, RecordsBacklog, Associations, ConfigValid, Replicas, RedisEvicting prometheus.Gauge
	ICSCFUp, BuildInfo, ConfigInfo                                                                      *prometheus.GaugeVec
	ECSCFUp, RxPeerUp, StoreRecords, StoreBacklog, StoreUp                                              *prometheus.GaugeVec

	PSAPsPassedOver, PSAPDefaults, LocationRequests *prometheus.CounterVec
	PSAPUp                                          *prometheus.GaugeVec

	N5Requests, N5Notifications *prometheus.CounterVec
	N5Discarded                 prometheus.Counter
	N5Duration                  prometheus.Histogram
	N5PeerUp                    *prometheus.GaugeVec
	N5Sessions                  prometheus.Gauge

	registry *prometheus.Registry
}

// New returns a set with its own registry, which also has the Go and process series.
func New() *Set {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(registry)
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return with.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	gauges := func(name, help string, labels ...string) *prometheus.GaugeVec {
		return with.NewGaugeVec(prometheus.GaugeOpts{Name: name, Help: help}, labels)
	}
	counter := func(name, help string) prometheus.Counter { return counters(name, help).WithLabelValues() }
	gauge := func(name, help string) prometheus.Gauge { return gauges(name, help).WithLabelValues() }
	latency := func(name, help string) prometheus.Histogram {
		return with.NewHistogram(prometheus.HistogramOpts{Name: name, Help: help, Buckets: prometheus.ExponentialBuckets(0.0005, 2, 14)})
	}
	return &Set{
		registry: registry,

		Registrations: counters("pcscf_emergency_registrations_total", "Emergency REGISTERs.", "outcome"),
		Emergencies:   counters("pcscf_emergency_requests_total", "Emergency INVITEs and MESSAGEs.", "method", "path", "service", "outcome"),
		Identities:    counters("pcscf_emergency_identities_total", "Identities asserted, by where the subscriber was learnt.", "source", "asserted"),
		Mismatches:    counter("pcscf_emergency_identity_mismatches_total", "Registered callers that claimed another identity."),
		SetupDelay:    latency("pcscf_emergency_setup_delay_seconds", "Time from an emergency request's arrival to its first forwarding."),
		Callbacks:     counters("pcscf_callbacks_total", "Requests from the core for a caller.", "outcome"),
		Calls:         gauge("pcscf_calls", "Calls being set up or in progress."),

		PSAPChoices:    counters("pcscf_psap_choices_total", "Emergency requests routed to a PSAP by this node, by what gave the first choice.", "source"),
		LocationFaults: counters("pcscf_psap_location_faults_total", "Sources of a PSAP that failed.", "kind"),
		RecordsBacklog: gauge("pcscf_call_records_backlog_bytes", "Call records that wait for the disk."),
		RecordsDropped: counter("pcscf_call_records_dropped_total", "Call record lines lost to a slow or full disk."),

		HomeRegistrations: counters("pcscf_home_registrations_total", "REGISTERs for the I-CSCF.", "kind", "outcome"),
		Ordinary:          counters("pcscf_ordinary_requests_total", "Requests outside a dialog that are no emergency.", "direction", "outcome"),
		Associations:      gauge("pcscf_ipsec_associations", "Sets of four IPsec security associations."),
		ICSCFUp:           gauges("pcscf_icscf_up", "Whether an I-CSCF is believed to answer.", "uri"),

		ECSCFUp:   gauges("pcscf_ecscf_up", "Whether an E-CSCF is believed to answer.", "uri"),
		Failovers: counters("pcscf_ecscf_failures_total", "Emergency requests that an E-CSCF failed to take.", "cause"),

		Messages:        counters("pcscf_sip_messages_total", "SIP messages received.", "side"),
		Refusals:        counters("pcscf_sip_refusals_total", "Messages refused or dropped before any procedure.", "side", "reason"),
		Repairs:         counter("pcscf_sip_repairs_total", "Messages used after a repair, such as of a header or a Request-URI."),
		UDPFallbacks:    counter("pcscf_sip_udp_fallbacks_total", "Large requests sent over UDP because TCP failed."),
		TransportFaults: counters("pcscf_sip_transport_faults_total", "Messages or connections lost in the transport layer.", "side", "kind"),
		Transactions:    gauge("pcscf_sip_transactions", "Server and client transactions held."),

		RxRequests:   counters("pcscf_rx_requests_total", "Rx requests.", "command", "result"),
		RxDuration:   latency("pcscf_rx_aar_duration_seconds", "Time from an AAR to its outcome."),
		RxDiscarded:  counter("pcscf_rx_identities_discarded_total", "Identities from a PCRF that were not well formed."),
		BearerFaults: counters("pcscf_rx_bearer_faults_total", "Troubles with a call's bearer, on Rx or N5.", "kind"),
		Locations:    counters("pcscf_rx_locations_total", "Location reports from a PCRF or a PCF.", "result"),
		RxPeerUp:     gauges("pcscf_rx_peer_up", "Whether a Diameter peer takes requests.", "peer"),
		RxSessions:   gauge("pcscf_rx_sessions", "Rx sessions open or opening."),

		PSAPsPassedOver:  counters("pcscf_psap_passed_over_total", "PSAPs that should have had a request, and did not take it.", "cause"),
		PSAPDefaults:     counters("pcscf_psap_defaults_total", "Requests that fell to the default PSAP.", "cause"),
		PSAPUp:           gauges("pcscf_psap_up", "Whether a PSAP that answers OPTIONS is healthy.", "uri"),
		LocationRequests: counters("pcscf_location_requests_total", "Requests to the location server.", "result"),

		N5Requests:      counters("pcscf_n5_requests_total", "Requests to a PCF, BSF or NRF.", "operation", "result"),
		N5Duration:      latency("pcscf_n5_create_duration_seconds", "Time from a create to its outcome."),
		N5Discarded:     counter("pcscf_n5_identities_discarded_total", "Identities from a PCF that were not well formed."),
		N5Notifications: counters("pcscf_n5_notifications_total", "Events that a PCF reported, and notifications that were refused.", "event"),
		N5PeerUp:        gauges("pcscf_n5_peer_up", "Whether a PCF, BSF, NRF or SCP has a connection.", "role", "peer"),
		N5Sessions:      gauge("pcscf_n5_sessions", "N5 sessions open."),

		StoreRecords:   gauges("pcscf_store_records", "Records in memory.", "table"),
		StoreBacklog:   gauges("pcscf_store_backlog", "Records still to be written to Redis.", "table"),
		StoreUp:        gauges("pcscf_store_up", "Whether Redis takes writes. Absent without Redis.", "table"),
		StoreEvictions: counters("pcscf_store_evictions_total", "Records dropped early for want of room.", "table"),
		RedisEvicting:  gauge("pcscf_redis_evicting", "Whether Redis drops records when its memory is full."),
		RedisLosses:    counters("pcscf_redis_losses_total", "Times that Redis was found to have lost records.", "cause"),

		Replicas:  gauge("pcscf_replicas", "Other nodes that this one hears through Redis."),
		Takeovers: counter("pcscf_calls_taken_over_total", "Calls that this node took over from another, or from an earlier run."),

		Shed:        counters("pcscf_shed_total", "Messages refused or dropped to protect the node.", "class", "cause"),
		Reloads:     counters("pcscf_config_reloads_total", "Reloads of the configuration.", "result"),
		ConfigValid: gauge("pcscf_config_valid", "Whether the latest configuration that was read was accepted."),
		ConfigInfo:  gauges("pcscf_config_info", "Always 1. The digest is that of the configuration file in force.", "digest"),
		BuildInfo:   gauges("pcscf_build_info", "Always 1.", "version"),
		HEPDropped:  counter("pcscf_hep_dropped_total", "SIP messages that were not exported to the HEP server."),
		Panics:      counter("pcscf_panics_total", "Panics survived."),
		LogDropped:  counter("pcscf_log_lines_dropped_total", "Log lines thinned out, or lost to a slow reader."),
	}
}

// Handler serves the series. It calls refresh before each scrape, never twice at once.
func (s *Set) Handler(refresh func()) http.Handler {
	var refreshing sync.Mutex
	scrape := promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		refreshing.Lock()
		refresh()
		refreshing.Unlock()
		scrape.ServeHTTP(w, r)
	})
}
