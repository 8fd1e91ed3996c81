package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
)

func reloadCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reload -c FILE",
		Short: "Have the mounted pool read its config again",
		Long: `SIGHUP does the same. A file with a fault changes nothing. A warning names each
setting that has changed but takes effect only at the next mount.`,
		Example: "  crfs reload -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	file := addConfigFlag(cmd)
	cmd.RunE = action(func([]string) error {
		reply, err := request(file, control.Request{Op: control.Reload})
		if err != nil {
			return err
		}
		warn(reply.Warnings...)
		fmt.Println("The config is reloaded.")
		return nil
	})
	return cmd
}
