package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// N5 is the way to a 5G core's PCFs.
type N5 struct {
	PCFs    []sbi.Root    `yaml:"pcfs"`
	BSFs    []sbi.Root    `yaml:"bsf"`
	NRFs    []sbi.Root    `yaml:"nrf"`
	SCPs    []sbi.Root    `yaml:"scp"`
	Listen  string        `yaml:"listen"`
	URL     sbi.Root      `yaml:"url"`
	Ranges  Ranges        `yaml:"ranges"`
	Timeout time.Duration `yaml:"timeout"`
	TLS     ListenerTLS   `yaml:"tls"`

	Register   bool       `yaml:"register"`
	OAuth2     bool       `yaml:"oauth2"`
	InstanceID InstanceID `yaml:"instance_id"`
	NFType     NFType     `yaml:"nf_type"`

	Priority      int    `yaml:"reservation_priority"`
	ApplicationID string `yaml:"application_id"`
	IPDomain      string `yaml:"ip_domain"`
	BarePatch     bool   `yaml:"bare_patch"`
}

// InstanceID is an NfInstanceId, or empty.
type InstanceID string

// UnmarshalText implements encoding.TextUnmarshaler.
func (i *InstanceID) UnmarshalText(text []byte) error {
	*i = ""
	if len(text) == 0 {
		return nil
	}
	id, err := uuid.ParseBytes(text)
	if err != nil {
		return errors.New("write a UUID, such as 6ba7b810-9dad-41d1-80b4-00c04fd430c8")
	}
	*i = InstanceID(id.String())
	return nil
}

// NFType is PCSCF or AF.
type NFType sbi.NFType

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *NFType) UnmarshalText(text []byte) error {
	named := sbi.NFType(strings.ToUpper(strings.ReplaceAll(string(text), "-", "")))
	if named != sbi.PCSCF && named != sbi.AF {
		return errors.New("write PCSCF or AF")
	}
	*t = NFType(named)
	return nil
}

// Enabled reports whether there is anything to ask.
func (n *N5) Enabled() bool { return len(n.PCFs)+len(n.BSFs)+len(n.NRFs)+len(n.SCPs) > 0 }

// ListensSecurely reports whether notifications come by TLS.
func (n *N5) ListensSecurely() bool { return n.TLS.Cert != "" && (n.URL == "" || n.URL.Secure()) }

// Own returns the root at which PCFs reach the node, given the address that its listener has.
func (n *N5) Own(bound string) sbi.Root {
	switch {
	case n.URL != "":
		return n.URL
	case n.ListensSecurely():
		return sbi.Root("https://" + bound)
	}
	return sbi.Root("http://" + bound)
}

// HasPolicy reports whether there is a PCRF or a PCF to ask.
func (c *Config) HasPolicy() bool { return len(c.Rx.Peers) > 0 || c.N5.Enabled() }

func (c *Config) checkN5(file *yamlfile.File) {
	n := &c.N5
	for key, roots := range map[string][]sbi.Root{"n5.pcfs": n.PCFs, "n5.bsf": n.BSFs, "n5.nrf": n.NRFs, "n5.scp": n.SCPs} {
		for i, root := range roots {
			switch key := fmt.Sprintf("%s[%d]", key, i); {
			case root == "":
				file.Report(key, "empty entry; fill it in or remove it")
			case slices.Contains(roots[:i], root):
				file.Report(key, "%s is listed twice; keep one", root)
			case i == mostRoots:
				file.Report(key, "no more than %d are asked; use a BSF to find a phone's PCF", mostRoots)
			}
		}
	}
	host, _, _ := net.SplitHostPort(n.Listen)
	switch addr, _ := netip.ParseAddr(host); {
	case !n.Enabled():
	case !hasPort(n.Listen):
		file.Report("n5.listen", "%q is not valid; write ADDRESS:PORT, such as 192.0.2.10:7778", n.Listen)
	case n.URL == "" && (host == "" || addr.IsUnspecified()):
		file.Report("n5.url", "missing, and n5.listen has no single address; say where a PCF reaches this node, such as http://192.0.2.10:7778")
	}
	for key, on := range map[string]bool{"n5.register": n.Register, "n5.oauth2": n.OAuth2} {
		if on && len(n.NRFs) == 0 {
			file.Report(key, "it needs n5.nrf")
		}
	}
	if n.Priority > 16 {
		file.Report("n5.reservation_priority", "%d is out of range; give between 0 and 16", n.Priority)
	}
}

const mostRoots = 8

// unheard reports whether notifications are expected on loopback from another host.
func (n *N5) unheard() bool {
	local := func(r sbi.Root) bool {
		addr, _ := netip.ParseAddr(r.Host())
		return addr.IsLoopback() || strings.EqualFold(r.Host(), "localhost")
	}
	return local(n.Own(n.Listen)) && slices.ContainsFunc(slices.Concat(n.PCFs, n.BSFs, n.NRFs, n.SCPs), func(r sbi.Root) bool { return !local(r) })
}
