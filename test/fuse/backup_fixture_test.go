package fuse_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

const (
	fixtureDrawer = "drawer" // the one disk of an encrypted backup
	fixtureRuns   = "runs"   // the listing of its snapshots
)

func (p *pool) drawerKey() string { return filepath.Join(p.dir, fixtureKey+"-of-"+fixtureDrawer) }

// drawerOf returns the backup that lies beside a fixture's disks.
func drawerOf(p *pool) *pool {
	b := newPool(p.t)
	b.ownFeatures, b.disks = true, []string{filepath.Join(p.dir, fixtureDrawer)}
	return b
}

// leaveABackup gives the pool a backup of one folder, with two runs.
func (p *pool) leaveABackup() {
	t, b := p.t.(*testing.T), drawerOf(p)
	check(t, errors.Join(os.Mkdir(b.disks[0], 0o755), os.WriteFile(p.drawerKey(), []byte("open sesame\n"), 0o600)))
	p.addBackup(fixtureDrawer, b, "--folder", "kept", "--encrypt", "--key-file", p.drawerKey(), "--compress")
	p.backUp(fixtureDrawer, exitOK)
	check(t, writeDurably(p.path("kept/after the first run"), randomBytes(6, 2*kib)))
	p.backUp(fixtureDrawer, exitOK)
	b.imported("--key-file", p.drawerKey()).mount("--read-only")
	check(t, os.WriteFile(filepath.Join(p.dir, fixtureRuns), []byte(listing(t, b.path(".crfs/snapshots"))), 0o644))
	b.unmount()
}

func TestBackupOfAnEarlierReleaseOpensAndGoesOn(t *testing.T) {
	t.Parallel()
	p, _ := fromFixture(t, archiveOf("testdata/format-2", fixtureBackups))
	check(t, os.Chmod(p.drawerKey(), 0o600))
	b := drawerOf(p).imported("--key-file", p.drawerKey()).mount("--read-only")
	posixEqual(t, "the runs", listing(t, b.path(".crfs/snapshots")), string(contentOf(t, filepath.Join(p.dir, fixtureRuns))))
	b.unmount()

	// The pool looks for it where it was made. So it is taken up anew where it lies now.
	if row := backupIn(p.status(), fixtureDrawer); row.Runs != 2 || !row.Encrypted || row.LastRun.IsZero() || len(row.Folders) != 1 || row.Folders[0] != "/kept" {
		t.Errorf("the pool knows it as %+v", row)
	}
	p.run("backup remove", fixtureDrawer).exits(exitOK)
	p.run("backup add", fixtureDrawer, "--folder", "kept", "--encrypt", "--key-file", p.drawerKey(), b.disks[0]).exits(exitOK).says("again")
	if run := p.backUp(fixtureDrawer, exitOK); run.Written != 3*kib {
		t.Errorf("the run, after one more file: %+v", run)
	}
	p.verifyBackup(fixtureDrawer, exitOK)
	posixEqual(t, "the top", whatABackupKeeps(t, b.mount("--read-only").path("kept")), whatABackupKeeps(t, p.mount("--read-only").path("kept")))
}
