package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
)

func pauseCommand() *cobra.Command {
	return pauseAction(control.Pause, &cobra.Command{
		Use:   "pause -c FILE",
		Short: "Hold up rebuilds, scrubs and other background work",
		Long: `The files stay in use, and disks are still watched. The pause lasts until crfs
resume or the next mount. A command that starts such work waits meanwhile.`,
		Example: "  crfs pause -c nas.toml",
	})
}

func resumeCommand() *cobra.Command {
	return pauseAction(control.Resume, &cobra.Command{
		Use:     "resume -c FILE",
		Short:   "Let background work go on after crfs pause",
		Example: "  crfs resume -c nas.toml",
	})
}

func pauseAction(op control.Op, cmd *cobra.Command) *cobra.Command {
	cmd.Args, cmd.ValidArgsFunction = cobra.NoArgs, cobra.NoFileCompletions
	file := addConfigFlag(cmd)
	cmd.RunE = action(func([]string) error {
		reply, err := request(file, control.Request{Op: op})
		switch {
		case err != nil:
			return err
		case op == control.Resume:
			fmt.Println("Background work goes on.")
		case reply.Status.State == report.Healthy:
			fmt.Println("Background work is paused, until crfs resume or the next mount.")
		default:
			fmt.Println("Background work is paused, until crfs resume or the next mount.\nThe pool lacks redundancy, and gets none back meanwhile.")
		}
		return nil
	})
	return cmd
}
