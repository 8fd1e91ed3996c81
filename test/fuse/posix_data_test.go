package fuse_test

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

func TestPosixData(t *testing.T) {
	runPosixCases(t, map[string]posixCase{
		"sparse": posixSparse, "fallocate": posixFallocate, "truncate": posixTruncate, "mmap": posixMmap,
		"append": posixAppend, "direct": posixDirect, "locks": posixLocks, "write only": posixWriteOnly,
	})
}

func posixWriteAt(t *testing.T, f *os.File, data []byte, off int64) {
	t.Helper()
	_, err := f.WriteAt(data, off)
	check(t, err)
}

func posixSparse(t *testing.T, at posixDir) func(*testing.T) {
	const far = 1 << 50
	f := posixOpen(t, at.join("file"), 0)
	posixWriteAt(t, f, []byte("far"), far)
	check(t, f.Close())
	return func(t *testing.T) {
		got := make([]byte, 10)
		n, _ := posixOpen(t, f.Name(), 0).ReadAt(got, far-2) // ends with EOF
		posixEqual(t, "the end", string(got[:n]), "\x00\x00far")
		posixEqual(t, "the number of blocks", posixStat(t, f.Name()).Blocks, 1)
	}
}

func posixFallocate(t *testing.T, at posixDir) func(*testing.T) {
	f, want := posixOpen(t, at.join("file"), 0), append(mixedBytes(1, mib), make([]byte, mib)...)
	fd := int(f.Fd())
	posixWriteAt(t, f, want[:mib], 0)
	check(t, unix.Fallocate(fd, 0, 0, 2*mib))
	check(t, unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, 0, 3*mib))
	check(t, unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 1000, 512*kib))
	check(t, unix.Fallocate(fd, unix.FALLOC_FL_ZERO_RANGE, 600*kib, 512))
	clear(want[1000:][:512*kib])
	clear(want[600*kib:][:512])
	posixFails(t, syscall.ENOSPC, unix.Fallocate(fd, 0, 0, 1<<55))
	posixFails(t, syscall.EOPNOTSUPP, unix.Fallocate(fd, unix.FALLOC_FL_COLLAPSE_RANGE, 0, 4*kib))
	check(t, f.Close())
	return func(t *testing.T) {
		expectFile(t, f.Name(), want)
		posixEqual(t, "the number of blocks", posixStat(t, f.Name()).Blocks, 1023)
	}
}

func posixTruncate(t *testing.T, at posixDir) func(*testing.T) {
	path, want := at.join("file"), mixedBytes(1, 300*kib)
	check(t, errors.Join(os.WriteFile(path, want, 0o644), os.Truncate(path, 5), os.Truncate(path, 300*kib)))
	clear(want[5:])
	return func(t *testing.T) { expectFile(t, path, want) }
}

// posixMmap writes through a mapping whose descriptor is closed.
func posixMmap(t *testing.T, at posixDir) func(*testing.T) {
	f, want := posixOpen(t, at.join("file"), 0), mixedBytes(1, mib+5)
	check(t, f.Truncate(int64(len(want))))
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, errors.Join(err, f.Close()))
	copy(mapped, want)
	check(t, unix.Munmap(mapped))
	return func(t *testing.T) { expectFile(t, f.Name(), want) }
}

func posixAppend(t *testing.T, at posixDir) func(*testing.T) {
	var writers sync.WaitGroup
	for _, letter := range []byte("abc") {
		f := posixOpen(t, at.join("log"), os.O_APPEND)
		writers.Go(func() {
			for range 200 {
				if _, err := f.Write(bytes.Repeat([]byte{letter}, 100)); err != nil {
					t.Error(err)
				}
			}
			if err := f.Close(); err != nil {
				t.Error(err)
			}
		})
	}
	writers.Wait()
	return func(t *testing.T) {
		log, err := os.ReadFile(at.join("log"))
		check(t, err)
		posixEqual(t, "the length", len(log), 3*200*100)
		for record := range slices.Chunk(log, 100) {
			posixEqual(t, "a record's run of one letter", bytes.Count(record, record[:1]), 100)
		}
	}
}

func posixDirect(t *testing.T, at posixDir) func(*testing.T) {
	direct, cached, want := posixOpen(t, at.join("file"), unix.O_DIRECT), posixOpen(t, at.join("file"), 0), mixedBytes(1, 2*mib)
	posixWriteAt(t, direct, want[:mib], 0)
	posixWriteAt(t, cached, want[mib:], mib)
	got := make([]byte, len(want))
	_, err := io.ReadFull(direct, got)
	check(t, errors.Join(err, direct.Close(), cached.Close()))
	posixEqual(t, "a direct read's being exact", bytes.Equal(got, want), true)
	return func(t *testing.T) { expectFile(t, at.join("file"), want) }
}

func posixLocks(t *testing.T, at posixDir) func(*testing.T) {
	first, second := posixOpen(t, at.join("file"), 0), posixOpen(t, at.join("file"), 0)
	lock := func(f *os.File, start int64) error {
		return unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 10})
	}
	check(t, errors.Join(unix.Flock(int(first.Fd()), unix.LOCK_EX), lock(first, 0), lock(second, 10)))
	posixFails(t, syscall.EAGAIN, unix.Flock(int(second.Fd()), unix.LOCK_SH|unix.LOCK_NB))
	posixFails(t, syscall.EAGAIN, lock(second, 9))
	check(t, errors.Join(first.Close(), unix.Flock(int(second.Fd()), unix.LOCK_EX)))
	return nil
}

// posixWriteOnly changes part of a page that the kernel must first read, through a descriptor that may not.
func posixWriteOnly(t *testing.T, at posixDir) func(*testing.T) {
	posixWrite(t, at.join("file"), "hello world")
	f, err := os.OpenFile(at.join("file"), os.O_WRONLY, 0)
	check(t, err)
	check(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	posixWriteAt(t, f, []byte("W"), 6)
	check(t, f.Close())
	return func(t *testing.T) { expectFile(t, f.Name(), []byte("hello World")) }
}

func TestPosixOpenButDeleted(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	f, want := posixOpen(t, p.path("file"), 0), randomBytes(1, 4*mib)
	check(t, os.Remove(f.Name()))
	posixWriteAt(t, f, want, 0)
	check(t, errors.Join(f.Sync(), unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED)))
	got, err := io.ReadAll(f)
	check(t, err)
	posixEqual(t, "the content's being exact", bytes.Equal(got, want), true)
	posixEqual(t, "the data's being counted", spaceUsed(t, p) >= 4*mib, true)
	check(t, f.Close())
	waitFor(t, "the space to come back", func() bool { return spaceUsed(t, p) < mib })
}

func TestPosixSynchronousWritesSurviveAKill(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	want := mixedBytes(1, 200*kib)
	for name, flags := range map[string]int{"sync": unix.O_SYNC, "dsync": unix.O_DSYNC, "direct": unix.O_DIRECT | unix.O_SYNC} {
		f := posixOpen(t, p.path(name), flags)
		posixWriteAt(t, f, want, 0)
		p.kill()
		_ = f.Close() // the daemon is gone
		p.mount()
		expectFile(t, f.Name(), want)
	}
}
