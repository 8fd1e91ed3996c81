package fuse_test

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"crfs/test/output"
)

func TestAPoolOfOneDiskDetectsRotAndSaysSo(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 1)
	p.crfs("plan", "1TB").exits(exitFailed).says("one disk holds no parity")
	p.run("init", "--index", p.index, "--tolerate", "1", p.disks[0]).exits(exitFailed).says("one disk holds no parity")
	p.run("init", "--index", p.index, p.disks[0]).exits(exitOK).says("detects rot but cannot heal it")
	want := writeTree(t, p.mount().mnt, 1, 5, 5*mib)
	if s := p.expectState(output.Healthy); len(s.Problems) > 0 {
		t.Errorf("it has problems: %+v", s.Problems)
	}
	p.run("status").says("detects rot but cannot heal it")

	// A second disk makes it a mirror.
	p.run("disk add", p.addDir()).exits(exitOK).says("no parity", "--tolerate 1")
	p.run("convert", "--tolerate", "1").exits(exitOK)
	posixEqual(t, "the redundancy", p.status().Redundancy, 1)
	p.unmount()
	p.pull(0)
	expectTree(t, p.mount("--read-only").mnt, want)
}

// incidental is what reading changes in a listing, and what differs in a snapshot.
var incidental = regexp.MustCompile(`times \{[^}]*\}|inode \d+`)

func whatABackupKeeps(t *testing.T, dir string) string {
	t.Helper()
	return incidental.ReplaceAllString(listing(t, dir), "") + tool(t, "sh", "-c", `cd "$1" && getfacl -n álbum`, "sh", dir)
}

func TestBackupAloneGivesTheFilesAndTheirPastAfterAFire(t *testing.T) {
	t.Parallel()
	needRoot(t)
	needTools(t, "setfacl", "getfacl")
	p := onDirs(t, 3).init().mount()
	b := p.addBackup("drawer", onDirs(t, 1))
	writeEveryKind(t, p.path("kept"), 3*mib)
	tool(t, "setfacl", "-m", "u:1000:rx,d:u:1000:rx", p.path("kept/álbum"))
	copyRange(t, p.path("kept/large"), p.path("kept/copy"))
	past := whatABackupKeeps(t, p.path("kept"))
	first := p.backUp("drawer", exitOK)
	if first.Shared < 3*mib {
		t.Errorf("shared data was copied twice: %+v", first)
	}

	// Ransomware, and many runs.
	check(t, errors.Join(os.Remove(p.path("kept/patched")), writeDurably(p.path("kept/large"), []byte("pay"))))
	for range 6 {
		p.backUp("drawer", exitOK)
	}
	now := whatABackupKeeps(t, p.path("kept"))
	if c := p.verifyBackup("drawer", exitOK); c.Compared == 0 || c.Compared != c.Read {
		t.Errorf("the verify: %+v", c)
	}
	status := p.status()
	if row := backupIn(status, "drawer"); status.Snapshots.Count != 0 || row.Runs < 5 || row.Runs > 6 { // one more at midnight
		t.Errorf("the pool has %d snapshots, and the backup is %+v", status.Snapshots.Count, row)
	}

	p.unmount()
	p.pull(p.all()...)
	check(t, errors.Join(os.Remove(p.config), os.RemoveAll(p.index)))
	b.imported().set("snapshots.hourly = 1").mount()
	b.waitStatus("a scheduled snapshot", func(s output.Status) bool { return s.Snapshots.Count > backupIn(status, "drawer").Runs })
	b.remount()
	posixEqual(t, "the top", whatABackupKeeps(t, b.path("kept")), now)
	posixEqual(t, "the first run", whatABackupKeeps(t, b.inRun(first, "kept")), past)
}

func TestBackupCostsWhatChanged(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	b := p.addBackup("drawer", onDirs(t, 1))
	writeTreeOf(t, randomBytes, p.path("films"), 1, 100, 40*mib)
	p.backUp("drawer", exitOK)

	check(t, os.Rename(p.path("films"), p.path("movies")))
	f := posixOpen(t, p.path("movies/large-1"), 0)
	posixWriteAt(t, f, []byte("a few bytes"), 17*mib)
	check(t, errors.Join(f.Sync(), f.Close()))
	p.remount()
	before := p.status().IO.MemberRead
	run := p.backUp("drawer", exitOK)
	read := p.status().IO.MemberRead - before
	t.Logf("it read %d bytes of the pool's disks, and wrote %d to its own", read, run.DiskWritten)
	if run.DiskWritten == 0 || run.DiskWritten >= 8*mib || read > 2*mib || run.Compared > 0 {
		t.Errorf("it read %d bytes: %+v", read, run)
	}
	b.expectAlone(readTree(t, p.mnt))
}

func TestBackupOfChosenFoldersFollowsARollback(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	photos := writeTree(t, p.path("photos"), 1, 5, mib)
	writeTree(t, p.path("films"), 2, 5, mib)
	b := onDirs(t, 1)
	p.run("backup add", "photos", "--folder", "fotos", b.disks[0]).exits(exitFailed).says("fotos")
	p.addBackup("photos", b, "--folder", p.path("photos"))
	p.run("snapshot create", "before").exits(exitOK)
	check(t, writeDurably(p.path("photos/large-1"), randomBytes(9, mib)))
	p.backUp("photos", exitOK)

	p.unmount()
	p.run("snapshot rollback", "--yes", "before").exits(exitOK)
	p.backUp("photos", exitOK)
	p.verifyBackup("photos", exitOK)
	b.imported().mount("--read-only")
	expectTree(t, b.path("photos"), photos)
	if _, err := os.Lstat(b.path("films")); !os.IsNotExist(err) {
		t.Errorf("the films are in the backup: %v", err)
	}
}

func TestBackupThatIsKilledOpensAsItsLastRunAndGoesOn(t *testing.T) {
	t.Parallel()
	const size = 160 * mib
	p := onDirs(t, 1).init().set(`write_buffer = "16MiB"`).mount()
	b := p.addBackup("drawer", onDirs(t, 1))
	old := writeTree(t, p.mnt, 1, 10, mib)
	p.backUp("drawer", exitOK)
	added := writeTreeOf(t, randomBytes, p.mnt, 2, 0, size)
	p.unmount()

	// The run gets a few milliseconds at a time, and waits until a commit is due.
	cmd := p.command("backup run")
	check(t, cmd.Start())
	advance := func(bytes int64) {
		for deadline := time.Now().Add(patience); b.shardBytes() < bytes && time.Now().Before(deadline); {
			check(t, cmd.Process.Signal(syscall.SIGCONT))
			time.Sleep(5 * time.Millisecond)
			check(t, cmd.Process.Signal(syscall.SIGSTOP))
		}
	}
	for i := range int64(2) {
		advance((i + 1) * size / 8)
		time.Sleep(3 * time.Second)
	}
	advance(size * 5 / 8)
	check(t, cmd.Process.Kill())
	_ = cmd.Wait() // it was killed

	b.expectAlone(old)
	if run := p.backUp("drawer", exitOK); run.Written == 0 || run.Written >= size {
		t.Errorf("the next run: %+v", run)
	}
	b.expectAlone(old, added)
	if got := b.shardBytes(); got > size+size/10 {
		t.Errorf("the backup takes %d bytes", got)
	}
	posixEqual(t, "the pool's snapshots", p.status().Snapshots.Count, 0)
}

func TestBackupThatIsFullRefusesAndKeepsWhatItHas(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 1).init().logAlerts().mount()
	b := p.addBackup("small", onLoops(t, 1, 80*mib))
	old := writeTreeOf(t, randomBytes, p.mnt, 1, 5, 4*mib)
	p.backUp("small", exitOK)
	writeTreeOf(t, randomBytes, p.mnt, 2, 0, 64*mib)
	p.run("backup run").exits(exitFailed).says("the backup is full")
	p.run("status").exits(exitOK).says("failed at its last try", "the backup is full")
	p.backUp("small", exitFailed)
	b.expectAlone(old)

	check(t, os.Remove(p.path("large-2")))
	more := writeTreeOf(t, randomBytes, p.mnt, 3, 0, 4*mib)
	p.backUp("small", exitOK)
	p.expectAlerts("backup_failed ", "backup_done ")
	b.expectAlone(old, more)
}

func TestBackupWritesOnlyToItsOwnDirectory(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	want := writeTree(t, p.path("photos"), 1, 3, kib)
	other, used := onDirs(t, 1).init(), onDirs(t, 1)
	check(t, errors.Join(os.WriteFile(filepath.Join(used.disks[0], "letter"), nil, 0o644), os.Mkdir(p.path("inside"), 0o755)))
	untouched := func(dir string, work func()) {
		t.Helper()
		before := listing(t, dir)
		work()
		posixEqual(t, dir, incidental.ReplaceAllString(listing(t, dir), ""), incidental.ReplaceAllString(before, ""))
	}
	for dir, why := range map[string]string{other.disks[0]: "no backup of this one", used.disks[0]: "letter", p.path("inside"): "mount point"} {
		untouched(dir, func() { p.run("backup add", "wrong", dir).exits(exitFailed).says(why) })
	}
	p.run("backup add", "wrong", p.disks[0]).exits(exitFailed).says("pool's own disks")
	p.run("backup add", "no good", used.disks[0]).exits(exitUsage)
	p.run("backup run").exits(exitFailed).says("no backup")

	b := onDirs(t, 1)
	p.set(`backup.drawer.every = "never"`).run("reload").exits(exitOK)
	p.run("backup add", "drawer", b.disks[0]).exits(exitOK).says("same device", "cannot heal", "earlier releases")
	first := p.backUp("drawer", exitOK)
	p.run("backup add", "twice", b.disks[0]).exits(exitFailed).says("the backup drawer already")
	b.pull(0)
	p.run("backup run").exits(exitFailed).says("away")
	for _, dir := range []string{other.disks[0], used.disks[0], used.addDir()} {
		check(t, os.Symlink(dir, b.disks[0]))
		untouched(dir, func() { posixEqual(t, "away", p.backUp("drawer", exitFailed).Away, true) })
		check(t, os.Remove(b.disks[0]))
	}

	// It is forgotten while it is away, and taken up again where it is now.
	p.run("backup remove", "drawer").exits(exitOK)
	p.run("backup list", "--json").says(`"backups": []`)
	b.disks[0] = plainDir(b.disks[0]).aside()
	p.run("backup add", "drawer", b.disks[0]).exits(exitOK).says("again")
	posixEqual(t, "the bytes copied again", p.backUp("drawer", exitOK).Written, 0)
	expectTree(t, b.imported().mount("--read-only").inRun(first, "photos"), want)
}

// rotLargest damages the largest shard of a disk.
func (p *pool) rotLargest(disk int) {
	shards := p.shardFiles(disk)
	flipByte(p.t.(*testing.T), slices.MaxFunc(shards, func(a, b string) int { return int(totalSize([]string{a}) - totalSize([]string{b})) }), 512*kib)
}

func TestBackupNamesAFileThatThePoolCannotReadAndKeepsItsOlderCopy(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 1).init().logAlerts().mount()
	b := p.addBackup("drawer", onDirs(t, 1))
	check(t, writeDurably(p.path("thesis"), []byte("a draft")))
	p.backUp("drawer", exitOK)
	check(t, writeDurably(p.path("thesis"), randomBytes(1, 3*mib)))
	p.remount()
	check(t, writeDurably(p.path("letter"), []byte("dear")))
	p.rotLargest(0)

	p.run("backup run").exits(exitUnreadable).says("/thesis", "older copy stays")
	p.waitAlert("backup_incomplete")
	p.run("backup list").says("/thesis")
	b.imported().mount("--read-only")
	expectFile(t, b.path("thesis"), []byte("a draft"))
	expectFile(t, b.path("letter"), []byte("dear"))
	check(t, os.Remove(p.path("thesis")))
}

func TestBackupVerifyFindsRotWhichParityOrTheNextRunHeals(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 1).init().logAlerts().mount()
	one, three := p.addBackup("one", onDirs(t, 1)), p.addBackup("three", onDirs(t, 3))
	want := writeTreeOf(t, randomBytes, p.mnt, 1, 0, 3*mib)
	p.run("backup run").exits(exitOK)
	one.rotLargest(0)
	three.rotLargest(0)
	p.run("backup verify", "one").exits(exitUnreadable).says("/large-1")
	p.waitAlert("backup_damaged")
	posixEqual(t, "what was healed", p.verifyBackup("three", exitOK).Healed, 1)

	// One of the three misses a run, and catches up with the next.
	three.pull(1)
	more := writeTreeOf(t, randomBytes, p.mnt, 2, 0, 3*mib)
	p.run("backup run").exits(exitOK)
	p.waitAlert("backup_degraded")
	three.plug(1)
	p.backUp("three", exitOK)
	posixEqual(t, "degraded", backupIn(p.status(), "three").Degraded, false)
	three.disks = three.disks[1:]
	three.expectAlone(want, more)

	one.ruined = true // its first run stays damaged
	one.run("import", "--index", one.index, one.disks[0])
	expectTree(t, one.mount("--read-only").mnt, want, more)
}

func TestBackupOfAnEncryptedPoolIsEncrypted(t *testing.T) {
	t.Parallel()
	p, b := onDirs(t, 2).initWith("encrypt").mount(), onDirs(t, 1)
	b.ownFeatures = true
	p.addBackup("drawer", b)
	marks := plant(t, p.mnt, 2*mib)
	want := readTree(t, p.mnt)
	p.backUp("drawer", exitOK)
	for _, path := range append(filesUnder(b.disks[0]), filesUnder(filepath.Join(p.index, "backup-"+p.status().Backups[0].Pool))...) {
		if totalSize([]string{path}) < 64*mib && strings.Contains(string(contentOf(t, path)), string(marks["text"])) {
			t.Errorf("%s is in the clear", path)
		}
	}
	b.run("import", "--index", b.index, b.disks[0]).exits(exitFailed).says("encrypted")
	first, second := filepath.Join(p.dir, "key"), p.newKeyFile("second", 2)
	b.imported("--key-file", first)

	// The backup goes on running when the pool's key changes, and status tells until it has the new one.
	p.run("key add", second).exits(exitOK)
	p.run("key remove", "1", "--key-file", second).exits(exitOK).says("crfs backup key")
	p.backUp("drawer", exitOK)
	p.run("status").says("only with the secret of key 1")
	p.run("backup key", "drawer").exits(exitOK)
	posixEqual(t, "the old key", p.status().Backups[0].OldKey, 0)
	p.backUp("drawer", exitOK)
	b.run("fsck").exits(exitFailed).says("does not open")
	expectTree(t, b.imported("--key-file", second).mount("--read-only").mnt, want)
}

func TestBackupWithASecretOfItsOwnOnAnotherHost(t *testing.T) {
	t.Parallel()
	p, b := onDirs(t, 1).initWith("").mount(), onHosts(t, 1)
	want := writeTree(t, p.mnt, 1, 5, 2*mib)
	p.env, b.ownFeatures = append(p.env, b.env[len(b.env)-1]), true
	p.remount()
	key := b.newKeyFile("key", 3)
	p.addBackup("sister", b.pool, "--encrypt", "--key-file", key)
	p.backUp("sister", exitOK)
	p.verifyBackup("sister", exitOK)
	b.pull(0)
	posixEqual(t, "away", p.backUp("sister", exitFailed).Away, true)
	b.plug(0)
	expectTree(t, b.imported("--key-file", key).mount("--read-only").mnt, want)
}
