package backup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/kept"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/setup"
	"crfs/internal/crypt"
)

// A Maker makes a backup's pool. It works in the command's own process, so a running daemon sees no passphrase.
type Maker struct {
	Config  *config.Config // of the pool
	Pool    string
	Others  []report.Backup
	Options setup.Options
	Owner   *crypt.Secret // that is to open the backup; nil for none
	Log     *slog.Logger
}

// Made describes a backup that is ready to be added.
type Made struct {
	Definition
	setup.Created
	Again bool // it was a backup of the pool before, and keeps its runs
}

// Make labels empty directories as a backup, or takes up those that were one of this very pool. It fills in d's id and secret.
func (m Maker) Make(d Definition) (made Made, err error) {
	index, err := m.Config.IndexDir(m.Pool)
	if err != nil {
		return made, err
	}
	id, unlabelled := blockstore.Identify(blockstore.Options{Paths: d.Disks, Timeout: m.Config.DiskTimeout, Remote: m.Config.Remote()})
	made.Again = unlabelled == nil
	if !made.Again {
		_, _ = rand.Read(id[:]) // documented never to fail
	}
	d.Pool = id.String()
	if i := slices.IndexFunc(m.Others, func(b report.Backup) bool { return b.Pool == d.Pool }); i >= 0 {
		return made, fmt.Errorf("those disks hold the backup %s already", m.Others[i].Name)
	}
	if !made.Again {
		c := *m.Config
		c.Pool, c.Disks, c.Spares, c.Index = d.Pool, d.Disks, nil, d.indexDir(index)
		if made.Created, err = setup.CreateBackup(&c, id, m.Owner, m.Options); err != nil {
			return made, err
		}
	}
	made.Definition = d
	err = m.claim(&made, index)
	if err != nil && d.Index == "" { // it may be another pool's
		err = errors.Join(err, os.RemoveAll(d.indexDir(index)))
	}
	return made, err
}

// claim notes in the backup whose it is, and gives it the key with which the pool opens it.
func (m Maker) claim(made *Made, index string) (err error) {
	opts, err := made.storeOptions(m.Config, index, m.Log)
	if err != nil {
		return err
	}
	opts.Secret = m.Owner
	store, err := openStore(opts)
	if locked, ok := errors.AsType[*blockstore.LockedError](err); ok {
		return fmt.Errorf("those disks hold the encrypted pool %s; give empty directories or, if it was a backup of this pool, its secret with --encrypt", locked.Pool)
	} else if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, store.Close()) }()
	origin := kept.OriginOf(store)
	switch encrypted := len(store.Keys().Keys) > 0; {
	case made.Again && origin.Pool != m.Pool:
		return fmt.Errorf("those disks belong to pool %s, which is no backup of this one; give empty directories", made.Pool)
	case m.Owner != nil && !encrypted:
		return errors.New("that backup is not encrypted, and cannot become so; give empty directories")
	}
	if err := store.StartWriting(false); err != nil {
		return err
	}
	if m.Owner != nil {
		if made.Secret, origin.Key, err = addOwnKey(store, m.Owner, origin.Key); err != nil {
			return err
		}
	}
	if made.Again {
		status := store.Status()
		made.Rule, made.Usable = status.Rule, status.Used+status.Free
	}
	origin.Pool, origin.Name = m.Pool, made.Name
	return errors.Join(origin.Save(store), store.AllowBackups())
}

// addOwnKey gives the backup a random secret in the place of the key old, and returns it with its key's number.
func addOwnKey(store *blockstore.Store, owner *crypt.Secret, old int) (random []byte, id int, err error) {
	random = make([]byte, 64)
	_, _ = rand.Read(random) // documented never to fail
	secret, err := crypt.NewSecret(crypt.KeyFile, random)
	if err != nil {
		return nil, 0, err
	}
	list := store.Keys()
	key, _, err := list.Unlock(owner)
	if err != nil {
		return nil, 0, err
	}
	next, err := list.Replace(old, key, secret, time.Now())
	if err != nil {
		return nil, 0, err
	}
	return random, next.Keys[len(next.Keys)-1].ID, store.SetKeys(list, next)
}
