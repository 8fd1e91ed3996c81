package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/pool"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/uncover"
)

func diskUncoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "uncover -c FILE",
		Short: "Move hidden members onto the disks mounted over them",
		Long: `For a pool that was made while a disk was not mounted: its member went into the
bare directory, and the disk now hides it. This moves each such member onto its
disk, which must be empty. It takes root and an unmounted pool. If it is cut
short, run it again.`,
		Example: "  crfs disk uncover -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	file := addConfigFlag(cmd)
	cmd.RunE = action(func([]string) error {
		c, err := file.load()
		if err != nil {
			return err
		}
		if err := pool.Unused(c); err != nil {
			return err
		}
		count := 0
		for _, path := range c.Disks {
			if moved, err := uncover.Move(path); err != nil {
				return err
			} else if moved {
				count++
				fmt.Printf("The member at %s is now on its disk.\n", report.Quote(path))
			}
		}
		if count == 0 {
			fmt.Println("No member is hidden.")
		}
		fmt.Println("Next:", report.Command("crfs", "status", "-c", c.Path))
		return nil
	})
	return cmd
}
