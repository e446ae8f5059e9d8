package admin

import (
	"net/netip"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/base/overload"
	"github.com/pcscf/pcscf/internal/ims/identity"
)

// Status is the node at a glance.
type Status struct {
	Node     string    `json:"node"`
	Version  string    `json:"version"`
	Started  time.Time `json:"started"`
	Draining bool      `json:"draining"`

	Replicas int `json:"replicas"` // the others

	Problems []Problem `json:"problems"`
	// Answered and Failed count the real attempts of the RecentWindow.
	Answered    int    `json:"recently_answered"`
	Failed      int    `json:"recently_failed"`
	DefaultPSAP string `json:"default_psap,omitempty"`
	DefaultDown bool   `json:"-"`

	// Config is the digest of the file in force, and RejectedConfig that of the one with the ReloadError.
	Config         string    `json:"config"`
	RejectedConfig string    `json:"rejected_config,omitempty"`
	Reloaded       time.Time `json:"reloaded,omitzero"`
	ReloadError    string    `json:"reload_error,omitempty"`
	NeedRestart    []string  `json:"need_restart,omitempty"`

	NextHops []Peer `json:"next_hops"`
	RxPeers  []Peer `json:"rx_peers"`
	N5Peers  []Peer `json:"n5_peers,omitempty"`
	Redis    bool   `json:"redis"`
	// RedisSince is when writes began to fail, or to work again.
	RedisSince   time.Time `json:"redis_since,omitzero"`
	RedisFailure string    `json:"redis_failure,omitempty"`
	Tables       []Table   `json:"tables"`

	Calls          int64          `json:"calls"`
	Transactions   int64          `json:"transactions"`
	RxSessions     int            `json:"rx_sessions"`
	N5Sessions     int            `json:"n5_sessions"`
	Associations   int            `json:"ipsec_associations"`
	Backlog        int            `json:"backlog"`
	Shedding       overload.Cause `json:"shedding,omitempty"`
	MemoryLimit    int64          `json:"memory_limit_bytes,omitempty"`
	RecordsBacklog int            `json:"records_backlog_bytes"`
	RecordsDropped uint64         `json:"records_dropped"`
	RecordsFailing time.Time      `json:"records_failing_since,omitzero"`
	RecordsFailure string         `json:"records_failure,omitempty"`
}

// Peer is a next hop, a Diameter peer or a network function.
type Peer struct {
	Role    string `json:"role"`
	Name    string `json:"name"`
	Address string `json:"address,omitempty"`
	Up      bool   `json:"up"`
	// Since is when that last changed, if it has. Cause is why the peer is down.
	Since    time.Time `json:"since,omitzero"`
	Cause    string    `json:"cause,omitempty"`
	Disabled bool      `json:"disabled,omitempty"`
	// Unprobed is set for a PSAP that has never answered OPTIONS. It counts as up.
	Unprobed bool `json:"unprobed,omitempty"`
}

// Table is one table of the store.
type Table struct {
	Name    string `json:"name"`
	Records int    `json:"records"`
	Backlog int    `json:"backlog"`
	Up      bool   `json:"up"`
}

// Registration is one of those at an address.
type Registration struct {
	Kind         string              `json:"kind"` // roamer or home
	Emergency    bool                `json:"emergency"`
	Security     string              `json:"security"` // address, tls or ipsec
	Expires      time.Time           `json:"expires"`
	Identities   []string            `json:"identities"`
	Subscriber   identity.Subscriber `json:"subscriber"`
	Contact      string              `json:"contact,omitempty"`
	ServiceRoute []string            `json:"service_route,omitempty"`
}

// Mapping is a callback mapping, with the fields that its stored form leaves to the key and the envelope.
type Mapping struct {
	Identity callbackmap.ID `json:"identity"`
	Called   time.Time      `json:"called"`
	Until    time.Time      `json:"expires"`

	Address    netip.AddrPort      `json:"address"`
	Listener   netip.AddrPort      `json:"listener"`
	Transport  string              `json:"transport"`
	Contact    string              `json:"contact"`
	Subscriber identity.Subscriber `json:"subscriber"`
}

func mappingOf(m callbackmap.Mapping) Mapping {
	return Mapping{
		Identity: m.ID, Called: m.Since.UTC(), Until: m.Expires.UTC(),
		Address: m.Address, Listener: m.Listener, Transport: m.Transport, Contact: m.Contact, Subscriber: m.Subscriber,
	}
}
