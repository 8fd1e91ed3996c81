package fuse_test

import (
	"os"
	"testing"
)

func TestBackupThatIsInUseAsAPoolIsLeftAlone(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 1).init().logAlerts().mount()
	b := p.addBackup("drawer", onDirs(t, 1))
	old := writeTree(t, p.mnt, 1, 3, kib)
	p.backUp("drawer", exitOK)

	// Reading it changes nothing that counts.
	expectTree(t, b.imported().mount().mnt, old)
	b.unmount()
	p.backUp("drawer", exitOK)

	wedding := tree{"wedding": writeEntry(t, b.mount().path("wedding"), []byte("photos"), 0o644)}
	b.run("snapshot create", "nightly").exits(exitOK)
	b.unmount()
	before := incidental.ReplaceAllString(listing(t, b.disks[0]), "")
	p.run("backup run").exits(exitFailed).says("in use as a pool")
	p.waitAlert("backup_failed")
	p.verifyBackup("drawer", exitOK)
	posixEqual(t, "its disk", incidental.ReplaceAllString(listing(t, b.disks[0]), ""), before)
	b.expectAlone(old, wedding)

	// Adding it again is the owner's word.
	p.run("backup remove", "drawer").exits(exitOK)
	p.run("backup add", "drawer", b.disks[0]).exits(exitOK)
	kept := p.backUp("drawer", exitOK).Kept
	p.backUp("drawer", exitOK)
	b.run("snapshot delete", "nightly").exits(exitOK)
	expectTree(t, b.mount("--read-only").mnt, old)
	expectFile(t, b.path(".crfs/snapshots", kept, "wedding"), []byte("photos"))
}

func TestBackupTakesThreeZerosForNoPruning(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 1).init()
	p.addBackup("drawer", onDirs(t, 1))
	plain := string(contentOf(t, p.config))
	runWith := func(lines ...string) (pruned int) {
		check(t, os.WriteFile(p.config, []byte(plain), 0o600))
		for _, line := range lines {
			p.set(line)
		}
		return len(p.backUp("drawer", exitOK).Pruned)
	}
	zeros := []string{"backup.drawer.daily = 0", "backup.drawer.weekly = 0", "backup.drawer.monthly = 0"}
	for range 3 {
		posixEqual(t, "what three zeros prune", runWith(zeros...), 0)
	}
	if runWith(zeros[0], zeros[1], "backup.drawer.monthly = 1") == 0 {
		t.Error("lower counts have pruned nothing")
	}
}

func TestBackupNamesTheKeysThatDoNotOpenIt(t *testing.T) {
	t.Parallel()
	p, b := onDirs(t, 1).initWith("encrypt"), onDirs(t, 1)
	p.run("key add", p.newKeyFile("second", 2)).exits(exitOK)
	p.run("backup add", "drawer", b.disks[0]).exits(exitOK).says("key 2, a key file, does not open the backup")
}
