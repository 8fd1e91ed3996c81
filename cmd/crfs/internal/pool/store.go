package pool

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/report"
	"crfs/internal/disk"
)

func (p *Pool) openStore(c *config.Config) (err error) {
	// A spare that was taken is a member, even if a crash kept that from reaching the config.
	opts := blockstore.Options{Paths: slices.Concat(c.Disks, c.Spares), CacheBytes: int(c.Cache), Timeout: c.DiskTimeout, Log: p.opts.Log, Host: p.opts.Host}
	if p.opts.Boot {
		opts.Wait = c.DiskWait
	}
	if opts.Pool, err = identify(c, opts); err != nil {
		return err
	}
	p.id = opts.Pool.String()
	if p.IndexDir, err = c.IndexDir(p.id); err != nil {
		return p.openWithoutIndex(opts, err)
	}
	if err := p.checkIndex(c); err != nil {
		return err
	}
	if p.IndexDir, err = p.indexFor(otherUser(c), c); err != nil {
		return err
	}
	opts.IndexDir = p.IndexDir
	if p.store, err = blockstore.Open(opts); err != nil {
		return p.openWithoutIndex(opts, err)
	}
	return nil
}

// identify opens the pool if no member is there yet: that waits for late ones, and lists them if they stay away.
func identify(c *config.Config, opts blockstore.Options) (id blockstore.PoolID, err error) {
	if c.Pool != "" {
		_, err = hex.Decode(id[:], []byte(c.Pool))
		return id, err
	}
	if id, err = blockstore.Identify(opts); !errors.Is(err, blockstore.ErrTooFew) {
		return id, err
	}
	store, err := blockstore.Open(opts)
	if err != nil {
		return id, err
	}
	return store.Status().Pool, store.Close()
}

func (p *Pool) checkIndex(c *config.Config) error {
	others := place.Disks(slices.Concat(c.Disks, c.Spares)...)
	if p.opts.MountPoint != "" {
		others = append(others, place.Use{Role: "mount point", Path: p.opts.MountPoint})
	}
	if err := place.ApartFrom(place.Use{Role: "index", Path: p.IndexDir}, others...); err != nil {
		return fmt.Errorf("%w (see the index key in %q)", err, c.Path)
	}
	return nil
}

// indexFor keeps a stray sudo from taking a pool away from its user. Mounting it as root is taken as meant.
func (p *Pool) indexFor(user int, c *config.Config) (string, error) {
	takeOver := report.Command("chown", "root", c.Path)
	switch {
	case user == 0:
	case p.opts.ReadOnly:
		return "", nil
	case p.opts.MountPoint == "":
		return "", fmt.Errorf("the pool is user %d's, who could not read what root writes; run this as that user, or make the pool root's with: %s", user, takeOver)
	default:
		p.opts.Log.Warn(fmt.Sprintf("the pool was user %d's, and from now on only root can open all of it; to end this warning: %s", user, takeOver))
	}
	return p.IndexDir, nil
}

// openWithoutIndex is the second try of a reader: the index is only a cache, so getting at the files never depends on it.
func (p *Pool) openWithoutIndex(opts blockstore.Options, cause error) (err error) {
	if _, unavailable := errors.AsType[*blockstore.UnavailableError](cause); unavailable || !p.opts.ReadOnly || errors.Is(cause, disk.ErrLocked) {
		return cause
	}
	opts.IndexDir = ""
	if p.store, err = blockstore.Open(opts); err == nil {
		p.opts.Log.Warn("keeping the index in memory", "reason", cause)
	}
	return err
}
