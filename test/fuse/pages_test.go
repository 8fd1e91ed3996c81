package fuse_test

import (
	"bytes"
	"os"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// expectPages reads single pages, backwards and from one thread. The daemon serves such reads by a shorter way than others.
func expectPages(t *testing.T, path string, want []byte, step int) {
	t.Helper()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	file, err := os.Open(path)
	check(t, err)
	check(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM))
	got := make([]byte, 4096)
	for off := len(want) - len(got); off >= 0; off -= step {
		if _, err := file.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, want[off:][:len(got)]) {
			t.Errorf("the page at %d differs: %v", off, err)
		}
	}
	check(t, file.Close())
}

// The disk keeps the goroutine that reads from the kernel, whatever the timeout.
func TestSmallReadsGoAroundAHungDisk(t *testing.T) {
	t.Parallel()
	p, s, _ := withShare(t, "8s")
	want := randomBytes(3, 24*mib)
	check(t, os.WriteFile(p.path("database"), want, 0o644))
	p.remount()
	check(t, s.hang())
	rescue := time.AfterFunc(patience, func() { _ = s.resume() }) // the test then fails
	expectPages(t, p.path("database"), want, mib)
	p.crfs("unmount", p.mnt).exits(exitOK)
	if !rescue.Stop() {
		t.Error("the reads or the unmount waited for the disk")
	}
	check(t, s.resume())
	waitFor(t, "the daemon to end", p.daemon.hasEnded)
	p.daemon = nil
}
