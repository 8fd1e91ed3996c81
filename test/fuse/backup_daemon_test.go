package fuse_test

import (
	"io"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"crfs/test/output"
)

func TestBackupRunsOnScheduleAndTellsWhenItIsStale(t *testing.T) {
	t.Parallel()
	p, b := onDirs(t, 2).init().logAlerts().set(`listen = "127.0.0.1:0"`, `backup.usb-1.every = "1s"`, `backup.usb-1.stale_after = "never"`), onDirs(t, 1)
	p.run("backup add", "usb-1", b.disks[0]).exits(exitOK)
	want := writeTree(t, p.mount().mnt, 1, 5, mib)
	written := time.Now()
	p.waitBackup("usb-1", "to run", func(b output.Backup) bool { return b.LastRun.After(written) })

	config := strings.NewReplacer(`"1s"`, `"never"`, `"never"`, `"1s"`).Replace(string(contentOf(t, p.config)))
	check(t, os.WriteFile(p.config, []byte(config), 0o600))
	p.run("reload").exits(exitOK)
	p.waitAlert("backup_stale")
	p.waitBackup("usb-1", "to rest", func(b output.Backup) bool { return b.State == "idle" && b.Stale && b.Age > 0 })
	p.run("status").exits(exitOK).says("usb-1 is ", " old (stale)", "may be unplugged", "crfs backup run")
	p.expectOnPage("Backup usb-1", " old (stale)")
	response, err := http.Get("http://" + p.pageAddress() + "/metrics")
	check(t, err)
	metrics, err := io.ReadAll(response.Body)
	check(t, err)
	check(t, response.Body.Close())
	result{t: t, stdout: string(metrics)}.says(`crfs_backup_age_seconds{name="usb-1"}`, `crfs_backup_stale{name="usb-1"} 1`)
	b.expectAlone(want)

	// The pool's own disks know the backup, and its settings.
	p.unmount()
	check(t, os.Remove(p.config))
	check(t, os.RemoveAll(p.index))
	p.run("import", append([]string{"--index", p.index}, p.disks...)...).exits(exitOK).says(`backup.usb_1.every = "never"`)
	posixEqual(t, "the bytes copied again", p.backUp("usb-1", exitOK).Written, 0)
}

func TestBackupDisksTakeTurnsAtOneMountPoint(t *testing.T) {
	t.Parallel()
	p, bay := onDirs(t, 2).init().logAlerts().mount(), onDirs(t, 1)
	drawer := map[string]*pool{"odd": onLoops(t, 1, 96*mib), "even": onLoops(t, 1, 96*mib)}
	visit := func(name string, work func()) {
		tool(t, "mount", "--bind", drawer[name].disks[0], bay.disks[0])
		work()
		tool(t, "umount", bay.disks[0])
		p.waitBackup(name, "to be away", func(b output.Backup) bool { return b.State == "away" })
	}
	bay.teardown = append(bay.teardown, func() error {
		if isMounted(bay.disks[0]) {
			return detach(bay.disks[0])
		}
		return nil
	})
	for name := range drawer {
		visit(name, func() {
			p.run("backup add", name, bay.disks[0]).exits(exitOK)
			p.backUp(name, exitOK)
		})
	}
	var want []tree
	for i, name := range []string{"odd", "even"} {
		want = append(want, writeTree(t, p.mnt, uint64(i), 3, mib))
		visit(name, func() {
			waitFor(t, "word that it may be unplugged", func() bool { return len(p.alerts()) > i })
			// Nothing touches it until the next run.
			tool(t, "sync", "--file-system", bay.disks[0])
			before := drawer[name].deviceIO(0)
			time.Sleep(2 * time.Second)
			p.run("backup list").exits(exitOK)
			posixEqual(t, "the disk's counters", drawer[name].deviceIO(0), before)
		})
		drawer[name].expectAlone(want...)
	}
	p.expectAlerts("backup_done ", "backup_done ")
	p.run("status").says("may be unplugged")
	expectTree(t, bay.disks[0])
	posixEqual(t, "what the pool keeps for them", p.status().Snapshots, output.Snapshots{})
}

func TestBackupDiskThatHangsHoldsUpNothing(t *testing.T) {
	t.Parallel()
	p, b := onDirs(t, 2).init().set(`disk_timeout = "5s"`).mount(), newPool(t)
	share := b.addShare()
	p.addBackup("nfs", b)
	old := writeTree(t, p.mnt, 1, 3, mib)
	p.backUp("nfs", exitOK)

	check(t, share.hang())
	run := p.command("backup run")
	check(t, run.Start())
	p.waitBackup("nfs", "to be tried", func(b output.Backup) bool { return b.State == "running" || b.Failure != "" })
	more := writeTree(t, p.mnt, 2, 3, mib)
	p.expectState(output.Healthy)
	p.crfs("unmount", p.mnt).exits(exitOK)
	if run.Wait() == nil {
		t.Error("the run has succeeded")
	}
	check(t, share.resume())
	p.waitExit()
	p.backUp("nfs", exitOK)
	b.expectAlone(old, more)
}

func TestBackupLetsTheHardDisksRest(t *testing.T) {
	t.Parallel()
	p := resting(onLoops(t, 2, 128*mib), 256*mib)
	b := p.addBackup("usb", onDirs(t, 1))
	p.backUp("usb", exitOK)
	p.run("settle").exits(exitOK)
	p.waitRest()
	for _, disk := range p.disks[:2] {
		tool(t, "sync", "--file-system", disk)
	}
	before := p.deviceIO(0, 1)
	want := writeTree(t, p.mnt, 1, 3, mib)
	p.backUp("usb", exitOK)
	posixEqual(t, "resting", p.status().Resting, true)
	posixEqual(t, "the hard disks' counters", p.deviceIO(0, 1), before)
	b.expectAlone(want)
}
