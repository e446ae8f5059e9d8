package proxy

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"

	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
)

// The tests in test/ use a real kernel and a real DNS server.

type fakeDNS struct {
	mu    sync.Mutex
	hosts map[string]string
	down  bool
}

func (d *fakeDNS) set(host, addr string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hosts == nil {
		d.hosts = map[string]string{}
	}
	d.hosts[host] = addr
}

func (d *fakeDNS) fail() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.down = true
}

func (d *fakeDNS) LookupSRV(context.Context, string, string, string) (string, []*net.SRV, error) {
	return "", nil, &net.DNSError{IsNotFound: true}
}

func (d *fakeDNS) LookupNetIP(ctx context.Context, _, host string) ([]netip.Addr, error) {
	d.mu.Lock()
	text, down := d.hosts[host], d.down
	d.mu.Unlock()
	switch {
	case down:
		<-ctx.Done()
		return nil, ctx.Err()
	case text == "":
		return nil, &net.DNSError{IsNotFound: true}
	}
	return []netip.Addr{netip.MustParseAddr(text)}, nil
}

type fakeKernel struct {
	mu        sync.Mutex
	installed map[secagree.End]ipsec.Association
	broken    bool
}

func (k *fakeKernel) Install(a ipsec.Association, _ secagree.Keys) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.installed == nil {
		k.installed = map[secagree.End]ipsec.Association{}
	}
	if k.installed[a.Node] = a; k.broken {
		return errors.New("half installed")
	}
	return nil
}

func (k *fakeKernel) Remove(a ipsec.Association) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.installed, a.Node)
	return nil
}

func (k *fakeKernel) Close() {}

func (w *world) wantAssociations(n int) {
	w.t.Helper()
	w.wantMetric(float64(n), "pcscf_ipsec_associations")
	w.a.kernel.mu.Lock()
	defer w.a.kernel.mu.Unlock()
	if len(w.a.kernel.installed) != n {
		w.t.Fatalf("the kernel holds %d associations, want %d", len(w.a.kernel.installed), n)
	}
}
