package fuse_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"
	"time"

	"crfs/test/output"
)

// policyRounds is long enough for the pool to have asked itself twice whether to settle. A test that waits so long can only miss a fault.
const policyRounds = 2500 * time.Millisecond

func appendDurably(t *testing.T, path string, lines int) (added []byte) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	check(t, err)
	for i := range lines {
		line := fmt.Appendf(nil, "%099d\n", i)
		_, err := f.Write(line)
		check(t, errors.Join(err, f.Sync()))
		added = append(added, line...)
	}
	check(t, f.Close())
	return added
}

func TestFastDiskLetsTheHardDisksSleep(t *testing.T) {
	t.Parallel()
	p := withFast(onLoops(t, 4, 128*mib).init().set(`listen = "127.0.0.1:0"`).mount())
	writeTree(t, p.path("old"), 1, 20, 20*mib)
	log := appendDurably(t, p.path("log"), 3)
	p.snapshot("old")
	p.addFast(256 * mib)
	old, free := p.hardShards(), p.status().Free

	var fresh tree
	p.expectAsleep("small writes", func() { appendDurably(t, p.path("lines"), 50) })
	p.expectAsleep("appending to an old file", func() { log = append(log, appendDurably(t, p.path("log"), 5)...) })
	p.expectAsleep("new files", func() { fresh = p.writeUnsettled("new", 2) })
	p.expectAsleep("snapshots and deletions", func() {
		p.snapshot("goes")
		check(t, os.RemoveAll(p.path("old")))
		p.run("snapshot delete", "old").exits(exitOK)
		p.run("snapshot delete", "goes").exits(exitOK)
		p.snapshot("stays")
		p.waitStatus("the deleted files to count as free", func(s output.Status) bool { return s.Free > free })
	})
	p.expectAsleep("a checkpoint", func() {
		checkpoints := func() []string { return filesUnder(p.disks[p.fast[0]] + "/checkpoints") }
		before := checkpoints()
		outgrowJournal(t, p.mnt)
		waitFor(t, "a checkpoint", func() bool { return len(except(checkpoints(), before)) > 0 })
	})
	p.expectAsleep("reading what was written", func() { expectTree(t, p.path("new"), fresh) })
	look := func() {
		p.run("status").exits(exitOK).says("the hard disks rest", "unsettled since", "with no second copy")
		p.expectOnPage("the hard disks rest", "unsettled since", "with no second copy")
		p.snapshots()
		p.usage()
		tool(t, "ls", "-lR", p.mnt)
		tool(t, "df", p.mnt)
	}
	p.expectAsleep("status, the page and background work", func() { look(); time.Sleep(policyRounds) })
	waitFor(t, "a round in which the hard disks do not even get a flush", func() bool {
		before := p.deviceIO(p.hard...)
		appendDurably(t, p.path("lines"), 2)
		look()
		return p.deviceIO(p.hard...) == before
	})
	if now := p.hardShards(); !slices.Equal(now, old) {
		t.Errorf("the hard disks had %q, and now have %q", old, now)
	}

	p.settle()
	if left := len(old) - len(except(slices.Clone(old), p.hardShards())); left > len(old)/2 {
		t.Errorf("%d of %d old shards have outlasted the waking", left, len(old))
	}
	p.expectAsleep("reading what has settled", func() { expectTree(t, p.path("new"), fresh) })
	p.remount()
	p.waitRest()
	p.expectAsleep("reading that after a remount", func() { expectTree(t, p.path("new"), fresh) })
	expectFile(t, p.path("log"), log)
}

func TestFastDiskCachesSmallFilesThatWereRead(t *testing.T) {
	t.Parallel()
	p := withFast(onLoops(t, 3, 128*mib).init().mount())
	name := func(i int) string { return p.path(fmt.Sprintf("%03d", i)) }
	var files []entry
	for i := range 200 {
		files = append(files, writeEntry(t, name(i), mixedBytes(uint64(i), []int{300, 9 * kib, 20 * kib, 200 * kib}[i%4]), 0o644))
	}
	read := func(from, to int) func() {
		return func() {
			for i := from; i < to; i++ {
				if got, err := readEntry(name(i)); err != nil || got != files[i] {
					t.Fatalf("file %d is %v (%v), want %v", i, got, err, files[i])
				}
			}
		}
	}
	p.remount()
	p.addFast(128 * mib)
	if len(p.wokenBy(read(0, 40))) == 0 {
		t.Fatal("the first reading woke no disk")
	}
	// Reading ahead would go on to the neighbours, which nobody has read.
	p.remount()
	p.waitRest()
	p.expectAsleep("reading them after a remount", read(0, 40))
	p.expectAsleep("reading them again", read(0, 40))
	if len(p.wokenBy(read(190, 200))) == 0 {
		t.Error("files that nobody had read woke no disk")
	}

	emptyDir(t, p.disks[p.fast[0]]+"/cache")
	read(0, 200)()
	p.expectState(output.Healthy)
}

func TestFastPoolDoesNotSettleForAFilmOnOneDisk(t *testing.T) {
	t.Parallel()
	p := withFast(onLoops(t, 4, 128*mib).init().mount())
	p.setFolder("films", "--layout", "one-disk")
	films, _ := writeFilms(t, p.path("films"), 4)
	p.run("convert").exits(exitOK)
	p.addFast(256 * mib)
	lately := writeTree(t, p.path("lately"), 1, 20, 9*mib)
	p.settle()
	appendDurably(t, p.path("log"), 1)
	name := slices.Min(slices.Collect(maps.Keys(films)))
	woken := p.wokenBy(func() {
		if got, err := readEntry(p.path("films", name)); err != nil || got != films[name] {
			t.Fatalf("%s is %v (%v), want %v", name, got, err, films[name])
		}
		expectTree(t, p.path("lately"), lately) // that one disk is awake is no reason to read ahead on the others
		appendDurably(t, p.path("log"), 1)
		time.Sleep(policyRounds)
	})
	if len(woken) != 1 {
		t.Errorf("a film woke the disks %v", woken)
	}
	p.expectUnsettled()
}

func TestFastDiskAndItsCacheAreEncrypted(t *testing.T) {
	t.Parallel()
	// The plain pool shows that the search would find each place.
	for _, features := range []string{"", "encrypt"} {
		t.Run("with "+features, func(t *testing.T) {
			t.Parallel()
			p := withFast(onDirs(t, 3).initWith(features).mount())
			marks := plant(t, p.mnt, 100*kib)
			p.remount()
			p.addFast(0)
			expectHidden := func(what, folder string) {
				t.Helper()
				folder = p.disks[p.fast[0]] + "/" + folder
				waitFor(t, what, func() bool { return totalSize(filesUnder(folder)) > 50*kib })
				if found := findMarks(t, marks, folder); (len(found) == 0) != (features != "") {
					t.Errorf("%s shows %q", what, found)
				}
			}
			readTree(t, p.mnt)
			expectHidden("the cache of what was read", "cache")
			emptyDir(t, p.disks[p.fast[0]]+"/cache")
			plant(t, p.mnt, 60*kib)
			expectHidden("the journal", "journal")
			plant(t, p.mnt, 10*mib)
			expectHidden("unsettled data", "shards")
			p.settle()
			expectHidden("the cache of what has settled", "cache")
			expectHidden("the fast disk", ".")
		})
	}
}
