package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/client"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/uncover"
	"crfs/cmd/crfs/internal/vet"
	"crfs/internal/location"
)

func diskUncoverCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "uncover -c FILE",
		Short: "Move hidden members onto the disks mounted over them",
		Long: `For a pool that was made while a disk was not mounted: its member went into the
bare directory, and the disk now hides it. This moves each such member onto its
disk, which must be empty. It takes root and an unmounted pool. If it is cut
short, run it again. A disk that holds another member takes --force.`,
		Example: "  crfs disk uncover -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	file := addConfigFlag(cmd)
	force := cmd.Flags().Bool("force", false, "move a member onto a disk that holds another")
	cmd.RunE = action(func([]string) error {
		c, err := file.load()
		if err != nil {
			return err
		}
		if err := client.Unused(c); err != nil {
			return err
		}
		if err := uncoverEach(c, *force); err != nil {
			return err
		}
		fmt.Println("Next:", report.Command("crfs", "status", "-c", c.Path))
		return nil
	})
	return cmd
}

// uncoverEach goes on after a failure, as the pool may open without that member.
func uncoverEach(c *config.Config, force bool) (failures error) {
	found := false
	for _, path := range location.Local(c.Disks) {
		moved, err := uncover.Move(path, vet.Pool{Config: c, Index: c.Index}, force)
		found = found || moved || err != nil
		switch {
		case errors.Is(err, uncover.ErrTaken):
			fmt.Printf("The disk at %s holds a member already, and is left alone. Another lies beneath it, and takes room on the system's disk; "+
				"if the pool is healthy, that one is a leftover.\n", report.Quote(path))
		case err != nil:
			failures = errors.Join(failures, err)
		case moved:
			fmt.Printf("The member at %s is now on its disk.\n", report.Quote(path))
			warn(vet.Warnings(path)...)
			warn(uncover.Spread(c.Disks).Warnings(vet.Resting(path, path))...)
		}
	}
	if !found {
		fmt.Println("No member is hidden.")
	}
	return failures
}
