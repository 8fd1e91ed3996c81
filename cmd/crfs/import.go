package main

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/kept"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/setup"
)

func importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import -c FILE [--index DIR] [--key-file FILE] DISK...",
		Short: "Write a new config and index from the disks alone",
		Long: `For a pool whose host or config is gone. Give enough of its disks, in any order
and at any paths. Nothing is written to them, and FILE must not exist.
On a disk of crfs init --keep-files, the folder DISK/crfs is found by itself.
An encrypted pool asks for a passphrase, unless --key-file is given.

The settings of the last mount come back, but for those that run a command, hold
a secret, let others in or depend on the host. The output names both kinds.`,
		Example: "  crfs import -c nas.toml /media/*/",
		Args:    cobra.MinimumNArgs(1), ValidArgsFunction: directories,
	}
	file, index := addConfigFlag(cmd), addIndexFlag(cmd)
	keyFile := addPathFlag(cmd, "key-file", "the key in this `FILE` or pipe opens the pool; a file's path is kept in the config")
	cmd.RunE = action(func(args []string) error {
		disks, err := absoluteDisks(args...)
		if err != nil {
			return err
		}
		path, err := file.target()
		if err != nil {
			return err
		}
		imported, err := setup.Import(path, disks, *index, *keyFile, logFrom(slog.LevelWarn))
		if err != nil {
			return err
		}
		return printImported(imported, *keyFile != "")
	})
	return cmd
}

func printImported(p setup.Imported, keyGiven bool) error {
	status := p.Status
	fmt.Printf("Imported pool %s: %v on %s, with %s in use.\n", status.Pool, status.Rule, report.Count(int64(len(status.Layout.Members)), "disk"), report.Bytes(status.Used))
	for _, d := range status.Disks {
		if d.State == blockstore.Absent {
			warn(fmt.Sprintf("the disk last seen at %q is not among those given", d.Path))
		}
	}
	if p.Origin.Pool != "" {
		fmt.Printf("It is the backup %s of pool %s. Its top is the last whole run, and each run that it keeps is a snapshot.\n", report.Quote(p.Origin.Name), report.Safe(p.Origin.Pool))
	}
	printSettings(p.Settings, p.Config.Snapshots)
	if status.Rest.Stranded != nil {
		warn(status.Rest.Stranded.Error())
	}
	state := report.Healthy
	if status.Unreadable > 0 {
		state = report.Damaged
		fmt.Println("Some files cannot be read with these disks alone. Add the others to the config's list when you have them.")
	}
	next := []string{"crfs", "status", "-c", p.Config.Path}
	if keyGiven && p.Config.KeyFile == "" {
		fmt.Println("The config names no key file, as that path would not give the key again.")
		next = append(next, "--key-file", "KEY")
	}
	fmt.Println("Next:", report.Command(next...))
	return verdict(state)
}

func printSettings(r kept.Restored, schedule config.Snapshots) {
	if len(r.Lines) > 0 {
		fmt.Printf("Settings restored from the disks:\n  %s\n", strings.Join(r.Lines, "\n  "))
	} else if len(r.Refused)+len(r.Left) == 0 {
		fmt.Println("The disks hold no settings, so the config has the defaults: no scheduled snapshots, and no alerts.")
	}
	if schedule != (config.Snapshots{}) {
		fmt.Println("Once mounted, each new scheduled snapshot may push out the oldest. To keep them all, first remove the snapshots lines.")
	}
	for _, refused := range r.Refused {
		fmt.Printf("Not restored: %s.\n", report.Safe(refused))
	}
	if len(r.Left) > 0 {
		fmt.Printf("Not restored, as they belong to the old host; set them again: %s.\n", strings.Join(r.Left, ", "))
	}
}
