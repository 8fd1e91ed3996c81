package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"syscall"

	"crfs/fs"
	"crfs/test/output"
)

// addBackup gives a pool a backup that runs only when it is timed.
func (s *system) addBackup(drawer *system) {
	check(os.WriteFile(s.config(), append(must(os.ReadFile(s.config())), "backup.drawer.every = \"never\"\n"...), 0o600))
	s.crfs("reload")
	s.crfs("backup add", append([]string{"drawer"}, drawer.disks.Paths()...)...)
}

// backUp returns a run with cold caches, and the seconds that the whole command took.
func (s *system) backUp() (output.BackupRun, float64) {
	var all output.BackupRuns
	dropCaches()
	took := seconds(func() { check(json.Unmarshal(s.crfs("backup run", "--json"), &all)) })
	return all.Runs[0], took
}

// backupCosts backs up a million small files. It makes them in this process, which is faster than through a mount.
func backupCosts() {
	files := int(*sizeMiB) * 1_000_000 / 2048
	s := sixDisks("crfs")
	defer s.destroy()
	drawer := newDisks(nil, *parent, "crfs", 1, 4*gib)
	defer drawer.destroy()
	s.unmount()
	p := openOn(nil, s.config())
	top, dir := must(p.files.Create(fs.Root, "photos", fs.Node{Mode: syscall.S_IFDIR | 0o755})), fs.Attr{}
	for i := range files {
		if i%1000 == 0 {
			dir = must(p.files.Create(top.Inode, strconv.Itoa(i), fs.Node{Mode: syscall.S_IFDIR | 0o755}))
		}
		must(p.files.Write(must(p.files.Create(dir.Inode, strconv.Itoa(i), fs.Node{Mode: syscall.S_IFREG | 0o644})).Inode, 0, noise()[i%4096:][:200]))
	}
	check(p.close())
	s.mount()
	s.addBackup(drawer)

	heading(fmt.Sprintf("A backup of %d files", files), "Run", "seconds", "MiB written to its disk")
	measure := func(name string, times int, change func(i int)) {
		f := figures{}
		for i := range times {
			change(i)
			run, took := s.backUp()
			f.add("seconds", took)
			f.add("written", float64(run.DiskWritten)/mib)
		}
		row(name, f.spread("seconds"), f.spread("written"))
	}
	measure("the first", 1, func(int) {})
	measure("nothing has changed", *runs, func(int) {})
	name := "photos"
	measure("their folder is renamed, and one file changed", *runs, func(i int) {
		next := fmt.Sprint("photos", i)
		check(os.Rename(s.path(name), s.path(next)))
		writeSynced(s.path(next+"/0/0"), []byte(next))
		name = next
	})
	row("the daemon's peak resident MiB", number(peakMiB(*s.status().PID)), "")
}

// hardBackup sets a first run beside what each side does by itself: six modelled disks read, and one is written.
func hardBackup() {
	size, f := *sizeMiB*mib/2, figures{}
	onHardDisks("crfs", 0, "", func(s *system) {
		s.enclosure.Instantly(func() { writeLarge(s.path("large"), size) })
		s.unmount()
		s.mount()
		read := readLarge(s.path("large"), size)
		written := onOneHardDisk(func(one *system) float64 {
			one.enclosure.Instantly(func() { one.format() })
			return writeLarge(one.path("large"), size)
		})
		s.unmount()
		s.mount()
		copied := onOneHardDisk(func(one *system) float64 {
			one.enclosure.Instantly(func() { s.addBackup(one) })
			_, took := s.backUp()
			return float64(size) / mib / took
		})
		f.add("read", read)
		f.add("written", written)
		f.add("copied", copied)
	})
	heading("A first run on modelled hard disks, MiB/s", "The pool reads", "A pool of one disk writes", "The run", "to the slower")
	row(f.spread("read"), f.spread("written"), f.spread("copied"), ratio(f.median("copied"), min(f.median("read"), f.median("written"))))
}

func onOneHardDisk(measure func(*system) float64) float64 {
	one := newHardDisks("crfs", 1, 4*gib, 0)
	defer one.enclosure.Instantly(one.destroy)
	return measure(one)
}
