package disk

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestTransferResumesAfterSignalsAndShortCounts(t *testing.T) {
	const text = "the quick brown fox"
	calls := 0
	threeBytes := func(_ int, bufs [][]byte, off int64) (n int, err error) {
		if calls++; calls%2 == 1 {
			return -1, unix.EINTR
		}
		rest := text[off:min(int(off)+3, len(text))]
		for _, buf := range bufs {
			n += copy(buf, rest[n:])
		}
		return n, nil
	}
	buf := make([]byte, 15)
	bufs := [][]byte{buf[:2], buf[2:2], buf[2:9], buf[9:]}
	n, err := new(osFile).transfer(threeBytes, bufs, 4)
	if err != nil || string(buf[:n]) != text[4:] || len(bufs[2]) != 7 {
		t.Errorf("got %q, %v, and buffers %q", buf[:n], err, bufs)
	}
}

func TestWholeDeviceUnderAMappingOnAPartition(t *testing.T) {
	sys := t.TempDir()
	if err := errors.Join(
		os.MkdirAll(sys+"/sda/sda1/partition", 0o700),
		os.MkdirAll(sys+"/dm-0/slaves", 0o700),
		os.Symlink("../../sda/sda1", sys+"/dm-0/slaves/sda1"),
		os.MkdirAll(sys+"/md0/slaves/sdb", 0o700),
		os.MkdirAll(sys+"/md0/slaves/sdc", 0o700),
	); err != nil {
		t.Fatal(err)
	}
	for entry, want := range map[string]string{"sda/sda1": "/dev/sda", "dm-0": "/dev/sda", "md0": "/dev/md0", "gone": ""} {
		if got := wholeDevice(filepath.Join(sys, entry)); got != want {
			t.Errorf("%s lies on %q, want %q", entry, got, want)
		}
	}
}

func TestProbeNoticesAVanishedDevice(t *testing.T) {
	dir, err := OS{}.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	dir.(*osDir).sysfs = filepath.Join(t.TempDir(), "8:16")
	if _, err := dir.Probe(); !errors.Is(err, errNoDevice) {
		t.Errorf("probe: %v", err)
	}
	if err := dir.Close(); err != nil {
		t.Error(err)
	}
}
