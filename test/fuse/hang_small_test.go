package fuse_test

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Small reads by one thread go to the disk in the daemon's own reader, which a hung disk keeps whatever the timeout.
func TestSmallReadsGoAroundAHungDisk(t *testing.T) {
	t.Parallel()
	p, s, _ := withShare(t, "8s")
	path := filepath.Join(p.mnt, "database")
	want := randomBytes(3, 24*mib)
	check(t, os.WriteFile(path, want, 0o644))
	p.remount()

	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	file, err := os.Open(path)
	check(t, err)
	check(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_RANDOM))
	check(t, s.hang())
	rescue := time.AfterFunc(patience, func() { _ = s.resume() }) // the test then fails
	got := make([]byte, 4096)
	for off := len(want) - len(got); off >= 0; off -= mib {
		if _, err := file.ReadAt(got, int64(off)); err != nil || !bytes.Equal(got, want[off:][:len(got)]) {
			t.Errorf("the page at %d differs: %v", off, err)
		}
	}
	check(t, file.Close())
	p.crfs("unmount", p.mnt).exits(exitOK)
	if !rescue.Stop() {
		t.Error("the reads or the unmount waited for the disk")
	}
	check(t, s.resume())
	waitFor(t, "the daemon to end", p.daemon.hasEnded)
	p.daemon = nil
}
