package main

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// variants are the pools that sealed compares. The first is the measure of the others.
var variants = []string{"plain", "encrypted", "compressed", "both"}

const rebuildReads = "bytes read per byte rebuilt"

// withKeyFile runs do with the path of a new key file.
func withKeyFile(do func(path string)) {
	file := must(os.CreateTemp("", "crfs-bench-key"))
	defer func() { check(os.Remove(file.Name())) }()
	must(file.WriteString("the benchmark's passphrase\n"))
	check(file.Close())
	do(file.Name())
}

// flagsOf returns what init is given for a variant.
func flagsOf(variant, keyFile string) (flags []string) {
	if variant == "encrypted" || variant == "both" {
		flags = append(flags, "--encrypt", "--key-file", keyFile)
	}
	if variant == "compressed" || variant == "both" {
		flags = append(flags, "--compress")
	}
	return flags
}

func newVariant(variant, keyFile string) *system {
	return newSystem("crfs", 6, 4*gib, flagsOf(variant, keyFile)...)
}

// sealed measures encryption and compression on random data, beside a plain pool and gocryptfs.
func sealed() {
	all := map[string]figures{"gocryptfs": {}}
	for _, variant := range variants {
		all[variant] = figures{}
	}
	withKeyFile(func(key string) {
		for run := range *runs {
			for i := range variants { // each is first in turn
				onVariant(variants[(run+i)%len(variants)], key, all)
			}
		}
	})
	heading("Encryption and compression of random data, six loop disks", slices.Concat([]string{"Workload"}, variants, []string{"gocryptfs", "encrypted to gocryptfs"})...)
	for _, name := range []string{seqWrite, seqRead, randRead, rebuildReads} {
		peer := all["gocryptfs"].median(name)
		row(append(beside(name, all), number(peer), ratio(all["encrypted"].median(name), peer))...)
	}
}

// beside returns a figure of the plain pool, and of each other with its ratio to that.
func beside(name string, all map[string]figures) []string {
	plain := all["plain"].median(name)
	cells := []string{name, number(plain)}
	for _, variant := range variants[1:] {
		cells = append(cells, fmt.Sprintf("%s (%s)", number(all[variant].median(name)), ratio(all[variant].median(name), plain)))
	}
	return cells
}

func onVariant(variant, key string, all map[string]figures) {
	s := newVariant(variant, key)
	defer s.destroy()
	streamAndSeek(s.path("large"), all[variant])
	if len(all[variant][rebuildReads]) == 0 { // it is a count, the same in each run
		_, reads := loseAndReplace(s)
		all[variant].add(rebuildReads, reads)
	}
	if variant != "encrypted" {
		return
	}
	s.unmount()
	sealedDir := filepath.Join(s.disks.Paths()[1], "gocryptfs")
	check(os.Mkdir(sealedDir, 0o700))
	run("gocryptfs", "-q", "-init", "-scryptn", "10", "-passfile", key, sealedDir)
	run("gocryptfs", "-q", "-passfile", key, sealedDir, s.mnt)
	defer run("fusermount3", "-u", s.mnt)
	streamAndSeek(s.path("large"), all["gocryptfs"])
}

func streamAndSeek(file string, into figures) {
	size := *sizeMiB * mib / 2
	into.add(seqWrite, float64(size)/mib/seconds(func() { writeNoise(file, size, true) }))
	into.add(seqRead, readLarge(file, size))
	dropCaches()
	read, _ := fio(file, size, "--bs=4k", "--time_based", "--runtime=3", "--rw=randread")
	into.add(randRead, read.IOPS)
}

// hardSealed is sealed where the disks are the limit.
func hardSealed() {
	all, size := map[string]figures{}, *sizeMiB*mib/2
	withKeyFile(func(key string) {
		for _, variant := range variants {
			all[variant] = figures{}
			onHardDisks("crfs", 0, strings.Join(flagsOf(variant, key), " "), func(s *system) {
				all[variant].add(oneWritten, coldSpeed(func() int64 { writeNoise(s.path("large"), size, true); return size }))
				all[variant].add(oneRead, coldSpeed(func() int64 { return readFor(s.path("large"), time.Minute) }))
			})
		}
	})
	heading("Encryption and compression of random data, six modelled hard disks", append([]string{"MiB/s"}, variants...)...)
	row(beside(oneWritten, all)...)
	row(beside(oneRead, all)...)
}

// sourceTree measures the room that Go's own source takes, with the journal and checkpoints.
func sourceTree() {
	source := filepath.Join(strings.TrimSpace(string(run("go", "env", "GOROOT"))), "src") + "/"
	size := bytesUnder(source)
	heading(fmt.Sprintf("Go's source tree, %d MiB, on 4+2", size/mib), "Pool", "MiB on the disks", "of its bytes times 1.5")
	withKeyFile(func(key string) {
		for _, variant := range []string{"plain", "compressed", "both"} {
			func() {
				s := newVariant(variant, key)
				defer s.destroy()
				empty := bytesUnder(s.disks.Paths()...)
				run("cp", "-r", "--no-preserve=mode", source+".", s.path("src"))
				s.unmount()
				taken := float64(bytesUnder(s.disks.Paths()...) - empty)
				row(variant, number(taken/mib), fmt.Sprintf("%.3f", taken/1.5/float64(size)))
			}()
		}
	})
}

func bytesUnder(dirs ...string) (sum int64) {
	for _, dir := range dirs {
		check(filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
			if err == nil && entry.Type().IsRegular() {
				sum += must(entry.Info()).Size()
			}
			return err
		}))
	}
	return sum
}
