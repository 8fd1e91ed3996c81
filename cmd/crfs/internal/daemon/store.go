package daemon

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/secret"
	"crfs/cmd/crfs/internal/vet"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

func (p *Pool) openStore(c *config.Config, key *crypt.Secret) (err error) {
	// A spare that was taken is a member, even if a crash kept that from reaching the config.
	opts := blockstore.Options{
		Paths: c.Listed(), CacheBytes: int(c.Cache), BufferBytes: writeBuffer(c.WriteBuffer), Timeout: c.DiskTimeout,
		Secret: key, Compress: c.Compress, ReadDisputed: p.opts.Disputed, Log: p.opts.Log, Host: p.host, Remote: c.Remote(), Admit: p.host.admit,
	}
	if p.opts.Boot {
		opts.Wait = c.DiskWait
	}
	if opts.Pool, err = identify(c, opts); err != nil {
		return err
	}
	p.id = opts.Pool.String()
	if p.opts.Older {
		opts.Older = true
		p.store, p.scratch, err = openOnScratch(opts, "") // the host's index has the newer tree
		return err
	}
	if p.IndexDir, err = c.IndexDir(p.id); err != nil {
		return p.openAside(opts, err)
	}
	if err := p.places(c).IndexApart(); err != nil {
		return fmt.Errorf("%w (see the index key in %q)", err, c.Path)
	}
	if user := otherUser(c); user != 0 {
		return p.openForOtherUser(user, c, opts)
	}
	if err := vet.KeptIndex(p.IndexDir); err != nil && !errors.Is(err, fs.ErrPermission) {
		p.IndexDir = "" // not even the log may go there
		return p.openAside(opts, fmt.Errorf("%w (see the index key in %q)", err, c.Path))
	}
	opts.IndexDir = p.IndexDir
	if p.store, err = blockstore.Open(opts); err != nil {
		return p.openAside(opts, err)
	}
	if err := p.showSettled(opts); err != nil || p.opts.ReadOnly {
		return err
	}
	// Disks that were asleep or late could not say before whose they are.
	if err := MayWrite(c); err != nil {
		return errors.Join(err, p.closeStore())
	}
	return nil
}

// stillListed has the client try again if whoever held the pool last changed its disks after c was read.
func stillListed(c *config.Config) error {
	if now, err := config.Load(c.Path); err == nil && !slices.Equal(now.Listed(), c.Listed()) {
		return fmt.Errorf("the disks in %q have just changed: %w", c.Path, disk.ErrLocked)
	}
	return nil
}

// identify waits for late members if the config has no id. If none comes, it opens the pool, for an error that lists them.
func identify(c *config.Config, opts blockstore.Options) (id blockstore.PoolID, err error) {
	if c.Pool != "" {
		_, err = hex.Decode(id[:], []byte(c.Pool))
		return id, err
	}
	for deadline := time.Now().Add(opts.Wait); ; time.Sleep(250 * time.Millisecond) {
		id, err = blockstore.Identify(opts)
		if !errors.Is(err, blockstore.ErrTooFew) {
			return id, err
		}
		if time.Now().After(deadline) {
			break
		}
	}
	opts.Wait = 0
	store, s, err := openOnScratch(opts, "")
	if err != nil {
		return id, err
	}
	return store.Status().Pool, errors.Join(store.Close(), s.remove())
}

// openForOtherUser lets root look at a user's pool, and leaves nothing of root's in it.
func (p *Pool) openForOtherUser(user int, c *config.Config, opts blockstore.Options) (err error) {
	if !p.opts.ReadOnly {
		return notRoots(user, c)
	}
	p.IndexDir, opts.Unsettled = "", p.opts.Unsettled
	p.store, p.scratch, err = openOnScratch(opts, c.IndexDirOf(user, p.id))
	return err
}

// openAside is the second try of a reader, whose index may be full, read-only or someone else's.
func (p *Pool) openAside(opts blockstore.Options, cause error) (err error) {
	if _, unavailable := errors.AsType[*blockstore.UnavailableError](cause); unavailable || !p.opts.ReadOnly || errors.Is(cause, disk.ErrLocked) || secret.Lacking(cause) {
		return cause
	}
	opts.Unsettled = p.opts.Unsettled
	p.store, p.scratch, err = openOnScratch(opts, p.IndexDir)
	if err == nil {
		p.opts.Log.Warn("using a temporary index", "reason", cause)
	}
	return err
}

func (p *Pool) closeStore() error { return errors.Join(p.store.Close(), p.scratch.remove()) }

// warnOfUpgrade is for a mount that takes no writes yet. It may later, by a remount or a disk's return, when only the log can say so.
func (p *Pool) warnOfUpgrade() {
	if format := p.store.Status().Format; format < blockstore.Format {
		p.opts.Log.Warn(fmt.Sprintf("the pool is of disk format %d; as soon as it takes writes it is upgraded to format %d, which cannot be undone",
			format, blockstore.Format))
	}
}
