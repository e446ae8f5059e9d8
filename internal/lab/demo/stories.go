package demo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/ims/identity"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
)

type story struct {
	title      string
	subscriber identity.Subscriber
	play       func(context.Context, *stage, *lab.Phone, identity.Subscriber) error
}

// The numbers are from ranges kept for fiction, and 999-70 is a test network.
var stories = []story{
	{
		"A roamer registers with GIBA, and calls",
		identity.Subscriber{IMSI: "999700000000001", IMEI: "00100000000001", MSISDN: "447700900001"},
		registerAndCall,
	},
	{
		"A roamer dials 112 anonymously, and the network knows the number",
		identity.Subscriber{IMSI: "999700000000002", IMEI: "00100000000002", MSISDN: "447700900002"},
		callAnonymously,
	},
	{
		"A roamer without a number calls, and the PSAP calls back",
		identity.Subscriber{IMSI: "999700000000003", IMEI: "00100000000003"},
		callAndBeCalledBack,
	},
	{
		"A home subscriber abroad dials 110, the police there, and is sent to the visited network",
		identity.Subscriber{IMSI: "001010000000004", IMEI: "00100000000004", MSISDN: "447700900004"},
		dialAbroad,
	},
	{
		"On a private 5G core, a subscriber without an IMSI registers with GIBA, and calls",
		identity.Subscriber{NAI: "crane7@plant.example", IMEI: "00100000000005", MSISDN: "447700900005"},
		registerAndCallOn5G,
	},
}

func registerAndCall(ctx context.Context, s *stage, phone *lab.Phone, who identity.Subscriber) error {
	_, err := phone.Register(ctx, true)
	if refused, ok := errors.AsType[*lab.RefusedError](err); !ok || refused.Response.StatusCode != 420 {
		return errors.Join(errors.New("the first REGISTER did not get 420"), err)
	}
	if err := s.settle(ctx, 0); err != nil {
		return err
	}
	if _, err := phone.Register(ctx, false); err != nil {
		return fmt.Errorf("GIBA REGISTER: %w", err)
	}
	return s.callAs(ctx, phone, "urn:service:sos", who.MSISDN.URI())
}

func registerAndCallOn5G(ctx context.Context, s *stage, phone *lab.Phone, who identity.Subscriber) error {
	if _, err := phone.Register(ctx, false); err != nil {
		return fmt.Errorf("GIBA REGISTER: %w", err)
	}
	return s.callAs(ctx, phone, "urn:service:sos", who.MSISDN.URI())
}

func callAnonymously(ctx context.Context, s *stage, phone *lab.Phone, who identity.Subscriber) error {
	return s.callAs(ctx, phone, "tel:112", who.MSISDN.URI())
}

func callAndBeCalledBack(ctx context.Context, s *stage, phone *lab.Phone, _ identity.Subscriber) error {
	if err := s.callAs(ctx, phone, "urn:service:sos.fire", "sip:sos"); err != nil {
		return err
	}
	sessions := s.sessions()
	callback, err := s.psap.CallBack(ctx, "")
	if err != nil {
		return fmt.Errorf("callback: %w", err)
	}
	if err := s.talkAndHangUp(ctx, callback, sessions); err != nil {
		return err
	}
	select {
	case <-phone.Hangups:
		return nil
	case <-ctx.Done():
		return errors.New("the callback did not reach this phone")
	}
}

func dialAbroad(ctx context.Context, s *stage, phone *lab.Phone, _ identity.Subscriber) error {
	s.pcrf.Change(func(o *pcrf.Options) { o.PLMN = "99970" })
	defer s.pcrf.Change(func(o *pcrf.Options) { o.PLMN = "" })
	sessions := s.sessions() + 1 // the registration keeps one
	registered, err := phone.RegisterNormally(ctx)
	if err != nil {
		return fmt.Errorf("REGISTER: %w", err)
	}
	time.Sleep(100 * time.Millisecond)
	_, err = phone.Call(ctx, "tel:110")
	refused, ok := errors.AsType[*lab.RefusedError](err)
	switch {
	case !ok || refused.Response.StatusCode != 380:
		return errors.Join(errors.New("the INVITE did not get 380"), err)
	case !slices.Equal(lab.Values(refused.Response, "P-Asserted-Identity"), lab.Values(registered, "Path")):
		return errors.New("the 380 is not from the phone's Path, so it would not be believed")
	case !slices.Equal(lab.Values(refused.Response, "Contact"), []string{"urn:service:sos.police"}):
		return errors.New("the 380 does not name the police")
	}
	return s.settle(ctx, sessions)
}

// callAs places a call, and checks that the PSAP is given an identity that starts as expected.
func (s *stage) callAs(ctx context.Context, phone *lab.Phone, uri, expected string) error {
	sessions, reports := s.sessions(), len(s.psap.Reports())
	call, err := phone.Call(ctx, uri)
	if err != nil {
		return fmt.Errorf("INVITE: %w", err)
	}
	if !slices.ContainsFunc(s.psap.Reports()[reports:], func(r lab.Report) bool {
		return len(r.Identities) > 0 && strings.HasPrefix(r.Identities[0], expected)
	}) {
		return fmt.Errorf("the PSAP was not told that the caller is %s", expected)
	}
	return s.talkAndHangUp(ctx, call, sessions)
}

func (s *stage) talkAndHangUp(ctx context.Context, call *lab.Call, sessionsBefore int) error {
	time.Sleep(100 * time.Millisecond)
	if err := call.HangUp(ctx); err != nil {
		return fmt.Errorf("BYE: %w", err)
	}
	return s.settle(ctx, sessionsBefore)
}
