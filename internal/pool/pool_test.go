package pool

import (
	"slices"
	"strings"
	"testing"

	"crfs/internal/config"
	"crfs/internal/report"
)

func TestMergeKeepsTheOwnersEdits(t *testing.T) {
	got := merge([]string{"a", "b", "edited"}, []string{"a", "b"}, []string{"b", "added"})
	if want := []string{"b", "edited", "added"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestNextCommand(t *testing.T) {
	absent := report.Disk{ID: "1", Path: "/my disk", State: report.DiskAbsent}
	blank := report.Disk{Path: absent.Path, State: report.DiskBlank}
	failing := report.Disk{ID: "1", Path: "/a", State: report.DiskOnline, Failing: true}
	for _, tc := range []struct {
		state report.State
		disks []report.Disk
		auto  bool
		want  string
	}{
		{report.Healthy, nil, true, ""},
		{report.Healthy, []report.Disk{failing}, true, "disk replace -c /c /a NEW"},
		{report.Degraded, []report.Disk{absent, blank}, true, "repair -c /c"},
		{report.Degraded, []report.Disk{absent, blank}, false, "disk replace -c /c '/my disk' '/my disk'"},
		{report.Degraded, []report.Disk{absent}, false, "disk replace -c /c '/my disk' NEW"},
		{report.Rebuilding, []report.Disk{absent}, true, ""},
		{report.Damaged, []report.Disk{absent}, true, "extract -c /c DEST"},
	} {
		_, next := advise(report.Status{State: tc.state, Disks: tc.disks, MountPoint: "/m"}, &config.Config{Path: "/c", AutoReplace: tc.auto})
		if got := strings.TrimPrefix(next, "crfs "); got != tc.want {
			t.Errorf("%s %v: got %q, want %q", tc.state, tc.disks, got, tc.want)
		}
	}
}
