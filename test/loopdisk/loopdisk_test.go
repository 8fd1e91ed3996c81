package loopdisk

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

const size = 32 << 20

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	if !slices.Equal(names, want) {
		t.Fatalf("%s holds %q, want %q", dir, names, want)
	}
}

func TestPullLosesOnlyUnsyncedData(t *testing.T) {
	t.Parallel()
	d := ForTest(t, size).Disks[0]
	path := filepath.Join(d.Path, "file")
	f, err := os.Create(path)
	must(t, err)
	_, err = f.WriteString("synced")
	must(t, errors.Join(err, f.Sync()))
	_, err = f.WriteString(" and not")
	must(t, err)

	must(t, d.Pull())
	wantNames(t, d.Path)
	if _, err := f.WriteString("late"); !errors.Is(err, unix.EIO) {
		t.Errorf("write to a pulled disk: %v, want EIO", err)
	}
	must(t, d.Plug())
	must(t, f.Close())
	if data, err := os.ReadFile(path); err != nil || string(data) != "synced" {
		t.Errorf("after the pull the file holds %q, %v", data, err)
	}
	if d.Plug() == nil {
		t.Error("a disk was plugged in twice")
	}
	must(t, d.Blank())
	wantNames(t, d.Path, "lost+found")
}

func TestStalledWriteEndsWithResumeOrPull(t *testing.T) {
	t.Parallel()
	d := ForTest(t, size).Disks[0]
	for _, pull := range []bool{false, true} {
		f, err := os.Create(filepath.Join(d.Path, "file"))
		must(t, errors.Join(err, d.Stall()))
		done := make(chan error, 1)
		go func() {
			_, err := f.WriteString("data")
			done <- errors.Join(err, f.Sync(), f.Close())
		}()
		select {
		case err := <-done:
			t.Fatalf("a stalled write returned: %v", err)
		case <-time.After(100 * time.Millisecond):
		}
		if pull {
			must(t, d.Pull())
		}
		must(t, d.Resume())
		if err := <-done; (err != nil) != pull {
			t.Errorf("pulled: %v, but the write gave %v", pull, err)
		}
	}
}

func TestUnmountedDiskIsNeverTakenForItsHost(t *testing.T) {
	t.Parallel()
	outer := ForTest(t, 2*size).Disks[0]
	set, err := Create(outer.Path, size)
	must(t, err)
	must(t, unix.Unmount(set.Disks[0].Path, unix.MNT_DETACH))
	if set.Disks[0].Stall() == nil {
		t.Error("an unmounted disk was stalled")
	}
	must(t, set.Destroy())
	must(t, os.WriteFile(filepath.Join(outer.Path, "alive"), nil, 0o600))
	wantNames(t, outer.Path, "alive", "lost+found")
}

func TestRawDeviceCountsAndIsSevered(t *testing.T) {
	t.Parallel()
	set := RawForTest(t, size, size)
	d := set.Disks[1]
	f, err := os.OpenFile(d.Device(), os.O_RDWR|os.O_SYNC, 0)
	must(t, err)
	_, err = f.Write(make([]byte, 1<<20))
	must(t, errors.Join(err, d.Pull(), d.Plug()))
	if _, err := f.WriteAt(make([]byte, 4096), 0); err == nil {
		t.Error("the pulled device still reaches the image")
	}
	must(t, f.Close())
	if total, err := set.IO(); err != nil || total.Written != 1<<20 {
		t.Errorf("counted %+v, %v; want 1 MiB written", total, err)
	}
}
