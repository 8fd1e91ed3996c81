package main

import (
	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
)

func rebalanceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rebalance -c FILE",
		Short: "Spread stripes so that all the space can be used",
		Long: `After a disk is added to a pool that is rather full, some of its space is out of
reach, as a stripe needs room on several disks. This moves as few shards as it
can to free it, and with auto width rewrites narrow stripes wider.`,
		Example: "  crfs rebalance -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	run := addChangeFlags(cmd, control.Rebalance)
	cmd.RunE = action(func([]string) error { return run(control.Request{}) })
	return cmd
}
