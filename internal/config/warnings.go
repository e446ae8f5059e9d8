package config

import (
	"fmt"
	"iter"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/pcscf/pcscf/internal/policy/diameter"
)

// Kubernetes makes such variables for every service whose name starts with pcscf.
var serviceLink = regexp.MustCompile(`_(SERVICE_(HOST|PORT)|PORT)($|_)`)

var variable = regexp.MustCompile(`\$\{[^}]*\}|\$\([A-Z_]+\)|^\$[A-Z_]+$|^\{\{.*\}\}$`)

func (c *Config) secrets() iter.Seq2[string, string] {
	return func(yield func(key, value string) bool) {
		_ = yield("node.secret", c.Node.Secret) && yield("node.previous_secrets", strings.Join(c.Node.PreviousSecrets, " ")) &&
			yield("admin.token", c.Admin.Token) && yield("redis.url", c.Redis.URL) && yield("hep.password", c.HEP.Password)
	}
}

// Warnings lists what is allowed but unwise.
func (c *Config) Warnings(unknownVariables ...string) (warnings []string) {
	warn := func(applies bool, text string) {
		if applies {
			warnings = append(warnings, text)
		}
	}
	for key, value := range c.secrets() {
		warn(variable.MatchString(value), key+" HOLDS A VARIABLE'S NAME, NOT A SECRET: the node does not expand ${...}; remove the key from the file, and set PCSCF_"+strings.ToUpper(strings.ReplaceAll(key, ".", "_")))
	}
	warn(c.Redis.URL == "", "redis.url is empty: callback mappings are held in memory, and a restart loses them")
	warn(c.Redis.URL != "" && c.Node.Secret == "", "node.secret is empty: a node that starts while Redis is away cannot route the calls that are up until Redis returns; set a secret")
	warn(!c.HasPolicy(), "rx.peers is empty, and there is no n5 section: no caller can be identified, and each gets a temporary identity")
	warn(len(c.N5.Ranges) > 0 && (len(c.Rx.Peers) == 0 || !c.N5.Enabled()), "n5.ranges has no effect unless both Rx and N5 have peers")
	warn(c.N5.unheard(), "n5.listen is on loopback: no PCF on another host can tell this node that a phone has gone")
	warn(len(c.Core.Trusted) == 0, "core.trusted is empty: every callback will be refused")
	warn(c.Node.Secret != "" && len(c.Node.Secret) < 16, "node.secret is short enough to guess: use 16 or more random characters")
	warn(!c.Emergency.Anonymous && (!c.Emergency.GIBA || !c.HasPolicy()),
		"emergency.anonymous is off and no phone can register: every emergency call will get 380")
	warn(len(c.Core.ICSCF) > 0 && len(c.Home.PLMNs) == 0, "home.plmns is empty: every emergency registration is served like a roamer's, and nobody counts as abroad")
	warn(c.IPsec.Enabled && len(c.Core.ICSCF) == 0, "ipsec.enabled has no effect without core.icscf")
	warn(c.IPsec.Enabled && len(c.Access.Advertise) > 0, "IPsec does not cross address translation: access.advertise must be an address of this host")
	warn(c.Admin.Token != "" && len(c.Admin.Token) < 16, "admin.token is short enough to guess: use 16 or more random characters")
	warn(c.Records.Path == "", "records.path is empty: call records are held in memory, and a restart loses them")
	warn(c.Emergency.Numbers["112"] == "" || c.Emergency.Numbers["911"] == "", "emergency.numbers lacks 112 or 911: a phone that dials one as a normal call is refused")
	if info, err := os.Stat(c.Records.Path); err == nil && info.IsDir() {
		warn(true, "records.path is a directory: give a file in it")
	}
	if _, err := os.Stat(filepath.Dir(c.Records.Path)); err != nil {
		warn(true, fmt.Sprint("records.path cannot be written: ", err))
	}
	if slices.ContainsFunc(c.Rx.Peers, func(p diameter.Endpoint) bool { return p.Scheme == "sctp" }) {
		err := diameter.CheckSCTP()
		warn(err != nil, fmt.Sprint("rx.peers: ", err))
	}
	for _, name := range unknownVariables {
		warn(!serviceLink.MatchString(name), name+" names no configuration key and is ignored")
	}
	return append(warnings, c.locationWarnings()...)
}
