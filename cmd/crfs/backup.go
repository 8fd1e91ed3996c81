package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/backup"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
)

func backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup",
		Short: "Keep a second copy on a disk in a drawer, or elsewhere",
		Long: `A backup is a pool of its own, which crfs import opens without this one. Its top
is the last whole run, and each run that it keeps is one of its snapshots.
A mounted pool runs its backups on schedule, and whenever one is mounted.`,
		Example: `  crfs backup add -c nas.toml drawer /mnt/drawer
  crfs backup run -c nas.toml`,
		RunE: needsSubcommand,
	}
	cmd.AddCommand(backupAddCommand(), backupRunCommand(), backupListCommand(), backupVerifyCommand(), backupKeyCommand(), backupRemoveCommand())
	return cmd
}

func forBackup(op control.Op, name string) control.Request {
	return control.Request{Op: op, Backup: backup.Definition{Name: name}}
}

func backupRunCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run -c FILE [NAME] [--json]",
		Short: "Copy what has changed since the last run",
		Long: `Without NAME it runs each backup that is there. A run that is cut short goes on
with the next, and until then the backup opens as its last whole run.

It exits with 1 if a run fails or no backup is there, and with 4 if the pool
cannot read some files. Those are named, and their older copies stay.`,
		Example: "  crfs backup run -c nas.toml drawer",
		Args:    cobra.MaximumNArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	file, asJSON := addPoolFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = action(func(args []string) error {
		if len(args) == 1 && args[0] == "" {
			return usagef("NAME is empty")
		}
		reply, err := request(file, forBackup(control.BackupRun, append(args, "")[0]))
		if err != nil {
			return err
		}
		if *asJSON {
			err = printJSON(map[string]any{"runs": reply.BackupRuns})
		}
		for _, run := range reply.BackupRuns {
			if reply.Status.MountPoint != "" { // else they were logged here
				warn(run.Warnings...)
			}
			if err == nil && !*asJSON && run.Failure == "" {
				err = run.Print(os.Stdout)
			}
		}
		if err != nil {
			return err
		}
		return judgeRuns(reply.BackupRuns)
	})
	return cmd
}

// judgeRuns takes a backup that is away for a failure only if all are, as they may take turns.
func judgeRuns(runs []report.BackupRun) error {
	var failures, away []error
	state := report.Healthy
	for _, run := range runs {
		if run.Away {
			away = append(away, fmt.Errorf("the backup %s has not run, as %s", run.Name, run.Failure))
		} else if run.Failure != "" {
			failures = append(failures, fmt.Errorf("the backup %s has failed: %s", run.Name, run.Failure))
		} else if run.Unreadable > 0 {
			state = report.Damaged
		}
	}
	if len(failures) > 0 || len(away) == len(runs) {
		return errors.Join(append(away, failures...)...)
	}
	for _, err := range away {
		warn(err.Error())
	}
	return verdict(state)
}

func backupListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list -c FILE [--json]",
		Short:   "List the backups, and how old each is",
		Long:    "It tells what the pool knows, and touches no backup.",
		Example: "  crfs backup list -c nas.toml",
		Args:    cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions,
	}
	file, asJSON := addPoolFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = action(func([]string) error {
		reply, err := request(file, control.Request{Op: control.BackupList})
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(report.BackupList{Backups: reply.Status.Backups})
		}
		return report.BackupList{Backups: reply.Status.Backups}.Print(os.Stdout)
	})
	return cmd
}

func backupVerifyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify -c FILE NAME [--json]",
		Short: "Read a backup back, and compare it with the pool",
		Long: `Checks all that the backup holds, its past too, and heals what its parity allows.
The files of its last run are compared with those that the pool has unchanged.
The next run copies anew what was at fault.

It exits with 4 if it finds a fault, and with 3 if the backup is degraded.`,
		Example: "  crfs backup verify -c nas.toml drawer",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	file, asJSON := addPoolFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = action(func(args []string) error {
		reply, err := request(file, forBackup(control.BackupVerify, args[0]))
		if err != nil {
			return err
		}
		check := reply.BackupCheck
		if *asJSON {
			err = printJSON(check)
		} else {
			err = check.Print(os.Stdout)
		}
		switch {
		case err != nil:
			return err
		case check.Faults > 0:
			return verdict(report.Damaged)
		case check.Degraded:
			return verdict(report.Degraded)
		}
		return nil
	})
	return cmd
}

func backupRemoveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "remove -c FILE NAME [--json]",
		Short: "Forget a backup, and delete nothing of it",
		Long: `crfs import still opens it, and crfs backup add takes it up again, also at other
paths or with other folders. It need not be there.`,
		Example: "  crfs backup remove -c nas.toml drawer",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	file, asJSON := addPoolFlags(cmd), addJSONFlag(cmd)
	cmd.RunE = action(func(args []string) error {
		reply, err := request(file, forBackup(control.BackupRemove, args[0]))
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(report.BackupList{Backups: reply.Status.Backups})
		}
		_, err = fmt.Printf("The pool has forgotten the backup %s. Its disks keep all that they hold, for crfs import.\n", args[0])
		return err
	})
	return cmd
}
