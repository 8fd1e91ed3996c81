package fs

import (
	"context"
	"errors"
	"syscall"

	"crfs/blockstore"
	"crfs/fs/internal/versions"
)

// Rollback makes the live tree that of a snapshot, and deletes the snapshots after it. It needs no free space.
// Nothing may be using the files. If a crash or ctx cuts it short, it has either not begun, or is finished
// by the next Open that can write; until then the filesystem shows the snapshot's tree.
func (s Snapshots) Rollback(ctx context.Context, name string) error {
	err := s.fs.update(func(t txn) error { return s.beginRollback(t, name) })
	if err == nil {
		err = s.finishRollback(ctx)
	}
	if err != nil {
		return err
	}
	return withErrno(s.fs.store.Commit())
}

func (s Snapshots) beginRollback(t txn, name string) error {
	set, err := generations(t, name)
	if err != nil {
		return err
	}
	if err := t.checkSettled(); err != nil {
		return err
	}
	s.fs.versions.BeginRollback(t.Tx, set[0], s.fs.now())
	s.fs.inodes.Purge()
	s.fs.folders.Outdate(t.Tx)
	return nil
}

// checkSettled refuses changes to the list of snapshots while one of them stands in for the live tree.
func (t txn) checkSettled() error {
	switch v := t.fs.versions; {
	case v.Returning() != 0:
		return errRollingBack
	case v.Receiving() != 0:
		return failf(syscall.EBUSY, "the backup is in the middle of a run")
	}
	return nil
}

// FinishRollback ends one that a crash interrupted. Open does so too, if the store takes writes by then.
func (s Snapshots) FinishRollback() error {
	returning := false
	err := s.fs.view(func(txn) error {
		returning = s.fs.versions.Returning() != 0 || s.fs.folders.Rebuilding()
		return nil
	})
	if err != nil || !returning {
		return err
	}
	return s.finishRollback(context.Background())
}

// finishRollback also counts the files under their folders' settings anew. On a full pool that may have to wait for room.
func (s Snapshots) finishRollback(ctx context.Context) error {
	if err := s.Sweep(ctx); err != nil {
		return err
	}
	if err := s.fs.Folders().Settle(ctx); !errors.Is(err, blockstore.ErrNoSpace) {
		return err
	}
	return nil
}

// step does one batch of a rollback, or else of freeing deleted snapshots.
func (s Snapshots) step(t txn) error {
	c, err := t.census()
	if err != nil {
		return err
	}
	g := s.fs.versions.Returning()
	restored, err := s.fs.versions.Restore(t.Tx, max(1, s.fs.opts.Batch/4))
	if restored.Gained != 0 {
		t.saveCensus(census{c.last, c.inodes + uint64(restored.Gained)})
	}
	for _, done := range restored.Finished {
		err = errors.Join(err, relist(t, Inode(done.Inode), done.Stored, g))
	}
	return err
}

// relist lists a restored inode as an orphan if it was one in the snapshot g. That did not hold its dead parts, so it gets the count of the data that is left.
func relist(t txn, id Inode, stored int64, g versions.Generation) (err error) {
	var n inode
	value, present := t.Get(inodeKey(id))
	if present {
		if n, err = parseInode(id, value); err != nil {
			return err
		}
	}
	if !present || n.Nlink > 0 && !n.trimming {
		t.Delete(orphanKey(id))
		return nil
	}
	if _, listed := t.Get(orphanKey(id)); listed {
		g = min(g, t.orphanedAfter(id))
	}
	t.putOrphan(id, g)
	n.Stored = stored
	t.Tx.Put(inodeKey(id), n.encode())
	return nil
}
