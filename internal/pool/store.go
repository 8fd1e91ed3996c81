package pool

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/internal/config"
	"crfs/internal/disk"
	"crfs/internal/place"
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
	if p.IndexDir, err = p.placeIndex(c); err == nil {
		opts.IndexDir = p.IndexDir
		p.store, err = blockstore.Open(opts)
	}
	if err != nil && p.opts.ReadOnly && !blameDisks(err) {
		// The index is only a cache, so getting at the files never depends on it.
		p.opts.Log.Warn("keeping the index in memory", "reason", err)
		opts.IndexDir = ""
		p.store, err = blockstore.Open(opts)
	}
	return err
}

func identify(c *config.Config, opts blockstore.Options) (id blockstore.PoolID, err error) {
	if c.Pool == "" {
		return blockstore.Identify(opts)
	}
	_, err = hex.Decode(id[:], []byte(c.Pool))
	return id, err
}

func (p *Pool) placeIndex(c *config.Config) (string, error) {
	dir, err := c.IndexDir(p.id)
	if err != nil {
		return "", err
	}
	index, others := place.Use{Role: "index", Path: dir}, place.Disks(slices.Concat(c.Disks, c.Spares)...)
	if p.opts.MountPoint != "" {
		others = append(others, place.Use{Role: "mount point", Path: p.opts.MountPoint})
	}
	if err := place.ApartFrom(index, others...); err != nil {
		return "", misplacedError{fmt.Errorf("%w (see the index key in %q)", err, c.Path)}
	}
	return dir, nil
}

type misplacedError struct{ error }

// blameDisks reports an error that an index in memory would not cure.
func blameDisks(err error) bool {
	_, unavailable := errors.AsType[*blockstore.UnavailableError](err)
	_, misplaced := errors.AsType[misplacedError](err)
	return unavailable || misplaced || errors.Is(err, disk.ErrLocked) || !strings.Contains(err.Error(), "index")
}
