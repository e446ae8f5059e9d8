package sim

import (
	"errors"
	"net/netip"
	"sync"

	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/secagree"
)

// kernel implements ipsec.Kernel for one run of a node.
type kernel struct {
	life *life

	mu        sync.Mutex
	installed map[netip.AddrPort]ipsec.Association // by the phone's client port
}

func clientEnd(a ipsec.Association) netip.AddrPort {
	return netip.AddrPortFrom(a.Remote, a.Phone.PortClient)
}

func (k *kernel) Install(a ipsec.Association, _ secagree.Keys) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if _, taken := k.installed[clientEnd(a)]; taken {
		return k.misused("the ports of " + clientEnd(a).String() + " are taken")
	}
	k.installed[clientEnd(a)] = a
	return nil
}

func (k *kernel) Remove(a ipsec.Association) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.installed[clientEnd(a)].Node != a.Node {
		return k.misused("there is none for " + clientEnd(a).String())
	}
	delete(k.installed, clientEnd(a))
	return nil
}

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
	return k.installed[client]
}

func (k *kernel) size() int {
	k.mu.Lock()
	defer k.mu.Unlock()
	return len(k.installed)
}
