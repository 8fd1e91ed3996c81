package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
)

// A pair is a pool and its backup.
type pair struct {
	*rig
	copy       *rig
	count      int
	unreadable []string
}

func newPair(t *testing.T, copyBytes int64) *pair {
	return &pair{rig: newRig(t, Options{Serial: true}, 64*mib), copy: newRig(t, Options{Serial: true, Receive: true}, copyBytes)}
}

func (p *pair) try(ctx context.Context, progress func(BackedUp)) (BackedUp, error) {
	p.count, p.unreadable = p.count+1, nil
	return p.BackUp(ctx, p.copy.FS, Backup{
		Name: "drawer", Snapshot: Snapshot{Name: fmt.Sprint(p.count)}, Progress: progress,
		Unreadable: func(path string) { p.unreadable = append(p.unreadable, path) },
	})
}

func (p *pair) backUp(want BackedUp) {
	p.t.Helper()
	got, err := p.try(p.t.Context(), nil)
	if p.must(err); got != want {
		p.t.Errorf("the run did %+v, not %+v", got, want)
	}
	p.copy.check()
	if want.Unreadable == 0 {
		p.same("the backup", p.copy.picture(Root), p.picture(Root))
	}
}

func (p *pair) file(dir Inode, name string, size int) Inode {
	id := p.make(dir, name, regular)
	p.put(id, 0, p.random(size))
	return id
}

func TestARunCostsWhatHasChanged(t *testing.T) {
	p := newPair(t, 64*mib)
	dir := p.make(Root, "photos", folder)
	for i := range 3000 { // more names than one step takes
		p.file(dir, fmt.Sprint("a rather long name of a photo, number ", i), 1)
	}
	large := p.file(dir, "large", 4*mib)
	p.copyOf(large, "twin")
	p.backUp(BackedUp{Files: 3002, Bytes: 3000 + 4*mib, Shared: 4 * mib})
	p.backUp(BackedUp{})

	p.must(p.RenameWith(Root, "photos", Root, "pictures", RenameOptions{}))
	p.must(second(p.WriteBack(large, mib, []byte("few")))) // which leaves its record as it is
	p.copyOf(large, "triplet")
	(&wanderer{rig: p.rig}).relocateOne()
	p.backUp(BackedUp{Files: 2, Bytes: 3, Shared: 4 * mib})

	for i := range 2900 {
		p.must(p.Unlink(dir, fmt.Sprint("a rather long name of a photo, number ", i)))
	}
	p.backUp(BackedUp{})
	p.must(p.Reclaim(t.Context()))
	if held, ties := p.entries("hsuvw"), p.entries("t"); held != 0 || ties > 2 {
		t.Errorf("the pool keeps %d entries of snapshots and %d ties", held, ties)
	}
}

func TestHolesStayHoles(t *testing.T) {
	p := newPair(t, 64*mib)
	id := p.file(Root, "sparse", 3*kib)
	p.put(id, mib, p.random(kib))
	p.backUp(BackedUp{Files: 1, Bytes: 4 * kib})
	p.must(p.Punch(id, kib, kib))
	p.backUp(BackedUp{Files: 1})
	if stored := p.copy.attr(id).Stored; stored != 3*kib {
		t.Errorf("the copy stores %d bytes", stored)
	}
}

func TestARunGoesOnWhereItStopped(t *testing.T) {
	p := newPair(t, 64*mib)
	id := p.file(Root, "large", 6*mib)
	ctx, cancel := context.WithCancel(t.Context())
	first, err := p.try(ctx, func(done BackedUp) {
		if done.Bytes >= 4*mib {
			cancel()
		}
	})
	if !errors.Is(err, context.Canceled) {
		t.Fatal(err)
	}
	p.fails(syscall.EBUSY, p.copy.Snapshots().Delete(emptySnapshot))
	p.copy.crash()
	p.put(id, 5, []byte("new"))
	p.backUp(BackedUp{Files: 1, Bytes: 6*mib - first.Bytes + 3})
}

func TestARollbackIsComparedAndNotSkipped(t *testing.T) {
	p := newPair(t, 64*mib)
	id := p.file(Root, "file", mib)
	p.take("old")
	p.must(second(p.WriteBack(id, 0, p.random(100))))
	p.backUp(BackedUp{Files: 1, Bytes: mib})
	p.must(p.Snapshots().Rollback(t.Context(), "old"))
	done, err := p.try(t.Context(), nil)
	if p.must(err); done.Compared != mib || done.Bytes == 0 || done.Bytes > mib/2 {
		t.Errorf("the run did %+v", done)
	}
	p.same("the backup", p.copy.picture(Root), p.picture(Root))
	p.backUp(BackedUp{})
}

func TestAnUnreadableFileKeepsItsOlderCopy(t *testing.T) {
	p := newPair(t, 64*mib)
	id := p.file(Root, "changed", mib)
	p.backUp(BackedUp{Files: 1, Bytes: mib})
	older := p.picture(Root)["/changed"].content
	p.put(id, mib/2, p.random(mib))
	p.file(p.make(Root, "dir", folder), "new", mib)
	p.loseAllShards()
	p.put(id, 0, []byte("readable"))
	for range 2 {
		done, err := p.try(t.Context(), nil)
		p.must(err)
		p.copy.check()
		got := p.copy.picture(Root)
		if done.Unreadable != 2 || !slices.Equal(p.unreadable, []string{"/changed", "/dir/new"}) || got["/changed"].content != older || len(got) != 3 {
			t.Fatalf("the run did %+v, named %q, and left %d paths", done, p.unreadable, len(got))
		}
	}
	p.put(id, 0, p.random(3*mib/2))
	p.must(p.Unlink(p.at("dir"), "new"))
	p.must(second(p.try(t.Context(), nil)))
	p.backUp(BackedUp{})
}

func TestVerifyingHasTheNextRunRewriteWhatIsLost(t *testing.T) {
	p := newPair(t, 64*mib)
	p.file(Root, "file", mib)
	p.backUp(BackedUp{Files: 1, Bytes: mib})
	var faults []string
	verify := func(want Verified) {
		t.Helper()
		got, err := p.VerifyBackup(t.Context(), p.copy.FS, func(path, what string) { faults = append(faults, path+" "+what) })
		if p.must(err); got != want {
			t.Errorf("verified %+v, not %+v", got, want)
		}
	}
	p.copy.loseAllShards()
	verify(Verified{Files: 1, Faults: 1})
	if !slices.Equal(faults, []string{"/file cannot be read"}) {
		t.Errorf("the faults are %q", faults)
	}
	p.backUp(BackedUp{Files: 1, Bytes: mib})
	verify(Verified{Files: 1, Bytes: mib, Compared: mib})
}

func TestAFullBackupKeepsWhatItHas(t *testing.T) {
	p := newPair(t, 6*mib)
	p.file(Root, "old", mib)
	p.backUp(BackedUp{Files: 1, Bytes: mib})
	before := p.picture(Root)
	p.must(p.Unlink(Root, "old"))
	p.file(Root, "huge", 20*mib)
	for range 2 {
		p.fails(syscall.ENOSPC, second(p.try(t.Context(), nil)))
	}
	p.copy.restart(Options{Serial: true}, false)
	p.same("the full backup", p.copy.picture(Root), before)
	p.copy.restart(Options{Serial: true, Receive: true}, true)
	p.must(p.Unlink(Root, "huge"))
	p.file(Root, "small", mib)
	p.backUp(BackedUp{Files: 1, Bytes: mib})
}

func TestDeletingARunsSnapshotDeletesNoCopy(t *testing.T) {
	p := newPair(t, 64*mib)
	p.file(Root, "a", 3*mib)
	p.fails(syscall.ESTALE, second(p.try(t.Context(), func(BackedUp) {
		p.must(p.update(func(t txn) error {
			t.deleteSnapshots(p.versions.Newest())
			return nil
		}))
	})))
	if p.copy.versions.Named("1") != 0 {
		t.Error("the run counts as whole")
	}
}
