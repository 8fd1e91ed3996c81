package main

import (
	"fmt"
	"regexp"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/vet"
)

func diskCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "disk COMMAND",
		Short: "Add, remove, replace or let go of a disk",
		Long: `add, remove and replace check first that they can finish, update the config, and
wait until they are done. The files stay in use, and the work resumes after a
crash.`,
		Example: `  crfs disk add -c nas.toml /mnt/disk5
  crfs disk replace -c nas.toml /mnt/disk2 /mnt/disk6`,
		RunE: needsSubcommand,
	}
	cmd.AddCommand(diskAddCommand(), diskRemoveCommand(), diskReplaceCommand(), diskSetCommand(), diskOfflineCommand(), diskOnlineCommand(), diskUncoverCommand())
	return cmd
}

func diskAddCommand() *cobra.Command {
	return diskAction(control.Add, &cobra.Command{
		Use:     "add -c FILE [--fast] DISK",
		Short:   "Add an empty disk",
		Long:    "Its space is usable at once. crfs rebalance frees what a full pool cannot reach.\nA fixed width stays as it is until crfs convert.\n\nA --fast disk adds no space. With just one, recent changes have no second copy.",
		Example: "  crfs disk add -c nas.toml /mnt/disk5\n  crfs disk add -c nas.toml --fast /mnt/ssd",
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("fast") {
				if len(args) > 0 {
					return fmt.Errorf("give each fast disk its own --fast, and add %q by itself", args[0])
				}
				return nil
			}
			return cobra.ExactArgs(1)(cmd, args)
		},
	})
}

func diskRemoveCommand() *cobra.Command {
	return diskAction(control.Remove, &cobra.Command{
		Use:     "remove -c FILE DISK",
		Short:   "Move a disk's shards to the others, and let it go",
		Long:    "DISK is a member's path, or its id from status --json. It may be dead.\nWith auto width, stripes get narrower as they must. With a fixed width, the pool\nmust keep as many disks as its stripes are wide.",
		Example: "  crfs disk remove -c nas.toml /mnt/disk2",
		Args:    cobra.ExactArgs(1),
	})
}

func diskReplaceCommand() *cobra.Command {
	return diskAction(control.Replace, &cobra.Command{
		Use:     "replace -c FILE OLD NEW",
		Short:   "Put an empty disk in a member's place",
		Long:    "Copies what OLD can still give, so that redundancy never drops, and rebuilds the\nrest. OLD is a member's path or id. If it is absent, NEW may be at the same path.\nA NEW on another member's disk takes --force if the pool would survive less.",
		Example: "  crfs disk replace -c nas.toml /mnt/disk2 /mnt/disk6",
		Args:    cobra.ExactArgs(2),
	})
}

var diskID = regexp.MustCompile(`^[0-9a-f]{16}$`)

func diskAction(op control.Op, cmd *cobra.Command) *cobra.Command {
	run := addChangeFlags(cmd, op)
	cmd.ValidArgsFunction = directories
	takesNew, force := op == control.Add || op == control.Replace, new(bool)
	if takesNew {
		force = addForceFlag(cmd)
	} else if op == control.Remove {
		force = cmd.Flags().Bool("force", false, "give up a disk of its own though the members that stay share one, or one that the pool needs to start without a domain")
	}
	fast := new([]string)
	if op == control.Add {
		fast = addFastFlag(cmd)
	}
	cmd.RunE = action(func(args []string) error {
		if len(*fast) > 0 {
			return addFastDisks(*fast, *force, run)
		}
		paths, err := absoluteDisks(args...)
		if err != nil {
			return err
		}
		req := control.Request{Force: *force}
		if takesNew {
			req.New = paths[len(paths)-1]
			warn(vet.Warnings(req.New)...)
		}
		if op != control.Add && diskID.MatchString(args[0]) {
			req.Old = args[0]
		} else if op != control.Add {
			req.Old = paths[0]
		}
		return run(req)
	})
	return cmd
}

func addFastDisks(args []string, force bool, run func(control.Request) error) error {
	paths, err := absoluteDisks(args...)
	for i := 0; i < len(paths) && err == nil; i++ {
		warn(vet.FastWarnings(paths[i])...)
		err = run(control.Request{Op: control.AddFast, New: paths[i], Force: force, MoreFast: len(paths) > 1})
	}
	return err
}

func addForceFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("force", false, "use a directory though the disk that fstab puts there is not mounted")
}
