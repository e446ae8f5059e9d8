package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ops/callrecord"
	"github.com/pcscf/pcscf/internal/ops/console"
)

// formatFlags adds --format, and --json for short. The result reads them.
func formatFlags(cmd *cobra.Command, formats string) func() (console.Format, error) {
	format := cmd.Flags().String("format", "table", "the output's `FORMAT`: "+formats)
	asJSON := cmd.Flags().Bool("json", false, "the same as --format json")
	return func() (console.Format, error) {
		if *asJSON {
			return console.JSON, nil
		}
		return console.ParseFormat(*format, formats)
	}
}

// peekConfig returns as much of a configuration as is good, or nil if the file cannot be read.
func peekConfig(path string) (*config.Config, error) {
	data, err := config.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return config.Peek(cmp.Or(path, "environment"), data, os.Environ())
}

// withNode completes a command that asks a running node.
func withNode(cmd *cobra.Command, formats string, run func(console.Console, *cobra.Command, []string) error) *cobra.Command {
	var path, address string
	cmd.Flags().StringVarP(&path, "config", "c", "", "take admin.listen and admin.token from this `FILE`; PCSCF_ADMIN_TOKEN overrides it")
	cmd.Flags().StringVar(&address, "admin", "", "a node's admin `ADDRESS:PORT` or URL, or several between commas (default: admin.listen)")
	format := formatFlags(cmd, formats)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		values, err := peekConfig(path)
		if values == nil {
			return err
		}
		if err != nil { // the node may be running on an earlier, good file
			cmd.PrintErrln("warning:", err)
		}
		c := console.Console{Address: cmp.Or(address, values.Admin.Listen), Token: values.Admin.Token, Out: cmd.OutOrStdout(), Warnings: cmd.ErrOrStderr()}
		c.Format, err = format()
		if err != nil {
			return err
		}
		return run(c, cmd, args)
	}
	return cmd
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show what is wrong at a node, and its peers, store and load", Args: cobra.NoArgs}
	check := cmd.Flags().Bool("check", false, "exit 3 if emergency calls are at risk")
	wait := cmd.Flags().String("wait", "", "first wait until the configuration file with this `DIGEST`, from sha256sum, is in force")
	timeout := cmd.Flags().Duration("timeout", 3*time.Minute, "the longest that --wait waits")
	return withNode(cmd, "table or json", func(c console.Console, cmd *cobra.Command, _ []string) error {
		if cmd.Flags().Changed("wait") {
			if err := await(cmd.Context(), c, *wait, *timeout); err != nil {
				return err
			}
		}
		err := c.Status(cmd.Context(), *check)
		if errors.Is(err, console.ErrAtRisk) {
			return exitError(3)
		}
		return err
	})
}

func await(ctx context.Context, c console.Console, digest string, timeout time.Duration) error {
	wanted, err := config.ParseDigest(digest)
	if err != nil {
		return fmt.Errorf("--wait: %w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return c.Await(ctx, wanted)
}

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "reload", Short: "Have a node read its configuration again, and fail if it is rejected", Args: cobra.NoArgs}
	pid := cmd.Flags().Int("pid", 0, "if the node cannot be asked, send SIGHUP to the process with this `ID`")
	return withNode(cmd, "table or json", func(c console.Console, cmd *cobra.Command, _ []string) error {
		err := c.Reload(cmd.Context())
		if err == nil || *pid <= 0 || errors.Is(err, console.ErrRejected) {
			return err
		}
		cmd.PrintErrln("warning: the node gets SIGHUP, and only its log tells what comes of that, since it cannot be asked:", err)
		_, _, mistakes := parseConfig(cmd.Flag("config").Value.String())
		return errors.Join(mistakes, syscall.Kill(*pid, syscall.SIGHUP))
	})
}

func recordsCommand() *cobra.Command {
	cmd := withConfig("records", "Print the lines of records.path and of its rotations, to copy them out", func(cmd *cobra.Command, path string) error {
		values, err := peekConfig(path)
		if values == nil || values.Records.Path == "" || values.Records.Path == "-" {
			return errors.Join(err, errors.New("records.path names no file; give the node's configuration with --config"))
		}
		return callrecord.Copy(cmd.OutOrStdout(), values.Records.Path)
	})
	cmd.Use, cmd.Args = "records", cobra.NoArgs // a FILE would be taken for one of records
	cmd.Example = "  kubectl exec pcscf-0 -c pcscf -- pcscf records -c /etc/pcscf/pcscf.yaml > pcscf-0.jsonl"
	return cmd
}

func peerCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "peer", Short: "Take a next hop or a policy peer out of service, or put it back", Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	for verb, short := range map[string]string{"disable": "Send new calls to the other peers, until enable or a restart", "enable": "Put a peer back in service"} {
		cmd.AddCommand(withNode(&cobra.Command{Use: verb + " NAME", Short: short, Args: cobra.ExactArgs(1)}, "table or json",
			func(c console.Console, cmd *cobra.Command, args []string) error {
				return c.SetService(cmd.Context(), verb, args[0])
			}))
	}
	return cmd
}

func callsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "calls [FILE...]",
		Short:   "List emergency calls, or the callers who have not got through",
		Long:    "List emergency calls, from a node or from files of call records. A FILE of - is standard input.\nA node lists its own calls. With --site it asks its replicas too.",
		Example: "  pcscf calls --site --unserved --since 1h --format csv > welfare-checks.csv\n  pcscf calls --site --caller +447700900001 --since 2d",
	}
	flags := cmd.Flags()
	flags.Bool("unserved", false, "one row for each caller whose call failed, and who has not got through since")
	flags.Bool("failed", false, "only the attempts that were not answered")
	flags.Bool("callbacks", false, "list the callbacks in place of the attempts")
	flags.Bool("live", false, "only the calls that have not ended")
	flags.Bool("no-tests", false, "leave out test calls")
	flags.Bool("site", false, "list the node's replicas too")
	flags.String("caller", "", "only the attempts of `WHO`: a number, IMSI, IMEI, temporary identity, address or Call-ID")
	flags.String("since", "1h", "go back this `DURATION`, or to an RFC 3339 time; files are read whole unless it is given")
	flags.String("until", "", "leave out attempts that began after this `TIME`, written likewise")
	follow := flags.BoolP("follow", "f", false, "go on, and print each attempt as it changes")
	return withNode(cmd, "table, json or csv", func(c console.Console, cmd *cobra.Command, files []string) error {
		query := url.Values{}
		for _, name := range strings.Fields("unserved callbacks failed live no-tests site caller since until") {
			query.Set(name, flags.Lookup(name).Value.String())
		}
		if (len(files) > 0 || flags.Changed("until")) && !flags.Changed("since") {
			query.Set("since", "1970-01-01T00:00:00Z")
		}
		if *follow && (len(files) > 0 || flags.Changed("unserved") || flags.Changed("callbacks")) {
			return errors.New("--follow lists a node's attempts, so it takes no FILE, --unserved or --callbacks")
		} else if *follow {
			return c.Follow(cmd.Context(), query)
		}
		return c.Calls(cmd.Context(), query, files)
	})
}

func showCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "show ID [FILE...]", Short: "Tell one attempt's story, by the id that calls lists", Args: cobra.MinimumNArgs(1)}
	return withNode(cmd, "table or json", func(c console.Console, cmd *cobra.Command, args []string) error {
		return c.Show(cmd.Context(), args[0], args[1:])
	})
}

func traceCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "trace WHO", Short: "Follow one phone's messages, by its address, number, IMSI or IMEI", Args: cobra.ExactArgs(1)}
	duration := cmd.Flags().Duration("for", 5*time.Minute, "stop after this long; at most 30m")
	path := cmd.Flags().String("pcap", "", "save the SIP in this `FILE` too, for Wireshark")
	return withNode(cmd, "table or json", func(c console.Console, cmd *cobra.Command, args []string) error {
		pcap, err := os.OpenFile(cmp.Or(*path, os.DevNull), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
		if err != nil {
			return fmt.Errorf("--pcap: %w", err)
		}
		err = c.Trace(cmd.Context(), args[0], *duration, pcap)
		return errors.Join(err, pcap.Close())
	})
}

func lookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lookup ADDRESS|IDENTITY",
		Short: "Show the registrations at a phone's address, or the callback mapping of a number, IMSI or temporary identity",
		Args:  cobra.ExactArgs(1),
	}
	return withNode(cmd, "table or json", func(c console.Console, cmd *cobra.Command, args []string) error {
		return c.Lookup(cmd.Context(), args[0])
	})
}

func routeCommand() *cobra.Command {
	var path string
	var format func() (console.Format, error)
	var q console.RouteQuery
	cmd := &cobra.Command{
		Use:     "route --config FILE",
		Short:   "Explain which PSAP a call would get, and why",
		Example: "  pcscf route -c pcscf.yaml --service sos.fire --cell 0010100010019B01\n  pcscf route -c pcscf.yaml --position 48.12,16.56\n  pcscf route -c pcscf.yaml --map areas.svg",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			values, _, err := parseConfig(path)
			if err != nil {
				return err
			}
			c := console.Console{Out: cmd.OutOrStdout(), Warnings: cmd.ErrOrStderr()}
			c.Format, err = format()
			if err != nil {
				return err
			}
			return c.Route(cmd.Context(), values, q)
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&path, "config", "c", "", "the YAML `FILE`")
	flags.StringVar(&q.Service, "service", "sos", "the `SERVICE`, such as sos.fire, or an emergency number")
	flags.StringVar(&q.Cell, "cell", "", "the `CELL`: as calls lists it, as PLMN,TAC[,CELL[,nr]], or as a utran-cell-id-3gpp")
	flags.StringVar(&q.Position, "position", "", "the caller's `LATITUDE,LONGITUDE`")
	flags.StringVar(&q.Map, "map", "", "draw the areas, the cells and the caller into this SVG `FILE`")
	format = formatFlags(cmd, "table or json")
	return cmd
}
