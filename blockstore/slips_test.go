package blockstore

import (
	"slices"
	"strings"
	"testing"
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
