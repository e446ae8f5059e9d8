package deploy

import (
	"fmt"
	"time"
)

const (
	ecscfA, ecscfB = `pcscf_ecscf_up{uri="a"}`, `pcscf_ecscf_up{uri="b"}`
	pcrfA, pcrfB   = `pcscf_rx_peer_up{peer="a"}`, `pcscf_rx_peer_up{peer="b"}`
	pcfA, pcfB     = `pcscf_n5_peer_up{role="PCF",peer="a"}`, `pcscf_n5_peer_up{role="PCF",peer="b"}`
	bsf, nrf       = `pcscf_n5_peer_up{role="BSF",peer="c"}`, `pcscf_n5_peer_up{role="NRF",peer="d"}`
	icscf          = `pcscf_icscf_up{uri="a"}`
	redis          = `pcscf_store_up{table="mappings"}`
	started        = `process_start_time_seconds{}`

	// Each happens at step 20.
	once  = "0+0x19 1+0x40"
	first = "_x20 1+0x40" // in a series that begins with it
	up    = "1+0x60"
	down  = "1+0x19 0+0x40"

	minute, hour, day = time.Minute, time.Hour, 24 * time.Hour
)

func calls(service, outcome string) string {
	return fmt.Sprintf(`pcscf_emergency_requests_total{method="INVITE",path="anonymous",service=%q,outcome=%q}`, service, outcome)
}

func shed(class, cause string) string {
	return fmt.Sprintf(`pcscf_shed_total{class=%q,cause=%q}`, class, cause)
}

// delays has ten calls a minute held for over 0.512 s, of which some are held for at most 1.024 s.
func delays(withinASecond int) history {
	const bucket = `pcscf_emergency_setup_delay_seconds_bucket{le=%q}`
	return history{
		fmt.Sprintf(bucket, "0.512"): "0+0x30", fmt.Sprintf(bucket, "1.024"): fmt.Sprintf("0+%dx30", withinASecond),
		fmt.Sprintf(bucket, "2.048"): "0+10x30", fmt.Sprintf(bucket, "+Inf"): "0+10x30",
	}
}

var scenarios = []scenario{
	{name: "a healthy node", at: hour},
	{name: "one call fails", at: 20 * minute, history: history{calls("sos", "no_ecscf"): once}, firing: "EmergencyCallFailed"},
	{name: "the core rejects a call", at: 30 * minute, history: history{calls("fire", "rejected"): once}, firing: "EmergencyCallFailed"},
	{name: "policy refuses a call", at: 20 * minute, history: history{calls("sos", "refused"): once}, firing: "EmergencyCallFailed"},
	{name: "the failure is long past", at: 40 * minute, history: history{calls("sos", "no_ecscf"): once}},
	{
		name: "a call fails between a restart and the first scrape", at: 20 * minute, firing: "EmergencyCallFailed",
		history: history{calls("sos", "no_ecscf"): "1+0x20", started: "-86400+0x19 1190"},
	},
	{name: "one caller cancels and one is redirected", at: 20 * minute, history: history{calls("sos", "cancelled"): once, calls("sos", "redirected"): once}},
	{name: "a test call fails", at: 20 * minute, history: history{calls("test", "rejected"): once}, firing: "TestCallFailed"},
	{name: "every caller cancels", at: 20 * minute, history: history{calls("sos", "cancelled"): "0+1x20"}, firing: "CallersGivingUp"},
	{name: "a few of many callers cancel", at: 20 * minute, history: history{calls("sos", "cancelled"): "0+1x20", calls("sos", "answered"): "0+9x20"}},
	{
		name: "a call is shed", at: 20 * minute, firing: "EmergencyTrafficShed EmergencyCallFailed",
		history: history{shed("emergency", "full"): once, calls("sos", "overload"): once},
	},
	{name: "registrations are shed for long", at: 20 * minute, history: history{shed("register", "load"): "0+50x20"}, firing: "Overloaded"},
	{name: "a burst and one noisy phone are shed", at: 21 * minute, history: history{shed("register", "load"): once, shed("ordinary", "source"): "0+50x21"}},

	// A step of 15 minutes makes 96 a day, and one of an hour 168 a week.
	{name: "a busy network falls silent", step: 15 * minute, at: 26 * hour, history: history{calls("sos", "answered"): "0+20x101 2020+0x3"}, firing: "UnusualSilence"},
	{name: "a busy network stays busy", step: 15 * minute, at: 26 * hour, history: history{calls("sos", "answered"): "0+20x104"}},
	{name: "a small network has a quiet hour", step: 15 * minute, at: 32 * hour, history: history{calls("sos", "answered"): "0+1x123 123+0x5"}},
	{name: "a small network has been silent for two days", step: hour, at: 8 * day, history: history{calls("sos", "answered"): "0+3x144 432+0x48"}, firing: "UnusualSilence"},
	{name: "this day of the week is always quiet", step: hour, at: 8 * day, history: history{calls("sos", "answered"): "0+0x24 0+3x150 450+0x20"}},
	{name: "nothing is answered for a day", step: hour, at: 25 * hour, history: history{calls("test", "answered"): "0+0x25"}, firing: "NoCallAnswered"},
	{name: "a new site has had no call yet", step: hour, at: 20 * hour, history: history{calls("test", "answered"): "0+0x20"}},

	{name: "a caller is unknown", at: 20 * minute, history: history{`pcscf_emergency_identities_total{source="none",asserted="temporary"}`: once}, firing: "CallsWithoutIdentity"},
	{name: "a known caller has no number", at: 20 * minute, history: history{`pcscf_emergency_identities_total{source="pcrf",asserted="temporary"}`: once}},
	{name: "the first callback fails", at: 25 * minute, history: history{`pcscf_callbacks_total{outcome="unknown"}`: first}, firing: "CallbackFailed"},
	{name: "a phone is busy, long after a failed callback", at: 40 * minute, history: history{`pcscf_callbacks_total{outcome="unknown"}`: first, `pcscf_callbacks_total{outcome="rejected"}`: "0+1x40"}},
	{name: "a core peer is not trusted", at: 20 * minute, history: history{`pcscf_sip_refusals_total{side="core",reason="untrusted"}`: first}, firing: "UntrustedCorePeer"},
	{name: "a bearer is refused", at: 20 * minute, history: history{`pcscf_rx_bearer_faults_total{kind="refused"}`: first}, firing: "BearerFaults"},
	{name: "calls are held for over a second", at: 20 * minute, history: delays(5), firing: "SlowSetup"},
	{name: "calls are held for under a second", at: 20 * minute, history: delays(10)},
	{name: "records cannot be written", at: 27 * minute, history: history{`pcscf_call_records_backlog_bytes{}`: "0+0x19 600+0x20"}, firing: "CallRecordsStuck"},
	{name: "records are caught on their way", at: 21 * minute, history: history{`pcscf_call_records_backlog_bytes{}`: "0+0x19 600 0+0x20"}},
	{name: "a record is lost", at: 20 * minute, history: history{`pcscf_call_records_dropped_total{}`: once}, firing: "CallRecordsLost"},

	{name: "every E-CSCF is down", at: 26 * minute, history: history{ecscfA: down, ecscfB: down}, firing: "NoECSCF"},
	{name: "one E-CSCF is down", at: 26 * minute, history: history{ecscfA: down}, firing: "ECSCFDown"},
	{name: "the I-CSCF is down", at: 22 * minute, history: history{icscf: down}, firing: "NoICSCF"},
	{name: "every PCRF is down", at: 26 * minute, history: history{pcrfA: down, pcrfB: down}, firing: "PCRFDown"},
	{name: "a call falls to the default PSAP", at: 20 * minute, history: history{`pcscf_psap_defaults_total{cause="no_match"}`: once}, firing: "DefaultPSAP"},
	{name: "that is long past", at: 40 * minute, history: history{`pcscf_psap_defaults_total{cause="no_match"}`: once, `pcscf_psap_up{uri="a"}`: up}},
	{name: "a PSAP is down", at: 26 * minute, history: history{`pcscf_psap_up{uri="a"}`: down}, firing: "PSAPDown"},
	{name: "N5 is well", at: 26 * minute, history: history{pcfA: up, bsf: up, nrf: up}},
	{name: "every PCF is down", at: 26 * minute, history: history{pcfA: down, pcfB: down, bsf: up, nrf: up}, firing: "N5Down"},
	{name: "one PCF is down", at: 26 * minute, history: history{pcfA: up, pcfB: down}, firing: "N5PeerDown"},
	{name: "the NRF is down", at: 26 * minute, history: history{pcfA: up, nrf: down}, firing: "N5PeerDown"},
	{name: "the NRF has named nobody", at: 26 * minute, history: history{nrf: up}, firing: "N5Down"},
	{name: "one PCRF is down", at: 26 * minute, history: history{pcrfB: down}, firing: "RxPeerDown"},
	{name: "Redis is down", at: 22 * minute, history: history{redis: down}, firing: "RedisDown"},
	{name: "Redis may evict", at: 26 * minute, history: history{`pcscf_redis_evicting{}`: once}, firing: "RedisMayEvict"},
	{name: "Redis has evicted", at: 21 * minute, history: history{`pcscf_redis_losses_total{cause="evicted"}`: once}, firing: "RedisLostRecords"},
	{name: "peers miss one scrape", at: 20 * minute, history: history{redis: down, pcrfA: down, pcrfB: down, ecscfA: down, icscf: down, `up{}`: down}},

	{name: "the node is down", at: 21 * minute, history: history{`up{}`: down}, firing: "NodeDown"},
	{name: "no node is scraped", at: 21 * minute, history: history{`up{}`: "1+0x19 stale"}, firing: "NoNode"},
	{name: "the node keeps restarting", at: 30 * minute, history: history{started: "0+0x9 600 660 720+0x20"}, firing: "Restarting"},
	{name: "the node restarts once", at: 30 * minute, history: history{started: "0+0x9 600+0x20"}},
	{name: "a reload is rejected", at: 50 * minute, history: history{`pcscf_config_valid{}`: down}, firing: "ReloadRejected"},
	{name: "a table is full", at: 20 * minute, history: history{`pcscf_store_evictions_total{table="mappings"}`: once}, firing: "StoreFull"},
	{name: "the node panics", at: 20 * minute, history: history{`pcscf_panics_total{}`: once}, firing: "Panic"},
}
