package fs

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"slices"
	"syscall"

	"crfs/fs/internal/mirror"
	"crfs/fs/internal/reclaim"
	"crfs/fs/internal/versions"
)

// A Backup says what one run copies.
type Backup struct {
	Name     string   // tells the pool's backups apart
	Folders  []string // from the top of the pool; none means all
	Snapshot Snapshot // that the run becomes in the backup

	// Unreadable is told of each file that the pool cannot read. The backup keeps its older copy, if it has one. It may be nil.
	Unreadable func(path string)
	// Progress is told the counts so far, often. It may be nil.
	Progress func(BackedUp)
	// Random names the run. Nil is the system's source, which only a simulation should replace.
	Random io.Reader
}

// BackedUp counts what a run has done.
type BackedUp struct {
	Files      int64 // that had changed, or might have
	Bytes      int64 // written
	Shared     int64 // bytes that the backup had already, in another file
	Compared   int64 // bytes read from the backup, as their age did not tell
	Unreadable int64 // files
	// Kept names a snapshot of the backup that has what was changed in it by hand since the run before.
	Kept string
}

// A run is one call of BackUp.
type run struct {
	Backup
	ctx      context.Context
	pool, to *FS
	id       versions.RunID
	done     BackedUp
	resumed  bool // the backup holds the work of a run that was cut short

	sent   versions.Generation // the pool's snapshot
	base   versions.Generation // the backup's, which it shows until the run is whole
	choice *mirror.Choice
	ages   mirror.Ages
	donors mirror.Donors

	doubted mirror.Set // the ages of their copies tell nothing
	pending mirror.Set // their copies may differ
	folders mirror.Set // all that are chosen
	failed  mirror.Set // cannot be read
	omitted mirror.Set // of those, the ones that the backup has no copy of
}

// BackUp makes another filesystem a copy of this one as it is now, takes a snapshot of that, and returns once it is durable. It reads
// and writes only what has changed since the run before. The backup should be opened with Options.Receive, and nobody else may use it.
// A run that fails or is cancelled leaves the backup showing the last whole one, and the next goes on from there.
func (f *FS) BackUp(ctx context.Context, to *FS, b Backup) (BackedUp, error) {
	r := &run{Backup: b, ctx: ctx, pool: f, to: to, pending: mirror.Set{}, folders: mirror.Set{}, failed: mirror.Set{}, omitted: mirror.Set{}}
	if _, err := io.ReadFull(cmp.Or(b.Random, rand.Reader), r.id[:]); err != nil {
		return BackedUp{}, withErrno(err)
	}
	theirs, err := r.checkBackup()
	if err == nil {
		err = r.send(theirs)
	}
	if r.sent == 0 {
		return r.done, err
	}
	for _, stage := range []func() error{r.choose, r.begin, r.scan, r.copyAll, r.nameFailed, r.finish} {
		if err == nil {
			err = withErrno(stage())
		}
	}
	if err != nil && r.base != 0 {
		_ = to.store.Commit() // only saves the next run some work
	}
	f.EndUse(r.top())
	f.reclaimer.Report("deleting a backup's snapshot", f.Snapshots().dropSent())
	return r.done, err
}

func (r *run) top() Inode { return inSnapshot(r.sent, Root) }

// send takes the pool's snapshot, and drops the ties to this backup that it has no use for.
func (r *run) send(theirs []versions.Tie) error {
	if err := r.pool.store.AllowBackups(); err != nil {
		return withErrno(err)
	}
	snapshot := Snapshot{Name: fmt.Sprintf("for-backup-%x", r.id[:4]), Time: r.Snapshot.Time}
	return r.pool.Snapshots().takeAnd(snapshot, func(t txn) {
		t.untie(func(tie versions.Tie) bool {
			return tie.Backup == r.Name && !slices.ContainsFunc(theirs, func(other versions.Tie) bool { return other.Run == tie.Run })
		})
		r.pool.versions.Tie(t.Tx, versions.Tie{Kind: versions.Sent, Run: r.id, Backup: r.Name})
		r.sent = r.pool.versions.Newest()
		r.pool.BeginUse(r.top())
	})
}

var errSentDeleted = failf(syscall.ESTALE, "the snapshot that was being backed up has been deleted")

// sure wraps a look at the pool's snapshot, so that the loss of that is not taken for the loss of its files.
func (r *run) sure(fn func(txn) error) func(txn) error {
	return func(t txn) error {
		if !t.fs.versions.Has(r.sent, uint64(Root)) {
			return errSentDeleted
		}
		return cmp.Or(r.ctx.Err(), fn(t))
	}
}

func (r *run) look(fn func(txn) error) error { return r.pool.view(r.sure(fn)) }

// lookLong is look on a frozen view.
func (r *run) lookLong(fn func(txn) error) error {
	return withErrno(r.pool.store.Glance(r.pool.apart(r.sure(fn))))
}

// change repeats a step on the backup until it is done.
func (r *run) change(step func(txn) (done bool, err error)) error { return r.repeat(r.to.grow, step) }

// drop is change for a step that only deletes, which a full backup must allow.
func (r *run) drop(step func(txn) (done bool, err error)) error { return r.repeat(r.to.update, step) }

func (r *run) repeat(transact func(func(txn) error) error, step func(txn) (done bool, err error)) error {
	return reclaim.Repeat(r.ctx, nil, func() (done bool, err error) {
		err = transact(func(t txn) (err error) {
			done, err = step(t)
			return err
		})
		return done, err
	})
}

// original returns the record that an inode's copy is to have, but for what a folder lists. The Inode of one that is to have none is 0.
func (r *run) original(t txn, id Inode) (inode, error) {
	n, err := t.inode(inSnapshot(r.sent, id))
	if errors.Is(err, syscall.ESTALE) || err == nil && (n.Nlink == 0 || !r.choice.Has(uint64(id))) {
		return inode{}, nil
	}
	n.Inode, n.parent, n.trimming = id, n.parent.live(), false
	if id == Root {
		n.parent = Root
	} else if !n.IsDir() {
		n.Nlink = r.choice.Links(uint64(id), n.Nlink)
	}
	return n, err
}

func (r *run) nameFailed() error {
	var files []Inode
	for id := range r.failed.All() {
		files = append(files, inSnapshot(r.sent, Inode(id)))
	}
	if len(files) == 0 || r.Unreadable == nil {
		return nil
	}
	return r.lookLong(func(t txn) error {
		return newLocator(t).locate(files, func(_ Inode, path string) { r.Unreadable(path) })
	})
}

// untie drops ties to backups, with any snapshot that their runs have left.
func (t txn) untie(match func(versions.Tie) bool) {
	t.fs.versions.Untie(t.Tx, func(tie versions.Tie) bool {
		drop := tie.Kind == versions.Sent && match(tie)
		if drop {
			t.deleteSnapshots(tie.Generation)
		}
		return drop
	})
}

// ForgetBackup drops what the pool knows of a backup. A later run to it would compare all data.
func (f *FS) ForgetBackup(name string) error {
	err := f.update(func(t txn) error {
		err := t.checkSettled()
		if err == nil {
			t.untie(func(tie versions.Tie) bool { return tie.Backup == name })
		}
		return err
	})
	if err != nil {
		return err
	}
	return withErrno(f.store.Commit())
}

// leftBehind returns the snapshots of runs that have ended, if only by a crash.
func (t txn) leftBehind() (set []versions.Generation) {
	for _, tie := range t.fs.versions.Ties() {
		if g := tie.Generation; tie.Kind == versions.Sent && t.fs.versions.Has(g, uint64(Root)) && !t.fs.uses.within(g, 0) && t.checkSettled() == nil {
			set = append(set, g)
		}
	}
	return set
}

// dropSent deletes those. It needs no disk unless there are any.
func (s Snapshots) dropSent() error {
	some := false
	err := s.fs.view(func(t txn) error {
		some = len(t.leftBehind()) > 0
		return nil
	})
	if err != nil || !some {
		return err
	}
	return s.fs.update(func(t txn) error {
		t.deleteSnapshots(t.leftBehind()...)
		return nil
	})
}
