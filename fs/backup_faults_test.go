package fs

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"testing"

	"crfs/internal/disk/simdisk"
)

func TestAnUnreadableSuccessorKeepsTheCopyAtItsPath(t *testing.T) {
	p := newPair(t, 64*mib)
	p.file(p.make(Root, "dir", folder), "saved", mib)
	p.backUp(BackedUp{Files: 1, Bytes: mib})
	older := p.picture(Root)["/dir/saved"].content
	p.must(p.Unlink(p.at("dir"), "saved"))
	p.must(p.Rmdir(Root, "dir"))
	dir := p.make(Root, "dir", folder)
	id := p.file(dir, "temporary", 2*mib)
	p.must(p.RenameWith(dir, "temporary", dir, "saved", RenameOptions{}))
	p.loseAllShards()
	for range 2 {
		done, err := p.try(t.Context(), nil)
		p.must(err)
		p.copy.check()
		if got := p.copy.picture(Root)["/dir/saved"].content; done.Unreadable != 1 || got != older {
			t.Fatalf("the run did %+v, and left %d bytes that are not the older copy", done, len(got))
		}
	}
	p.put(id, 0, p.random(2*mib))
	p.backUp(BackedUp{Files: 1, Bytes: 2 * mib, Compared: mib})
}

func TestUnreadableFilesWithLinksTwinsAndOldRecords(t *testing.T) {
	p := newPair(t, 64*mib)
	dir := p.make(Root, "dir", folder)
	old := p.file(Root, "old", mib)
	p.must(second(p.Link(old, dir, "link")))
	p.copyOf(old, "twin")
	p.forgetPlaces()
	p.backUp(BackedUp{Files: 2, Bytes: mib, Shared: mib})
	before := p.picture(Root)
	p.put(old, 7, p.random(mib))
	fresh := p.file(Root, "new", mib)
	p.must(second(p.Link(fresh, dir, "new link")))
	p.copyOf(fresh, "new twin")
	p.copyOf(p.at("twin"), "triplet") // which the backup can give its data
	p.forgetPlaces()
	p.loseAllShards()
	for range 2 {
		p.must(second(p.try(t.Context(), nil)))
		p.copy.check()
		got := p.copy.picture(Root)
		for _, path := range []string{"/old", "/dir/link", "/twin", "/triplet"} {
			if got[path].content != before["/old"].content {
				t.Errorf("%s is not the older copy", path)
			}
		}
		if len(p.unreadable) != 3 || len(got) != 6 {
			t.Fatalf("the run named %q, and left %d paths", p.unreadable, len(got))
		}
	}
}

func TestTheLargestSparseFileIsBackedUp(t *testing.T) {
	p := newPair(t, 64*mib)
	id := p.fragmented("sparse", 3*planExtents)
	p.put(id, maxSize-3, []byte("end"))
	p.must(second(p.try(t.Context(), nil)))
	got, err := p.VerifyBackup(t.Context(), p.copy.FS, func(path, what string) { t.Error(path, what) })
	if p.must(err); got.Compared != 3*planExtents+3 {
		t.Errorf("verified %+v", got)
	}
	p.truncate(id, 9)
	p.backUp(BackedUp{Files: 1})
}

func TestARunThatWasGivenUpIsNoChangeByHand(t *testing.T) {
	p := newPair(t, 64*mib)
	for _, name := range []string{"first", "second"} {
		p.file(Root, name, mib)
		ctx, cancel := context.WithCancel(t.Context())
		if _, err := p.try(ctx, func(BackedUp) { cancel() }); !errors.Is(err, context.Canceled) {
			t.Fatal(err)
		}
		p.copy.restart(Options{Serial: true}, true)
		p.copy.restart(Options{Serial: true, Receive: true}, true)
		p.backUp(BackedUp{Files: 1, Bytes: mib})
	}
	if count := p.copy.versions.Count(); count != 2 {
		t.Errorf("two runs have left %d snapshots", count)
	}
}

// What a failed run has left must not stand in the way of a file that is copied before it.
func TestAFullBackupGoesOnOnceThePoolFits(t *testing.T) {
	attributes := func(p *pair, change func(name string) error) {
		for i := range 200 {
			p.must(change(fmt.Sprint("user.", i)))
		}
	}
	withData := func(p *pair, id Inode) { p.put(id, kib, p.random(20*mib)) }
	withAttributes := func(p *pair, id Inode) {
		attributes(p, func(name string) error { return p.SetXattr(id, name, p.random(60*kib), 0) })
	}
	for name, way := range map[string][2]func(*pair, Inode){
		"truncated": {withData, func(p *pair, id Inode) { p.truncate(id, 5) }},
		"punched":   {withData, func(p *pair, id Inode) { p.must(p.Punch(id, 5, 20*mib)) }},
		"deleted":   {withAttributes, func(p *pair, _ Inode) { p.must(p.Unlink(Root, "huge")) }},
		"stripped": {withAttributes, func(p *pair, id Inode) {
			attributes(p, func(name string) error { return p.RemoveXattr(id, name) })
		}},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, 6*mib)
			early, huge := p.file(Root, "early", kib), p.file(Root, "huge", kib)
			p.backUp(BackedUp{Files: 2, Bytes: 2 * kib})
			way[0](p, huge)
			for range 2 {
				p.fails(syscall.ENOSPC, second(p.try(t.Context(), nil)))
			}
			way[1](p, huge)
			p.put(early, kib, p.random(2*mib))
			p.must(second(p.try(t.Context(), nil)))
			p.same("the backup", p.copy.picture(Root), p.picture(Root))
		})
	}
}

func TestAFullPoolIsBackedUp(t *testing.T) {
	p := &pair{rig: newRig(t, Options{Serial: true}, 6*mib), copy: newRig(t, Options{Serial: true, Receive: true}, 64*mib)}
	id := p.make(Root, "filler", regular)
	var err error
	for size := 256 * kib; size > 0; size /= 8 {
		for err = nil; err == nil; {
			_, err = p.Write(id, p.attr(id).Size, p.random(size))
		}
	}
	p.fails(syscall.ENOSPC, err)
	for range 2 {
		p.must(second(p.try(t.Context(), nil)))
		p.same("the backup", p.copy.picture(Root), p.picture(Root))
	}
	p.must(p.Unlink(Root, "filler"))
	p.file(Root, "new", mib)
}

func TestABackupThatLosesItsDisksKeepsItsLastRun(t *testing.T) {
	p := newPair(t, 64*mib)
	id := p.file(Root, "file", mib)
	p.backUp(BackedUp{Files: 1, Bytes: mib})
	before, pulled := p.picture(Root), map[string]*simdisk.Disk{}
	p.put(id, 5, p.random(6*mib))
	_, err := p.try(t.Context(), func(done BackedUp) {
		if done.Bytes > 2*mib && len(pulled) == 0 {
			for _, path := range p.copy.pool.Paths {
				pulled[path] = p.copy.host.Pull(path)
			}
		}
	})
	if err == nil {
		t.Fatal("the run counts as whole")
	}
	p.copy.shut()
	for _, path := range p.copy.pool.Paths {
		p.copy.host.Plug(path, pulled[path])
	}
	p.copy.open(Options{Serial: true}, false)
	p.same("the backup", p.copy.picture(Root), before)
	p.copy.restart(Options{Serial: true, Receive: true}, true)
	p.must(second(p.try(t.Context(), nil)))
	p.same("the backup", p.copy.picture(Root), p.picture(Root))
}

func TestABackupOfABackup(t *testing.T) {
	w := &wanderer{rig: serialRig(t), known: []Inode{Root}, pictures: map[string]picture{}}
	first := &pair{rig: w.rig, copy: newRig(t, Options{Serial: true, Receive: true}, 64*mib)}
	next := &pair{rig: first.copy, copy: newRig(t, Options{Serial: true, Receive: true}, 64*mib)}
	for range steps(60) {
		w.wander()
		choose(w, []func(){cloning{w}.clone, cloning{w}.overwrite, (&wanderer{rig: first.copy}).relocateOne})()
		for _, p := range []*pair{first, next}[:1+w.rng.IntN(2)] {
			done, err := p.try(t.Context(), nil)
			if p.must(err); done.Kept != "" {
				t.Errorf("the run did %+v", done)
			}
			p.same("the backup", p.copy.picture(Root), w.picture(Root))
		}
	}
}

func TestADifferenceIsFoundUntilARunHasMendedIt(t *testing.T) {
	p := newPair(t, 64*mib)
	id := p.file(Root, "file", kib)
	p.backUp(BackedUp{Files: 1, Bytes: kib})
	p.must(second(p.WriteBack(id, 0, p.random(kib))))
	p.must(p.update(func(t txn) error { // so that its age lies
		found, err := t.extents(id, 0, kib, 1)
		found[0].Birth = 0
		t.putExtent(id, found[0])
		return err
	}))
	verify := func(faults int64) {
		t.Helper()
		got, err := p.VerifyBackup(t.Context(), p.copy.FS, func(_, _ string) {})
		if p.must(err); got.Faults != faults {
			t.Errorf("verified %+v, and not %d faults", got, faults)
		}
	}
	verify(1)
	verify(1)
	p.backUp(BackedUp{Files: 1, Bytes: kib, Compared: kib})
	verify(0)
}

// A pool that was restored gives out its numbers again.
func TestDiffInABackupWhereANumberChangesItsType(t *testing.T) {
	p := newPair(t, 64*mib)
	p.file(p.make(Root, "x", folder), "inner", 1)
	p.backUp(BackedUp{Files: 1, Bytes: 1})
	p.rig = newRig(t, Options{Serial: true}, 64*mib)
	p.file(Root, "x", 1)
	p.backUp(BackedUp{Files: 1, Bytes: 1})
	p.rig = newRig(t, Options{Serial: true}, 64*mib)
	p.file(p.make(Root, "y", folder), "other", 1)
	p.backUp(BackedUp{Files: 1, Bytes: 1})
	for _, c := range [][3]string{
		{"1", "2", "[{ /x} {/x/ } {/x/inner }]"},
		{"2", "1", "[{ /x/} { /x/inner} {/x }]"},
		{"2", "3", "[{ /y/} { /y/other} {/x }]"},
	} {
		if got := fmt.Sprint(p.copy.diff(c[0], c[1])); got != c[2] {
			t.Errorf("from %s to %s: %s, not %s", c[0], c[1], got, c[2])
		}
	}
}

func TestRunsInRotationBesideUsers(t *testing.T) {
	r := newRig(t, Options{Batch: 8}, 64*mib)
	copies := []*rig{newRig(t, Options{Batch: 8, Receive: true}, 64*mib), newRig(t, Options{Batch: 8, Receive: true}, 64*mib)}
	w := &wanderer{rig: r, known: []Inode{Root}, pictures: map[string]picture{}}
	backUp := func(i, round int) {
		done, err := r.BackUp(t.Context(), copies[i].FS, Backup{Name: fmt.Sprint(i), Snapshot: Snapshot{Name: fmt.Sprint(round)}})
		if err == nil {
			_, err = r.VerifyBackup(t.Context(), copies[i].FS, func(path, what string) { t.Error(path, what) })
		}
		if err = errors.Join(err, copies[i].Reclaim(t.Context())); err != nil || done.Unreadable > 0 || done.Kept != "" {
			t.Errorf("the run did %+v: %v", done, err)
		}
	}
	for round := 0; round < 24; round += 2 {
		var runs sync.WaitGroup
		for i := range copies {
			runs.Go(func() { backUp(i, round) })
		}
		for range 30 {
			choose(w, []func(){w.change, w.change, cloning{w}.clone, cloning{w}.overwrite, w.relocateOne})()
		}
		runs.Wait()
		i := w.rng.IntN(len(copies))
		backUp(i, round+1)
		r.same("the backup", copies[i].picture(Root), r.picture(Root))
	}
}
