package config

import (
	"errors"
	"net/url"
	"strings"

	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/location/cellplan"
)

// Location is the node as a location function.
type Location struct {
	Cells      string      `yaml:"cells"`
	Listen     string      `yaml:"listen"`
	URL        BaseURL     `yaml:"url"`
	TLS        ListenerTLS `yaml:"tls"`
	TestPhones Ranges      `yaml:"test_phones"`
}

// BaseURL is an http or https URL without a slash at its end, or empty. It is safe in angle brackets.
type BaseURL string

// UnmarshalText implements encoding.TextUnmarshaler.
func (b *BaseURL) UnmarshalText(text []byte) error {
	*b = ""
	if len(text) == 0 {
		return nil
	}
	u, err := url.Parse(string(text))
	unsafe := func(r rune) bool { return r <= ' ' || r > '~' || strings.ContainsRune(`<>",;?#\`, r) }
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || len(text) > 200 || strings.ContainsFunc(string(text), unsafe) {
		return errors.New("write a URL without a query, such as https://lis.example.org or https://192.0.2.10:8443/location")
	}
	*b = BaseURL(strings.TrimRight(u.String(), "/"))
	return nil
}

func (c *Config) loadLocation(file *yamlfile.File) {
	l := &c.Location
	switch {
	case l.Listen != "" && !hasPort(l.Listen):
		file.Report("location.listen", "%q is not valid; write ADDRESS:PORT, such as 192.0.2.10:8443", l.Listen)
	case l.URL != "" && l.Listen == "":
		file.Report("location.listen", "missing, so nothing would answer at location.url; add ADDRESS:PORT, such as 192.0.2.10:8443")
	case l.TLS.Cert != "" && strings.HasPrefix(string(l.URL), "http:"):
		file.Report("location.url", "it begins with http://, but location.tls.cert puts the listener on TLS; write https://")
	}
	if l.Cells == "" || c.Loaded.Sites != nil {
		return
	}
	var err error
	c.Loaded.Sites, c.Loaded.SiteWarnings, err = cellplan.LoadSites(l.Cells)
	if err != nil {
		c.Loaded.Sites = nil
		file.Report("location.cells", "it has mistakes:\n%v", err)
	}
}

func (c *Config) locationWarnings() []string {
	l, loaded := &c.Location, &c.Loaded
	warnings := loaded.SiteWarnings[:len(loaded.SiteWarnings):len(loaded.SiteWarnings)]
	warn := func(when bool, text string) {
		if when {
			warnings = append(warnings, text)
		}
	}
	if loaded.PSAPs != nil {
		warnings = append(warnings, loaded.PSAPs.Warnings...)
	}
	misfit := loaded.PSAPs.Misfit(loaded.Sites)
	warn(misfit != "", misfit)
	warn(strings.HasPrefix(string(l.URL), "http:"), "location.url has no TLS: whoever can read that network learns where callers are")
	warn(strings.HasPrefix(string(l.URL), "https:") && l.TLS.Cert == "", "location.tls.cert is empty: something in front of location.listen must end the TLS of location.url")
	warn(l.URL != "" && l.Cells == "", "location.cells is empty: a PSAP can fetch only the positions that phones give")
	warn(l.URL == "" && l.Listen != "", "location.url is empty: no call gets a reference to location.listen")
	return warnings
}
