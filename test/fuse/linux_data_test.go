package fuse_test

import (
	"bytes"
	"errors"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestLinuxData(t *testing.T) {
	runPosixCases(t, map[string]posixCase{
		"seek": linuxSeek, "copies of open files": linuxCopiesOfOpenFiles, "asynchronous direct writes": linuxDirectWrites,
	})
}

// mapFile maps a file, made or cut to that size, until the test ends. No descriptor stays open, as closing a copy of it would write the pages back.
func mapFile(t *testing.T, path string, size int) []byte {
	t.Helper()
	f := posixOpen(t, path, 0)
	check(t, f.Truncate(int64(size)))
	mapped, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, errors.Join(err, f.Close()))
	t.Cleanup(func() { check(t, unix.Munmap(mapped)) })
	return mapped
}

func linuxSeek(t *testing.T, at posixDir) func(*testing.T) {
	const size, first, second = 16 << 30, 1 << 30, 9 << 30
	f, data := posixOpen(t, at.join("image"), 0), mixedBytes(1, 512*kib)
	check(t, f.Truncate(size))
	posixEqual(t, "the blocks of a file that is all hole", posixStat(t, f.Name()).Blocks, 0)
	posixWriteAt(t, f, data, first)
	posixWriteAt(t, f, data, second)
	tool(t, "cp", f.Name(), at.join("copy"))
	return func(t *testing.T) {
		for _, name := range []string{"image", "copy"} {
			f := posixOpen(t, at.join(name), 0)
			for _, c := range []struct {
				whence    int
				from, got int64
			}{
				{unix.SEEK_DATA, 0, first}, {unix.SEEK_DATA, first + 5, first + 5}, {unix.SEEK_DATA, first + 512*kib, second},
				{unix.SEEK_HOLE, 7, 7}, {unix.SEEK_HOLE, first, first + 512*kib}, {unix.SEEK_HOLE, size - 1, size - 1},
				{unix.SEEK_DATA, second + 512*kib, -1}, {unix.SEEK_HOLE, size, -1}, {unix.SEEK_DATA, -1, -1},
			} {
				got, err := unix.Seek(int(f.Fd()), c.from, c.whence)
				if got != c.got || err != nil && !errors.Is(err, syscall.ENXIO) {
					t.Errorf("in %s, %+v gave %d, %v", name, c, got, err)
				}
			}
		}
	}
}

// Each program gets files of its own, as the first to look has the kernel write the mapped pages back.
func linuxCopiesOfOpenFiles(t *testing.T, at posixDir) func(*testing.T) {
	want := make([]byte, mib)
	copy(want[512*kib:], mixedBytes(1, 8*kib))
	for _, program := range []string{"tar", "cp"} {
		f := posixOpen(t, at.join(program+"-written"), 0)
		check(t, f.Truncate(mib))
		posixWriteAt(t, f, want[512*kib:][:8*kib], 512*kib)
		posixEqual(t, "the blocks of a file that is still open", posixStat(t, f.Name()).Blocks, 16)
		copy(mapFile(t, at.join(program+"-mapped"), mib)[512*kib:], want[512*kib:][:8*kib])
	}
	// The mapped file's mtime moves when its pages arrive, and tar warns of that with exit code 1.
	at.shell(t, "mkdir out; tar --sparse -cf archive tar-written; tar --sparse -rf archive tar-mapped || [ $? = 1 ]; tar -xf archive -C out; cp cp-* out")
	return func(t *testing.T) {
		for _, name := range []string{"tar-written", "tar-mapped", "cp-written", "cp-mapped"} {
			expectFile(t, at.join("out/"+name), want)
		}
	}
}

func linuxDirectWrites(t *testing.T, at posixDir) func(*testing.T) {
	const size = 512 * kib
	direct, cached := posixOpen(t, at.join("file"), unix.O_DIRECT), posixOpen(t, at.join("file"), 0)
	posixWriteAt(t, direct, make([]byte, size), 0)
	var done atomic.Bool
	var reader sync.WaitGroup
	defer reader.Wait()
	defer done.Store(true)
	reader.Go(func() {
		for page := make([]byte, 1); !done.Load(); runtime.Gosched() {
			_, _ = cached.ReadAt(page, size-1) // it only brings pages in
		}
	})
	write, got := asyncWriter(t, direct), make([]byte, size)
	for round := range byte(30) {
		want := bytes.Repeat([]byte{round}, size)
		write(want)
		if _, err := cached.ReadAt(got, 0); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("after write %d, a buffered read is stale from byte %d (%v)", round, commonPrefix(got, want), err)
		}
	}
	return nil
}

// asyncWriter returns a function that writes at offset 0 with io_submit(2), and waits for the result.
func asyncWriter(t *testing.T, f *os.File) func([]byte) {
	var context uintptr
	must := func(_, _ uintptr, errno syscall.Errno) {
		if errno != 0 {
			t.Fatal(errno)
		}
	}
	must(unix.Syscall(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&context)), 0))
	t.Cleanup(func() { must(unix.Syscall(unix.SYS_IO_DESTROY, context, 0, 0)) })
	return func(data []byte) {
		const pwrite = 1
		var pinner runtime.Pinner
		defer pinner.Unpin()
		pinner.Pin(&data[0])
		request := &[8]uint64{2: pwrite | uint64(f.Fd())<<32, 3: uint64(uintptr(unsafe.Pointer(&data[0]))), 4: uint64(len(data))} // a struct iocb
		must(unix.Syscall(unix.SYS_IO_SUBMIT, context, 1, uintptr(unsafe.Pointer(&request))))
		var event [4]int64
		for errno := unix.EINTR; errno == unix.EINTR; {
			_, _, errno = unix.Syscall6(unix.SYS_IO_GETEVENTS, context, 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0)
		}
		posixEqual(t, "the count", event[2], int64(len(data)))
	}
}

// unmapFile ends a mapping but keeps its addresses taken. Another test could get them otherwise, and lose its mapping in this one's cleanup.
func unmapFile(t *testing.T, mapped []byte) {
	t.Helper()
	_, err := unix.MmapPtr(-1, 0, unsafe.Pointer(&mapped[0]), uintptr(len(mapped)), unix.PROT_NONE, unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	check(t, err)
}
