package fuse_test

import (
	"errors"
	"os"
	"slices"

	"crfs/test/output"
)

// addBackup makes a backup on the disks of b, which only the test's own commands run.
func (p *pool) addBackup(name string, b *pool, flags ...string) *pool {
	p.t.Helper()
	p.set("backup." + name + `.every = "never"`)
	if p.daemon != nil {
		p.run("reload").exits(exitOK)
	}
	p.run("backup add", slices.Concat([]string{name}, flags, b.disks)...).exits(exitOK)
	return b
}

// backUp runs one backup, and expects that exit code.
func (p *pool) backUp(name string, code int) output.BackupRun {
	p.t.Helper()
	var all output.BackupRuns
	p.run("backup run", "--json", name).exits(code).decode(&all)
	return all.Runs[0]
}

func (p *pool) verifyBackup(name string, code int) (c output.BackupCheck) {
	p.t.Helper()
	p.run("backup verify", "--json", name).exits(code).decode(&c)
	return c
}

func backupIn(s output.Status, name string) output.Backup {
	for _, b := range s.Backups {
		if b.Name == name {
			return b
		}
	}
	return output.Backup{}
}

func (p *pool) waitBackup(name, what string, done func(output.Backup) bool) output.Backup {
	p.t.Helper()
	return backupIn(p.waitStatus("the backup "+name+" "+what, func(s output.Status) bool { return done(backupIn(s, name)) }), name)
}

func (p *pool) waitAlert(kind string) {
	p.t.Helper()
	waitFor(p.t, "the alert "+kind, func() bool { return slices.Contains(p.alerts(), kind+" ") })
}

// imported opens a backup as after a fire: from its disks alone.
func (p *pool) imported(flags ...string) *pool {
	p.t.Helper()
	check(p.t, errors.Join(os.RemoveAll(p.config), os.RemoveAll(p.index)))
	p.run("import", slices.Concat([]string{"--index", p.index}, flags, p.disks)...).exits(exitOK).says("It is the backup")
	return p
}

// expectAlone expects a backup to hold exactly that at its top, and changes nothing in it.
func (p *pool) expectAlone(want ...tree) {
	p.t.Helper()
	p.imported().mount("--read-only")
	expectTree(p.t, p.mnt, want...)
	p.unmount()
}

func (p *pool) inRun(run output.BackupRun, names ...string) string {
	return p.path(append([]string{".crfs/snapshots", run.Snapshot}, names...)...)
}
