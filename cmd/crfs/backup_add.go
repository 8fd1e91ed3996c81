package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/backup"
	"crfs/cmd/crfs/internal/client"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/daemon"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/setup"
)

func backupAddCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add -c FILE NAME [flags] DISK...",
		Short: "Make a backup, of one disk or more",
		Long: `Each DISK is an empty directory, as for crfs init, whose flags choose the code.
With one DISK the backup detects rot, but cannot heal it. Disks that were a
backup of this pool are taken up again, with their runs.

A backup of an encrypted pool is encrypted, and opens with the secret that you
give now. With --encrypt, that may be another than the pool's.

The first backup changes the pool's format, so that earlier releases of crfs no
longer open it.`,
		Example: `  crfs backup add -c nas.toml drawer /mnt/drawer
  crfs backup add -c nas.toml sister --folder photos --encrypt ssh://sister/srv/backup`,
		Args: cobra.MinimumNArgs(2), ValidArgsFunction: directories,
	}
	key, asJSON := addBackupKeyFlags(cmd), addJSONFlag(cmd)
	choice, index, force, enclosures := addCodeFlags(cmd), addIndexFlag(cmd), addForceFlag(cmd), addDomainFlag(cmd)
	folders := cmd.Flags().StringArray("folder", nil, "back up only this `DIR` of the pool; may be repeated")
	compress := cmd.Flags().Bool("compress", false, "compress the data (default: as the pool does)")
	cmd.RunE = action(func(args []string) (err error) {
		d := backup.Definition{Name: args[0], Index: *index, Compress: *compress, Bare: *force}
		if err := config.CheckBackupName(d.Name); err != nil {
			return usageError{err}
		}
		if d.Disks, err = absoluteDisks(args[1:]...); err != nil {
			return err
		}
		for i, dir := range *folders {
			if (*folders)[i], err = folderNamed(key.file, dir); err != nil {
				return err
			}
		}
		s, err := key.session()
		if err != nil {
			return err
		}
		d.Compress = d.Compress || s.config.Compress && !cmd.Flags().Changed("compress")
		made, status, err := s.add(d, *folders, setup.Options{Choice: *choice, Force: *force, Compress: d.Compress, Enclosures: *enclosures})
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printJSON(status.Backups[slices.IndexFunc(status.Backups, func(b report.Backup) bool { return b.Name == d.Name })])
		}
		printBackupMade(made, s.config)
		return nil
	})
	return cmd
}

// A backupSession puts several requests to a pool, and asks for its passphrase only once.
type backupSession struct {
	*backupKeyFlags
	ctx    context.Context
	config *config.Config
}

func (s *backupSession) do(req control.Request) (control.Reply, error) {
	return client.Do(s.ctx, s.config, req, s.source, func(control.Reply) error { return nil })
}

// add has the pool check all that it can before a disk is labelled.
func (s *backupSession) add(d backup.Definition, folders []string, opts setup.Options) (made backup.Made, status *report.Status, err error) {
	if err := daemon.MayWrite(s.config); err != nil {
		return made, nil, err
	}
	if d.Folders, err = s.fromTheTop(folders); err != nil {
		return made, nil, err
	}
	checked, err := s.do(control.Request{Op: control.BackupCheck, Backup: d})
	if err != nil {
		return made, nil, err
	}
	maker := backup.Maker{Config: s.config, Pool: checked.Status.Pool, Others: checked.Status.Backups, Options: opts, Log: logFrom(slog.LevelWarn)}
	if maker.Owner, d.PoolKey, err = s.owner(checked.Status, d.Disks); err != nil {
		return made, nil, err
	}
	if made, err = maker.Make(d); err != nil {
		return made, nil, err
	}
	warn(slices.Concat(made.Warnings, checked.Warnings)...)
	added, err := s.do(control.Request{Op: control.BackupAdd, Backup: made.Definition})
	if err != nil {
		return made, nil, fmt.Errorf("the disks are labelled, but the pool has not taken them up: %w; run the command again", err)
	}
	return made, added.Status, nil
}

// fromTheTop returns none for the whole pool.
func (s *backupSession) fromTheTop(folders []string) (paths backup.Paths, err error) {
	if len(folders) == 0 {
		return nil, nil
	}
	reply, err := s.do(control.Request{Op: control.BackupList})
	if err != nil {
		return nil, err
	}
	for i, dir := range folders {
		folders[i] = place.Below(dir, reply.Status.MountPoint)
	}
	slices.Sort(folders)
	for _, dir := range folders {
		if dir == "/" {
			return nil, nil
		}
		if !slices.ContainsFunc(paths.Strings(), func(above string) bool { return place.Within(dir, above) }) {
			paths = append(paths, []byte(dir))
		}
	}
	return paths, nil
}

func printBackupMade(m backup.Made, c *config.Config) {
	if m.Again {
		fmt.Printf("Took up the backup %s again, with its runs: pool %s.\n", m.Name, m.Pool)
	} else {
		fmt.Printf("Created the backup %s: pool %s, %v on %s.\n", m.Name, m.Pool, m.Rule, report.Count(int64(len(m.Disks)), "disk"))
	}
	printCapacity(m.Created)
	if m.Secret != nil {
		printBackupSecret(m.PoolKey)
	}
	fmt.Println(report.BackupsFeature)
	fmt.Println("Next:", report.Command("crfs", "backup", "run", "-c", c.Path, m.Name))
}
