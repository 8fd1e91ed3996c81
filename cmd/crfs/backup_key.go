package main

import (
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"crfs/cmd/crfs/internal/client"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/secret"
	"crfs/internal/crypt"
)

func backupKeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "key -c FILE NAME [flags]",
		Short: "Change the secret that opens an encrypted backup",
		Long: `A backup keeps the secret that it was made with when the pool's keys change.
This gives it the pool's present one instead or, with --encrypt, one of its own.
The backup must be there. Its old secret is not needed, and no longer opens it.`,
		Example: "  crfs backup key -c nas.toml drawer",
		Args:    cobra.ExactArgs(1), ValidArgsFunction: cobra.NoFileCompletions,
	}
	key := addBackupKeyFlags(cmd)
	cmd.RunE = action(func(args []string) error {
		s, err := key.session()
		if err != nil {
			return err
		}
		reply, err := s.do(forBackup(control.BackupKeys, args[0]))
		if err != nil {
			return err
		}
		var disks []string
		for _, b := range reply.Status.Backups {
			disks = append(disks, b.Disks...)
		}
		req := forBackup(control.BackupSetKeys, args[0])
		req.BackupKeys, s.own = reply.BackupKeys, s.own || reply.Status.Encryption == ""
		var owner *crypt.Secret
		if owner, req.BackupKeys.PoolKey, err = s.owner(reply.Status, disks); err != nil {
			return err
		}
		if err := req.BackupKeys.Rekey(owner); err != nil {
			return err
		}
		if _, err := s.do(req); err != nil {
			return err
		}
		printBackupSecret(req.BackupKeys.PoolKey)
		return nil
	})
	return cmd
}

// backupKeyFlags say which secret is to open a backup.
type backupKeyFlags struct {
	file   *configFlag
	own    bool // it may be another than the pool's
	path   *string
	given  *secret.Given
	source *secret.Source // opens the pool
}

func addBackupKeyFlags(cmd *cobra.Command) *backupKeyFlags {
	f := &backupKeyFlags{file: addConfigFlag(cmd)}
	f.file.addKeyFlag(cmd, "open-with")
	f.path = addPathFlag(cmd, "key-file", "the key in this `FILE` or pipe is to open the backup")
	cmd.Flags().BoolVar(&f.own, "encrypt", false, "encrypt the backup though the pool is not, or with a --key-file that is not the pool's")
	return f
}

// session lets the backup's key open the pool too, if it does.
func (f *backupKeyFlags) session() (s *backupSession, err error) {
	s = &backupSession{backupKeyFlags: f}
	if s.config, err = f.file.load(); err != nil {
		return nil, err
	}
	if f.given, err = secret.Read(*f.path, logFrom(slog.LevelWarn)); err != nil {
		return nil, err
	}
	s.ctx, f.source = interruptible(), f.file.secrets()
	if f.given != nil && f.source.Given == nil {
		if _, id, err := s.opening(&secret.Source{Given: f.given}); err == nil && id != 0 {
			f.source.Given = f.given
		}
	}
	return s, nil
}

// opening returns the secret that source has for the pool, and the number of its key.
func (s *backupSession) opening(source *secret.Source) (found *crypt.Secret, id int, err error) {
	list, _, err := client.Keys(s.ctx, s.config)
	if err != nil {
		return nil, 0, err
	}
	err = source.Unlock(s.config.KeyFile, func(tried *crypt.Secret) error {
		_, key, err := list.Unlock(tried)
		found, id = tried, key.ID
		return err
	})
	return found, id, err
}

// owner returns the secret that is to open a backup on these disks, or nil, and the number of the pool's key if it is that one's.
func (s *backupSession) owner(pool *report.Status, disks []string) (found *crypt.Secret, poolKey int, err error) {
	source := s.source
	if s.given != nil {
		source = &secret.Source{Given: s.given}
	}
	switch encrypted := pool.Encryption != ""; {
	case encrypted:
		found, poolKey, err = s.opening(source)
		if err == nil {
			err = s.warnOfOtherKeys(poolKey)
		}
		if secret.Lacking(err) && s.given != nil && s.own {
			found, err = crypt.NewSecret(crypt.KeyFile, s.given.Bytes)
		}
	case !s.own && s.given != nil:
		return nil, 0, errors.New("a key file is given, but not --encrypt; give both or neither")
	case !s.own:
		return nil, 0, nil
	case s.given == nil:
		found, err = source.Asker.New()
	default:
		found, err = crypt.NewSecret(crypt.KeyFile, s.given.Bytes)
	}
	if path := source.File(""); err == nil && path != "" {
		err = errors.Join(secret.OutsidePool(path, s.config, pool.MountPoint), place.Outside(place.Use{Role: "key file", Path: path}, place.Disks(disks...)...))
		secret.WarnIfInMemory(path, logFrom(slog.LevelWarn))
	}
	return found, poolKey, err
}

// warnOfOtherKeys is for an owner who counts on a passphrase, while the config's key file, which burns with the host, has opened the pool.
func (s *backupSession) warnOfOtherKeys(poolKey int) error {
	list, _, err := client.Keys(s.ctx, s.config)
	for _, w := range list.Keys {
		if w.ID != poolKey {
			warn(fmt.Sprintf("the pool's key %d, a %v, does not open the backup; if that is the one you keep elsewhere, give it to crfs backup key with --key-file", w.ID, w.Kind))
		}
	}
	return err
}

func printBackupSecret(poolKey int) {
	if poolKey == 0 {
		fmt.Println("It is encrypted. Without the pool, only the secret that you have just given opens it.")
	} else {
		fmt.Printf("It is encrypted. Without the pool, only the secret of the pool's key %d opens it, also after that key is changed or removed.\n", poolKey)
	}
	fmt.Println("Keep a copy of that secret away from this machine, or a fire takes both.")
}
