package testphone

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ims/emergency"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/location"
)

// Options are the flags of pcscf call, as they were written.
type Options struct {
	PCSCF, Source    string
	IMSI, IMEI, Cell string
	Anonymous, GIBA  bool

	Position      string
	FetchLocation bool
	LocationTLS   config.TLS

	Service, Number string
	Live            bool

	Attachment Attachment

	// CallBackThrough is the URL of a core listener. PassFor returns the identity that its node lets this host call there.
	CallBackThrough string
	PassFor         func(ctx context.Context, callID string) (string, error)

	RegisterTimeout, Timeout, Hold, Callback time.Duration
}

// Defaults returns a test call to a P-CSCF on this machine, from a SIM of the test network 999-70.
func Defaults() Options {
	return Options{
		PCSCF: "udp://127.0.0.1:5060", IMSI: "999700000000001", IMEI: "00100000-000001-0", Cell: lab.DefaultCell, GIBA: true,
		Attachment:      Attachment{PS: true, IMSVoice: true, IMSEmergency: true, Voice: true},
		RegisterTimeout: 10 * time.Second, Timeout: 30 * time.Second, Hold: time.Second,
	}
}

// requestURI is the only place that decides what is dialled. Without Live it is always a test URN (RFC 6881 section 15).
func (o Options) requestURI() (string, error) {
	if o.Number != "" {
		var number emergency.Number
		switch err := number.UnmarshalText([]byte(o.Number)); {
		case !o.Live:
			return "", errors.New("--number: a number has no test form, so dialling it is a real emergency call and needs --live")
		case o.Service != "":
			return "", errors.New("give --number or --service, not both")
		case err != nil:
			return "", fmt.Errorf("--number: %w", err)
		}
		return "tel:" + strings.ReplaceAll(string(number), "#", "%23"), nil
	}
	service := emergency.SOS
	if o.Service != "" {
		if err := service.UnmarshalText([]byte(o.Service)); err != nil {
			return "", fmt.Errorf("--service: %w", err)
		}
	}
	switch isTest := strings.HasPrefix(string(service), "test."); {
	case isTest && o.Live:
		return "", errors.New("--live asks for a real emergency call, but --service names a test service")
	case !isTest && !o.Live:
		service = "test." + service
	}
	return service.URN(), nil
}

// MCC and MNC, then the area and cell of E-UTRAN or of NR.
var cellSyntax = regexp.MustCompile(`^\d{5,6}([[:xdigit:]]{11}|[[:xdigit:]]{15})$`)

func (o Options) phone(ctx context.Context) (p lab.PhoneOptions, err error) {
	pcscf, err := listenerAt(ctx, o.PCSCF)
	if err != nil {
		return p, fmt.Errorf("--pcscf: %w", err)
	}
	p = lab.PhoneOptions{PCSCF: pcscf.Addr, Protocol: pcscf.Protocol, Cell: o.Cell, Text: !o.Attachment.Voice}
	if !isHost(p.PCSCF.Addr()) || p.PCSCF.Port() == 0 {
		return p, errors.New("--pcscf: give the address and port of one P-CSCF, without a wildcard or a zone")
	}
	p.SIM.IMSI, err = identity.ParseIMSI(o.IMSI)
	if err != nil {
		return p, fmt.Errorf("--imsi: %w", err)
	}
	p.SIM.IMEI, err = identity.ParseIMEI(o.IMEI)
	if err != nil {
		return p, fmt.Errorf("--imei: %w", err)
	}
	if !cellSyntax.MatchString(o.Cell) {
		cell, err := location.ReadCell(o.Cell)
		if err != nil || !cell.HasID || strings.ContainsAny(o.Cell, ";\r\n") {
			return p, fmt.Errorf("--cell: %w", location.ErrCell)
		}
		p.Cell = cell.CellID()
	}
	if o.Position != "" {
		p.Position, err = location.ParsePoint(o.Position)
		if err != nil {
			return p, fmt.Errorf("--position: %w", err)
		}
	}
	p.Addr, err = source(o.Source, p.PCSCF)
	if err != nil {
		return p, fmt.Errorf("--source: %w", err)
	}
	return p, nil
}

// listenerAt reads a URL. A name in it stands for its first address.
func listenerAt(ctx context.Context, text string) (l config.Listener, err error) {
	err = l.UnmarshalText([]byte(text))
	named, notURL := url.Parse(text)
	if err == nil || notURL != nil || named.Port() == "" || !strings.ContainsFunc(named.Hostname(), unicode.IsLetter) || strings.Contains(named.Hostname(), ":") {
		return l, err
	}
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", named.Hostname())
	if err != nil {
		return l, err
	}
	named.Host = net.JoinHostPort(addrs[0].Unmap().String(), named.Port())
	err = l.UnmarshalText([]byte(named.String()))
	return l, err
}

func isHost(a netip.Addr) bool { return !a.IsUnspecified() && !a.IsMulticast() && a.Zone() == "" }

// source reads an address with or without a port. With none, the routing table chooses.
func source(text string, pcscf netip.AddrPort) (netip.AddrPort, error) {
	if text == "" {
		conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(pcscf)) // sends nothing
		if err != nil {
			return netip.AddrPort{}, err
		}
		defer conn.Close()
		return netip.AddrPortFrom(conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), 0), nil
	}
	from, err := netip.ParseAddrPort(text)
	if err != nil {
		from, err = netip.ParseAddrPort(net.JoinHostPort(strings.Trim(text, "[]"), "0"))
	}
	from = netip.AddrPortFrom(from.Addr().Unmap(), from.Port())
	switch {
	case err != nil || !isHost(from.Addr()):
		return from, errors.New("give one IP address of this machine, with or without a port")
	case from.Addr().Is4() != pcscf.Addr().Is4():
		return from, errors.New("it must be of the same IP version as --pcscf")
	}
	return from, nil
}

func (o Options) checkTimes() error {
	switch {
	case o.RegisterTimeout <= 0 || o.Timeout <= 0:
		return errors.New("--register-timeout and --timeout must be above zero")
	case o.Hold < 0 || o.Callback < 0:
		return errors.New("--hold and --callback cannot be negative")
	}
	return nil
}
