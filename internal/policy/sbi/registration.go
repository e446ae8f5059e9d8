package sbi

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/netip"
	"time"
)

// profile is the node's NFProfile.
type profile struct {
	ID     string               `json:"nfInstanceId"`
	Type   NFType               `json:"nfType"`
	Status string               `json:"nfStatus"`
	FQDN   string               `json:"fqdn,omitempty"`
	IPv4   []netip.Addr         `json:"ipv4Addresses,omitempty"`
	IPv6   []netip.Addr         `json:"ipv6Addresses,omitempty"`
	Info   map[string]pcscfInfo `json:"pcscfInfoList,omitempty"`
}

// pcscfInfo is what an SMF gives to phones.
type pcscfInfo struct {
	IPv4 []netip.Addr `json:"gmIpv4Addresses,omitempty"`
	IPv6 []netip.Addr `json:"gmIpv6Addresses,omitempty"`
}

func byFamily(addrs ...netip.Addr) (v4, v6 []netip.Addr) {
	for _, addr := range addrs {
		if addr.Is4() {
			v4 = append(v4, addr)
		} else {
			v6 = append(v6, addr)
		}
	}
	return v4, v6
}

func (r *Registry) profile() profile {
	p := profile{ID: r.options.InstanceID, Type: r.client.options.Type, Status: "REGISTERED"}
	if addr, err := netip.ParseAddr(r.options.Own.Host()); err == nil {
		p.IPv4, p.IPv6 = byFamily(addr)
	} else {
		p.FQDN = r.options.Own.Host()
	}
	if len(r.options.Gm) > 0 && p.Type == PCSCF {
		v4, v6 := byFamily(r.options.Gm...)
		p.Info = map[string]pcscfInfo{"gm": {v4, v6}}
	}
	return p
}

func (r *Registry) ownPath() string {
	return Root("").URL(Management, "/nf-instances/"+r.options.InstanceID)
}

// register sends a heartbeat, or the whole profile if the NRF does not have it.
func (r *Registry) register(ctx context.Context) (time.Duration, error) {
	const heartbeat, usualTimer = `[{"op":"replace","path":"/nfStatus","value":"REGISTERED"}]`, 10
	if r.registered {
		_, err := r.ask(ctx, Request{Service: Management, Method: http.MethodPatch, URL: r.ownPath(), ContentType: "application/json-patch+json", Body: []byte(heartbeat)})
		if p, _ := errors.AsType[Problem](err); p.Status != http.StatusNotFound {
			return r.heartbeat, err
		}
	}
	res, err := r.ask(ctx, Request{Service: Management, Method: http.MethodPut, URL: r.ownPath(), Body: Encode(r.profile())})
	var granted struct {
		Timer int64 `json:"heartBeatTimer"`
	}
	Decode(res.Body, &granted)
	r.registered, r.heartbeat = err == nil, seconds(cmp.Or(granted.Timer, usualTimer), time.Second, time.Hour)/2
	return r.heartbeat, err
}
