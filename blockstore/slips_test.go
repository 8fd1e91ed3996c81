package blockstore

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"crfs/internal/disk/simdisk"
)

func TestAMemberReturnsAfterTwoReplacementsHaveDied(t *testing.T) {
	r := newSerialRig(t, rs21, Options{})
	r.put(0, 30)
	must(t, r.Seal())
	old := r.replaceFirst()
	// The first replacement dies empty, and is replaced and forgotten in its turn.
	r.host.Blank(r.path(0))
	r.Probe()
	_, err := r.Add(r.path(0), 4)
	must(t, err)
	must(t, r.Remove(4))
	r.host.Plug(r.path(0), old)
	r.Probe()
	must(t, r.Rejoin(r.path(0)))
	if st := r.Status(); st.Disks[0].Leaving || st.Margin != 1 {
		t.Errorf("the old disk is leaving: %v, and the margin is %d", st.Disks[0].Leaving, st.Margin)
	}
}

// Another program may fill the disk before the next mount could make the reserve anew.
func TestTheReserveOutlastsAPowerCut(t *testing.T) {
	r := newSerialRig(t, rs21, Options{})
	reserve := func(i int) []string {
		return slices.DeleteFunc(r.host.Disk(r.path(i)).Files(), func(name string) bool { return !strings.HasPrefix(name, "reserve/") })
	}
	before := reserve(0)
	r.crash()
	for i := range r.options.Paths {
		if after := reserve(i); len(after) == 0 || !slices.Equal(after, before) {
			t.Errorf("disk %d holds %d files of its reserve of %d", i, len(after), len(before))
		}
	}
}

func TestAReserveWhoseSyncFailedIsSyncedAgain(t *testing.T) {
	r := newSerialRig(t, rs21, Options{})
	d := r.host.Disk(r.path(0))
	reserve := func(d *simdisk.Disk) int {
		return len(slices.DeleteFunc(d.Files(), func(name string) bool { return !strings.HasPrefix(name, "reserve/") }))
	}
	whole := reserve(d)
	r.restartWithoutReserves()
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.OpSyncDir && c.Disk == d && reserve(d) == whole {
			return syscall.EIO
		}
		return nil
	})
	must(t, r.Tidy())
	r.host.SetHook(nil)
	if state := r.Status().Disks[0].State; state != Faulted {
		t.Fatalf("the disk is %s, so no sync failed", state)
	}
	must(t, r.Rejoin(r.path(0)))
	must(t, r.Tidy())
	for range 10 { // a cut keeps a random part of what is unsynced
		if durable := reserve(d.Clone()); durable != whole {
			t.Fatalf("a power cut would leave %d files of the reserve's %d", durable, whole)
		}
	}
}
