package main

import (
	"fmt"
	"os/exec"
	"strings"
)

// codes are the shapes whose rebuilds are compared, each beside rs of its width and tolerance.
var codes = []struct {
	disks int
	flags string
}{
	{6, "--code rs --tolerate 2"}, {6, "--code clay --tolerate 2"},
	{6, "--code rs --tolerate 3"}, {6, "--code mscr"}, {6, "--code mbcr --tolerate 3"},
	{8, "--code rs --tolerate 4"}, {8, "--code mscr"},
}

func rebuild() {
	f := figures{}
	for range *runs {
		rebuildOne("btrfs", f)
		rebuildOne("crfs", f)
		rebuildTwo(f)
	}
	heading(fmt.Sprintf("Rebuilding, %d MiB on six loop disks", *sizeMiB), "Figure", "crfs 4+2", "beside", "", "ratio")
	compare := func(name, ours, against, other string) {
		row(name, number(f.median(ours)), against, number(f.median(other)), ratio(f.median(ours), f.median(other)))
	}
	compare("one disk, seconds", "crfs time", "btrfs replace", "btrfs time")
	compare("bytes read per byte rebuilt", "crfs reads", "btrfs replace", "btrfs reads")
	compare("two disks jointly, seconds", "jointly", "one after the other", "in turn")
	compare("reading during a rebuild, MiB/s", "during", "degraded, no rebuild", "before")

	heading("Bytes read at the surviving disks per byte rebuilt, one disk", "Code", "bytes")
	for _, code := range codes {
		func() {
			s := newSystem("crfs", code.disks, 4*gib, strings.Fields(code.flags)...)
			defer s.destroy()
			writeLarge(s.path("large"), *sizeMiB*mib/2)
			_, reads := loseAndReplace(s)
			row(s.status().Code, fmt.Sprintf("%.2f", reads))
		}()
	}
}

// loseAndReplace returns the seconds that rebuilding one disk takes, and the bytes read for each written to it.
func loseAndReplace(s *system) (took, reads float64) {
	s.lose(0)
	check(s.disks.Disks[0].Blank())
	dropCaches()
	all, newcomer := must(s.disks.IO()), must(s.disks.Disks[0].IO())
	took = s.rebuild(0)
	all, newcomer = must(s.disks.IO()).Sub(all), must(s.disks.Disks[0].IO()).Sub(newcomer)
	return took, float64(all.Read-newcomer.Read) / float64(newcomer.Written)
}

func rebuildOne(kind string, into figures) {
	s := sixDisks(kind)
	defer s.destroy()
	writeLarge(s.path("large"), *sizeMiB*mib)
	took, reads := loseAndReplace(s)
	into.add(kind+" time", took)
	into.add(kind+" reads", reads)
}

func rebuildTwo(into figures) {
	s := sixDisks("crfs")
	defer s.destroy()
	large, size := s.path("large"), *sizeMiB*mib
	writeLarge(large, size)
	s.lose(0)
	s.lose(1)
	into.add("jointly", s.replace(0, 1))
	s.lose(0)
	s.lose(1)
	into.add("in turn", s.replace(0)+s.replace(1))

	// The reader is timed for less than the rebuild lasts.
	s.lose(0)
	into.add("before", readLarge(large, size/2))
	check(s.disks.Disks[0].Blank())
	dropCaches()
	repair := exec.Command(*crfsPath, "repair", "-c", s.config())
	check(repair.Start())
	read, _ := fio(large, size/2, "--rw=read", "--bs=1M", fmt.Sprint("--offset=", size/2))
	if len(s.status().Work) == 0 {
		fmt.Println("(the rebuild ended before the reader did)")
	}
	into.add("during", read.Bytes/mib)
	check(repair.Wait())
}
