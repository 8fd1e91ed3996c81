package fuse_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"
)

// A tree describes everything under a directory, by relative path.
type tree map[string]entry

type entry struct {
	mode   fs.FileMode
	size   int64
	hash   uint64
	target string
	xattrs string
}

func (e entry) String() string {
	return fmt.Sprintf("{%v, %d bytes, hash %x, target %q, xattrs %q}", e.mode, e.size, e.hash, e.target, e.xattrs)
}

// randomBytes returns the same bytes for the same seed. They do not compress, so they fill any pool.
func randomBytes(seed uint64, size int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data) // never fails
	return data
}

// mixedBytes is randomBytes in which every other run shrinks by a quarter. So a pool that compresses
// has blocks of both kinds, and still gets nearly as many stripes from the data as a plain one.
func mixedBytes(seed uint64, size int) []byte {
	const run = 300 * kib
	data := randomBytes(seed, size)
	for off := 0; off < size; off += 2 * run {
		for i := off; i < min(off+run, size); i++ {
			data[i] >>= 2
		}
	}
	return data
}

// writeDurably writes a whole file and fsyncs it.
func writeDurably(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o644)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Sync(), f.Close())
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// writeTree makes dir and, in it, a file of the given size and that many small
// ones, with folders, modes, xattrs and symlinks. All is durable on return. The
// tree comes from what was written, not from reading it back.
func writeTree(t testing.TB, dir string, seed uint64, small, size int) tree {
	t.Helper()
	return writeTreeOf(t, mixedBytes, dir, seed, small, size)
}

// A content makes a file's bytes.
type content func(seed uint64, size int) []byte

func writeTreeOf(t testing.TB, data content, dir string, seed uint64, small, size int) tree {
	t.Helper()
	want, rng := tree{}, rand.New(rand.NewPCG(seed, 0))
	check(t, os.MkdirAll(dir, 0o755))
	for i := range small {
		folder := fmt.Sprintf("álbum %d", i%5)
		check(t, os.MkdirAll(filepath.Join(dir, folder), 0o750))
		check(t, os.Chmod(filepath.Join(dir, folder), 0o750))
		want[folder] = entry{mode: fs.ModeDir | 0o750}
		name := fmt.Sprintf("%s/%d-%d", folder, seed, i)
		want[name] = writeSmall(t, data, filepath.Join(dir, name), rng)
	}
	name := fmt.Sprintf("large-%d", seed)
	want[name] = writeEntry(t, filepath.Join(dir, name), data(seed, size), 0o644)
	check(t, syncPath(filepath.Join(dir, name)))
	return want
}

func writeSmall(t testing.TB, data content, path string, rng *rand.Rand) entry {
	t.Helper()
	if rng.IntN(10) == 0 {
		target := fmt.Sprint("../", rng.Uint32())
		check(t, os.Symlink(target, path))
		return entry{mode: fs.ModeSymlink | 0o777, target: target}
	}
	e := writeEntry(t, path, data(rng.Uint64(), rng.IntN(1<<rng.IntN(18))), 0o600|fs.FileMode(rng.IntN(0o200)))
	if rng.IntN(4) == 0 {
		value := fmt.Sprint(rng.Uint32())
		check(t, unix.Setxattr(path, "user.tag", []byte(value), 0))
		e.xattrs = "user.tag=" + value + ";"
	}
	return e
}

func writeEntry(t testing.TB, path string, data []byte, mode fs.FileMode) entry {
	t.Helper()
	check(t, os.WriteFile(path, data, mode))
	check(t, os.Chmod(path, mode))
	return entry{mode: mode, size: int64(len(data)), hash: xxh3.Hash(data)}
}

// readTree describes dir as it is, past the kernel's page cache.
func readTree(t testing.TB, dir string) tree {
	t.Helper()
	found := tree{}
	check(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err == nil && path != dir {
			found[strings.TrimPrefix(path, dir+"/")], err = readEntry(path)
		}
		return err
	}))
	return found
}

func readEntry(path string) (e entry, err error) {
	info, err := os.Lstat(path)
	if err != nil {
		return e, err
	}
	switch e.mode = info.Mode(); e.mode.Type() {
	case 0:
		if e.size, e.hash, err = hashFile(path); err == nil && e.size != info.Size() {
			err = fmt.Errorf("%s: read %d bytes of %d", path, e.size, info.Size())
		}
	case fs.ModeSymlink:
		e.target, err = os.Readlink(path)
	}
	if err == nil {
		e.xattrs, err = readXattrs(path)
	}
	return e, err
}

func hashFile(path string) (size int64, hash uint64, err error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, 0, err
	}
	hasher := xxh3.New()
	if err = unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED); err == nil {
		size, err = io.Copy(hasher, f)
	}
	return size, hasher.Sum64(), errors.Join(err, f.Close())
}

func readXattrs(path string) (text string, err error) {
	buf := make([]byte, 4*kib)
	n, err := unix.Llistxattr(path, buf)
	if err != nil {
		return "", &fs.PathError{Op: "listxattr", Path: path, Err: err}
	}
	for _, name := range slices.Sorted(strings.SplitSeq(string(buf[:n]), "\x00")) {
		if !strings.HasPrefix(name, "user.") {
			continue
		}
		if n, err = unix.Lgetxattr(path, name, buf); err != nil {
			return "", &fs.PathError{Op: "getxattr", Path: path, Err: err}
		}
		text += name + "=" + string(buf[:n]) + ";"
	}
	return text, nil
}

// expectTree expects exactly the given trees, together, under dir. The daemon's
// own cache is cold only after a remount.
func expectTree(t testing.TB, dir string, parts ...tree) {
	t.Helper()
	want, got := tree{}, readTree(t, dir)
	for _, part := range parts {
		maps.Copy(want, part)
	}
	var faults []string
	for name, e := range want {
		if found, ok := got[name]; !ok {
			faults = append(faults, name+" is missing")
		} else if found != e {
			faults = append(faults, fmt.Sprintf("%s is %v, want %v", name, found, e))
		}
		delete(got, name)
	}
	for name := range got {
		faults = append(faults, name+" should not be there")
	}
	if slices.Sort(faults); len(faults) > 0 {
		t.Fatalf("%d differences in %s:\n%s", len(faults), dir, strings.Join(faults[:min(len(faults), 10)], "\n"))
	}
}

func expectFile(t testing.TB, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%s has %d bytes, want %d; the first difference is at %d", path, len(got), len(want), commonPrefix(got, want))
	}
}

func commonPrefix(a, b []byte) (n int) {
	for n < min(len(a), len(b)) && a[n] == b[n] {
		n++
	}
	return n
}
