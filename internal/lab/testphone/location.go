package testphone

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"

	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/location/lis"
)

func (o Options) fetcher() (*tls.Config, error) {
	switch {
	case !o.FetchLocation:
		return nil, nil
	case o.Live:
		return nil, errors.New("--fetch-location: only a test call tells the phone its reference, so leave out --live")
	}
	secure, err := o.LocationTLS.Load()
	if err != nil {
		return nil, fmt.Errorf("--location-ca, --location-cert or --location-key: %w", err)
	}
	return secure, nil
}

func (r *run) fetchLocation(ctx context.Context, call *lab.Call) error {
	if !r.options.FetchLocation {
		return nil
	}
	references := lab.Values(call.Answer, "Geolocation")
	if len(references) == 0 {
		return errors.New("the answer has no reference; set location.url, and list this phone in location.test_phones")
	}
	fixes, err := lis.Fetch(ctx, references[len(references)-1], r.secure)
	for _, fix := range fixes {
		r.report.Locations = append(r.report.Locations, printable(fix.String()))
	}
	return err
}
