package main

import (
	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/boot"
	"crfs/cmd/crfs/internal/config"
)

// generatorCommand is what systemd runs at boot and on each daemon-reload.
func generatorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "crfs-generator DIR [EARLY-DIR LATE-DIR]",
		Short: "Order each pool after its disks, for systemd",
		Long: `Reads the configs in /etc/crfs and those that fstab names, and writes drop-ins
into DIR. They start each pool after the mounts of its disks and its index, and
stop it before them. They require none of those mounts.`,
		Example: "  systemctl daemon-reload && systemctl cat crfs@nas",
		Args:    cobra.RangeArgs(1, 3),
	}
	configs := cmd.Flags().String("configs", config.SystemDir, "the `FOLDER` that holds NAME.toml for each crfs@NAME")
	cmd.RunE = action(func(args []string) error { return boot.Generate(args[0], *configs) })
	return cmd
}
