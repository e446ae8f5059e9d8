package pcf

import (
	"cmp"
	"crypto/rand"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// This file is the BSF and the NRF.

const (
	maxRegistered = 1024
	// These are in seconds.
	validity, heartBeatTimer, tokenLife = 60, 10, 3600
)

// endPointOf returns a name, or puts an address into the end point.
func endPointOf(hostPort string) (fqdn string, point sbi.EndPoint) {
	host, port, _ := net.SplitHostPort(hostPort)
	number, _ := strconv.ParseUint(port, 10, 16)
	point.Port = uint16(number)
	switch addr, err := netip.ParseAddr(host); {
	case err != nil:
		fqdn = cmp.Or(host, hostPort)
	case addr.Is4():
		point.IPv4 = host
	default:
		point.IPv6 = host
	}
	return fqdn, point
}

type pcfBinding struct {
	SUPI      string         `json:"supi,omitempty"`
	DNN       string         `json:"dnn"`
	Slice     map[string]int `json:"snssai"`
	FQDN      string         `json:"pcfFqdn,omitempty"`
	EndPoints []sbi.EndPoint `json:"pcfIpEndPoints"`
}

func (s *Server) binding(r request) Answer {
	query := r.http.URL.Query()
	addr, _ := netip.ParseAddr(cmp.Or(query.Get("ipv4Addr"), strings.TrimSuffix(query.Get("ipv6Prefix"), "/128")))
	subscriber, attached := s.holder(addr)
	switch {
	case !addr.IsValid():
		return Problem(http.StatusBadRequest, "MANDATORY_QUERY_PARAM_MISSING")
	case !attached && s.options.Open5GS:
		return Problem(http.StatusNotFound, "")
	case !attached:
		return Answer{Status: http.StatusNoContent}
	}
	fqdn, point := endPointOf(cmp.Or(s.options.Bound, r.http.Host))
	binding := pcfBinding{DNN: "sos", Slice: map[string]int{"sst": 1}, FQDN: fqdn, EndPoints: []sbi.EndPoint{point}}
	if !s.options.Open5GS {
		binding.SUPI = identitiesOf(subscriber).SUPI
	}
	return Answer{Status: http.StatusOK, Body: sbi.Encode(binding)}
}

type searchResult struct {
	Validity  int         `json:"validityPeriod"`
	Instances []nfProfile `json:"nfInstances"`
}

type nfProfile struct {
	ID        string      `json:"nfInstanceId"`
	Type      sbi.NFType  `json:"nfType"`
	Status    string      `json:"nfStatus"`
	Heartbeat int         `json:"heartBeatTimer,omitempty"`
	FQDN      string      `json:"fqdn,omitempty"`
	IPv4      []string    `json:"ipv4Addresses,omitempty"`
	IPv6      []string    `json:"ipv6Addresses,omitempty"`
	Services  []nfService `json:"nfServices,omitempty"`
}

type nfService struct {
	ID        string              `json:"serviceInstanceId"`
	Name      sbi.Service         `json:"serviceName"`
	Versions  []map[string]string `json:"versions"`
	Scheme    string              `json:"scheme"`
	Status    string              `json:"nfServiceStatus"`
	EndPoints []sbi.EndPoint      `json:"ipEndPoints"`
}

// discover names this server as the only PCF and the only BSF.
func (s *Server) discover(r request) Answer {
	const registered = "REGISTERED"
	result := searchResult{Validity: validity, Instances: []nfProfile{}}
	query := r.http.URL.Query()
	fqdn, point := endPointOf(r.http.Host)
	scheme, _, _ := strings.Cut(string(r.root()), ":")
	for i, service := range [...]sbi.Service{sbi.PolicyAuthorization, sbi.Binding} {
		if query.Get("target-nf-type") == string(service.Producer()) && (!s.options.Open5GS || query.Get("requester-nf-type") == string(sbi.AF)) {
			offer := nfService{"1", service, []map[string]string{{"apiVersionInUri": "v1", "apiFullVersion": "1.0.0"}}, scheme, registered, []sbi.EndPoint{point}}
			result.Instances = append(result.Instances, nfProfile{
				ID: "00000000-0000-4000-8000-00000000000" + strconv.Itoa(i), Type: service.Producer(), Status: registered,
				FQDN: fqdn, IPv4: strings.Fields(point.IPv4), IPv6: strings.Fields(point.IPv6), Services: []nfService{offer},
			})
		}
	}
	return Answer{Status: http.StatusOK, Body: sbi.Encode(result)}
}

func (s *Server) register(r request) Answer {
	var p nfProfile
	if whole := sbi.Decode(r.body, &p); !whole || p.ID != r.http.PathValue("id") || len(s.registered) >= maxRegistered {
		return Problem(http.StatusBadRequest, "INVALID_MSG_FORMAT")
	}
	s.registered[p.ID], p.Heartbeat = true, heartBeatTimer
	return Answer{Status: http.StatusCreated, Location: string(r.root()) + r.http.URL.Path, Body: sbi.Encode(p)}
}

func (s *Server) heartbeat(r request) Answer {
	if !s.registered[r.http.PathValue("id")] {
		return Problem(http.StatusNotFound, "")
	}
	return Answer{Status: http.StatusNoContent}
}

func (s *Server) deregister(r request) Answer {
	defer delete(s.registered, r.http.PathValue("id"))
	return s.heartbeat(r)
}

type accessTokenRsp struct {
	Token string `json:"access_token"`
	Type  string `json:"token_type"`
	Life  int    `json:"expires_in"`
}

func (s *Server) token(r request) Answer {
	form, _ := url.ParseQuery(string(r.body))
	if form.Get("grant_type") != "client_credentials" || form.Get("nfInstanceId") == "" {
		return Problem(http.StatusBadRequest, "")
	}
	return Answer{Status: http.StatusOK, Body: sbi.Encode(accessTokenRsp{s.secret + "." + form.Get("scope"), "Bearer", tokenLife})}
}

func (s *Server) lacksToken(r request, service sbi.Service) bool {
	return s.options.Tokens && service.Producer() != sbi.NRF && r.http.Header.Get("Authorization") != "Bearer "+s.secret+"."+string(service)
}

// RevokeTokens makes those that were given out useless.
func (s *Server) RevokeTokens() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.secret = rand.Text()
}
