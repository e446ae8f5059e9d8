package config

import (
	"errors"
	"strings"

	"github.com/pcscf/pcscf/internal/config/yamlfile"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/sip/nexthop"
)

// WayTo returns the next hop towards a PSAP.
func (c *Config) WayTo(uri psap.URI) (nexthop.Target, error) {
	switch {
	case !strings.HasPrefix(string(uri), "tel:"):
		return nexthop.ParseTarget(string(uri))
	case c.PSAP.Gateway.URI == "":
		return nexthop.Target{}, errors.New("a tel: PSAP needs psap.gateway, the BGCF or gateway that reaches it")
	}
	return c.PSAP.Gateway, nil
}

func (c *Config) loadPSAPs(file *yamlfile.File) {
	p := &c.PSAP
	if p.Default == "" {
		if p.Cells+p.Areas+p.LoST+p.LRF.URI != "" {
			file.Report("psap.default", "missing, so some calls would have no PSAP; add one such as sip:psap@psap.example")
		}
		return
	}
	var err error
	if c.Loaded.PSAPs == nil {
		c.Loaded.PSAPs, err = psap.Load(psap.Files{Cells: p.Cells, Areas: p.Areas, Default: p.Default})
		if err != nil {
			file.Report("psap", "its files have mistakes:\n%v", err)
			return
		}
	}
	if p.LoST != "" && p.LRF.URI != "" {
		file.Report("psap.lrf", "psap.lost is set too; keep one")
	} else if p.LoST != "" {
		c.Loaded.LoST, err = psap.NewLoST(p.LoST, p.Timeout)
		if err != nil {
			file.Report("psap.lost", "%v", err)
		}
	}
	for key, target := range map[string]nexthop.Target{"psap.lrf": p.LRF, "psap.gateway": p.Gateway} {
		if target.URI != "" {
			c.checkTarget(file, key, target)
		}
	}
	for _, uri := range c.Loaded.PSAPs.PSAPs() {
		key := "psap"
		if uri == p.Default {
			key = "psap.default"
		}
		if target, err := c.WayTo(uri); err != nil {
			file.Report(key, "%s: %v", uri, err)
		} else {
			c.checkTarget(file, key, target)
		}
	}
}
