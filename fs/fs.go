// Package fs is the filesystem, addressed by inode number: names, attributes,
// extents, and the reclaiming of space. It keeps all of them in a blockstore.
//
// Each operation is one transaction of the store unless it says otherwise, so
// a crash leaves it done or undone. Work that grows with a file or a snapshot
// goes on in another transaction once one is spent. Permissions are the caller's
// to check. Every error is or wraps one syscall.Errno.
package fs

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sys/unix"

	"crfs/blockstore"
	"crfs/fs/internal/folders"
	"crfs/fs/internal/readahead"
	"crfs/fs/internal/reclaim"
	"crfs/fs/internal/regroup"
	"crfs/fs/internal/shares"
	"crfs/fs/internal/versions"
)

const (
	cachedInodes = 1 << 14
	defaultBatch = 1024
)

// Options say how to run a filesystem. Zero values are defaults.
type Options struct {
	Log *slog.Logger
	// Serial makes a run repeatable: no goroutine or clock is used, the
	// root belongs to user 0, and background work happens only in Reclaim.
	Serial bool
	// Batch is how many index entries long work handles in one transaction, at most.
	Batch int
	// Receive opens a backup for BackUp, and keeps a run that was cut short. Without it a
	// backup shows its last whole run, and gives up the unfinished one once it can write.
	Receive bool
}

// An FS is an open filesystem. It is safe for concurrent use.
//
// Locks are taken in the order of the reclaimer's, the store's, and that of holds.
type FS struct {
	store    *blockstore.Store
	opts     Options
	maxWrite int
	newRoot  inode // stands in for the root until the pool has one

	// Only a transaction touches these.
	shares    *shares.Table
	versions  *versions.Keeper
	folders   *folders.Table
	inodes    *simplelru.LRU[Inode, inode]
	readAhead readahead.Policy
	ticks     int64 // the serial clock

	holds     holds
	writers   writers
	uses      uses
	reclaimer *reclaim.Reclaimer
	regrouper *regroup.Regrouper
	activity  activity
	held      heldShares

	stop   context.CancelFunc
	worker sync.WaitGroup
}

// Open returns the filesystem in store, which may be read-only for now or for
// good. An empty store holds an empty root that belongs to the calling user.
func Open(store *blockstore.Store, opts Options) (*FS, error) {
	if opts.Log == nil {
		opts.Log = slog.New(slog.DiscardHandler)
	}
	if opts.Batch <= 0 {
		opts.Batch = defaultBatch
	}
	f := &FS{store: store, opts: opts, maxWrite: store.Limits().MaxWrite}
	f.reclaimer = &reclaim.Reclaimer{Store: store, Files: owners{f}, Log: opts.Log, Serial: opts.Serial}
	f.readAhead.Resize(store.Limits())
	if err := withErrno(store.View(f.load)); err != nil {
		return nil, err
	}
	if opts.Receive {
		f.versions.Resume()
	}
	var err error
	f.regrouper, err = regroup.New(store, owners{f}, opts.Serial)
	if err != nil {
		return nil, withErrno(err)
	}
	if err := f.findRoot(); err != nil {
		return nil, err
	}
	if err := f.Snapshots().FinishRollback(); err != nil && !errors.Is(err, blockstore.ErrReadOnly) {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	f.stop = stop
	if !opts.Serial {
		f.worker.Go(func() { f.work(ctx) })
	}
	return f, nil
}

// load starts the state that follows the index.
func (f *FS) load(tx *blockstore.Tx) (err error) {
	f.inodes, _ = simplelru.NewLRU[Inode, inode](cachedInodes, nil) // fails only for a size below 1
	f.shares, err = shares.Load(tx)
	if err == nil {
		f.versions, err = versions.Load(tx, f.shares)
	}
	if err == nil {
		f.folders, err = folders.Load(tx, f.tree(), f.versions)
	}
	return err
}

func (f *FS) findRoot() error {
	f.newRoot = newInode(Root, Node{Mode: unix.S_IFDIR | 0o755}, f.now())
	f.newRoot.parent = Root
	if !f.opts.Serial {
		f.newRoot.UID, f.newRoot.GID = uint32(os.Getuid()), uint32(os.Getgid())
	}
	stored := false
	err := f.view(func(t txn) error {
		_, stored = t.Get(inodeKey(Root))
		_, err := t.inode(Root)
		return err
	})
	if err != nil || stored {
		return err
	}
	err = f.update(func(t txn) error {
		t.save(&f.newRoot)
		return nil
	})
	if errors.Is(err, blockstore.ErrReadOnly) {
		return nil
	}
	return err
}

// Close ends the background work. Closing the store then makes all durable.
func (f *FS) Close() error {
	f.stop()
	f.worker.Wait()
	return nil
}

// Sync returns once all changes made before it are durable, and fails with ENOSPC if full disks have left some without their parity.
func (f *FS) Sync() error { return withErrno(f.store.Sync()) }

// now reads the clock that the kernel stamps written files with, so that times keep their order.
func (f *FS) now() time.Time {
	if f.opts.Serial {
		f.ticks++
		return time.Unix(1e9, f.ticks)
	}
	var ts unix.Timespec
	if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &ts) != nil {
		return time.Now()
	}
	return time.Unix(ts.Unix())
}

// A txn is a transaction of the store. It has no rollback, so whatever can fail comes before the first change.
type txn struct {
	*blockstore.Tx
	fs      *FS
	writing bool // so it is refused all that belongs to a snapshot
}

// Put and Delete first save what a snapshot has under the key. Extents are kept by cut instead.
func (t txn) Put(key, value []byte) {
	t.fs.versions.Save(t.Tx, key, false)
	t.Tx.Put(key, value)
}

func (t txn) Delete(key []byte) {
	t.fs.versions.Save(t.Tx, key, true)
	t.Tx.Delete(key)
}

// apart adapts fn to a frozen view of the store, which holds up nobody and so must share no cache with f.
func (f *FS) apart(fn func(txn) error) func(*blockstore.Tx) error {
	return func(tx *blockstore.Tx) error {
		other := &FS{opts: f.opts, newRoot: f.newRoot}
		if err := other.load(tx); err != nil {
			return err
		}
		return fn(txn{tx, other, false})
	}
}

func (f *FS) view(fn func(txn) error) error {
	return withErrno(f.store.View(func(tx *blockstore.Tx) error { return fn(txn{tx, f, false}) }))
}

// viewInSteps is for reading that may outlast one transaction's share of the index. Others get their turn between the steps.
func (f *FS) viewInSteps(step func(txn) (more bool, err error)) (err error) {
	for more := true; more && err == nil; {
		err = f.view(func(t txn) (err error) {
			more, err = step(t)
			return err
		})
	}
	return err
}

// viewWhole is for reading that must see one instant, and is seldom long. fn may give up
// once its transaction is spent, and is then run again on a frozen view.
func (f *FS) viewWhole(fn func(txn) error) error {
	spent := false
	err := f.view(func(t txn) error {
		err := fn(t)
		spent = t.Spent()
		return err
	})
	if spent {
		return withErrno(f.store.Glance(f.apart(fn)))
	}
	return err
}

// update is for changes that a full pool must allow.
func (f *FS) update(fn func(txn) error) error {
	return withErrno(f.store.Update(func(tx *blockstore.Tx) error { return fn(txn{tx, f, true}) }))
}

func (f *FS) withRoom(p reclaim.Pressure, change func() error) error {
	return withErrno(f.reclaimer.WithRoom(p, change))
}

// grow is for changes that add to the index.
func (f *FS) grow(fn func(txn) error) error {
	return f.withRoom(reclaim.Adding, func() error {
		return f.store.Grow(func(tx *blockstore.Tx) error { return fn(txn{tx, f, true}) })
	})
}

// errGrows never leaves the package: see adjust.
var errGrows = &failure{syscall.ENOSPC, errors.New("the change adds to the index")}

// adjust is for changes that add to the index only at times. Unless mayGrow is set,
// fn then returns errGrows before it changes anything, and is run again as by grow.
func (f *FS) adjust(fn func(t txn, mayGrow bool) error) error {
	err := f.update(func(t txn) error { return fn(t, false) })
	if errors.Is(err, errGrows) {
		return f.grow(func(t txn) error { return fn(t, true) })
	}
	return err
}

// Usage is what df shows.
type Usage struct {
	Used, Free int64 // bytes
	Inodes     uint64
}

// Usage returns the space in use and the space left.
func (f *FS) Usage() (u Usage, err error) {
	u.Used, u.Free = f.store.Space()
	err = f.view(func(t txn) error {
		c, err := t.census()
		u.Inodes = c.inodes
		return err
	})
	return u, err
}
