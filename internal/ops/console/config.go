package console

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/ladder"
)

func configRows(s *admin.Status) (rows [][]string) {
	switch {
	case !s.Reloaded.IsZero() && s.ReloadError == "":
		rows = append(rows, []string{"Configuration", "reloaded", strings.TrimSuffix(timeText(s.Reloaded)+", digest "+s.Config, ", digest ")})
	case s.Config != "": // the first release has no digest
		rows = append(rows, []string{"Configuration", "in force", "digest " + s.Config})
	}
	switch {
	case s.ReloadError != "":
		first, _, _ := strings.Cut(s.ReloadError, "\n")
		rows = append(rows, []string{"Configuration", "REJECTED", first})
	case len(s.NeedRestart) > 0:
		rows = append(rows, []string{"Configuration", "RESTART", "for " + strings.Join(s.NeedRestart, ", ")})
	}
	return rows
}

// ErrRejected is the error for a configuration that a node has read, and has not put in force.
var ErrRejected = errors.New("the configuration is rejected, and an earlier one stays in force")

func rejection(s *admin.Status) error {
	lines := strings.Split(s.ReloadError, "\n")
	for i := range lines {
		lines[i] = ladder.Printable(lines[i])
	}
	return fmt.Errorf("%w:\n%s", ErrRejected, strings.Join(lines, "\n"))
}

// Reload has each node read its configuration again, and prints what came of it.
func (c Console) Reload(ctx context.Context) (err error) {
	for _, node := range c.nodes() {
		s, failure := ask[admin.Status](ctx, node, http.MethodPost, "/v1/reload")
		if failure == nil && s.ReloadError != "" {
			failure = rejection(&s)
		} else if failure == nil {
			failure = show(c, s, configRows(&s))
		}
		if failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", node.Address, failure))
		}
	}
	return err
}

// Await returns once each node has the whole of a configuration in force, or can be seen not to take it, or ctx ends.
func (c Console) Await(ctx context.Context, wanted config.Digest) (err error) {
	for _, node := range c.nodes() {
		if failure := node.await(ctx, string(wanted)); failure != nil {
			err = errors.Join(err, fmt.Errorf("%s: %w", node.Address, failure))
		}
	}
	return err
}

func (c Console) await(ctx context.Context, wanted string) error {
	notYet := errors.New("it has not answered")
	for ctx.Err() == nil {
		switch s, err := ask[admin.Status](ctx, c, http.MethodGet, "/v1/status"); {
		case ctx.Err() != nil:
		case errors.Is(err, errNoToken):
			return err
		case err != nil: // it may be restarting
			notYet = err
		case s.Config == "":
			return errors.New("its release does not tell which configuration it has")
		case s.Config == wanted && len(s.NeedRestart) > 0 && s.ReloadError == "":
			notYet = errors.New("these keys need a restart: " + ladder.Printable(strings.Join(s.NeedRestart, ", ")))
		case s.RejectedConfig == wanted:
			return rejection(&s)
		case s.Config == wanted:
			return nil
		default:
			notYet = errors.New("it still has " + ladder.Printable(s.Config))
		}
		select {
		case <-ctx.Done():
		case <-time.After(500 * time.Millisecond):
		}
	}
	return fmt.Errorf("%s is not in force: %w", wanted, notYet)
}
