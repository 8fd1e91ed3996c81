package fuse_test

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

// copyRange copies a whole file as cp does.
func copyRange(t *testing.T, from, to string) {
	t.Helper()
	source, err := os.Open(from)
	check(t, err)
	target, err := os.Create(to)
	check(t, err)
	for n := 1; n > 0; {
		n, err = unix.CopyFileRange(int(source.Fd()), nil, int(target.Fd()), nil, 1<<40, 0)
		check(t, err)
	}
	check(t, errors.Join(target.Sync(), target.Close(), source.Close()))
}

// costOf returns by how much a job makes the pool's used space grow.
func (p *pool) costOf(job func()) int64 {
	before := p.status().Used
	job()
	return p.status().Used - before
}

func (p *pool) restore(code int, args ...string) (done output.Restored) {
	p.t.Helper()
	p.run("snapshot restore", append([]string{"--json"}, args...)...).exits(code).decode(&done)
	return done
}

func TestSharedCopiesTakeNoRoomAndLiveApart(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 4).init("--code", "rs", "--tolerate", "1").set(holdRepairs).mount()
	data := mixedBytes(1, 9*mib)
	check(t, writeDurably(p.path("film"), data))
	past := p.snapshot("before")
	if cost := p.costOf(func() {
		tool(t, "cp", p.path("film"), p.path("edited"))
		copyRange(t, past+"/film", p.path("short"))
		copyRange(t, p.path("edited"), p.path("kept"))
	}); cost > 64*kib {
		t.Errorf("three copies take %d bytes", cost)
	}
	edited := slices.Concat(data[:mib], []byte("edit"), data[mib+4:])
	f := posixOpen(t, p.path("edited"), 0)
	posixWriteAt(t, f, []byte("edit"), mib)
	check(t, errors.Join(f.Close(), os.Truncate(p.path("short"), 100), os.Remove(p.path("film"))))
	p.snapshot("after")
	p.run("snapshot delete", "before").exits(exitOK)
	check(t, errors.Join(os.Remove(p.path("kept")), syncPath(p.mnt)))
	p.run("convert", "--tolerate", "2").exits(exitOK)
	p.fsck()
	p.kill()
	check(t, detach(p.mnt))
	p.run("snapshot rollback", "--yes", "after").exits(exitOK)
	p.pull(0, 1)
	p.mount("--read-only")
	expectFile(t, p.path("edited"), edited)
	expectFile(t, p.path("short"), data[:100])
	expectFile(t, p.path("kept"), data)
}

func TestSharedCopiesSeeMappedPages(t *testing.T) {
	t.Parallel()
	p := threeDirs(t).mount()
	want := randomBytes(1, 64*kib)
	check(t, errors.Join(writeDurably(p.path("source"), want), writeDurably(p.path("target"), make([]byte, len(want)))))
	source, target := mapFile(t, p.path("source"), len(want)), mapFile(t, p.path("target"), len(want))
	copy(source[5*kib:], "before the copy")
	copy(want[5*kib:], "before the copy")
	copy(target[9*kib:], "to be overwritten")
	from, to := posixOpen(t, p.path("source"), 0), posixOpen(t, p.path("target"), 0)
	n, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, len(want), 0)
	check(t, errors.Join(err, from.Close(), to.Close()))
	copy(source[5*kib:], "after")
	if n != len(want) || !bytes.Equal(target, want) {
		t.Errorf("%d bytes were copied, or the target's mapping shows others", n)
	}
	check(t, errors.Join(unix.Msync(source, unix.MS_SYNC), unix.Msync(target, unix.MS_SYNC)))
	expectFile(t, p.snapshot("s")+"/target", want) // as the daemon has it
}

func TestSnapshotRestoreNeedsNoRoom(t *testing.T) {
	t.Parallel()
	needTools(t, "setfacl")
	p := onLoops(t, 3, 64*mib).init().mount()
	writeTree(t, p.path("photos"), 1, 30, 12*mib)
	check(t, errors.Join(os.Link(p.path("photos/large-1"), p.path("photos/link")), os.Chown(p.path("photos/link"), nobody, nobody)))
	tool(t, "setfacl", "-R", "-m", "u:1234:r", p.path("photos"))
	want := readTree(t, p.path("photos"))
	p.snapshot("s")
	check(t, os.RemoveAll(p.path("photos")))
	posixFails(t, unix.ENOENT, unix.Access(p.path("photos"), 0)) // which the kernel remembers
	posixFails(t, unix.ENOSPC, os.WriteFile(p.path("filler"), randomBytes(2, 128*mib), 0o644))
	p.run("status").says("crfs snapshot restore")

	p.run("snapshot restore", "s", p.path("photos")).exits(exitOK).says("Restored")
	expectTree(t, p.path("photos"), want)
	p.run("snapshot delete", "s").exits(exitOK)
	p.powerCut()
	p.mount()
	expectTree(t, p.path("photos"), want)
	if file, link := posixStat(t, p.path("photos/large-1")), posixStat(t, p.path("photos/link")); file.Ino != link.Ino || file.Uid != nobody {
		t.Errorf("the two names are %+v and %+v", file, link)
	}
}

func TestSnapshotRestoreAsksBeforeItReplaces(t *testing.T) {
	t.Parallel()
	p := threeDirs(t).mount()
	posixWrite(t, p.path("taxes"), "old")
	p.snapshot("s")
	posixWrite(t, p.path("taxes"), "newer")
	for _, wrong := range [][]string{{"t", "taxes"}, {"s", "taxes", "taxis"}, {"s", "/etc/passwd"}, {"--to", "taxes", "s", "taxes"}} {
		if r := p.run("snapshot restore", append([]string{"--replace"}, wrong...)...); r.code == exitOK || !strings.Contains(r.stderr, `"`) {
			t.Errorf("%q: exit code %d, %s", wrong, r.code, r.stderr)
		}
	}
	if done := p.restore(exitFailed, "s", "taxes"); !slices.Equal(done.Differ.Paths, []string{"/taxes"}) {
		t.Errorf("without asking: %+v", done)
	}
	p.typed(p.command("snapshot restore", "s", "taxes"), "n\n").exits(exitFailed)
	p.restore(exitOK, "--to", p.path("old"), "s", p.path(".crfs/snapshots/s/taxes"))
	expectFile(t, p.path("old/taxes"), []byte("old"))
	expectFile(t, p.path("taxes"), []byte("newer"))

	p.typed(p.command("snapshot restore", "s", "taxes"), "y\n").exits(exitOK).says("before-restore-")
	expectFile(t, p.path("taxes"), []byte("old"))
	kept := p.snapshots().Snapshots[1].Name
	p.unmount()
	p.restore(exitOK, "--replace", kept, "/")
	p.mount("--read-only")
	p.run("snapshot restore", "--replace", "s", "/").exits(exitFailed).says("read-only")
	expectFile(t, p.path("taxes"), []byte("newer"))
}

// What they wrote afterwards would go to a file that has no name, and that no snapshot has.
func TestSnapshotRestoreReplacesNoFileUnderItsWriters(t *testing.T) {
	t.Parallel()
	p := threeDirs(t).mount()
	names := []string{"created", "mapped", "opened", "read"}
	for _, name := range names {
		posixWrite(t, p.path(name), "old")
	}
	p.snapshot("s")
	check(t, os.Remove(p.path("created")))
	created, opened := posixOpen(t, p.path("created"), 0), posixOpen(t, p.path("opened"), 0)
	for _, name := range names {
		posixWrite(t, p.path(name), "new")
	}
	mapped := mapFile(t, p.path("mapped"), len("new"))
	reader, err := os.Open(p.path("read"))
	check(t, err)
	done := p.restore(exitFailed, "--replace", "s", "/")
	if done.Replaced != 1 || !slices.Equal(done.InTheWay.Paths, []string{"/created", "/mapped", "/opened"}) {
		t.Errorf("beside the writers: %+v", done)
	}
	copy(mapped, "now")
	posixWriteAt(t, opened, []byte("now"), 0)
	check(t, errors.Join(unix.Msync(mapped, unix.MS_SYNC), created.Close(), opened.Close(), reader.Close()))
	expectFile(t, p.path("mapped"), []byte("now"))
	expectFile(t, p.path("opened"), []byte("now"))
	waitFor(t, "closed files to be replaced", func() bool { return p.run("snapshot restore", "--replace", "s", "created", "opened").code == exitOK })
	expectFile(t, p.path("opened"), []byte("old"))
}

func TestSharedCopiesUnderOSyncSurviveAKill(t *testing.T) {
	t.Parallel()
	p, want := threeDirs(t).mount(), randomBytes(1, 64*kib)
	check(t, errors.Join(writeDurably(p.path("source"), want), writeDurably(p.path("opened"), nil)))
	for name, flags := range map[string]int{"created": unix.O_SYNC, "opened": unix.O_DSYNC} {
		from, to := posixOpen(t, p.path("source"), 0), posixOpen(t, p.path(name), flags)
		_, err := unix.CopyFileRange(int(from.Fd()), nil, int(to.Fd()), nil, len(want), 0)
		check(t, err)
		p.kill()
		_ = errors.Join(from.Close(), to.Close()) // the daemon is gone
		p.mount()
		expectFile(t, p.path(name), want)
	}
}

func (p *pool) labelsName(feature string) (disks []int) {
	for _, disk := range p.all() {
		if bytes.Contains(contentOf(p.t.(*testing.T), rotFiles(p, disk, "labels")[0]), []byte(feature)) {
			disks = append(disks, disk)
		}
	}
	return disks
}

func TestUpgradeTurnsSharingOnOnlyWhenAsked(t *testing.T) {
	t.Parallel()
	for name, args := range map[string][]string{"upgrade": nil, "snapshot restore": {"--to", "old", fixturePast, "kept"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p, expectListing := fromFixture(t, "testdata/format-2/rs.tar.gz")
			p.mount()
			data := randomBytes(1, mib)
			check(t, writeDurably(p.path("new"), data))
			var plan output.Upgrade
			p.run("upgrade", "--dry-run", "--json").exits(exitOK).decode(&plan)
			p.run("snapshot restore", fixturePast, "a slip").exits(exitFailed)
			cost := p.costOf(func() { copyRange(t, p.path("new"), p.path("copied")) })
			const orphan = 2 * kib // the fixture's, with its records, which the mount may free meanwhile
			if cost < mib-orphan || p.labelsName("sharing") != nil || !slices.Equal(plan.Features, []string{"sharing"}) {
				t.Fatalf("before the upgrade a copy takes %d bytes, disks %v have the feature, and the plan is %+v", cost, p.labelsName("sharing"), plan)
			}

			p.pull(5)
			p.waitDisks(output.DiskAbsent, 5)
			p.run(name, args...).exits(exitOK).says("was upgraded", "Earlier releases")
			if cost := p.costOf(func() { copyRange(t, p.path("new"), p.path("shared")) }); cost > 64*kib {
				t.Errorf("after it a copy takes %d bytes", cost)
			}
			p.kill()
			p.plug(5)
			p.mount()
			p.run("upgrade").exits(exitOK).says("has all the features")
			waitFor(t, "the feature on each disk", func() bool { return slices.Equal(p.labelsName("sharing"), p.all()) })
			expectFile(t, p.path("copied"), data)
			expectFile(t, p.path("shared"), data)
			expectListing()
		})
	}
}
