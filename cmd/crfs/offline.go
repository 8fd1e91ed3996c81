package main

import (
	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/control"
)

func diskOfflineCommand() *cobra.Command {
	return diskAction(control.Offline, &cobra.Command{
		Use:   "offline -c FILE DISK",
		Short: "Let go of a disk, so that it can be unmounted and checked",
		Long: `The mounted pool goes on without DISK. It takes the disk back once that has been
unmounted and mounted again, or on crfs disk online. A disk that the pool cannot
do without is refused.`,
		Example: "  crfs disk offline -c nas.toml /mnt/disk2\n  umount /mnt/disk2 && e2fsck -f /dev/sdb1 && mount /mnt/disk2",
		Args:    cobra.ExactArgs(1),
	})
}

func diskOnlineCommand() *cobra.Command {
	return diskAction(control.Online, &cobra.Command{
		Use:     "online -c FILE DISK",
		Short:   "Take back a disk after crfs disk offline",
		Example: "  crfs disk online -c nas.toml /mnt/disk2",
		Args:    cobra.ExactArgs(1),
	})
}
