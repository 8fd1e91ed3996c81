package main

import (
	"log/slog"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/mount"
)

func unmountCommand() *cobra.Command {
	return &cobra.Command{
		Use: "unmount MOUNTPOINT", Aliases: []string{"umount"},
		Short: "Unmount, and wait until all is durable",
		Long: `Returns once everything is durable and the daemon has let go of the disks, so
that they can be unplugged. A mount that is in use is reported and stays.`,
		Example: "  crfs unmount /mnt/nas",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: directories,
		RunE: action(func(args []string) error {
			paths, err := absolute(args...)
			if err != nil {
				return err
			}
			log := logFrom(slog.LevelWarn)
			dead, err := mount.Unmount(interruptible(), paths[0], log)
			if dead && err == nil {
				log.Warn("the daemon had died, and its mount is now cleared; writes of its last few seconds may be lost unless they were synced")
			}
			return err
		}),
	}
}
