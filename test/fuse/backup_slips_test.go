package fuse_test

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"crfs/test/output"
)

func TestBackupOfARestoredPoolSkipsNoChange(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() {
		p := onDirs(t, 1).init()
		b := p.addBackup("drawer", onDirs(t, 1))
		stays := writeTree(t, p.mount().mnt, 1, 3, mib)
		p.backUp("drawer", exitOK)
		p.unmount()
		image := filepath.Join(p.dir, "image")
		tool(t, "cp", "-a", p.disks[0], image)
		writeEntry(t, p.mount().path("letter"), randomBytes(1, 8*kib), 0o644)
		p.backUp("drawer", exitOK)
		p.unmount()

		// The same numbers now stand for other data.
		check(t, errors.Join(os.RemoveAll(p.disks[0]), os.RemoveAll(p.index), os.Rename(image, p.disks[0])))
		letter := tree{"letter": writeEntry(t, p.mount().path("letter"), randomBytes(2, 8*kib), 0o644)}
		p.backUp("drawer", exitOK)
		b.expectAlone(stays, letter)
	})
}

func TestBackupOfAFullPool(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 1, 64*mib).init().mount()
	if err := writeDurably(p.path("filler"), randomBytes(1, 64*mib)); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("filling the pool: %v", err)
	}
	b := p.addBackup("drawer", onDirs(t, 1))
	p.backUp("drawer", exitOK)
	b.expectAlone(readTree(t, p.mnt))
}

func TestBackupDiskThatIsPulledInARunGoesOnWhenItIsBack(t *testing.T) {
	t.Parallel()
	p, b := onDirs(t, 1).init().logAlerts().mount(), onLoops(t, 1, 128*mib)
	p.run("backup add", "drawer", b.disks[0]).exits(exitOK)
	old := writeTree(t, p.mnt, 1, 3, mib)
	p.backUp("drawer", exitOK)
	more := writeTree(t, p.mnt, 2, 3, 20*mib)

	check(t, b.loop(0).Stall())
	run := p.command("backup run")
	check(t, run.Start())
	p.waitBackup("drawer", "to run", func(b output.Backup) bool { return b.State == "running" })
	b.pull(0)
	if run.Wait() == nil {
		t.Error("the run has succeeded")
	}
	p.waitBackup("drawer", "to be away", func(b output.Backup) bool { return b.State == "away" })
	b.plug(0)
	p.waitAlert("backup_done")
	b.expectAlone(old, more)
}
