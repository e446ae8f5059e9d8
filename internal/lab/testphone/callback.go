package testphone

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab"
)

const ownCallbackWait = 15 * time.Second

var errNoCallback = errors.New("nobody called back")

// core returns the listener of CallBackThrough, if there is one.
func (o Options) core(ctx context.Context) (l config.Listener, err error) {
	if o.CallBackThrough == "" {
		return l, nil
	}
	if o.Live {
		return l, errors.New("--call-back-through: only a test call may be called back so; leave out --live")
	}
	l, err = listenerAt(ctx, o.CallBackThrough)
	if err != nil {
		return l, fmt.Errorf("--call-back-through: %w", err)
	}
	if !isHost(l.Addr.Addr()) || l.Addr.Port() == 0 {
		return l, errors.New("--call-back-through: give the address and port of one core listener, without a wildcard or a zone")
	}
	return l, nil
}

func (r *run) awaitCallback(ctx context.Context, callID string) error {
	waiting, stop := context.WithTimeout(ctx, r.options.Callback)
	defer stop()
	if r.core.Addr.IsValid() {
		psap, err := r.callBack(waiting, callID)
		if err != nil && ctx.Err() == nil {
			return fmt.Errorf("%w: the test's own callback failed: %w", errNoCallback, err)
		}
		if psap != nil {
			defer psap.Close() // once it has answered the phone's BYE
		}
	}
	select {
	case call := <-r.phone.Calls:
		r.report.CalledBack = true
		return r.hold(ctx, call)
	case <-waiting.Done():
	}
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("%w within %v", errNoCallback, r.options.Callback)
}

// callBack plays the PSAP, and returns it once the phone has answered.
func (r *run) callBack(ctx context.Context, callID string) (*lab.PSAP, error) {
	identity, err := r.options.PassFor(ctx, callID)
	if err != nil {
		return nil, err
	}
	from, err := source("", r.core.Addr)
	if err != nil {
		return nil, err
	}
	psap, err := lab.NewPSAP(nil)
	if err != nil {
		return nil, err
	}
	_, err = psap.Listen(r.core.Protocol, from, nil)
	if err == nil {
		_, err = psap.Call(ctx, identity, r.core.Addr)
	}
	if err != nil {
		psap.Close()
		return nil, err
	}
	return psap, nil
}
