package fs

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
	"crfs/fs/internal/mirror"
	"crfs/fs/internal/versions"
)

// emptySnapshot is what a backup shows until its first run is whole.
const emptySnapshot = "before-the-first-run"

func doubtKey(id Inode) []byte { return layout.Key(layout.Doubt, uint64(id)) }

// checkBackup refuses, before anything changes, what would fail only at the end. It returns the backup's ties.
func (r *run) checkBackup() (ties []versions.Tie, err error) {
	switch {
	case r.to == r.pool:
		return nil, failf(syscall.EINVAL, "a pool cannot be its own backup")
	case r.to.store.HasFolders():
		return nil, failf(syscall.EOPNOTSUPP, "folders of the backup have been given settings, so it is a pool in its own right now; add a new backup")
	}
	err = cmp.Or(checkSnapshotName(r.Snapshot.Name), withErrno(r.to.store.AllowBackups()))
	if err != nil {
		return nil, err
	}
	err = r.to.view(func(t txn) error {
		ties = r.to.versions.Ties()
		return t.mayTake(r.Snapshot.Name)
	})
	return ties, err
}

// begin has the backup take the run. All that it holds is then in a snapshot, or the work of a run that was cut short.
func (r *run) begin() error {
	if err := (owners{r.to}).Free(r.ctx, nil); err != nil {
		return err
	}
	var theirs []versions.Tie
	err := r.to.adjust(func(t txn, mayGrow bool) (err error) {
		v := r.to.versions
		switch r.resumed = v.Receiving() != 0; {
		case r.resumed: // also if that run has filled the backup, as this one may free the room
		case !mayGrow:
			err = errGrows
		default:
			err = r.keepTree(t)
		}
		if err == nil {
			v.Receive(t.Tx, r.id)
			r.base, theirs = v.Receiving(), v.Ties()
		}
		return err
	})
	if err == nil {
		r.doubted, _, err = r.to.doubts()
	}
	if err != nil {
		return err
	}
	return r.look(func(txn) error {
		r.ages = mirror.NewAges(r.pool.versions.Ties(), theirs)
		return nil
	})
}

// keepTree takes a snapshot of the backup, unless its newest is its live tree.
func (r *run) keepTree(t txn) error {
	v := r.to.versions
	root, err := t.inode(Root)
	changed, unknown := t.changedSince(v.Newest()) // a new file touches a folder; the census cannot tell, as no rollback lowers its last number
	if err = cmp.Or(err, unknown); err != nil || v.Newest() != 0 && !changed {
		return err
	}
	name := emptySnapshot
	if last, _ := v.Last(); root.Size > 0 || last > 0 {
		name = fmt.Sprintf("changed-by-hand-%d", last+1)
		r.done.Kept = name
	}
	return r.to.Snapshots().take(t, &versions.Snapshot{Name: name, Time: r.Snapshot.Time})
}

// doubts returns the files of a backup whose data may not be what its age says, and of those the ones that are older copies.
func (f *FS) doubts() (all, older mirror.Set, err error) {
	all, older = mirror.Set{}, mirror.Set{}
	return all, older, withErrno(f.store.Glance(func(tx *blockstore.Tx) (failed error) {
		tx.Ascend(layout.Key(layout.Doubt), nil, func(key, value []byte) bool {
			id, err := layout.ParseNumber(key[1:])
			all.Add(id)
			if len(value) == 0 {
				older.Add(id)
			}
			failed = layout.Malformed(key, err)
			return failed == nil
		})
		return failed
	}))
}

// doubt has runs compare all of a file. One that is an older copy stays noted as that.
func (f *FS) doubt(id Inode, older bool) error {
	return f.update(func(t txn) error {
		if _, noted := t.Get(doubtKey(id)); older {
			t.Tx.Put(doubtKey(id), nil)
		} else if !noted {
			t.Tx.Put(doubtKey(id), []byte{1})
		}
		return nil
	})
}

// finish makes the run the backup's newest snapshot, once all its data has its parity.
func (r *run) finish() error {
	err := r.to.Sync()
	if err == nil {
		err = r.to.grow(r.takeRun)
	}
	// A doubt lasts until now, since a rollback to the run before would bring back its cause.
	ended := slices.DeleteFunc(slices.Collect(r.doubted.All()), r.failed.Has)
	for ; err == nil && len(ended) > 0; ended = ended[min(len(ended), r.to.opts.Batch):] {
		err = r.to.update(func(t txn) error {
			for _, id := range ended[:min(len(ended), r.to.opts.Batch)] {
				t.Tx.Delete(doubtKey(Inode(id)))
			}
			return nil
		})
	}
	if err != nil {
		return err
	}
	return r.to.Sync()
}

func (r *run) takeRun(t txn) error {
	v := r.to.versions
	if err := r.to.Snapshots().take(t, &versions.Snapshot{Name: r.Snapshot.Name, Time: r.Snapshot.Time, Slot: r.Snapshot.Slot}); err != nil {
		return err
	}
	v.Received(t.Tx, r.id)
	if g := v.Named(emptySnapshot); g != 0 {
		if root, err := (txn{t.Tx, t.fs, false}).inode(inSnapshot(g, Root)); err == nil && root.Size == 0 {
			t.deleteSnapshots(g)
		}
	}
	return nil
}
