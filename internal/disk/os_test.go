package disk_test

import (
	"bytes"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
)

const page = disk.PageSize

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: %v, want %v", what, err, want)
	}
}

func second[T any](_ T, err error) error { return err }

func open(t testing.TB, host disk.Host, path string) disk.Dir {
	t.Helper()
	dir, err := host.Open(path)
	must(t, err)
	t.Cleanup(func() { _ = dir.Close() }) // some tests have closed it
	return dir
}

func random(size int) []byte {
	buf := disk.Buffer(size)
	_, _ = rand.NewChaCha8([32]byte{byte(size / page)}).Read(buf) // never fails
	return buf
}

func pages(buf []byte) [][]byte { return slices.Collect(slices.Chunk(buf, page)) }

func put(t testing.TB, dir disk.Dir, name string, data []byte) {
	t.Helper()
	f, err := dir.Create(name)
	must(t, err)
	must(t, errors.Join(f.WriteAt(pages(data), 0), f.Sync(), f.Close()))
}

// wantFile reads past the end, with an empty buffer first.
func wantFile(t *testing.T, dir disk.Dir, name string, off int, want []byte) {
	t.Helper()
	f, err := dir.Open(name)
	must(t, err)
	buf := disk.Buffer((len(want)/page + 2) * page)
	n, err := f.ReadAt(append([][]byte{nil}, pages(buf)...), int64(off))
	must(t, errors.Join(err, f.Close()))
	if !bytes.Equal(buf[:n], want) {
		t.Errorf("%s at %d: the %d bytes read are not the %d written", name, off, n, len(want))
	}
}

func wantList(t *testing.T, dir disk.Dir, name string, want ...string) {
	t.Helper()
	if names, err := dir.List(name); err != nil || !slices.Equal(names, want) {
		t.Errorf("list %s: %q, %v; want %q", name, names, err, want)
	}
}

// checkContract holds every form, on every filesystem, to the same behaviour.
func checkContract(t *testing.T, host disk.Host, path string) {
	dir := open(t, host, path)
	checkFiles(t, dir)
	checkNames(t, dir)
	checkAllocate(t, dir)

	other := open(t, host, path)
	must(t, errors.Join(dir.Lock(), dir.Lock()))
	wantErr(t, "second lock", other.Lock(), disk.ErrLocked)
	must(t, errors.Join(dir.Close(), other.Lock()))
	wantErr(t, "list after close", second(dir.List(".")), fs.ErrClosed)
	wantErr(t, "open of a missing path", second(host.Open(path+"/nowhere")), fs.ErrNotExist)
}

func checkFiles(t *testing.T, dir disk.Dir) {
	data := random(1030 * page) // more buffers than IOV_MAX
	put(t, dir, "file", data)
	wantFile(t, dir, "file", 0, data)
	wantFile(t, dir, "file", 1028*page, data[1028*page:])
	wantFile(t, dir, "file", 2000*page, nil)
	put(t, dir, "file", data[page:2*page])
	wantFile(t, dir, "file", 0, data[page:2*page])

	f, err := dir.Open("file")
	must(t, errors.Join(err, f.Close()))
	wantErr(t, "read after close", second(f.ReadAt(pages(data), 0)), fs.ErrClosed)
	wantErr(t, "second close", f.Close(), fs.ErrClosed)
}

func checkAllocate(t *testing.T, dir disk.Dir) {
	const size = 300 * page
	f, err := dir.Create("reserve")
	must(t, err)
	must(t, errors.Join(f.Allocate(size), f.Sync(), f.Close()))
	f, err = dir.Open("reserve")
	must(t, err)
	n, err := f.ReadAt(pages(disk.Buffer(2*size)), 0)
	if must(t, errors.Join(err, f.Close(), dir.Remove("reserve"))); n != size {
		t.Errorf("allocating %d bytes gave a file of %d", size, n)
	}
}

func checkNames(t *testing.T, dir disk.Dir) {
	must(t, errors.Join(dir.Mkdir("a"), dir.Mkdir("a"), dir.Mkdir("a/b")))
	wantErr(t, "mkdir over a file", dir.Mkdir("file"), unix.ENOTDIR)
	for i, name := range []string{"a/b/z", "a/b/x", "a/b/y"} {
		put(t, dir, name, random(i*page))
	}
	wantList(t, dir, "a/b", "x", "y", "z")
	must(t, errors.Join(dir.Rename("a/b/y", "a/b/x"), dir.SyncDir("a/b"), dir.SyncDir(".")))
	wantList(t, dir, "a/b", "x", "z")
	wantFile(t, dir, "a/b/x", 0, random(2*page))
	if dir.Remove("a/b") == nil {
		t.Error("removed a directory that is not empty")
	}
	if info, err := dir.Probe("gone", "a/b/x"); err != nil || info.Free <= 0 || info.Free > info.Size {
		t.Errorf("probe: %+v, %v", info, err)
	}
	must(t, errors.Join(dir.Remove("a/b/x"), dir.Remove("a/b/z"), dir.Remove("a/b")))
	wantList(t, dir, "a")
	for _, name := range []string{"a/b", "a/b/x"} {
		for _, err := range []error{
			second(dir.Open(name)), second(dir.List(name)), second(dir.Create(name + "/new")), second(dir.Probe("gone", name)),
			dir.Remove(name), dir.Rename(name, name+"2"), dir.SyncDir(name), dir.Mkdir(name + "/new"),
		} {
			wantErr(t, "use of the missing "+name, err, fs.ErrNotExist)
		}
	}
}

func TestContract(t *testing.T) {
	sim := simdisk.New(1)
	sim.Add("/d", 1<<30)
	t.Run("real", func(t *testing.T) { checkContract(t, disk.OS{}, t.TempDir()) })
	t.Run("simulated", func(t *testing.T) { checkContract(t, sim, "/d") })
}

func checkOddLengths(t *testing.T, path string) {
	dir, data := open(t, disk.OS{}, path), random(3*page)
	put(t, dir, "odd", data)
	for _, size := range []int{2*page + 512, page + 7, 1} {
		must(t, os.Truncate(filepath.Join(path, "odd"), int64(size)))
		wantFile(t, dir, "odd", 0, data[:size])
	}
}

func TestFileTruncatedToAnOddLength(t *testing.T) { checkOddLengths(t, t.TempDir()) }

func TestTransferThatDirectIORefusesIsBuffered(t *testing.T) {
	dir, data := open(t, disk.OS{}, t.TempDir()), random(2 * page)[1:]
	put(t, dir, "file", data)
	wantFile(t, dir, "file", 3, data[3:])
}

func TestNothingLeadsOutOfTheMember(t *testing.T) {
	path, outside := t.TempDir(), t.TempDir()
	victim := filepath.Join(outside, "victim")
	must(t, errors.Join(os.WriteFile(victim, []byte("mine"), 0o600),
		os.Symlink(outside, path+"/dir"), os.Symlink(victim, path+"/soft"), os.Link(victim, path+"/hard")))
	dir := open(t, disk.OS{}, path)
	for i, err := range []error{
		second(dir.Open("soft")), second(dir.Open("dir/victim")), second(dir.Create("dir/victim")), second(dir.List("dir")),
		second(dir.Create(victim)), second(dir.List("..")), second(dir.Open("../" + filepath.Base(outside) + "/victim")),
		dir.Mkdir("dir"), dir.Mkdir("dir/new"), dir.Remove("dir/victim"), dir.Rename("hard", "dir/victim"),
	} {
		if err == nil {
			t.Errorf("call %d left the member", i)
		}
	}
	put(t, dir, "soft", random(page))
	put(t, dir, "hard", random(page))
	if data, err := os.ReadFile(victim); err != nil || string(data) != "mine" {
		t.Errorf("the file outside now has %d bytes, %v", len(data), err)
	}
}

func TestFIFOInAFilesPlaceIsAnError(t *testing.T) {
	path := t.TempDir()
	must(t, unix.Mkfifo(path+"/label", 0o600))
	f, err := open(t, disk.OS{}, path).Open("label")
	must(t, err)
	wantErr(t, "read", second(f.ReadAt(pages(disk.Buffer(page)), 0)), unix.ESPIPE)
	must(t, f.Close())
}

func TestMemberFilesArePrivate(t *testing.T) {
	path := t.TempDir()
	dir := open(t, disk.OS{}, path)
	put(t, dir, "file", nil)
	must(t, dir.Mkdir("dir"))
	for name, want := range map[string]fs.FileMode{"file": 0o600, "dir": 0o700} {
		info, err := os.Stat(filepath.Join(path, name))
		must(t, err)
		if info.Mode().Perm() != want {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
	}
}

func TestProbeNoticesChangesOfPath(t *testing.T) {
	for name, change := range map[string]func(root string) error{
		"renamed":        func(root string) error { return os.Rename(root+"/a/b", root+"/a/c") },
		"parent renamed": func(root string) error { return os.Rename(root+"/a", root+"/c") },
		"made anew":      func(root string) error { return errors.Join(os.Remove(root+"/a/b"), os.Mkdir(root+"/a/b", 0o700)) },
		"link repointed": func(root string) error { return errors.Join(os.Remove(root+"/link"), os.Symlink("a", root+"/link")) },
	} {
		root := t.TempDir()
		must(t, errors.Join(os.MkdirAll(root+"/a/b", 0o700), os.Symlink("a/b", root+"/link")))
		dir := open(t, disk.OS{}, root+"/link")
		must(t, errors.Join(second(dir.Probe()), change(root)))
		if second(dir.Probe()) == nil {
			t.Errorf("%s: not noticed", name)
		}
	}
}

func BenchmarkRandomRead(b *testing.B) {
	const count = 4096
	dir := open(b, disk.OS{}, b.TempDir())
	put(b, dir, "file", random(count*page))
	f, err := dir.Open("file")
	must(b, err)
	bufs := pages(disk.Buffer(page))
	b.ReportAllocs()
	for b.Loop() {
		if _, err := f.ReadAt(bufs, rand.Int64N(count)*page); err != nil {
			b.Fatal(err)
		}
	}
	must(b, f.Close())
}
