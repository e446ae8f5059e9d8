package proxy

import (
	"errors"
	"sync"
	"time"

	wire "github.com/miekg/dns"

	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
	"github.com/pcscf/pcscf/internal/lab/zone"
)

// The tests in test/ use a real kernel and a real DNS server.

type fakeDNS struct{ zone.Zone }

func (d *fakeDNS) set(host, addr string) { d.Set(host + ". A " + addr) }

func (d *fakeDNS) fail() { d.Misbehave(func(int, wire.Question) zone.Fault { return zone.Silence }) }

type fakeKernel struct {
	mu        sync.Mutex
	installed map[secagree.End]ipsec.Association
	broken    bool
}

func (k *fakeKernel) Install(a ipsec.Association, _ secagree.Keys, _ time.Duration) error {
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

func (k *fakeKernel) Prolong(ipsec.Association, time.Duration) error { return nil }

func (k *fakeKernel) Leftovers() (all []ipsec.Leftover) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, a := range k.installed {
		all = append(all, ipsec.Leftover{Association: ipsec.Association{Suite: a.Suite, Local: a.Local, Remote: a.Remote, Node: a.Node, Phone: a.Phone}})
	}
	return all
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
