package main

import (
	"cmp"
	"os"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/internal/ops/console"
)

// withNode completes a command that asks a running node.
func withNode(cmd *cobra.Command, formats string, run func(console.Console, *cobra.Command, []string) error) *cobra.Command {
	var path, address, format string
	cmd.Flags().StringVarP(&path, "config", "c", "", "take admin.listen and admin.token from this `FILE`; PCSCF_ADMIN_TOKEN overrides it")
	cmd.Flags().StringVar(&address, "admin", "", "the node's admin `ADDRESS:PORT` or URL (default: admin.listen)")
	cmd.Flags().StringVar(&format, "format", "table", "the output's `FORMAT`: "+formats)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		data, err := config.ReadFile(path)
		if err != nil {
			return err
		}
		values, err := config.Peek(cmp.Or(path, "environment"), data, os.Environ())
		if err != nil { // the node may be running on an earlier, good file
			cmd.PrintErrln("warning:", err)
		}
		c := console.Console{Address: cmp.Or(address, values.Admin.Listen), Token: values.Admin.Token, Out: cmd.OutOrStdout(), Warnings: cmd.ErrOrStderr()}
		c.Format, err = console.ParseFormat(format, formats)
		if err != nil {
			return err
		}
		return run(c, cmd, args)
	}
	return cmd
}

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show a node's peers, next hops, store and load", Args: cobra.NoArgs}
	return withNode(cmd, "table or json", func(c console.Console, cmd *cobra.Command, _ []string) error { return c.Status(cmd.Context()) })
}

func callsCommand() *cobra.Command {
	var failed bool
	var since string
	cmd := &cobra.Command{
		Use:     "calls [FILE...]",
		Short:   "List live and recent emergency calls, from a node or from files of call records",
		Long:    "List live and recent emergency calls, from a node or from files of call records.\nA node knows its own calls only: give --admin the address of every replica, between commas.",
		Example: "  pcscf calls --admin pcscf-0:8060,pcscf-1:8060 --failed --since 1h --format csv > welfare-checks.csv",
	}
	cmd.Flags().BoolVar(&failed, "failed", false, "only the attempts that were not answered")
	cmd.Flags().StringVar(&since, "since", "1h", "go back this `DURATION`, or to an RFC 3339 time; files are read whole unless it is given")
	return withNode(cmd, "table, json or csv", func(c console.Console, cmd *cobra.Command, files []string) error {
		if len(files) > 0 && !cmd.Flags().Changed("since") {
			since = "1970-01-01T00:00:00Z"
		}
		return c.Calls(cmd.Context(), since, failed, files)
	})
}

func lookupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lookup ADDRESS|IDENTITY",
		Short: "Show the registrations at a phone's address, or the callback mapping of a number or temporary identity",
		Args:  cobra.ExactArgs(1),
	}
	return withNode(cmd, "table or json", func(c console.Console, cmd *cobra.Command, args []string) error {
		return c.Lookup(cmd.Context(), args[0])
	})
}

func routeCommand() *cobra.Command {
	var path, format string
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
			c.Format, err = console.ParseFormat(format, "table or json")
			if err != nil {
				return err
			}
			return c.Route(cmd.Context(), values, q)
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&path, "config", "c", "", "the YAML `FILE`")
	flags.StringVar(&q.Service, "service", "sos", "the `SERVICE`, such as sos.fire, or an emergency number")
	flags.StringVar(&q.Cell, "cell", "", "the `CELL`: PLMN,TAC[,CELL[,nr]] as in the cell table, or a utran-cell-id-3gpp")
	flags.StringVar(&q.Position, "position", "", "the caller's `LATITUDE,LONGITUDE`")
	flags.StringVar(&q.Map, "map", "", "draw the areas, the cells and the caller into this SVG `FILE`")
	flags.StringVar(&format, "format", "table", "the output's `FORMAT`: table or json")
	return cmd
}
