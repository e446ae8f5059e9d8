package dns

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	wire "github.com/miekg/dns"
)

// DialContext is that of net.Dialer, with this client's look-ups. It tries each address in turn.
func (c *Client) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	host, portText, err := net.SplitHostPort(address)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil {
		return nil, &net.AddrError{Err: "it is not HOST:PORT", Addr: address}
	}
	addrs, err := c.addressesSoon(ctx, host)
	if err != nil {
		return nil, &net.DNSError{Name: host, Err: err.Error()}
	}
	for i, addr := range addrs {
		var conn net.Conn
		dialling, cancel := share(ctx, min(len(addrs)-i, 2))
		conn, err = new(net.Dialer).DialContext(dialling, network, netip.AddrPortFrom(addr, uint16(port)).String())
		cancel()
		if err == nil {
			return conn, nil
		}
	}
	return nil, err
}

// addressesSoon makes do with the last answer if a new one is slow. The look-up
// outlives a dial that cannot wait for it, so that the next dial has its result.
func (c *Client) addressesSoon(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr}, nil
	}
	found := c.dialling.DoChan(host, func() (any, error) {
		l := c.Begin()
		if addrs := l.Addresses(context.WithoutCancel(ctx), host); len(addrs) > 0 {
			return addrs, nil
		}
		return nil, l.Failure()
	})
	impatience := time.NewTicker(stagger / 2)
	defer impatience.Stop()
	for {
		select {
		case result := <-found:
			addrs, _ := result.Val.([]netip.Addr)
			return addrs, result.Err
		case <-impatience.C:
			if addrs := c.lastAddresses(host); len(addrs) > 0 {
				return addrs, nil
			}
		case <-ctx.Done():
			return nil, errSilent
		}
	}
}

func (c *Client) lastAddresses(host string) []netip.Addr {
	host = strings.ToLower(host)
	c.mu.Lock()
	defer c.mu.Unlock()
	return addressesIn(slices.Concat(c.remembered[question{host, wire.TypeA}], c.remembered[question{host, wire.TypeAAAA}]))
}
