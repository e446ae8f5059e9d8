package main

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/ops/admin"
	"github.com/pcscf/pcscf/internal/policy/diameter"
)

func labCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "lab", Short: "Run stand-in peers for labs and load tests", Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(pcrfCommand(), psapCommand())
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

type pcrfFlags struct {
	options                      pcrf.Options
	listen, subscribers, control string
	tls                          config.TLS
}

func pcrfCommand() *cobra.Command {
	var f pcrfFlags
	cmd := &cobra.Command{
		Use:   "pcrf --listen tcp://ADDRESS:PORT",
		Short: "A PCRF: subscribers from a file, else derived from the address",
		Args:  cobra.NoArgs,
		RunE:  f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.listen, "listen", "tcp://127.0.0.1:3868", "the `URL` at which to take Diameter connections: tcp://, tls:// or sctp://")
	flags.StringVar(&f.subscribers, "subscribers", "", "a YAML `FILE` of who holds which address, read again on SIGHUP")
	flags.StringVar(&f.options.Host, "origin-host", "", "its Diameter identity (default pcrf-PORT.REALM)")
	flags.StringVar(&f.options.Realm, "origin-realm", "lab.test", "its Diameter realm")
	flags.BoolVar(&f.options.TBCD, "tbcd", false, "send the IMEISV as TBCD, not as digits")
	flags.BytesHexVar(&f.options.Location, "location", nil, "report this 3GPP-User-Location-Info, in `HEX`, when asked")
	flags.TextVar(&f.options.PLMN, "plmn", f.options.PLMN, "report this `MCC-MNC` as the network that serves every phone")
	flags.BoolVar(&f.options.Open5GS, "open5gs", false, "behave as Open5GS does: no identities, no location, no text media")
	flags.StringVar(&f.tls.Cert, "tls-cert", "", "the PEM `FILE` of its certificate, for tls://")
	flags.StringVar(&f.tls.Key, "tls-key", "", "the PEM `FILE` of its key")
	flags.StringVar(&f.tls.CA, "tls-ca", "", "require client certificates of the CA in this PEM `FILE`")
	flags.StringVar(&f.control, "control", "", "serve HTTP at this `ADDRESS:PORT`: GET /stats, POST /release, POST /lose-bearer")
	return cmd
}

func (f *pcrfFlags) run(cmd *cobra.Command, _ []string) error {
	log := slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil))
	endpoint, err := diameter.ParseEndpoint(f.listen)
	if err != nil {
		return fmt.Errorf("--listen %s: %w", f.listen, err)
	}
	f.options.DeriveOthers = f.subscribers == ""
	if !f.options.DeriveOthers {
		f.options.Subscribers, err = pcrf.ReadDirectory(f.subscribers)
		if err != nil {
			return err
		}
	}
	if f.options.Host == "" {
		f.options.Host = fmt.Sprintf("pcrf-%d.%s", endpoint.Port, f.options.Realm)
	}
	tls, err := f.tls.Load()
	if err != nil {
		return fmt.Errorf("--tls-%w", err)
	}
	listener, err := endpoint.Listen(tls)
	if err != nil {
		return err
	}
	server := pcrf.New(f.options)
	server.Serve(listener)
	defer server.Close()
	stop, err := serveControl(f.control, server.Handler(), log)
	if err != nil {
		return err
	}
	defer stop()

	reread := make(chan os.Signal, 1)
	signal.Notify(reread, syscall.SIGHUP)
	log.Info("serving", "listen", listener.Addr().String(), "origin_host", f.options.Host, "subscribers", len(f.options.Subscribers))
	for {
		select {
		case <-cmd.Context().Done():
			log.Info("stopped", "stats", server.Stats())
			return nil
		case <-reread:
			if directory, err := pcrf.ReadDirectory(f.subscribers); err != nil {
				log.Error("subscribers kept as they were", "cause", err)
			} else {
				server.Change(func(o *pcrf.Options) { o.Subscribers = directory })
				log.Info("subscribers read again", "subscribers", len(directory))
			}
		}
	}
}

type psapFlags struct {
	listen  []string
	control string
	quiet   bool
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
	flags.BoolVar(&f.quiet, "quiet", false, "do not print each call")
	return cmd
}

func (f *psapFlags) run(cmd *cobra.Command, _ []string) error {
	log := slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil))
	psap, err := lab.NewPSAP(func(r lab.Report) {
		if !f.quiet {
			_ = json.NewEncoder(cmd.OutOrStdout()).Encode(r)
		}
	})
	if err != nil {
		return err
	}
	defer psap.Close()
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
