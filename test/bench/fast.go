package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"crfs/test/loopdisk"
)

const (
	withSSD    = "with an SSD"
	withoutSSD = "without"

	fsyncRate    = "fsyncs of a 100-byte append, a second"
	filmWritten  = "a file smaller than the SSD written, MiB/s"
	filmRead     = "read, MiB/s"
	settledRead  = "read once it has settled, MiB/s"
	largeWritten = "a file larger than the SSD written, MiB/s"
	largeRead    = "that file read, MiB/s"
	copyFsync    = "the longest fsync beside such a copy, ms"
	copyWrite    = "the longest write of that copy, ms"
	settleRate   = "crfs settle, MiB/s"
)

var (
	ssdKinds = []string{withSSD, withoutSSD}
	// settleWaits go with the calls of besideSettling.
	settleWaits = []string{"beside it, the longest append and fsync, ms", "the longest mkdir, ms", "the longest write of 1 MiB, ms", "the longest read of 1 MiB, ms"}
)

func ssdSize() int64 { return *sizeMiB * mib / 2 }

// onHardDisksAnd passes a new pool on six modelled disks to measure. If the kind asks for one, a plain loop disk is its fast member.
func onHardDisksAnd(kind string, measure func(*system)) {
	if kind == withoutSSD {
		onceOnHardDisks("crfs", 0, "", measure)
		return
	}
	dir := must(os.MkdirTemp(*parent, "crfs-bench"))
	ssd := must(loopdisk.Create(filepath.Join(dir, "ssd"), ssdSize()))
	defer func() { check(errors.Join(ssd.Destroy(), os.RemoveAll(dir))) }()
	onceOnHardDisks("crfs", 0, "--fast "+ssd.Paths()[0], measure)
}

// awaitRest returns once a pool with a fast member rests.
func (s *system) awaitRest() {
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		if status := s.status(); status.Fast == nil || status.Resting {
			return
		} else if time.Since(start) > time.Minute {
			check(fmt.Errorf("the pool does not rest: %+v", status.Fast))
		}
	}
}

func (s *system) settle() {
	s.enclosure.Instantly(func() { s.crfs("settle"); s.awaitRest() })
}

func appendLine(path string) {
	file := must(os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644))
	must(file.Write(noise()[:100]))
	check(errors.Join(file.Sync(), file.Close()))
}

// hardFast measures what a fast member does to a pool's speed. Each write begins while the pool rests.
func hardFast() {
	all := inTurns(*hardRuns, ssdKinds, func(kind string, into figures) {
		onHardDisksAnd(kind, func(s *system) {
			s.awaitRest()
			smallFsyncs(s, into)
			largeFiles(s, into)
			besideCopy(s, into)
			if kind == withSSD {
				besideSettling(s, into)
			}
		})
	})
	names := []string{fsyncRate, filmWritten, filmRead, settledRead, largeWritten, largeRead, copyWrite, copyFsync, settleRate}
	compare(fmt.Sprintf("Six modelled hard disks, 4+2, and a loop disk of %d MiB as the SSD", ssdSize()/mib), ssdKinds, all, append(names, settleWaits...)...)
}

func smallFsyncs(s *system, into figures) {
	count, start := 0, time.Now()
	for ; time.Since(start) < 2*time.Second; count++ {
		appendLine(s.path("log"))
	}
	into.add(fsyncRate, float64(count)/time.Since(start).Seconds())
}

func largeFiles(s *system, into figures) {
	write := func(name string, size int64) {
		into.add(name, coldSpeed(func() int64 { writeNoise(s.path("film"), size, true); return size }))
	}
	read := func(name string) {
		into.add(name, coldSpeed(func() int64 { return readFor(s.path("film"), time.Hour) }))
	}
	write(filmWritten, ssdSize()/4)
	read(filmRead)
	s.settle()
	read(settledRead)
	s.discard("film")
	write(largeWritten, 2*ssdSize())
	s.settle()
	read(largeRead)
	s.discard("film")
}

// discard deletes a file, and waits for its shards to go.
func (s *system) discard(name string) {
	check(os.Remove(s.path(name)))
	appendLine(s.path("log"))
	time.Sleep(time.Second)
	s.settle()
}

// besideCopy has a copy outgrow the SSD, so that the pool settles while the hard disks are at their busiest.
func besideCopy(s *system, into figures) {
	var longest float64
	waits := longestWaits(func() {
		file := must(os.Create(s.path("copy")))
		for off := int64(0); off < ssdSize()*5/4; off += mib {
			longest = max(longest, seconds(func() { must(file.Write(noise()[off%(31*mib):][:mib])) }))
		}
		check(errors.Join(file.Sync(), file.Close()))
	}, func(int) { appendLine(s.path("log")) })
	into.add(copyWrite, 1000*longest)
	into.add(copyFsync, 1000*waits[0])
	s.discard("copy")
}

// besideSettling half fills the SSD with photos and small files, and has them settle.
func besideSettling(s *system, into figures) {
	for i := range ssdSize() / 2 / (3 * mib) {
		writeNoise(s.path(fmt.Sprint("photo", i)), 3*mib, false)
		for j := range 10 {
			writeNoise(s.path(fmt.Sprint("note", i, "-", j)), 2000, false)
		}
	}
	writeNoise(s.path("marker"), mib, true)
	unsettled := s.status().Unsettled
	waits := longestWaits(func() { into.add(settleRate, float64(unsettled)/mib/seconds(func() { s.crfs("settle") })) },
		func(int) { appendLine(s.path("log")) },
		func(round int) { check(os.Mkdir(s.path(fmt.Sprint("folder", round)), 0o755)) },
		func(int) { writeNoise(s.path("scratch"), mib, false) },
		func(int) { readFor(s.path("marker"), time.Hour) })
	for i, name := range settleWaits {
		into.add(name, 1000*waits[i])
	}
}
