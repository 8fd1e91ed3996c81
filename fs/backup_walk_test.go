package fs

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"crfs/internal/disk/simdisk"
)

// A backing is a wanderer with a backup, which it runs through crashes on either side, and through all that an owner may do to both.
type backing struct {
	*wanderer
	copy    *rig
	runs    map[string]picture // that the backup keeps
	shown   picture            // by the backup's top
	folders []string
	image   *simdisk.Host // an older copy of the pool's disks
	count   int
	seen    map[string]int
}

// restart brings a pool back after its host has lost power, or ends it in order.
func (r *rig) restart(opts Options, writing bool) {
	r.t.Helper()
	r.shut()
	r.host.Restart()
	r.open(opts, writing)
}

// wanted returns what a backup of the pool has to show.
func (b *backing) wanted() picture {
	all := b.picture(Root)
	if b.folders == nil {
		return all
	}
	maps.DeleteFunc(all, func(path string, is pictured) bool {
		return !slices.ContainsFunc(b.folders, func(top string) bool {
			return strings.HasPrefix(path, top) || is.attr.IsDir() && strings.HasPrefix(top, path)
		})
	})
	names, subfolders, links := map[string]int64{}, map[string]uint32{}, map[Inode]uint32{}
	for path, is := range all {
		if links[is.attr.Inode]++; path != "/" {
			dir := path[:strings.LastIndex(path[:len(path)-1], "/")+1]
			if names[dir]++; is.attr.IsDir() {
				subfolders[dir]++
			}
		}
	}
	for path, is := range all {
		if is.attr.Nlink = links[is.attr.Inode]; is.attr.IsDir() {
			is.attr.Size, is.attr.Nlink = names[path], 2+subfolders[path]
		}
		all[path] = is
	}
	return all
}

func (b *backing) chooseFolders() {
	var folders []string
	for path, is := range b.picture(Root) {
		if is.attr.IsDir() && path != "/" {
			folders = append(folders, path)
		}
	}
	slices.Sort(folders)
	gone := slices.ContainsFunc(b.folders, func(path string) bool { return !slices.Contains(folders, path) })
	if !gone && b.rng.IntN(4) != 0 {
		return
	}
	if b.folders = nil; len(folders) > 0 && b.rng.IntN(2) == 0 {
		b.folders = []string{choose(b.wanderer, folders), choose(b.wanderer, folders)}
		b.seen["chosen folders"]++
	}
}

func (b *backing) run() {
	b.chooseFolders()
	b.count++
	name, want, fault := fmt.Sprint("run", b.count), b.wanted(), b.rng.IntN(8)
	ctx, cancel := context.WithCancel(b.t.Context())
	defer cancel()
	var unreadable []string
	job := Backup{Name: "drawer", Folders: b.folders, Snapshot: Snapshot{Name: name}, Random: rand.NewChaCha8([32]byte{byte(b.count), byte(b.count >> 8)})}
	job.Unreadable = func(path string) { unreadable = append(unreadable, path) }
	job.Progress = func(BackedUp) {
		switch n := b.rng.IntN(8); {
		case n == 0 && fault == 0:
			cancel()
		case n < 3:
			_ = b.copy.store.Commit() // its host may be down
		case n < 5 && fault != 1 && fault != 2:
			b.change()
		}
	}
	switch fault {
	case 1, 2:
		b.host.CutAfter(b.rng.IntN(40))
	case 3, 4:
		b.copy.host.CutAfter(b.rng.IntN(120))
	}
	done, err := b.BackUp(ctx, b.copy.FS, job)
	if err != nil && (fault > 4 || fault == 0 && !errors.Is(err, context.Canceled)) || len(unreadable) > 0 && !b.host.Down() {
		b.t.Fatalf("the run failed: %v; unreadable: %q", err, unreadable)
	}
	b.seen["compared"] += int(min(1, done.Compared))
	b.seen["shared"] += int(min(1, done.Shared))
	if fault == 1 || fault == 2 {
		b.host.PowerCut()
		b.restart(b.opts, true)
		b.open = nil
	}
	if fault >= 2 && fault <= 4 {
		b.copy.host.PowerCut()
	}
	if done.Kept != "" && err == nil {
		b.runs[done.Kept] = b.shown
		b.seen["kept"]++
	}
	b.afterRun(name, want, err, len(unreadable) > 0)
}

// afterRun requires that the backup opens as a whole run, and that the pool holds nothing for it.
func (b *backing) afterRun(name string, want picture, failure error, excused bool) {
	b.copy.restart(Options{Serial: true, Batch: b.opts.Batch}, false)
	if whole := b.copy.versions.Named(name) != 0; whole && excused {
		b.shown = b.copy.picture(Root)
	} else if whole {
		b.runs[name], b.shown = want, want
	} else if failure == nil {
		b.t.Fatalf("%s is lost", name)
	} else if b.copy.versions.Returning() != 0 {
		b.seen["cut short"]++
	}
	b.checkCopy()
	b.copy.restart(Options{Serial: true, Batch: b.opts.Batch, Receive: true}, true)
	b.must(b.Snapshots().Sweep(b.t.Context()))
	if b.versions.Count() != len(b.names) {
		b.t.Fatalf("the pool has %d snapshots, and its owner took %q", b.versions.Count(), b.names)
	}
	if failure == nil {
		verified, err := b.VerifyBackup(b.t.Context(), b.copy.FS, func(path, what string) { b.t.Fatalf("%s %s", path, what) })
		b.must(err)
		b.seen["verified"] += int(min(1, verified.Compared))
	}
}

func (b *backing) checkCopy() {
	if got := b.copy.picture(Root); b.shown != nil || len(got) > 1 {
		b.same("the backup", got, b.shown)
	}
	for name, want := range b.runs {
		b.same(name, b.copy.picture(b.copy.at(".crfs/snapshots/"+name)), want)
	}
	b.copy.check()
}

// mountCopy does what an owner may do with a backup, which gives up an unfinished run.
func (b *backing) mountCopy() {
	b.copy.restart(Options{Serial: true, Batch: b.opts.Batch}, true)
	b.checkCopy()
	names := slices.Sorted(maps.Keys(b.runs))
	switch n := b.rng.IntN(4); {
	case len(names) == 0:
	case n == 0:
		other := &wanderer{rig: b.copy, known: slices.Clone(b.known)}
		for range 8 {
			other.change()
		}
	case n == 1:
		b.must(b.copy.Snapshots().Rollback(b.t.Context(), choose(b.wanderer, names)))
		maps.DeleteFunc(b.runs, func(name string, _ picture) bool { return b.copy.versions.Named(name) == 0 })
	}
	if len(names) > 0 {
		b.shown = b.copy.picture(Root)
	}
	b.copy.restart(Options{Serial: true, Batch: b.opts.Batch, Receive: true}, true)
}

func (b *backing) tidyCopy() {
	if names := slices.Sorted(maps.Keys(b.runs)); len(names) > 3 && b.copy.versions.Receiving() == 0 {
		name := choose(b.wanderer, names)
		b.must(b.copy.Snapshots().Delete(name))
		delete(b.runs, name)
	}
	if names := slices.Sorted(maps.Keys(b.runs)); len(names) > 0 && b.copy.versions.Receiving() == 0 {
		(&wanderer{rig: b.copy, names: names, pictures: b.runs}).compare()
		b.copy.expectUsageAddsUp("/", b.copy.picture(Root))
	}
	(&wanderer{rig: b.copy}).relocateOne()
	b.must(b.copy.Reclaim(b.t.Context()))
}

// restoreImage goes on from an older copy of the pool's disks, whose numbers are then given out again.
func (b *backing) restoreImage() {
	b.must(b.Snapshots().Delete(b.names...))
	b.names, b.open = nil, nil
	b.shut()
	if b.image == nil {
		b.image = b.host.Clone()
	} else {
		b.host, b.pool.Host, b.image = b.image, b.image, nil
		b.seen["restored"]++
	}
	b.rig.open(b.opts, true)
}

func TestBackupsSurviveCrashesOnEitherSide(t *testing.T) {
	seen := map[string]int{}
	for seed := range uint64(steps(20)) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			opts := Options{Serial: true, Batch: 1 << (seed % 5)}
			w := &wanderer{rig: newRig(t, opts, 64*mib), known: []Inode{Root}, pictures: map[string]picture{}}
			w.rng, opts.Receive = rand.New(rand.NewPCG(seed, 2)), true
			b, c := &backing{wanderer: w, copy: newRig(t, opts, 64*mib), runs: map[string]picture{}, seen: seen}, cloning{w}
			for range 50 {
				w.wander()
				choose(w, []func(){c.clone, c.clone, c.overwrite, b.tidyCopy})()
				switch n := w.rng.IntN(16); n {
				case 0:
					b.restoreImage()
				case 1, 2:
					b.mountCopy()
				default:
					b.run()
				}
			}
			b.mountCopy()
		})
	}
	for _, event := range []string{"chosen folders", "compared", "shared", "kept", "cut short", "verified", "restored"} {
		if seen[event] == 0 && !testing.Short() {
			t.Errorf("this never happened: %s", event)
		}
	}
}
