package disk_test

import (
	"testing"

	"crfs/internal/disk"
)

func TestPartitionsOfOneDeviceAreNotApart(t *testing.T) {
	infos := []disk.Info{{Device: "/dev/sda", Filesystem: 1}, {Device: "/dev/sda", Filesystem: 2}, {Filesystem: 3}, {Filesystem: 3, Free: 1}, {Filesystem: 4}}
	if got := disk.Apart(infos); got != 3 {
		t.Errorf("they lie on %d devices, want 3", got)
	}
}
