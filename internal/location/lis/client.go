package lis

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/base/xmltree"
	"github.com/pcscf/pcscf/internal/location"
)

// Fetch asks for the fixes at a location URI by HELD, as a PSAP would. It is for labs and test calls: the proxy fetches nothing.
// A site comes as the circle around it.
func Fetch(ctx context.Context, uri string, secure *tls.Config) (fixes []Fix, err error) {
	const question, maxAnswer = `<locationRequest xmlns="` + heldNamespace + `" responseTime="emergencyDispatch"><locationType>any</locationType></locationRequest>`, 64 << 10
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, uri, strings.NewReader(question))
	if err != nil {
		return nil, errors.New("the reference is no URL")
	}
	req.Header = http.Header{"Content-Type": {heldType}, "Accept": {heldType}}
	res, err := (&http.Transport{TLSClientConfig: secure, DisableKeepAlives: true}).RoundTrip(req)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return nil, failed.Err // without the URL
	} else if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(io.LimitReader(res.Body, maxAnswer+1))
	if err != nil || res.StatusCode != http.StatusOK {
		return nil, errors.Join(fmt.Errorf("the location server answered %d", res.StatusCode), err)
	}
	root, err := xmltree.Parse(body, maxAnswer)
	if err != nil {
		return nil, err
	}
	for _, tuple := range root.All("tuple") {
		var p location.Position
		if err := p.Read(tuple); err == nil && !p.IsZero() {
			fixes = append(fixes, Fix{Source: Source(tuple.Attr("id")), Time: p.Time, Position: p})
		}
	}
	if fixes == nil {
		return nil, fmt.Errorf("the location server answered %.40q", root.Attr("code"))
	}
	return fixes, nil
}

// String describes a fix that Fetch returned.
func (f Fix) String() string {
	text := fmt.Sprintf("%.20s %s", f.Source, f.Position)
	if f.Position.Radius > 0 {
		text += fmt.Sprintf(" within %.0f m", f.Position.Radius)
	}
	return text
}
