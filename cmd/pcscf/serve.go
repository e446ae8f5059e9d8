package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/KimMachineGun/automemlimit/memlimit"
	"github.com/redis/go-redis/v9/logging"
	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/config"
	"github.com/pcscf/pcscf/proxy"
)

// withConfig returns a command that takes the path of a configuration.
func withConfig(use, short string, run func(*cobra.Command, string) error) *cobra.Command {
	var path string
	cmd := &cobra.Command{
		Use:   use + " [FILE]",
		Short: short,
		Args:  cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && path != "" {
				return errors.New("give the file once: as FILE, or with --config")
			}
			return run(cmd, cmp.Or(append(args, path)...))
		},
	}
	cmd.Flags().StringVarP(&path, "config", "c", "", "the YAML `FILE`; without it, only PCSCF_ variables are read")
	return cmd
}

func serveCommand() *cobra.Command {
	return withConfig("serve", "Run the proxy", func(cmd *cobra.Command, path string) error {
		values, err := proxy.LoadConfig(path)
		if err != nil {
			return err
		}
		// go-redis would print plain text among the JSON; the proxy logs the same faults itself.
		logging.Disable()
		_, _ = memlimit.Set(memlimit.WithRatio(1), memlimit.WithProvider(runtimeShare)) // without a cgroup there is no limit, and GOMEMLIMIT overrides it
		reload := make(chan os.Signal, 1)
		signal.Notify(reload, syscall.SIGHUP)
		p, err := proxy.Start(values, cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		go func() {
			for range reload {
				_ = p.Reload() // the proxy logs the outcome
			}
		}()
		<-cmd.Context().Done()
		signal.Ignore(syscall.SIGHUP)
		p.Shutdown(context.WithoutCancel(cmd.Context()))
		return nil
	})
}

// runtimeShare leaves some of a container's memory for what the runtime does not count, such as the program itself.
func runtimeShare() (uint64, error) {
	const program = 28 << 20
	limit, err := memlimit.FromCgroup()
	return limit - max(limit/100*15, min(program, limit/2)), err
}

func checkCommand() *cobra.Command {
	return withConfig("check", "Check a configuration, and name each mistake with its line", func(cmd *cobra.Command, path string) error {
		values, warnings, err := parseConfig(path)
		if err != nil {
			return err
		}
		for _, warning := range warnings {
			cmd.PrintErrln("warning:", warning)
		}
		for _, line := range values.Loaded.PSAPs.Survey(values.Loaded.Sites) {
			cmd.Println(line)
		}
		cmd.Println("The configuration is valid.")
		return nil
	})
}

func parseConfig(path string) (values *config.Config, warnings []string, err error) {
	data, err := config.ReadFile(path)
	if err != nil {
		return nil, nil, err
	}
	return config.Parse(cmp.Or(path, "environment"), data, os.Environ())
}
