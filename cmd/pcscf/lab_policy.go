package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/lab/pcf"
	"github.com/pcscf/pcscf/internal/lab/pcrf"
	"github.com/pcscf/pcscf/internal/policy/diameter"
	"github.com/pcscf/pcscf/internal/policy/sbi"
)

// policyFlags are those that the lab's PCRF and PCF share.
type policyFlags struct {
	subscribers, control string
	tls                  config.TLS
}

func (f *policyFlags) declare(cmd *cobra.Command, secureScheme, routes string) {
	flags := cmd.Flags()
	flags.StringVar(&f.subscribers, "subscribers", "", "a YAML `FILE` of who holds which address, read again on SIGHUP")
	flags.StringVar(&f.tls.Cert, "tls-cert", "", "the PEM `FILE` of its certificate, for "+secureScheme)
	flags.StringVar(&f.tls.Key, "tls-key", "", "the PEM `FILE` of its key")
	flags.StringVar(&f.tls.CA, "tls-ca", "", "require client certificates of the CA in this PEM `FILE`")
	flags.StringVar(&f.control, "control", "", "serve HTTP at this `ADDRESS:PORT`: GET /stats, "+routes)
}

// directory returns nil if there is no file.
func (f *policyFlags) directory() (pcrf.Directory, error) {
	if f.subscribers == "" {
		return nil, nil
	}
	return pcrf.ReadDirectory(f.subscribers)
}

// serve returns when ctx ends. Until then it serves the control routes, and reads the subscribers again on each SIGHUP.
func (f *policyFlags) serve(ctx context.Context, log *slog.Logger, control http.Handler, announce func(), change func(pcrf.Directory)) error {
	stop, err := serveControl(f.control, control, log)
	if err != nil {
		return err
	}
	defer stop()
	reread := make(chan os.Signal, 1)
	signal.Notify(reread, syscall.SIGHUP)
	announce()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-reread:
			if directory, err := pcrf.ReadDirectory(f.subscribers); err != nil {
				log.Error("subscribers kept as they were", "cause", err)
			} else {
				change(directory)
				log.Info("subscribers read again", "subscribers", len(directory))
			}
		}
	}
}

type pcrfFlags struct {
	common  policyFlags
	options pcrf.Options
	listen  string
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
	flags.StringVar(&f.options.Host, "origin-host", "", "its Diameter identity (default pcrf-PORT.REALM)")
	flags.StringVar(&f.options.Realm, "origin-realm", "lab.test", "its Diameter realm")
	flags.BoolVar(&f.options.TBCD, "tbcd", false, "send the IMEISV as TBCD, not as digits")
	flags.BytesHexVar(&f.options.Location, "location", nil, "report this 3GPP-User-Location-Info, in `HEX`, when asked")
	flags.TextVar(&f.options.PLMN, "plmn", f.options.PLMN, "report this `MCC-MNC` as the network that serves every phone")
	flags.BoolVar(&f.options.Open5GS, "open5gs", false, "behave as Open5GS does: no identities, no location, no text media")
	f.common.declare(cmd, "tls://", "POST /release, POST /lose-bearer")
	return cmd
}

func (f *pcrfFlags) run(cmd *cobra.Command, _ []string) error {
	log := slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil))
	endpoint, err := diameter.ParseEndpoint(f.listen)
	if err != nil {
		return fmt.Errorf("--listen %s: %w", f.listen, err)
	}
	f.options.DeriveOthers = f.common.subscribers == ""
	f.options.Subscribers, err = f.common.directory()
	if err != nil {
		return err
	}
	if f.options.Host == "" {
		f.options.Host = fmt.Sprintf("pcrf-%d.%s", endpoint.Port, f.options.Realm)
	}
	tls, err := f.common.tls.Load()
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
	err = f.common.serve(cmd.Context(), log, server.Handler(), func() {
		log.Info("serving", "listen", listener.Addr().String(), "origin_host", f.options.Host, "subscribers", len(f.options.Subscribers))
	}, func(d pcrf.Directory) { server.Change(func(o *pcrf.Options) { o.Subscribers = d }) })
	if err == nil {
		log.Info("stopped", "stats", server.Stats())
	}
	return err
}

type pcfFlags struct {
	common  policyFlags
	options pcf.Options
	listen  string
}

func pcfCommand() *cobra.Command {
	var f pcfFlags
	cmd := &cobra.Command{
		Use:   "pcf --listen http://ADDRESS:PORT",
		Short: "A PCF, with a BSF and an NRF: subscribers from a file, else derived from the address",
		Args:  cobra.NoArgs,
		RunE:  f.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&f.listen, "listen", "http://127.0.0.1:7777", "the `URL` at which to take HTTP/2 connections: http:// or https://")
	flags.TextVar(&f.options.PLMN, "plmn", f.options.PLMN, "report this `MCC-MNC`, or MCC-MNC-NID, as the network that serves every phone")
	flags.TextVar(&f.options.Cell, "cell", f.options.Cell, "report this `TAC:NCI` of that network, in hex, when asked")
	flags.BoolVar(&f.options.Open5GS, "open5gs", false, "behave as Open5GS does: no identities, no events, no session without media, no text media")
	flags.BoolVar(&f.options.Free5GC, "free5gc", false, "behave as free5GC does: no identities, no location, no session without media, bare patches")
	flags.BoolVar(&f.options.Tokens, "oauth2", false, "refuse requests that have no token of its NRF")
	f.common.declare(cmd, "https://", "POST /release, POST /lose-bearer, POST /fall-back")
	cmd.MarkFlagsMutuallyExclusive("open5gs", "free5gc")
	return cmd
}

func (f *pcfFlags) run(cmd *cobra.Command, _ []string) (err error) {
	log := slog.New(slog.NewJSONHandler(cmd.ErrOrStderr(), nil))
	scheme, address, _ := strings.Cut(strings.TrimSuffix(f.listen, "/"), "://")
	switch secure := sbi.Root(f.listen).Secure(); {
	case scheme != "http" && !secure:
		return fmt.Errorf("--listen %s: write http://ADDRESS:PORT or https://ADDRESS:PORT", f.listen)
	case secure != (f.common.tls.Cert != ""):
		return errors.New("--tls-cert and an https:// listener go together")
	case f.options.Cell != pcf.Cell{} && f.options.PLMN == "":
		return errors.New("--cell needs --plmn")
	case secure:
		f.options.TLS, err = f.common.tls.Load()
		if err != nil {
			return fmt.Errorf("--tls-%w", err)
		}
	}
	f.options.DeriveOthers = f.common.subscribers == ""
	f.options.Subscribers, err = f.common.directory()
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return fmt.Errorf("--listen %s: %w", f.listen, err)
	}
	server := pcf.New(f.options)
	server.Serve(listener)
	defer server.Close()
	err = f.common.serve(cmd.Context(), log, server.Handler(), func() {
		log.Info("serving", "listen", listener.Addr().String(), "subscribers", len(f.options.Subscribers))
	}, func(d pcrf.Directory) { server.Change(func(o *pcf.Options) { o.Subscribers = d }) })
	if err == nil {
		log.Info("stopped", "stats", server.Stats())
	}
	return err
}
