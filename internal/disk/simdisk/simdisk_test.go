package simdisk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"crfs/internal/disk"
)

const capacity = 16 * disk.PageSize

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func want[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: %v, want %v", what, got, want)
	}
}

func wantErr(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: %v, want %v", what, err, want)
	}
}

func second[T any](_ T, err error) error { return err }

// A rig is a host with one open disk, at /d.
type rig struct {
	*Host
	t   testing.TB
	d   *Disk
	dir disk.Dir
}

func newRig(t testing.TB, seed uint64) *rig {
	r := &rig{Host: New(seed), t: t}
	r.d = r.Add("/d", capacity)
	r.dir = r.open("/d")
	return r
}

func (r *rig) open(path string) disk.Dir {
	dir, err := r.Open(path)
	must(r.t, err)
	return dir
}

// pagesOf makes a page of each letter.
func pagesOf(letters string) (bufs [][]byte) {
	for _, letter := range []byte(letters) {
		buf := disk.Buffer(disk.PageSize)
		copy(buf, bytes.Repeat([]byte{letter}, disk.PageSize))
		bufs = append(bufs, buf)
	}
	return bufs
}

func (r *rig) write(name, letters string) disk.File {
	f, err := r.dir.Create(name)
	must(r.t, err)
	must(r.t, f.WriteAt(pagesOf(letters), 0))
	return f
}

func (r *rig) save(name, letters string) disk.File {
	f := r.write(name, letters)
	must(r.t, errors.Join(f.Sync(), r.dir.SyncDir(".")))
	return f
}

func (r *rig) fail(op Op, err error) {
	r.SetHook(func(call Call) error {
		if call.Op == op {
			return err
		}
		return nil
	})
}

// describe gives each file with a letter for each page, "_" for zeros.
func describe(d *Disk) string {
	var files []string
	for _, name := range d.Files() {
		data, _ := d.ReadFile(name)
		text := name + "="
		for p := range slices.Chunk(data, disk.PageSize) {
			text += string(max(p[0], '_'))
		}
		files = append(files, text)
	}
	return strings.Join(files, ",")
}

func TestAllOutcomesOfAPowerCut(t *testing.T) {
	for name, test := range map[string]struct {
		run  func(r *rig) error
		want string
	}{
		"unsynced append": {
			func(r *rig) error { return r.save("f", "a").WriteAt(pagesOf("bc"), disk.PageSize) },
			"f=a f=a_ f=a__ f=a_c f=ab f=ab_ f=abc",
		},
		"unsynced rewrites": {func(r *rig) error {
			f := r.save("f", "a")
			return errors.Join(f.WriteAt(pagesOf("b"), 0), f.WriteAt(pagesOf("c"), 0))
		}, "f=a f=b f=c"},
		"unsynced entries": {
			func(r *rig) error { return errors.Join(r.write("f", "a").Sync(), r.write("g", "b").Sync()) },
			" f=a f=a,g=b g=b",
		},
		"unsynced parent": {func(r *rig) error {
			return errors.Join(r.dir.Mkdir("s"), r.write("s/f", "a").Sync(), r.dir.SyncDir("s"))
		}, " s/f=a"},
		"unsynced remove": {func(r *rig) error { return errors.Join(r.save("f", "a").Close(), r.dir.Remove("f")) }, " f=a"},
		"create over a file": {
			func(r *rig) error { return errors.Join(r.save("f", "a").Close(), r.write("f", "b").Sync()) },
			" f=a f=b",
		},
		"atomic replace": {func(r *rig) error {
			return errors.Join(r.save("f", "a").Close(), r.write("t", "b").Sync(), r.dir.Rename("t", "f"))
		}, "f=a f=a,t=b f=b"},
		"skipped sync": {func(r *rig) error { r.fail(OpSync, ErrSkip); return r.save("f", "a").Close() }, "f= f=_ f=a"},
		"failed sync, then one that succeeds": {func(r *rig) error {
			f := r.save("f", "")
			r.fail(OpSync, syscall.EIO)
			wantErr(t, "sync", errors.Join(f.WriteAt(pagesOf("a"), 0), f.Sync()), syscall.EIO)
			r.SetHook(nil)
			err := errors.Join(f.WriteAt(pagesOf("b"), disk.PageSize), f.Sync())
			want(t, "before the cut", describe(r.d), "f=ab")
			return err
		}, "f=_b"},
		"failed write": {func(r *rig) error {
			f := r.save("f", "")
			r.fail(OpWrite, syscall.EIO)
			wantErr(t, "write", f.WriteAt(pagesOf("ab"), 0), syscall.EIO)
			return f.Sync()
		}, "f= f=a"},
		"kill first": {func(r *rig) error {
			err := r.write("f", "a").Sync()
			r.Kill()
			want(t, "after the kill", describe(r.d), "f=a")
			return err
		}, " f=a"},
	} {
		seen := map[string]bool{}
		for seed := range uint64(300) {
			r := newRig(t, seed)
			must(t, test.run(r))
			r.PowerCut()
			outcome := describe(r.d)
			r.PowerCut()
			want(t, name+", cut again", describe(r.d), outcome)
			seen[outcome] = true
		}
		want(t, name, strings.Join(slices.Sorted(maps.Keys(seen)), " "), test.want)
	}
}

func TestSeedFixesTheOutcomeHoweverDisksInterleave(t *testing.T) {
	run := func(seed uint64) (outcome string) {
		host := New(seed)
		var wg sync.WaitGroup
		for _, path := range []string{"/a", "/b", "/c"} {
			host.Add(path, 10*capacity)
			wg.Go(func() {
				r := &rig{Host: host, t: t}
				r.dir = r.open(path)
				for i := range 20 {
					r.write(fmt.Sprint(i), "abcd")
				}
			})
		}
		wg.Wait()
		host.PowerCut()
		return describe(host.Disk("/a")) + describe(host.Disk("/b")) + describe(host.Disk("/c"))
	}
	for seed := range uint64(20) {
		want(t, "second run", run(seed), run(seed))
	}
	want(t, "two seeds agree", run(1) == run(2), false)
}

func TestCountdown(t *testing.T) {
	r := newRig(t, 1)
	r.CutAfter(2)
	must(t, errors.Join(r.dir.Lock(), second(r.dir.Probe()), r.dir.Mkdir("a")))
	want(t, "down early", r.Down(), false)
	wantErr(t, "third call", r.dir.Mkdir("b"), ErrDown)
	wantErr(t, "open while down", second(r.Open("/d")), ErrDown)
	r.Restart()
	wantErr(t, "old handle", r.dir.Mkdir("b"), syscall.EIO)
	dir := r.open("/d")
	must(t, dir.Lock())
	wantErr(t, "the failed call's directory", second(dir.List("b")), fs.ErrNotExist)
}

func TestBlockedCallHoldsUpNothingAndDiesWithItsDisk(t *testing.T) {
	r := newRig(t, 1)
	entered, release, done := make(chan bool), make(chan bool), make(chan error)
	r.SetHook(func(call Call) error {
		if call == (Call{Disk: r.d, Path: "/d", Op: OpMkdir, Name: "slow"}) {
			close(entered)
			<-release
		}
		return nil
	})
	go func() { done <- r.dir.Mkdir("slow") }()
	<-entered
	must(t, r.dir.Mkdir("quick"))
	r.Plug("/d", r.Pull("/d"))
	close(release)
	wantErr(t, "blocked call", <-done, syscall.EIO)
}

func TestSpaceAndCounters(t *testing.T) {
	r := newRig(t, 1)
	free := func() int64 {
		info, err := r.dir.Probe()
		must(t, err)
		return info.Free / disk.PageSize
	}
	held, full := r.write("held", "abcd"), r.write("full", "")
	wantErr(t, "write", full.WriteAt(pagesOf(strings.Repeat("x", 13)), 0), syscall.ENOSPC)
	must(t, errors.Join(full.WriteAt(pagesOf("y"), 0), full.Close(), r.dir.Remove("held")))
	want(t, "free while a removed file is open", free(), 0)
	must(t, held.Close())
	want(t, "free after its close", free(), 4)
	must(t, errors.Join(r.write("small", "a").Close(), r.dir.Rename("small", "full"), r.dir.SyncDir(".")))
	want(t, "free after a rename", free(), 15)
	want(t, "counters", r.d.Counters(), Counters{Calls: 12, Written: 18 * disk.PageSize, Handles: 1})
}

func TestDisksMove(t *testing.T) {
	r := newRig(t, 1)
	r.save("f", "a")
	r.Add("/e", 1<<20)
	r.save("g", "b")
	r.Swap("/d", "/e")
	want(t, "after the swap", describe(r.Disk("/d"))+" "+describe(r.Disk("/e")), " f=a,g=b")
	wantErr(t, "handle from before", second(r.dir.Probe()), syscall.EIO)

	want(t, "pulled", r.Pull("/e"), r.d)
	bare := r.open("/e")
	info, err := bare.Probe()
	must(t, err)
	want(t, "mount of a bare mount point", info.Mount, "/")
	r.Blank("/e")
	wantErr(t, "probe under a new mount", second(bare.Probe()), syscall.EIO)
	info, err = r.open("/e").Probe()
	must(t, err)
	want(t, "blank disk", info, disk.Info{Local: true, Size: capacity, Free: capacity, Inodes: NoLimit, Filesystem: 3, Mount: "/e", Root: "/"})
}

func TestRotOutlivesSyncAndPowerCut(t *testing.T) {
	r := newRig(t, 1)
	r.save("gone", "x")
	f := r.save("f", "a")
	must(t, errors.Join(f.WriteAt(pagesOf("bc"), disk.PageSize), r.d.Copy("f", r.d, "s/copy"), r.d.Delete("gone"),
		r.d.Flip("f", 0), r.d.Flip("f", disk.PageSize), r.d.Truncate("f", disk.PageSize+3), f.Sync()))
	r.PowerCut()
	want(t, "files", describe(r.d), "f=`c,s/copy=abc")
	must(t, r.d.Truncate("f", disk.PageSize+5))
	data, err := r.d.ReadFile("f")
	must(t, err)
	want(t, "tail", string(data[disk.PageSize:]), "cbb\x00\x00")
}

func TestBreachesPanic(t *testing.T) {
	for name, breach := range map[string]func(r *rig, f disk.File) error{
		"offset":     func(_ *rig, f disk.File) error { return f.WriteAt(pagesOf("a"), 512) },
		"length":     func(_ *rig, f disk.File) error { return f.WriteAt([][]byte{disk.Buffer(512)}, 0) },
		"address":    func(_ *rig, f disk.File) error { return f.WriteAt([][]byte{disk.Buffer(disk.PageSize + 1)[1:]}, 0) },
		"gap":        func(_ *rig, f disk.File) error { return f.WriteAt(pagesOf("a"), 2*disk.PageSize) },
		"read back":  func(_ *rig, f disk.File) error { return second(f.ReadAt(pagesOf("a"), 0)) },
		"escape":     func(r *rig, _ disk.File) error { return r.dir.Remove("../f") },
		"far rename": func(r *rig, _ disk.File) error { return r.dir.Rename("f", "s/f") },
		"bare write": func(r *rig, _ disk.File) error { r.Pull("/d"); return r.open("/d").Mkdir("s") },
	} {
		r := newRig(t, 1)
		f := r.write("f", "a")
		func() {
			defer func() { want(t, name+" panics", strings.HasPrefix(fmt.Sprint(recover()), "simdisk: "), true) }()
			t.Errorf("%s returned %v", name, breach(r, f))
		}()
	}
}

func BenchmarkPowerCut(b *testing.B) {
	r := newRig(b, 1)
	r.d.SetCapacity(1 << 30)
	for i := range 100 {
		r.save(fmt.Sprint(i), "abcdefgh")
	}
	for b.Loop() {
		r.write("new", "abcd")
		r.PowerCut()
		r.Restart()
		r.dir = r.open("/d")
	}
}

func TestReusedSpaceIsNotTakenBackByAPowerCut(t *testing.T) {
	const most = "abcdefghijkl"
	for seed := range uint64(20) {
		r := newRig(t, seed)
		must(t, r.dir.Mkdir("sub"))
		old := r.write("old", most)
		must(t, errors.Join(old.Sync(), old.Close(), r.dir.SyncDir("."), r.dir.Remove("old")))
		must(t, errors.Join(r.write("sub/new", most).Sync(), r.dir.SyncDir("sub")))
		r.PowerCut()
		want(t, "files", strings.Join(r.d.Files(), " "), "sub/new")
	}
}
