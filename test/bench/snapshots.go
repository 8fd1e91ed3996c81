package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"crfs/fs"
)

const (
	snapshotRounds = 100
	filesPerRound  = 60
)

// snapshotCosts compares two pools that have been through the same changes, of which one took a snapshot after each round.
func snapshotCosts() {
	size := *sizeMiB * mib / 8
	without, with := sixDisks("crfs"), sixDisks("crfs")
	defer without.destroy()
	defer with.destroy()
	snapshot := func(s *system) {
		if s == with {
			run(*crfsPath, "snapshot", "create", "-c", s.config(), strconv.FormatInt(time.Now().UnixNano(), 10))
		}
	}
	results := map[*system]figures{without: {}, with: {}}
	for _, s := range []*system{without, with} {
		age(s, size, snapshot)
	}
	takeTurns := func(rounds int, measure func(*system, figures, int64, func(*system))) {
		first, second := without, with
		for range rounds {
			measure(first, results[first], size, snapshot)
			measure(second, results[second], size, snapshot)
			first, second = second, first
		}
	}
	takeTurns(4**runs, readLive) // these are short, and judged within 5%
	takeTurns(*runs, writeLive)
	heading("Live files of a changing pool", "Workload", "no snapshots", "100 snapshots", "ratio")
	for _, name := range []string{
		"read a large file, MiB/s", "read at random, 4 KiB a second", "read small files a second",
		"write a new large file, MiB/s", "overwrite it after a snapshot, MiB/s", "overwrite at random after a snapshot, 4 KiB a second", "create small files a second",
	} {
		a, b := results[without].median(name), results[with].median(name)
		row(name, number(a), number(b), ratio(b, a))
	}
}

// age changes a large file here and there, and adds and deletes small ones.
func age(s *system, size int64, snapshot func(*system)) {
	rng, block := rand.New(rand.NewPCG(5, 5)), make([]byte, 64<<10)
	writeLarge(s.path("large"), size)
	large := must(os.OpenFile(s.path("large"), os.O_WRONLY, 0))
	for round := range snapshotRounds {
		for range 4 {
			must(large.WriteAt(block, rng.Int64N(size/int64(len(block)))*int64(len(block))))
		}
		createSmall(s.mnt, round*filesPerRound, (round+1)*filesPerRound, 1800)
		for i := max(0, round-1) * filesPerRound; i < round*filesPerRound; i += 3 {
			check(os.Remove(smallPath(s.mnt, i)))
		}
		check(large.Sync())
		snapshot(s)
	}
	check(large.Close())
}

func readLive(s *system, f figures, size int64, _ func(*system)) {
	s.unmount()
	s.mount()
	f.add("read a large file, MiB/s", readLarge(s.path("large"), size))
	dropCaches()
	read, _ := fio(s.path("large"), size, "--rw=randread", "--bs=4k", "--number_ios=4000")
	f.add("read at random, 4 KiB a second", read.IOPS)
	dropCaches()
	const files = snapshotRounds * filesPerRound
	f.add("read small files a second", files*2/3/seconds(func() {
		for i := range files {
			if i%3 != 0 {
				must(os.ReadFile(smallPath(s.mnt, i)))
			}
		}
	}))
}

// writeLive takes a snapshot before each overwrite, so that all the data that it replaces must be held.
func writeLive(s *system, f figures, size int64, snapshot func(*system)) {
	const files = 4000
	name := fmt.Sprint("new", len(f["create small files a second"]))
	f.add("write a new large file, MiB/s", writeLarge(s.path(name), size))
	snapshot(s)
	f.add("overwrite it after a snapshot, MiB/s", writeLarge(s.path(name), size))
	snapshot(s)
	_, write := fio(s.path(name), size, "--rw=randwrite", "--bs=4k", "--number_ios=20000", "--end_fsync=1")
	f.add("overwrite at random after a snapshot, 4 KiB a second", write.IOPS)
	f.add("create small files a second", files/seconds(func() {
		for i := range files {
			check(os.WriteFile(s.path(fmt.Sprint(name, "-", i)), make([]byte, 1800), 0o644))
		}
	}))
}

// snapshotScale takes snapshots of a million files. It makes both in this process, which is faster than through a mount.
func snapshotScale() {
	files := int(*sizeMiB) * 1_000_000 / 2048
	s := sixDisks("crfs")
	defer s.destroy()
	s.unmount()
	p := openOn(nil, s.config())
	var dir, file fs.Attr
	for i := range files {
		if i%1000 == 0 {
			dir = must(p.files.Create(fs.Root, strconv.Itoa(i), fs.Node{Mode: syscall.S_IFDIR | 0o755}))
		}
		file = must(p.files.Create(dir.Inode, strconv.Itoa(i), fs.Node{Mode: syscall.S_IFREG | 0o644}))
	}
	check(p.store.Checkpoint())
	change := func() { must(p.files.Write(file.Inode, 0, make([]byte, 4096))) }
	take := func(name string) { check(p.files.Snapshots().Take(fs.Snapshot{Name: name, Time: time.Now()})) }

	heading(fmt.Sprintf("Snapshots of %d files", files), "Figure", "value")
	f := figures{}
	for i := range 9 {
		before := p.store.Status()
		take(fmt.Sprint("unchanged", i))
		after := p.store.Status()
		f.add("used", float64(after.Used-before.Used))
		f.add("written", float64(after.MemberWritten-before.MemberWritten))
	}
	row("bytes that one adds to the space used", number(f.median("used")))
	row("bytes that it writes to all six disks", number(f.median("written")))
	for i := range 9 {
		change()
		f.add("commit", 1000*seconds(func() { check(p.files.Sync()) }))
		change()
		f.add("take", 1000*seconds(func() { take(fmt.Sprint("timed", i)) }))
	}
	row("a commit, milliseconds", number(f.median("commit")))
	row("a snapshot with its commit, milliseconds", number(f.median("take")))
	change()
	row("a diff of one change, milliseconds", number(1000*seconds(func() {
		check(p.files.Snapshots().Diff(p.ctx, "timed8", "", func(fs.Difference) {}))
	})))
	for _, taken := range []int{20, 100, 1000} {
		for i := must(p.files.Snapshots().Usage()).Count; i < taken; i++ {
			change()
			take(strconv.Itoa(i))
		}
		check(p.close())
		row(fmt.Sprintf("the daemon's heap and stacks with %d snapshots, each read, MiB", taken), number(memoryAfterReading(s)))
		p = openOn(nil, s.config())
	}
	check(p.close())
}

// memoryAfterReading looks into snapshots a thousand times, however many there are.
func memoryAfterReading(s *system) float64 {
	s.mount()
	defer s.unmount()
	all := must(os.ReadDir(s.path(".crfs/snapshots")))
	for i := range 1000 {
		must(os.Stat(s.path(".crfs/snapshots/" + all[i%len(all)].Name() + "/0/0")))
	}
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", *s.status().PID)))), "RssAnon:")
	return must(strconv.ParseFloat(strings.Fields(rest)[0], 64)) / 1024
}
