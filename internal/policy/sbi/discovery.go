package sbi

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	maxInstances  = 32
	maxSearchBody = 2 << 20
)

// Instance is a function that offers a service.
type Instance struct {
	Roots    []Root
	priority int
	pools    [][2]netip.Addr // a BSF's, each from its first address to its last
}

// Serves reports whether an address may be in its charge.
func (i Instance) Serves(addr netip.Addr) bool {
	pools := slices.DeleteFunc(slices.Clone(i.pools), func(p [2]netip.Addr) bool { return p[0].Is4() != addr.Is4() })
	return len(pools) == 0 || slices.ContainsFunc(pools, func(p [2]netip.Addr) bool { return !addr.Less(p[0]) && !p[1].Less(addr) })
}

type searchResult struct {
	ValidityPeriod int64          `json:"validityPeriod"`
	Instances      []foundProfile `json:"nfInstances"`
}

type foundProfile struct {
	Type        NFType               `json:"nfType"`
	Status      string               `json:"nfStatus"`
	FQDN        string               `json:"fqdn"`
	IPv4        []string             `json:"ipv4Addresses"`
	IPv6        []string             `json:"ipv6Addresses"`
	Priority    int                  `json:"priority"`
	Services    []nfService          `json:"nfServices"`
	ServiceList map[string]nfService `json:"nfServiceList"`
	BSFInfo     bsfInfo              `json:"bsfInfo"`
	BSFInfoList map[string]bsfInfo   `json:"bsfInfoList"`
}

type bsfInfo struct {
	IPv4 []addressRange `json:"ipv4AddressRanges"`
	IPv6 []addressRange `json:"ipv6PrefixRanges"`
}

type nfService struct {
	Name      Service    `json:"serviceName"`
	Scheme    string     `json:"scheme"`
	Status    string     `json:"nfServiceStatus"`
	FQDN      string     `json:"fqdn"`
	EndPoints []EndPoint `json:"ipEndPoints"`
	Prefix    string     `json:"apiPrefix"`
}

type addressRange struct {
	Start string `json:"start"`
	End   string `json:"end"`
}

// Found returns the producers of a service, the preferred first.
func (r *Registry) Found(s Service) []Instance {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.found[s]
}

func (r *Registry) search(ctx context.Context, s Service, as NFType) (found []Instance, validity int64, err error) {
	query := "/nf-instances?target-nf-type=" + string(s.Producer()) + "&requester-nf-type=" + string(as) + "&service-names=" + string(s)
	res, err := r.ask(ctx, Request{Service: Discovery, Method: http.MethodGet, URL: Root("").URL(Discovery, query), MaxBody: maxSearchBody})
	if err != nil {
		return nil, 0, err
	}
	var result searchResult
	whole := Decode(res.Body, &result)
	for _, p := range result.Instances {
		if i := p.offering(s, r.options.Roots[0].Secure()); len(i.Roots) > 0 {
			found = append(found, i)
		}
	}
	if len(found) == 0 && !whole {
		return nil, 0, errors.New("its answer cannot be read")
	}
	return found, result.ValidityPeriod, nil
}

func (r *Registry) discover(ctx context.Context, s Service) (time.Duration, error) {
	own := r.client.options.Type
	found, validity, err := r.search(ctx, s, own)
	if err == nil && len(found) == 0 && own != AF { // the PCF and the BSF of Open5GS admit a P-CSCF only as that
		found, validity, _ = r.search(ctx, s, AF)
	}
	if len(found) == 0 { // it may have restarted, and not have heard from them yet
		return slowestNRFRetry, err
	}
	slices.SortStableFunc(found, func(a, b Instance) int { return cmp.Compare(a.priority, b.priority) })
	found = found[:min(len(found), maxInstances)]
	var first []Root
	for _, i := range found {
		first = append(first, i.Roots[0])
	}
	r.client.Keep(s.Producer(), first)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.found[s] = found
	// The node subscribes to no changes, so it looks again soon, whatever the validity.
	return seconds(validity, time.Second, 30*time.Second), nil
}

// offering returns no roots unless the function offers the service. secure is for one that does not give its scheme.
func (p foundProfile) offering(s Service, secure bool) Instance {
	const registered = "REGISTERED"
	i := Instance{priority: p.Priority}
	if p.Status != registered || p.Type != s.Producer() {
		return i
	}
	services := p.Services
	for _, id := range slices.Sorted(maps.Keys(p.ServiceList)) {
		services = append(services, p.ServiceList[id])
	}
	if len(services) == 0 {
		services = []nfService{{Name: s, Scheme: map[bool]string{false: "http", true: "https"}[secure]}}
	}
	for _, offer := range services {
		if offer.Name == s && cmp.Or(offer.Status, registered) == registered && len(i.Roots) < maxEndPoints {
			i.Roots = append(i.Roots, p.rootsOf(offer)...)
		}
	}
	for _, info := range append(slices.Collect(maps.Values(p.BSFInfoList)), p.BSFInfo) {
		for _, pool := range slices.Concat(info.IPv4, info.IPv6) {
			if first, last := endOf(pool.Start, false), endOf(pool.End, true); first.IsValid() && last.IsValid() {
				i.pools = append(i.pools, [2]netip.Addr{first, last})
			}
		}
	}
	return i
}

func (p foundProfile) rootsOf(offer nfService) []Root {
	points := offer.EndPoints
	if !slices.ContainsFunc(points, func(e EndPoint) bool { return e.IPv4+e.IPv6 != "" }) && offer.FQDN == "" {
		port := slices.Concat(points, []EndPoint{{}})[0].Port
		for _, addr := range slices.Concat(p.IPv4, p.IPv6) {
			points = append(points, EndPoint{IPv4: addr, Port: port})
		}
	}
	return RootsOf(offer.Scheme == "https", cmp.Or(offer.FQDN, p.FQDN), points, offer.Prefix)
}

// endOf returns an address, or the first or last of a prefix.
func endOf(text string, last bool) netip.Addr {
	if !strings.Contains(text, "/") {
		addr, _ := netip.ParseAddr(text)
		return addr
	}
	prefix, _ := netip.ParsePrefix(text)
	bytes := prefix.Masked().Addr().AsSlice()
	for bit := prefix.Bits(); last && bit >= 0 && bit < 8*len(bytes); bit++ {
		bytes[bit/8] |= 0x80 >> (bit % 8)
	}
	addr, _ := netip.AddrFromSlice(bytes)
	return addr
}
