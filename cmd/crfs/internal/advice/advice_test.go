package advice

import (
	"strings"
	"testing"

	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/report"
)

// adviceOn gives the pool room and redundancy, unless the case is about those.
func adviceOn(s report.Status, c *config.Config) (text, next string) {
	s.Free, s.Redundancy = 1, 1
	s = Assess(s, c)
	if lead := report.Lead(s.Problems); lead >= 0 {
		text = s.Problems[lead].Text + " "
	}
	return text + s.Advice, s.Next
}

func TestAdviceNamesTheObstacle(t *testing.T) {
	used := []report.Disk{{ID: "1", Path: "/a", State: report.DiskAbsent}, {Path: "/a", State: report.DiskOccupied, Detail: "it holds x"}}
	for want, s := range map[string]report.Status{
		"mount again":              {State: report.Damaged, Disks: []report.Disk{{State: report.DiskNewer}}},
		"disk remove":              {State: report.Healthy, Disks: used[:1], Tolerance: 1, Redundancy: 1},
		"DEST .crfs/snapshots/old": {State: report.Damaged, DamagedFiles: []string{"/.crfs/snapshots/old/a"}},
		"from a backup":            {State: report.Damaged, DamagedFiles: []string{"/.crfs/snapshots/old/a", "/a"}},
		"crfs snapshot list":       {State: report.Healthy, Capacity: 100, Used: 99, Stranded: 50, Snapshots: report.Snapshots{HeldBytes: 90}},
		"run: crfs usage":          {State: report.Healthy, Capacity: 100, Used: 99, Free: 1},
		"it holds x":               {State: report.Degraded, Disks: used},
		"crfs rebalance":           {State: report.Healthy, Capacity: 100, Used: 99, Stranded: 50},
	} {
		if advice, next := adviceOn(s, config.Default()); !strings.Contains(advice+next, want) {
			t.Errorf("%q and %q lack %q", advice, next, want)
		}
	}
}

func TestAdviceOnAnAbsentFarDiskNamesItsHost(t *testing.T) {
	for want, paths := range map[string][]string{
		"Reconnect /a.":          {"/a"},
		"Reconnect ssh://former": {"ssh://former-host.invalid/a"},
		"First check that the host pi is on, and the link to it. Reconnect":           {"/a", "ssh://me@pi/a", "ssh://pi/b"},
		"First check that the hosts nas, pi are on, and the links to them. Reconnect": {"ssh://nas/a", "ssh://pi/a"},
	} {
		s := report.Status{State: report.Degraded, Free: 1, Redundancy: 1}
		for _, path := range paths {
			s.Disks = append(s.Disks, report.Disk{ID: path, Path: path, State: report.DiskAbsent})
		}
		if got := Assess(s, config.Default()).Advice; !strings.HasPrefix(got, want) {
			t.Errorf("%q: got %q, want it to begin with %q", paths, got, want)
		}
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
		{report.Rebuilding, []report.Disk{{ID: "1", Path: "/a", State: report.DiskAbsent, Leaving: true}}, true, ""},
		{report.Rebuilding, []report.Disk{absent}, true, "disk replace -c /c '/my disk' NEW"},
		{report.Damaged, []report.Disk{absent}, true, "extract -c /c DEST"},
	} {
		_, next := adviceOn(report.Status{State: tc.state, Disks: tc.disks, MountPoint: "/m", Tolerance: 1}, &config.Config{Path: "/c", AutoReplace: tc.auto})
		if got := strings.TrimPrefix(next, "crfs "); got != tc.want {
			t.Errorf("%s %v: got %q, want %q", tc.state, tc.disks, got, tc.want)
		}
	}
}

// The wording of a detail is that of another cause, and must not count.
func TestAdviceGoesByTheCause(t *testing.T) {
	for cause, want := range map[report.Cause]string{
		"":                   "Reconnect /a.",
		report.TakenOffline:  "crfs disk online",
		report.Hidden:        "instead: crfs disk replace",
		report.HiddenFolder:  "instead: mkdir -p /a && crfs disk replace",
		report.HalfUncovered: "Delete nothing there",
	} {
		disk := report.Disk{ID: "1", Path: "/a", State: report.DiskAbsent, Cause: cause, Detail: "a disk was mounted over it"}
		if text, next := adviceOn(report.Status{State: report.Degraded, Disks: []report.Disk{disk}}, config.Default()); !strings.Contains(text+next, want) {
			t.Errorf("%q: %q and %q lack %q", cause, text, next, want)
		}
	}
}

func TestARepairThatLeftShardsMissingIsNotAdvisedAgain(t *testing.T) {
	s, c := report.Status{State: report.Degraded}, &config.Config{Path: "/c"}
	before, after := Assess(s, c).Next, AfterRepair(s, c).Next
	s.Disks = []report.Disk{{ID: "1", Path: "/a", State: report.DiskAbsent}}
	absent := AfterRepair(s, c).Next
	if before != "crfs repair -c /c" || after != "crfs disk add -c /c NEW" || absent != "crfs disk replace -c /c /a NEW" {
		t.Errorf("before: %q; after: %q; with a disk absent: %q", before, after, absent)
	}
}

func TestEachReasonForLackingSMARTIsToldOnce(t *testing.T) {
	disk := func(path, verdict, why string) report.Disk {
		return report.Disk{Path: path, State: report.DiskOnline, SMART: verdict, SMARTDetail: why}
	}
	c := config.Default()
	c.Alert.Command = []string{"true"}
	disks := []report.Disk{disk("/a", "unknown", "no access"), disk("/b", "unknown", "no access"), disk("/c", "good", "")}
	for count, want := range map[int]string{2: "SMART is off: no access", 3: "SMART is off for /a, /b: no access"} {
		if got := Notices(report.Status{Disks: disks[:count]}, c); len(got) != 1 || got[0] != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
