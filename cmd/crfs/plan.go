package main

import (
	"os"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/setup"
)

func planCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan [flags] DISK-or-SIZE...",
		Short: "Say what your disks would hold, and compare the codes",
		Long: `Says what init would make of the disks with the same flags: how much is usable,
how much is parity and how much stays unused. Then compares the codes. A disk is
a directory, or a size such as 4TB or 500GiB. Nothing is written.`,
		Example: `  crfs plan 4TB 4TB 4TB 2TB 2TB 1TB
  crfs plan --keep-files --tolerate 1 /mnt/disk1 /mnt/disk2 /mnt/disk3
  crfs plan --survive-domain --domain a=4TB,4TB --domain b=4TB,2TB 4TB 4TB 4TB 2TB`,
		Args: cobra.MinimumNArgs(1), ValidArgsFunction: directories,
	}
	choice, enclosures, asJSON := addCodeFlags(cmd), addDomainFlag(cmd), addJSONFlag(cmd)
	keepFiles := cmd.Flags().Bool("keep-files", false, "the disks hold files that will move in, so their space counts too")
	cmd.RunE = action(func(args []string) error {
		plan, err := setup.NewPlan(args, *choice, *keepFiles, *enclosures...)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(plan)
		}
		return plan.Print(os.Stdout)
	})
	return cmd
}
