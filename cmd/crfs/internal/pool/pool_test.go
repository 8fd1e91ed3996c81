package pool

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
	"crfs/coding"
	"crfs/internal/width"
)

func TestMergeKeepsTheOwnersEdits(t *testing.T) {
	got := merge([]string{"a", "b", "edited"}, []string{"a", "b"}, []string{"b", "added"})
	if want := []string{"b", "edited", "added"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestASaveDuringAReloadKeepsANewSpare(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pool.toml")
	edit := func(spares string) {
		must(t, os.WriteFile(path, []byte("disks = [\"/a\", \"/b\", \"/c\"]\nspares = ["+spares+"]\n"), 0o644))
	}
	edit("")
	c, err := config.Load(path)
	must(t, err)
	p := &Pool{applied: c, opts: Options{MountPoint: "/mnt"}}
	p.config.Store(c)
	edit(`"/spare"`)
	_, _, _, err = p.swapConfig()
	must(t, errors.Join(err, p.saveLists(c.Disks, c.Spares, width.Fixed(coding.Spec{Kind: coding.RS, N: 3, K: 2}))))
	c, err = config.Load(path)
	if must(t, err); !slices.Equal(c.Spares, []string{"/spare"}) {
		t.Errorf("the file has the spares %q", c.Spares)
	}
}

// The command that held the pool may save its config and end between the reading of that and the opening.
func TestAPoolIsNotOpenedWithAnOutdatedListOfDisks(t *testing.T) {
	path, index, disks := filepath.Join(t.TempDir(), "pool.toml"), t.TempDir(), []string{t.TempDir(), t.TempDir(), t.TempDir()}
	_, err := blockstore.Create(blockstore.Options{Paths: disks}, coding.Spec{Kind: coding.RS, N: 3, K: 2})
	must(t, err)
	list := func(disks []string) {
		must(t, os.WriteFile(path, fmt.Appendf(nil, "index = %q\ndisks = [\"%s\"]\n", index, strings.Join(disks, `", "`)), 0o644))
	}
	list(disks[:2])
	c, err := config.Load(path)
	must(t, err)
	list(disks)
	reply, err := Do(t.Context(), c, control.Request{Op: control.Status}, slog.New(slog.DiscardHandler), nil)
	if must(t, err); reply.Status.State != report.Healthy {
		t.Errorf("the pool is %s", reply.Status.State)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAdviceNamesTheObstacle(t *testing.T) {
	used := []report.Disk{{ID: "1", Path: "/a", State: report.DiskAbsent}, {Path: "/a", State: report.DiskOccupied, Detail: "it holds x"}}
	for want, s := range map[string]report.Status{
		"mount again":              {State: report.Damaged, Disks: []report.Disk{{State: report.DiskNewer}}},
		"disk remove":              {State: report.Healthy, Disks: used[:1], Tolerance: 1, Redundancy: 1},
		"DEST .crfs/snapshots/old": {State: report.Damaged, DamagedFiles: []string{"/.crfs/snapshots/old/a"}},
		"from a backup":            {State: report.Damaged, DamagedFiles: []string{"/.crfs/snapshots/old/a", "/a"}},
		"crfs snapshot list":       {State: report.Healthy, Capacity: 100, Used: 99, Stranded: 50, Snapshots: report.Snapshots{HeldBytes: 90}},
		"it holds x":               {State: report.Degraded, Disks: used},
		"crfs rebalance":           {State: report.Healthy, Capacity: 100, Used: 99, Stranded: 50},
	} {
		if advice, next := advise(s, config.Default()); !strings.Contains(advice+next, want) {
			t.Errorf("%q and %q lack %q", advice, next, want)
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
		{report.Rebuilding, []report.Disk{absent}, true, ""},
		{report.Damaged, []report.Disk{absent}, true, "extract -c /c DEST"},
	} {
		_, next := advise(report.Status{State: tc.state, Disks: tc.disks, MountPoint: "/m", Tolerance: 1}, &config.Config{Path: "/c", AutoReplace: tc.auto})
		if got := strings.TrimPrefix(next, "crfs "); got != tc.want {
			t.Errorf("%s %v: got %q, want %q", tc.state, tc.disks, got, tc.want)
		}
	}
}
