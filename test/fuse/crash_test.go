package fuse_test

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"crfs/test/output"
)

var (
	crashes   = flag.Int("crashes", 4, "how many power cuts, and how many kills")
	crashSeed = flag.Uint64("crash-seed", 1, "picks the writes and the lost disks")
)

func TestPowerCutThenLostDisks(t *testing.T) {
	t.Parallel()
	crashRepeatedly(t, onLoops(t, 6, 512*mib), (*pool).powerCut)
}

func TestKillThenLostDisks(t *testing.T) {
	t.Parallel()
	crashRepeatedly(t, onDirs(t, 6), (*pool).kill)
}

// crashRepeatedly crashes a busy pool, and each time takes two disks and often the index too.
func crashRepeatedly(t *testing.T, p *pool, crash func(*pool)) {
	p.init(codeFlags("clay")...).set(`repair.delay = "0s"`).mount()
	rng := rand.New(rand.NewPCG(*crashSeed, 0))
	writers := newCrashWriters(t, p)
	for round := range *crashes {
		crashUnderLoad(t, writers, 1+rng.Int64N(30), func() { crash(p) })
		lost := rng.Perm(6)[:2]
		t.Logf("crash %d, then disks %v are lost", round+1, lost)
		p.pull(lost...)
		if rng.IntN(2) == 0 {
			check(t, os.RemoveAll(p.index))
		}
		p.mount()
		for _, w := range writers {
			w.verify(t)
		}
		// One disk returns with whatever tail the crash left on it.
		p.plug(lost[0])
		p.blank(lost[1])
		p.waitState(output.Healthy)
		p.fsck()
	}
}

// No write may fail while disks leave, return and are rebuilt. The power then fails in the midst of that.
func TestPowerCutWhileDisksComeAndGo(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 6, 512*mib).init(codeFlags("mscr")...).set(`repair.delay = "0s"`).mount()
	rng, writers := rand.New(rand.NewPCG(*crashSeed, 0)), newCrashWriters(t, p)
	for range max(1, *crashes/2) {
		disks := rng.Perm(6)
		t.Logf("disk %d leaves, %d is replaced, and %d is lost", disks[0], disks[1], disks[2])
		crashUnderLoad(t, writers, 10, func() {
			p.pull(disks[0])
			p.blank(disks[1])
			p.waitDisks(output.DiskAbsent, disks[0])
			p.plug(disks[0])
			p.waitDisks(output.DiskOnline, disks[0])
		}, p.powerCut)
		p.pull(disks[2])
		p.mount()
		for _, w := range writers {
			w.verify(t)
		}
		p.plug(disks[2])
		p.waitState(output.Healthy)
		p.fsck()
	}
}

// crashUnderLoad takes each step once that many more changes have been acknowledged. The last step is the crash.
func crashUnderLoad(t *testing.T, writers []*crashWriter, changes int64, steps ...func()) {
	t.Helper()
	var left atomic.Int64
	ended := make(chan error, len(writers))
	for _, w := range writers {
		go func() { ended <- w.run(&left) }()
	}
	for _, step := range steps {
		left.Store(changes)
		waitFor(t, "the writers", func() bool { return left.Load() <= 0 || len(ended) > 0 })
		if len(ended) > 0 {
			t.Fatalf("a write failed before the crash: %v", <-ended)
		}
		step()
	}
	waitFor(t, "the writers to fail", func() bool { return len(ended) == len(writers) })
}

// A crashWriter replaces, overwrites and deletes files, one at a time and each with an fsync.
type crashWriter struct {
	dir      string
	rng      *rand.Rand
	acked    tree
	inFlight string // the file that the crash may have caught
	next     entry  // what it was to become; zero for a deletion
	atomic   bool   // it must be either the old or the new
}

func newCrashWriters(t *testing.T, p *pool) (writers []*crashWriter) {
	t.Helper()
	for i := range 3 {
		w := &crashWriter{dir: p.path(fmt.Sprint(i)), rng: rand.New(rand.NewPCG(*crashSeed, uint64(i+1))), acked: tree{}}
		check(t, os.Mkdir(w.dir, 0o755))
		writers = append(writers, w)
	}
	return writers
}

const crashTemporary = "temporary"

func (w *crashWriter) run(left *atomic.Int64) error {
	for {
		if err := w.change(); err != nil {
			return err
		}
		if w.acked[w.inFlight] = w.next; w.next == (entry{}) {
			delete(w.acked, w.inFlight)
		}
		left.Add(-1)
	}
}

func (w *crashWriter) change() error {
	w.inFlight = fmt.Sprint(w.rng.IntN(8))
	path, temporary := filepath.Join(w.dir, w.inFlight), filepath.Join(w.dir, crashTemporary)
	// Some ride in a commit, some seal a short stripe, and some fill a whole one.
	sizes := []int{100, 5 * kib, 100 * kib, 300 * kib, 2 * mib, 9 * mib}
	data := mixedBytes(w.rng.Uint64(), 1+w.rng.IntN(sizes[w.rng.IntN(len(sizes))]))
	w.next, w.atomic = entry{size: int64(len(data)), hash: xxh3.Hash(data)}, true
	_, exists := w.acked[w.inFlight]
	switch choice := w.rng.IntN(5); {
	case choice == 0 && exists:
		w.next = entry{}
		return errors.Join(os.Remove(path), syncPath(w.dir))
	case choice <= 2:
		w.atomic = false
		return writeDurably(path, data)
	}
	if err := writeDurably(temporary, data); err != nil {
		return err
	}
	return errors.Join(os.Rename(temporary, path), syncPath(w.dir))
}

func (w *crashWriter) verify(t *testing.T) {
	t.Helper()
	found := readTree(t, w.dir)
	delete(found, crashTemporary)
	for name, e := range found {
		found[name] = entry{size: e.size, hash: e.hash}
	}
	if e, ok := found[w.inFlight]; e == w.next || ok && !w.atomic {
		if w.acked[w.inFlight] = e; !ok {
			delete(w.acked, w.inFlight)
		}
	}
	if !maps.Equal(found, w.acked) {
		t.Fatalf("%s holds\n%v\nbut fsync acknowledged\n%v\n(%q was being changed)", w.dir, found, w.acked, w.inFlight)
	}
}

func TestUnsyncedWritesBecomeDurable(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 128*mib).init().mount()
	data := mixedBytes(1, 100*kib)
	check(t, os.WriteFile(p.path("file"), data, 0o644))
	time.Sleep(10 * time.Second) // twice what is promised
	p.powerCut()
	p.pull(0)
	p.mount()
	expectFile(t, p.path("file"), data)
}

func TestCrashLeavesNothingToCleanUp(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() {
		p := onDirs(t, 3).init().mount()
		want := writeTree(t, p.mnt, 1, 10, 100*kib)
		check(t, writeDurably(p.path("deleted"), randomBytes(2, 30*mib)))
		open, err := os.Open(p.path("deleted"))
		check(t, err)
		check(t, os.Remove(p.path("deleted")))
		check(t, syncPath(p.mnt))
		p.kill()
		_ = open.Close() // its mount is dead

		// A crash between a stripe's shards and its commit leaves a file like this.
		shard := p.shardFiles(0)[0]
		orphan := filepath.Join(filepath.Dir(shard), filepath.Base(shard)[:14]+"ff.00")
		tool(t, "cp", shard, orphan)

		p.mount()
		expectTree(t, p.mnt, want)
		waitFor(t, "the orphaned shard to go", func() bool {
			_, err := os.Stat(orphan)
			return errors.Is(err, fs.ErrNotExist)
		})
		waitFor(t, "the deleted file's space", func() bool { return totalSize(p.shardFiles(0)) < 5*mib })
		p.unmount()
		if isMounted(p.mnt) {
			t.Error("the dead mount still lies under the new one")
		}
	})
}

// filesUnder lists regular files in order, passing over any that vanish meanwhile.
func filesUnder(dir string) (paths []string) {
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error { // no error is passed up
		if err == nil && d.Type().IsRegular() && !strings.HasSuffix(path, ".tmp") {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

func (p *pool) shardFiles(disk int) []string {
	return filesUnder(filepath.Join(p.disks[disk], "shards"))
}

func totalSize(paths []string) (sum int64) {
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			sum += info.Size()
		}
	}
	return sum
}
