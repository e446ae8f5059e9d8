package proxy

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/pcscf/pcscf/callbackmap"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/registry"
	"github.com/pcscf/pcscf/internal/location"
	"github.com/pcscf/pcscf/internal/location/psap"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/sip/message"
	"github.com/pcscf/pcscf/proxy/internal/directory"
	"github.com/pcscf/pcscf/proxy/internal/wire"
)

func (n *node) adminHandler() http.Handler {
	return admin.Handler(admin.Node{
		Ready:   func() bool { return !n.draining.Load() },
		Token:   func() string { return n.settings.Load().Config.Admin.Token },
		Metrics: n.metrics.Handler(n.gaugeRefresher()),
		Status:  n.status, Calls: n.findCalls, Registrations: n.findRegistrations, Mapping: n.findMapping,
		Reload: func() { _ = n.reload() }, AllowCallback: n.passes.Give,
		Map: n.drawMap, SetService: n.setService, Tracer: &n.network.Tracer, Log: n.log.Logger,
	})
}

// findMapping takes any identity that was asserted for a caller, or its IMSI.
func (n *node) findMapping(ctx context.Context, id callbackmap.ID) (callbackmap.Mapping, error) {
	m, err := n.directory.Mapping(ctx, id)
	if imsi, notIMSI := identity.ParseIMSI(strings.TrimPrefix(string(id), "+")); notIMSI == nil && errors.Is(err, callbackmap.ErrNotFound) {
		uri, _ := message.ParseURI(imsi.URI(imsi.Home(nil)))
		callee, err := n.directory.Find(ctx, uri)
		if err == nil && !callee.Departed {
			return callee.Hold.Mapping, nil
		}
	}
	return m, err
}

// drawMap shows a caller among the areas. It leaves out the sites, of which there may be very many.
func (n *node) drawMap(cellText, positionText string) ([]byte, error) {
	loaded := &n.settings.Load().Config.Loaded
	q := psap.Query{Sites: loaded.Sites}
	q.Cell, _ = location.ReadCell(cellText)
	q.Position, _ = location.ParsePoint(positionText) // a civic address has no place on a map
	if !q.Place().HasPoint {
		return nil, errors.New("the caller's place is not known")
	}
	return loaded.PSAPs.Picture(nil, q.Place())
}

func (n *node) findRegistrations(ctx context.Context, phone identity.Phone) (found []admin.Registration, err error) {
	err = n.directory.CatchUp(ctx, phone, directory.Bindings|directory.Roamer)
	if roamer, expires, ok := n.directory.RoamerAt(phone); ok {
		found = append(found, admin.Registration{
			Kind: "roamer", Emergency: true, Security: "address", Expires: expires.UTC(), Subscriber: roamer.Subscriber,
			Identities: []string{roamer.ID.URI(n.settings.Load().Domain())},
		})
	}
	for _, b := range n.directory.BindingsAt(phone) {
		found = append(found, admin.Registration{
			Kind: "home", Emergency: b.Emergency, Security: securityOf(b), Expires: time.Unix(b.Expires, 0).UTC(), Subscriber: b.Subscriber,
			Identities: b.Identities, Contact: b.Contact, ServiceRoute: b.ServiceRoute,
		})
	}
	if len(found) > 0 {
		return found, nil
	}
	return nil, err
}

func securityOf(b registry.Binding) string {
	switch {
	case b.Flow.Protected:
		return "ipsec"
	case wire.Secure(b.Flow):
		return "tls"
	}
	return "address"
}
