// Package testphone places one emergency call as a handset would (ITU-T Q.3647
// 9.1, TS 23.167 Annex H), and reports what happened.
package testphone

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/sip/message"
)

// run is one call, from switching the phone on to its report.
type run struct {
	options Options
	phone   *lab.Phone
	report  *Report
	secure  *tls.Config     // for the location server
	core    config.Listener // through which it calls itself back, if it does
	path    string          // the last Path entry of the registration
}

// Run places the call. When ctx ends, it releases whatever it has started.
// An error means that the options or this machine are at fault, and that nothing was sent.
func Run(ctx context.Context, o Options) (*Report, error) {
	uri, uriErr := o.requestURI()
	phone, phoneErr := o.phone(ctx)
	selection, attached := o.Attachment.Select()
	secure, fetchErr := o.fetcher()
	core, coreErr := o.core(ctx)
	if err := errors.Join(uriErr, phoneErr, fetchErr, coreErr, o.checkTimes()); err != nil {
		return nil, err
	}
	if !attached {
		return nil, errors.New("table H.1 has no row for a phone attached to neither domain: set --cs-attached or --ps-attached")
	}
	if core.Addr.IsValid() {
		o.Callback = cmp.Or(o.Callback, ownCallbackWait)
	}
	r := &run{options: o, secure: secure, core: core, report: &Report{
		Time: time.Now(), PCSCF: phone.Protocol.String() + "://" + phone.PCSCF.String(), Dialled: uri, Live: o.Live,
		Registration: Registration{Result: Skipped}, Selection: selection, Messages: []Message{},
	}}
	if selection.First != PS {
		r.end(NotAttempted, "the first attempt is not in the PS domain, so nothing was sent")
		r.report.NextDomain = selection.First
		return r.report, nil
	}

	recording := newRecorder()
	phone.Tap = recording.tap
	var err error
	r.phone, err = lab.StartPhone(phone)
	if err != nil {
		return nil, fmt.Errorf("--source: %w", err)
	}
	r.report.Source = r.phone.Addr().String()
	if !o.Anonymous {
		r.register(ctx)
	}
	r.call(ctx, uri)
	r.releaseStrayCalls()
	r.phone.Close()
	recording.fill(r.report)
	return r.report, nil
}

// respelt mends a word in sipgo's errors.
var respelt = strings.NewReplacer("transcation", "transaction") //nolint:misspell // that is the word

func (r *run) end(outcome Outcome, cause string) {
	r.report.Outcome, r.report.ExitCode, r.report.Cause = outcome, outcome.exitCode(), printable(respelt.Replace(cause))
}

// register tries for an emergency registration. As on Android, any failure leads to an anonymous
// call: a 380 too, and a 401, since there is no SIM here to answer its challenge.
func (r *run) register(ctx context.Context) {
	timer, stop := context.WithTimeout(ctx, r.options.RegisterTimeout)
	defer stop()
	res, err := r.phone.Register(timer, true)
	refusal, giba := refusalIn(err), false
	if r.options.GIBA && refusal != nil && refusal.Status == message.BadExtension && refusal.Lists(message.Unsupported, "sec-agree") {
		res, err = r.phone.Register(timer, false)
		refusal, giba = refusalIn(err), true
	}
	switch {
	case err == nil:
		ok := read(res)
		for entry := range ok.Values(message.Path) {
			r.path = entry
		}
		r.report.Registration = Registration{
			Result: Registered, Status: res.StatusCode, Path: printable(r.path),
			Identity: printable(message.ParseAddress(ok.First(message.PAssociatedURI)).URI),
		}
	case refusal != nil:
		r.report.Registration = Registration{Result: Rejected, Status: int(refusal.Status), Cause: printable(err.Error())}
	case ctx.Err() != nil:
		r.report.Registration = Registration{Result: Unanswered, Cause: "interrupted"}
	case timer.Err() != nil:
		r.report.Registration = Registration{Result: Unanswered, Cause: "the emergency registration timer ran out"}
	default:
		r.report.Registration = Registration{Result: Unanswered, Cause: printable(respelt.Replace(err.Error()))}
	}
	r.report.Registration.GIBA = giba
}

func (r *run) call(ctx context.Context, uri string) {
	ringing, stop := context.WithTimeout(ctx, r.options.Timeout)
	defer stop()
	call, err := r.phone.Call(ringing, uri)
	if err != nil {
		r.fail(ctx, err)
		return
	}
	r.report.Status = call.Answer.StatusCode
	unlocated := r.fetchLocation(ctx, call)
	err = r.hold(ctx, call)
	if err == nil && r.options.Callback > 0 && ctx.Err() == nil {
		err = r.awaitCallback(ctx, call.ID())
	}
	switch {
	case errors.Is(err, errNoCallback):
		r.end(NoCallback, "answered, but "+err.Error())
	case err != nil:
		r.end(NotReleased, "answered, but the BYE failed: "+err.Error())
	case ctx.Err() != nil:
		r.end(Interrupted, "answered, and released")
	case unlocated != nil:
		r.end(NoLocation, "answered, but its location could not be fetched: "+unlocated.Error())
	default:
		r.end(Answered, "")
	}
}

func (r *run) fail(ctx context.Context, err error) {
	_, abandoned := errors.AsType[*lab.AbandonedError](err)
	switch refusal := refusalIn(err); {
	case refusal != nil:
		r.refused(refusal, err.Error())
	case errors.Is(err, context.Canceled):
		r.end(Interrupted, "no INVITE was sent")
		return
	case ctx.Err() != nil:
		r.end(Interrupted, err.Error())
		return
	case abandoned:
		r.end(NoAnswer, err.Error())
	default:
		r.end(Unreachable, err.Error())
	}
	r.report.NextDomain = r.report.Selection.Second
}

// hold keeps a call up for the hold time, unless the other side ends it first.
func (r *run) hold(ctx context.Context, call *lab.Call) error {
	holding, stop := context.WithTimeout(ctx, r.options.Hold)
	defer stop()
	for holding.Err() == nil {
		select {
		case id := <-r.phone.Hangups:
			if id == call.ID() {
				return nil
			}
		case <-holding.Done():
		}
	}
	err := call.Release()
	for range len(r.phone.Hangups) {
		if <-r.phone.Hangups == call.ID() { // the two BYEs crossed
			return nil
		}
	}
	return err
}

// releaseStrayCalls ends calls that nobody waited for: the phone answers every one.
func (r *run) releaseStrayCalls() {
	for range len(r.phone.Calls) {
		_ = (<-r.phone.Calls).Release() // the ladder shows how it went
	}
}
