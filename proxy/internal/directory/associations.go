package directory

import (
	"context"
	"slices"
	"time"

	"github.com/pcscf/pcscf/internal/base/store"
	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/ims/ipsec"
	"github.com/pcscf/pcscf/internal/ims/registry"
)

// This file keeps the IPsec associations in step with the registrations.

// reclaimAssociations finds the registration of each that an earlier run has left in the kernel.
func (d *Directory) reclaimAssociations(ctx context.Context) {
	const readers = 16
	table := d.network.IPsec
	for phones := table.Unclaimed(); len(phones) > 0; phones = table.Unclaimed() {
		var err error
		for batch := range slices.Chunk(phones, readers) {
			var reads []func() error
			for _, phone := range batch {
				reads = append(reads, func() error { return d.reclaimAt(store.Patient(ctx), phone) })
			}
			err = together(reads...)
			if err != nil {
				break
			}
		}
		if err == nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
	}
}

func (d *Directory) reclaimAt(ctx context.Context, phone identity.Phone) error {
	err := d.CatchUp(ctx, phone, Bindings|Evidence)
	if err != nil {
		return err
	}
	var claims []ipsec.Claim
	for _, b := range d.BindingsAt(phone) {
		if b.Flow.Protected && !d.isOver(TieOf(&b)) {
			claims = append(claims, ipsec.Claim{
				Remote: b.Flow.Remote, SPI: b.SPI, User: b.Private, Emergency: b.Emergency, Registered: time.UnixMicro(b.Seen), Expires: time.Unix(b.Expires, 0),
			})
		}
	}
	d.network.IPsec.Reclaim(phone, claims)
	return nil
}

func (d *Directory) retireAssociations(phone identity.Phone, ended, left registry.Bindings, linger time.Duration) {
	if d.network.IPsec == nil || len(ended) == 0 {
		return
	}
	d.network.IPsec.Retire(phone, linger, func(a ipsec.Association) bool {
		served := func(b registry.Binding) bool { return serves(a, &b) }
		return slices.ContainsFunc(ended, served) && !slices.ContainsFunc(left, served)
	})
}

// supersedeAssociations ends those that the phone has replaced at another node. It could not read what they carry.
func (d *Directory) supersedeAssociations(phone identity.Phone, all registry.Bindings) {
	const clockError = time.Second
	for _, b := range all {
		if d.network.IPsec == nil || !b.Flow.Protected || b.Watcher == d.self() {
			continue
		}
		d.network.IPsec.Supersede(phone, time.UnixMicro(b.Seen).Add(-clockError), func(a ipsec.Association) bool {
			return a.Remote == b.Flow.Remote.Addr() && a.User == b.Private && a.Emergency == b.Emergency
		})
	}
}

func serves(a ipsec.Association, b *registry.Binding) bool {
	return b.Flow.Protected && a.User == b.Private && (b.Emergency || !a.Emergency)
}
