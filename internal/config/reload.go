package config

import (
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/config/yamlfile"
)

// The keys and sections that are read at start-up only.
var needRestart = []string{
	"access.listen", "access.advertise", "core.listen", "core.advertise", "core.timer_c", "access.dscp", "core.dscp", "dns.", "ipsec.",
	"rx.origin_host", "rx.origin_realm", "rx.destination_realm", "rx.application_id", "rx.tls.ca", "rx.sctp_addresses", "rx.nci_bits",
	"n5.", "location.listen", "location.tls.ca", "location.tls.require_client_cert", "redis.", "limits.records", "admin.listen", "records.path", "hep.", "log.format", "log.identities",
}

// NeedsRestart reports whether a reload leaves the key as it was.
func NeedsRestart(key string) bool {
	return key != "n5.timeout" && slices.ContainsFunc(needRestart, func(prefix string) bool { return strings.HasPrefix(key, prefix) })
}

// Reload is Parse for a running node. Keys that need a restart keep their
// values, and are returned if they had changed. The rest must fit those values.
func (c *Config) Reload(name string, data []byte, environ []string) (next *Config, unapplied []string, err error) {
	next, file, _ := decode(name, data, environ)
	next.check(file)
	if file.Err() != nil { // it must also be good for the next start
		return nil, nil, file.Err()
	}
	switched := len(next.Rx.Peers) == 0 != (len(c.Rx.Peers) == 0) // Rx is turned on or off only at the start
	unapplied = yamlfile.Revert(next, c, func(key string) bool { return NeedsRestart(key) || switched && key == "rx.peers" })
	if len(unapplied) > 0 {
		next.check(file)
		if file.Err() != nil {
			return nil, unapplied, file.Err()
		}
	}
	return next, unapplied, nil
}
