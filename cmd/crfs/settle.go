package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
)

func settleCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "settle -c FILE [flags]",
		Short: "Move all that is only on the fast disks to the hard disks",
		Long: `Returns once the hard disks hold everything. They then rest again.

With --force, a pool whose fast disks are gone for good goes on without the
changes that only those held. They are never merged if they turn up later.
It also lets a full pool take the room of the older versions that it keeps.`,
		Example: "  crfs settle -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	req := control.Request{Op: control.Settle}
	file, asJSON := addPoolFlags(cmd), addJSONFlag(cmd)
	cmd.Flags().BoolVar(&req.Force, "force", false, "give up the changes that are only on absent fast disks")
	cmd.RunE = action(func([]string) error {
		reply, err := request(file, req)
		switch {
		case err != nil:
			return err
		case *asJSON:
			err = printJSON(reply.Outcome)
		case reply.Outcome.Unrecoverable > 0:
			err = reply.Outcome.Print(os.Stdout, "the hard disks hold all that can be read", *reply.Status)
		default:
			_, err = fmt.Println(report.Settled(*reply.Outcome, *reply.Status))
		}
		if err == nil && reply.Outcome.Unrecoverable > 0 {
			return verdict(report.Damaged)
		}
		return err
	})
	return cmd
}

func addFastFlag(cmd *cobra.Command) *[]string {
	paths := cmd.Flags().StringArray("fast", nil, "a `DISK` that is an SSD, and lets the hard disks sleep; may be repeated")
	_ = cmd.MarkFlagDirname("fast") // fails only for an unknown flag
	return paths
}
