package main

import (
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/setup"
)

func importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import -c FILE [--index DIR] [--key-file FILE] DISK...",
		Short: "Write a new config and index from the disks alone",
		Long: `For a pool whose host or config is gone. Give enough of its disks, in any order
and at any paths. Nothing is written to them, and FILE must not exist.
An encrypted pool asks for a passphrase, unless --key-file is given.`,
		Example: "  crfs import -c nas.toml /media/*/",
		Args:    cobra.MinimumNArgs(1), ValidArgsFunction: directories,
	}
	file, index := addConfigFlag(cmd), addIndexFlag(cmd)
	keyFile := addPathFlag(cmd, "key-file", "this `FILE` opens the pool, and its path is kept in the config")
	cmd.RunE = action(func(args []string) error {
		disks, err := absolute(args...)
		if err != nil {
			return err
		}
		path, err := file.target()
		if err != nil {
			return err
		}
		status, err := setup.Import(path, disks, *index, *keyFile, logFrom(slog.LevelWarn))
		if err != nil {
			return err
		}
		return printImported(path, status)
	})
	return cmd
}

func printImported(path string, status blockstore.Status) error {
	fmt.Printf("Imported pool %s: %v on %d disks, with %s in use.\n", status.Pool, status.Rule, len(status.Disks), report.Bytes(status.Used))
	for _, d := range status.Disks {
		if d.State == blockstore.Absent {
			warn(fmt.Sprintf("the disk last seen at %q is not among those given", d.Path))
		}
	}
	state := report.Healthy
	if status.Unreadable > 0 {
		state = report.Damaged
		fmt.Println("Some files cannot be read with these disks alone. Add the others to the config's list when you have them.")
	}
	fmt.Println("Next:", report.Command("crfs", "status", "-c", path))
	return verdict(state)
}
