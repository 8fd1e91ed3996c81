package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"crfs/fs/fuseserve"
	"crfs/internal/disk"
	"crfs/internal/disk/slowdisk"
)

var spinning = slowdisk.Config{Seek: 10 * time.Millisecond, Rate: 120e6}

func slowDisks() {
	const dataDisks = 4
	sum := dataDisks * spinning.Rate / mib
	heading(fmt.Sprintf("Simulated disks, 4+2: 10 ms a seek, 120 MB/s each, %.0f MiB/s for the four data disks", sum),
		"A flush costs", "Workload", "MiB/s", "of that sum")
	for _, flush := range []time.Duration{0, 10 * time.Millisecond} {
		f, hardware := figures{}, spinning
		hardware.Flush = flush
		for range *runs {
			onSlowDisks(hardware, f)
		}
		for _, name := range []string{"write", "read", "write two files at once", "read one of those"} {
			row(flush.String(), name, number(f.median(name)), ratio(f.median(name), sum))
		}
	}
}

func onSlowDisks(hardware slowdisk.Config, into figures) {
	s := sixDisks("crfs")
	defer s.destroy()
	s.unmount()
	p := openOn(slowdisk.New(disk.OS{}, hardware), s.config())
	server := must(fuseserve.Mount(s.mnt, p.files, fuseserve.Options{}))
	served := make(chan error)
	go func() { served <- server.Serve() }()
	defer func() {
		run("fusermount3", "-u", s.mnt)
		check(errors.Join(<-served, p.close()))
	}()

	// fio's own start is not timed here, as the disks are the limit.
	size := *sizeMiB * mib
	stream := func(name string, size int64) float64 {
		_, write := fio(s.path(name), size, "--rw=write", "--bs=1M", "--end_fsync=1", "--create_on_open=1")
		return write.Bytes / mib
	}
	into.add("write", stream("large", size))
	into.add("read", readLarge(s.path("large"), size))
	both := seconds(func() {
		run("fio", "--name=job", "--numjobs=2", "--directory="+s.mnt, fmt.Sprint("--size=", size/2),
			"--rw=write", "--bs=1M", "--end_fsync=1", "--create_on_open=1", "--fallocate=none")
	})
	into.add("write two files at once", float64(size)/mib/both)
	into.add("read one of those", readLarge(s.path("job.0.0"), size/2))
}

func sharedBus() {
	size := *sizeMiB * mib / 4
	heading(fmt.Sprintf("Rebuilding %d MiB over a simulated 100 MB/s bus", size/mib), "Code", "one disk, s", "to rs", "two disks, s", "to rs")
	var baseline [2]float64
	for _, code := range codes {
		name, took := rebuildOverBus(code.disks, code.flags, size)
		if strings.HasPrefix(name, "rs") {
			baseline = took
		}
		row(name, number(took[0]), ratio(took[0], baseline[0]), number(took[1]), ratio(took[1], baseline[1]))
	}
}

func rebuildOverBus(disks int, flags string, size int64) (name string, took [2]float64) {
	s := newSystem("crfs", disks, 4*gib, strings.Fields(flags)...)
	defer s.destroy()
	writeLarge(s.path("large"), size)
	name = s.status().Code
	s.unmount()
	bus := spinning
	bus.BusRate = 100e6
	return name, [2]float64{s.replaceOn(bus, 0), s.replaceOn(bus, 0, 1)}
}

// jointly rebuilds two disks where each has its own speed. Loop disks share that of one real disk.
func jointly() {
	size := *sizeMiB * mib / 2
	heading(fmt.Sprintf("Rebuilding two of six simulated disks, %d MiB", size/mib), "Code", "jointly, s", "one after the other, s", "ratio")
	for _, code := range []string{"clay", "mscr"} {
		func() {
			s := newSystem("crfs", 6, 4*gib, "--code", code)
			defer s.destroy()
			writeLarge(s.path("large"), size)
			name := s.status().Code
			s.unmount()
			together := s.replaceOn(spinning, 0, 1)
			check(s.disks.Disks[1].Pull())
			inTurn := s.replaceOn(spinning, 0) + s.replaceOn(spinning, 1)
			row(name, number(together), number(inTurn), ratio(together, inTurn))
		}()
	}
}

// replaceOn puts blanks in some bays of an unmounted pool, and times their rebuild on simulated hardware.
func (s *system) replaceOn(hardware slowdisk.Config, bays ...int) float64 {
	for _, i := range bays {
		check(s.disks.Disks[i].Blank())
	}
	p := openOn(slowdisk.New(disk.OS{}, hardware), s.config())
	took := seconds(func() { check(p.repair()) })
	check(p.close())
	return took
}
