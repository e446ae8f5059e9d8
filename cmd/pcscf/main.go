// Command pcscf is a P-CSCF for the emergency calls of roamers.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/lab/demo"
	"github.com/pcscf/pcscf/internal/ops/version"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)   // a second signal ends the process at once
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not take the calls with it
	if err := newRoot().ExecuteContext(ctx); err != nil {
		if code, ok := errors.AsType[exitError](err); ok {
			os.Exit(int(code))
		}
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

// exitError is the exit code of a command that has already said what happened.
type exitError int

func (e exitError) Error() string { return fmt.Sprint("exit code ", int(e)) }

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "pcscf",
		Short:         "A P-CSCF that gets a roamer's emergency call through, identified, and lets the PSAP call back",
		Version:       version.String(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.CompletionOptions.HiddenDefaultCmd = true
	root.SetOut(os.Stdout)
	root.AddCommand(demoCommand(), serveCommand(), checkCommand(), callCommand(), statusCommand(), reloadCommand(), callsCommand(), recordsCommand(), showCommand(), traceCommand(), peerCommand(), lookupCommand(), routeCommand(), labCommand(), versionCommand())
	return root
}

func demoCommand() *cobra.Command {
	var stay bool
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Play emergency calls through the real proxy on loopback, and show the messages",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return demo.Run(cmd.Context(), cmd.OutOrStdout(), cmd.ErrOrStderr(), stay)
		},
	}
	cmd.Flags().BoolVar(&stay, "stay", false, "keep serving afterwards, and print the addresses to aim SIPp at")
	return cmd
}
