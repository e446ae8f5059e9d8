// Package sos has the emergency procedures of ITU-T Q.3647 clause 9 and TS 24.229 5.2.10:
// register.go, invite.go and callback.go. psap.go, lrf.go and dialogevent.go are the
// E-CSCF's role, and transit.go plays it for the requests of other nodes.
package sos

import (
	"github.com/pcscf/pcscf/internal/ops/logging"
	"github.com/pcscf/pcscf/internal/sip/routetoken"
	"github.com/pcscf/pcscf/metrics"
	"github.com/pcscf/pcscf/proxy/internal/call"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/edge"
	"github.com/pcscf/pcscf/proxy/internal/home"
	"github.com/pcscf/pcscf/proxy/internal/locate"
	"github.com/pcscf/pcscf/proxy/internal/record"
	"github.com/pcscf/pcscf/proxy/internal/relay"
	"github.com/pcscf/pcscf/proxy/internal/settings"
	"github.com/pcscf/pcscf/proxy/internal/shard"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

// Procedures serve one shard.
type Procedures struct {
	Shard     *shard.Shard
	Gate      *edge.Gate
	Forwarder *relay.Forwarder
	Calls     *call.Calls
	Directory *directory.Directory
	Home      *home.Procedures
	Settings  *settings.Live
	Records   *record.Keeper
	Metrics   *metrics.Set
	Log       *logging.Log
	Locations *locate.Service
	Dialogs   *Dialogs
	Transfers *Transfers
	Network   *wire.Network
	Signer    *routetoken.Signer
	// TellOfTransit passes news to the other nodes.
	TellOfTransit func(TransitNews)

	transits map[transitID]*transit
}
