package fs

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"

	"crfs/fs/internal/reclaim"
	"crfs/fs/internal/versions"
)

// MaxSnapshots is how many a pool can have at once.
const MaxSnapshots = 4096

// Snapshots takes, lists and deletes the snapshots of a filesystem. Their files
// are read like any others, from the folder that Folder names.
type Snapshots struct{ fs *FS }

// Snapshots returns the way to the filesystem's snapshots.
func (f *FS) Snapshots() Snapshots { return Snapshots{f} }

// A Snapshot is the whole tree as it was at one instant.
type Snapshot struct {
	Name     string
	Time     time.Time
	Slot     time.Time // when a schedule took it, by the schedule's own clock; zero for one made by hand
	OwnBytes int64     // what deleting it alone would free
}

func checkSnapshotName(name string) error {
	if checkName(name) != nil || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return failf(syscall.EINVAL, "%.80q cannot name a snapshot: use 1 to %d bytes of printable text without /, other than . and ..", name, MaxName)
	}
	return nil
}

// Take makes a snapshot of all changes before it, and returns once that is durable. It fails with EEXIST if the name is taken.
func (s Snapshots) Take(snapshot Snapshot) error { return s.takeAnd(snapshot, func(txn) {}) }

// takeAnd is Take, and calls then in the transaction that has taken it.
func (s Snapshots) takeAnd(snapshot Snapshot, then func(txn)) error {
	if err := checkSnapshotName(snapshot.Name); err != nil {
		return err
	}
	// Each snapshot lets the changes after it add to the index, so a pool with no room for names takes none.
	for walking := true; walking; {
		err := s.fs.grow(func(t txn) error {
			// A walk leaves places only for the snapshots that are older than its cause.
			if walking = s.fs.versions.Returning() == 0 && s.fs.folders.Walking(t.Tx); walking {
				return s.fs.folders.Settle(t.Tx, s.fs.opts.Batch)
			}
			err := t.checkSettled()
			if err == nil {
				err = s.take(t, &versions.Snapshot{Name: snapshot.Name, Time: snapshot.Time, Slot: snapshot.Slot})
			}
			if err == nil {
				then(t)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return withErrno(s.fs.store.Commit())
}

func (t txn) mayTake(name string) error {
	v := t.fs.versions
	switch last, _ := v.Last(); {
	case v.Named(name) != 0:
		return failf(syscall.EEXIST, "there is a snapshot named %q already", name)
	case v.Count() >= MaxSnapshots:
		return failf(syscall.EMLINK, "the pool has %d snapshots, which is the limit; delete some", MaxSnapshots)
	case last >= maxGeneration:
		return failf(syscall.EMLINK, "the pool has taken %d snapshots in its life, which is the limit", last)
	}
	return nil
}

func (s Snapshots) take(t txn, snapshot *versions.Snapshot) error {
	if err := t.mayTake(snapshot.Name); err != nil {
		return err
	}
	root, err := t.inode(Root)
	if err != nil {
		return err
	}
	c, err := t.census()
	if err != nil {
		return err
	}
	if _, stored := t.Get(inodeKey(Root)); !stored {
		t.save(&root)
	}
	snapshot.LastInode = uint64(c.last)
	s.fs.versions.Take(t.Tx, snapshot)
	return nil
}

// Folder returns the path of the snapshots from the root: "/.crfs/snapshots", with an underscore added to .crfs while a real file has that name.
func (s Snapshots) Folder() (path string, err error) {
	err = s.fs.view(func(t txn) error {
		path = hiddenTree{t}.path()
		return nil
	})
	return path, err
}

// generations finds snapshots by name, or fails with ENOENT.
func generations(t txn, names ...string) (set []versions.Generation, err error) {
	for _, name := range names {
		g := t.fs.versions.Named(name)
		if g == 0 {
			return nil, failf(syscall.ENOENT, "there is no snapshot named %.255q", name)
		}
		set = append(set, g)
	}
	return set, nil
}

// Delete ends all of these snapshots or none, durably, however full the pool is. Their space is freed in the background.
func (s Snapshots) Delete(names ...string) error {
	return s.delete(names, func(string, versions.Generation) bool { return false })
}

func (s Snapshots) delete(names []string, spare func(string, versions.Generation) bool) error {
	err := s.fs.update(func(t txn) error {
		set, err := generations(t, names...)
		if err != nil {
			return err
		}
		if err := t.checkSettled(); err != nil {
			return err
		}
		var going []versions.Generation
		for i, g := range set {
			if !spare(names[i], g) {
				going = append(going, g)
			}
		}
		t.deleteSnapshots(going...)
		return nil
	})
	if err != nil {
		return err
	}
	return withErrno(s.fs.store.Commit())
}

// deleteSnapshots passes over generations that are none.
func (t txn) deleteSnapshots(set ...versions.Generation) {
	for _, g := range set {
		t.fs.versions.Delete(t.Tx, g, t.fs.now())
	}
	t.fs.folders.SnapshotsDeleted()
	t.fs.uses.forgetDeleted(t.fs.versions)
	t.fs.reclaimer.Released() // a writer that was just refused may now find room
}

// ChangedSince reports whether the live tree may differ from a snapshot. It takes no longer in a large pool.
func (s Snapshots) ChangedSince(name string) (changed bool, err error) {
	err = s.fs.view(func(t txn) error {
		set, err := generations(t, name)
		if err == nil {
			changed, err = t.changedSince(set[0])
		}
		return err
	})
	return changed, err
}

func (t txn) changedSince(g versions.Generation) (changed bool, err error) {
	err = versions.EachTouched(t.Tx, g, maxGeneration+1, func(versions.Generation, uint64) bool {
		changed = true
		return false
	})
	return changed, err
}

// Sweep frees now what deleted snapshots still hold.
func (s Snapshots) Sweep(ctx context.Context) error {
	if err := s.sweep(ctx, nil); err != nil {
		return withErrno(err)
	}
	return withErrno(reclaim.Repeat(ctx, nil, s.fs.settleShares))
}

// sweep also finishes a rollback. It changes nothing, and so needs no disk, unless there is such work.
func (s Snapshots) sweep(ctx context.Context, pause reclaim.Pause) error {
	if err := s.dropSent(); err != nil {
		return err
	}
	v, pending := s.fs.versions, false
	look := func(txn) error {
		pending = v.Sweeping() || v.Returning() != 0
		return nil
	}
	if err := s.fs.view(look); err != nil || !pending {
		return err
	}
	return reclaim.Repeat(ctx, pause, func() (bool, error) {
		err := s.fs.update(func(t txn) error {
			s.fs.reclaimer.Released()
			return errors.Join(s.step(t), look(t))
		})
		return !pending, err
	})
}
