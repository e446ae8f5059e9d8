package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/pcscf/pcscf/internal/ops/version"
)

func versionText() string {
	return fmt.Sprintf("pcscf %s %s %s/%s", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) {
			cmd.Println(versionText())
		},
	}
}
