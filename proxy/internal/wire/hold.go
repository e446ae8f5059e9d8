package wire

import (
	"time"

	"github.com/pcscf/pcscf/internal/sip/transport"
)

// holdLease is how long another node keeps an association for a call of this one.
const holdLease = 3 * time.Minute

// HoldElsewhere has the replica with a flow's association keep that past its registration. It must be repeated each minute.
func (n *Network) HoldElsewhere(f transport.Flow) {
	if f.Protected {
		n.holdings.Tell(f)
	}
}

func (n *Network) holdForAnother(f transport.Flow, reply func(struct{}, bool)) {
	defer reply(struct{}{}, false)
	current, _ := n.Current(f)
	if a, ok := n.Association(current); ok {
		time.AfterFunc(holdLease, n.IPsec.Hold(a))
	}
}
