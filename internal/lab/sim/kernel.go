package sim

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
)

// kernel implements ipsec.Kernel for one run of a node.
type kernel struct {
	life *life

	mu        sync.Mutex
	installed map[netip.AddrPort]ipsec.Association // by the phone's client port
	lives     map[secagree.End]kernelLife          // by the node's end
}

type kernelLife struct {
	began time.Time
	lasts time.Duration
}

func (l kernelLife) over() bool { return time.Since(l.began) >= l.lasts }

func clientEnd(a ipsec.Association) netip.AddrPort {
	return netip.AddrPortFrom(a.Remote, a.Phone.PortClient)
}

func (k *kernel) Install(a ipsec.Association, _ secagree.Keys, lifetime time.Duration) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if _, taken := k.installed[clientEnd(a)]; taken {
		return k.misused("the ports of " + clientEnd(a).String() + " are taken")
	}
	k.installed[clientEnd(a)], k.lives[a.Node] = a, kernelLife{time.Now(), lifetime}
	return nil
}

func (k *kernel) Remove(a ipsec.Association) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.installed[clientEnd(a)].Node != a.Node {
		return k.misused("there is none for " + clientEnd(a).String())
	}
	delete(k.installed, clientEnd(a))
	delete(k.lives, a.Node)
	return nil
}

func (k *kernel) Prolong(a ipsec.Association, lifetime time.Duration) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	life := k.lives[a.Node]
	if life.over() {
		return k.misused("the lifetime of " + clientEnd(a).String() + " had run out")
	}
	k.lives[a.Node] = kernelLife{life.began, lifetime}
	return nil
}

// Leftovers has none, since a node comes back on a fresh host.
func (*kernel) Leftovers() []ipsec.Leftover { return nil }

func (*kernel) Close() {}

func (k *kernel) misused(how string) error {
	w := k.life.w
	w.post(k.life.name, func() { w.broke(kernelMisused, "", "at %s, %s", k.life.name, how) })
	return errors.New(how)
}

// find returns the association with a phone's client port, or the zero one.
func (k *kernel) find(client netip.AddrPort) ipsec.Association {
	k.mu.Lock()
	defer k.mu.Unlock()
	if a := k.installed[client]; !k.lives[a.Node].over() {
		return a
	}
	return ipsec.Association{}
}

func (k *kernel) size() int {
	k.mu.Lock()
	defer k.mu.Unlock()
	return len(k.installed)
}
