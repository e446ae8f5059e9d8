package main

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/ops/ladder"
)

func labCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "lab", Short: "Run stand-in peers for labs and load tests", Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(pcrfCommand(), pcfCommand(), psapCommand())
	return cmd
}

// serveControl serves a lab peer's HTTP routes, if it was given an address for them.
func serveControl(address string, handler http.Handler, log *slog.Logger) (stop func(), err error) {
	if address == "" {
		return func() {}, nil
	}
	server, err := admin.Serve(address, handler)
	if err != nil {
		return nil, fmt.Errorf("--control: %w", err)
	}
	log.Info("control", "url", server.URL)
	return func() { _ = server.Close() }, nil
}

type psapFlags struct {
	listen  []string
	control string
	quiet   bool
	ring    time.Duration
}

func psapCommand() *cobra.Command {
	var f psapFlags
	cmd := &cobra.Command{
		Use:   "psap --listen udp://ADDRESS:PORT",
		Short: "A PSAP: answers calls, prints what it was told, and calls back on request",
		Args:  cobra.NoArgs,
		RunE:  f.run,
	}
	flags := cmd.Flags()
	flags.StringSliceVar(&f.listen, "listen", []string{"udp://127.0.0.1:5070"}, "a udp:// or tcp:// `URL` at which to take calls; may be repeated")
	flags.StringVar(&f.control, "control", "", "serve HTTP at this `ADDRESS:PORT`: GET /calls, POST /callback")
	flags.DurationVar(&f.ring, "ring", 0, "let each call ring this long before it is answered")
	flags.BoolVar(&f.quiet, "quiet", false, "do not print each call")
	return cmd
}

func (f *psapFlags) run(cmd *cobra.Command, _ []string) error {
	log := slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil))
	psap, err := lab.NewPSAP(func(r lab.Report) {
		if !f.quiet {
			line, _ := json.Marshal(r) //nolint:errchkjson // its time is the present
			cmd.Println(string(ladder.PrintableJSON(line)))
		}
	})
	if err != nil {
		return err
	}
	defer psap.Close()
	psap.Answering(f.ring, func(*lab.Call) {})
	for _, url := range f.listen {
		var l config.Listener
		err = l.UnmarshalText([]byte(url))
		if err == nil {
			_, err = psap.Listen(l.Protocol, l.Addr, nil)
		}
		if err != nil {
			return fmt.Errorf("--listen %s: %w", url, err)
		}
	}
	stop, err := serveControl(f.control, psap.Handler(), log)
	if err != nil {
		return err
	}
	defer stop()
	log.Info("serving", "listen", psap.Addr().String())
	<-cmd.Context().Done()
	return nil
}
