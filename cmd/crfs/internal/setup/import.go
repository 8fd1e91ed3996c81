package setup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/kept"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/secret"
	"crfs/cmd/crfs/internal/snapshot"
	"crfs/cmd/crfs/internal/vet"
	"crfs/fs"
	"crfs/internal/crypt"
	"crfs/internal/location"
)

// Imported describes a pool whose config has been written anew.
type Imported struct {
	blockstore.Status
	Config   *config.Config
	Settings kept.Restored
	Origin   kept.Origin // zero unless it is a backup
}

// Import writes a new config and index for the pool on disks, to which it writes nothing.
func Import(path string, disks []string, index, keyFile string, log *slog.Logger) (Imported, error) {
	key, err := secret.Read(keyFile, log)
	if err != nil {
		return Imported{}, err
	}
	secrets := &secret.Source{Asker: secret.Stdin(), Given: key, Log: log}
	c := config.Default()
	c.Path, c.Disks, c.Index, c.KeyFile = path, findMembers(c.Remote(), disks, c.DiskTimeout), index, secrets.File("")
	store, err := buildIndex(c, secrets)
	if err != nil {
		return Imported{}, err
	}
	status := store.Status()
	secret.WarnIfOnAMember(c.KeyFile, status.Disks, log)
	secret.WarnIfInMemory(c.KeyFile, log)
	for _, warning := range vet.Members(status.Disks).Warnings() {
		log.Warn(warning)
	}
	c.SetRule(status.Rule)
	c.Disks = memberPaths(store)
	settings := kept.Restore(store, c, func(keep config.Snapshots) (int, error) { return surplusIn(store, keep, log) })
	if !settings.Found {
		c.Compress = status.Stored < status.Data
	}
	origin := kept.OriginOf(store)
	if err := store.Close(); err != nil {
		return Imported{}, err
	}
	return Imported{status, c, settings, origin}, c.Create()
}

func surplusIn(store *blockstore.Store, keep config.Snapshots, log *slog.Logger) (int, error) {
	files, err := fs.Open(store, fs.Options{Log: log})
	if err != nil {
		return 0, err
	}
	count, err := snapshot.Surplus(files.Snapshots(), keep)
	return count, errors.Join(err, files.Close())
}

func buildIndex(c *config.Config, secrets *secret.Source) (store *blockstore.Store, err error) {
	if err := errors.Join(c.CheckCreate(), place.Apart(place.Disks(c.Disks...)...)); err != nil {
		return nil, err
	}
	opts := blockstore.Options{Paths: c.Disks, Timeout: c.DiskTimeout, Log: secrets.Log, Remote: c.Remote()}
	if opts.Pool, err = blockstore.Identify(opts); err != nil {
		return nil, err
	}
	c.Pool = opts.Pool.String()
	if opts.IndexDir, err = freshIndex(c); err != nil {
		return nil, err
	}
	if _, err := checkPlaces(c); err != nil {
		return nil, err
	}
	err = secrets.Unlock("", func(key *crypt.Secret) (err error) {
		opts.Secret = key
		store, err = blockstore.Open(opts)
		return err
	})
	if errors.Is(err, crypt.ErrNoSecret) {
		err = errors.New("the pool is encrypted; type a passphrase at a terminal, or give --key-file")
	}
	return store, err
}

// freshIndex steps aside from a default index that exists, as it may serve another copy of these disks.
func freshIndex(c *config.Config) (string, error) {
	dir, err := c.IndexDir(c.Pool)
	if err != nil || c.Index != "" {
		return dir, err
	}
	if _, err := os.Lstat(dir); err == nil {
		c.Index = fmt.Sprintf("%s-%s", dir, strings.ToLower(rand.Text()[:6]))
	}
	return c.IndexDir(c.Pool)
}

// memberPaths includes the last path of an absent member, so that it can return or be replaced
// there, unless something lies there now: that was not given, and may be the original of a copy.
func memberPaths(store *blockstore.Store) (paths []string) {
	vacant := func(path string) bool {
		state := store.Inspect(path).State
		return state == blockstore.Absent || state == blockstore.Blank
	}
	for _, m := range store.Status().Disks {
		if m.State != blockstore.Absent || !m.Leaving && !location.IsFormer(m.Path) && vacant(m.Path) {
			paths = append(paths, m.Path)
		}
	}
	slices.Sort(paths)
	return slices.Compact(paths)
}
