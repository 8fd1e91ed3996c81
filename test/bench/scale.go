package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// streamingMemory passes 20 GiB through one daemon. Each file is read back and deleted, so that small disks do.
func streamingMemory() {
	const files, size = 5, 4 * gib
	s := newSystem("crfs", 6, 2*gib)
	defer s.destroy()
	heading("Streaming 20 GiB in and out, 4+2", "GiB so far", "the daemon's peak resident MiB")
	for i := range int64(files) {
		writeLarge(s.path("large"), size)
		readLarge(s.path("large"), size)
		check(os.Remove(s.path("large")))
		row(fmt.Sprint((i+1)*size/gib), number(peakMiB(*s.status().PID)))
	}
}

// manyFiles compares the cost of operations among 100,000 files and among a million.
func manyFiles() {
	s := sixDisks("crfs")
	defer s.destroy()
	few := costsAt(s, 0, 100_000)
	many := costsAt(s, 100_000, 1_000_000)
	heading("Microseconds an operation", "Operation", "100,000 files", "1,000,000 files", "growth")
	for _, name := range []string{"create", "cold stat, in order", "cold read, in order", "cold stat, at random", "cold read, at random", "rename and back, at random"} {
		row(name, number(few.median(name)), number(many.median(name)), ratio(many.median(name), few.median(name)))
	}

	heading("With a million files", "Figure", "value")
	row("the daemon's peak resident MiB", number(peakMiB(*s.status().PID)))
	mount := func(name string) {
		dropCaches()
		row(name+", seconds", number(seconds(s.mount)))
	}
	s.unmount()
	mount("a clean mount")
	createSmall(s.mnt, 1_000_000, 1_020_000, 1800)
	check(syscall.Kill(*s.status().PID, syscall.SIGKILL))
	time.Sleep(time.Second) // for its locks to go
	mount("a mount after kill -9")
	s.unmount()
	check(os.RemoveAll(filepath.Join(s.dir, "index")))
	mount("a mount that rebuilds the index")
	row("that daemon's peak resident MiB", number(peakMiB(*s.status().PID)))
}

// costsAt grows the pool from so many files to so many, and times operations on it.
func costsAt(s *system, from, to int) figures {
	const sample, batch = 5000, 10_000
	f, rng := figures{}, rand.New(rand.NewPCG(2, 2))
	createSmall(s.mnt, from, to-*runs*batch, 1800)
	for at := to - *runs*batch; at < to; at += batch {
		f.add("create", 1e6/batch*seconds(func() { createSmall(s.mnt, at, at+batch, 1800) }))
	}
	timed := func(name string, pick func() int, op func(path string)) {
		dropCaches()
		// Folders are looked up first, so that both sizes pay for as many lookups.
		for i := 0; i < to; i += 100 {
			must(os.Stat(filepath.Dir(smallPath(s.mnt, i))))
		}
		f.add(name, 1e6/sample*seconds(func() {
			for range sample {
				op(smallPath(s.mnt, pick()))
			}
		}))
	}
	next := 0
	inOrder := func() int { next++; return next % to }
	atRandom := func() int { return rng.IntN(to) }
	stat := func(path string) { must(os.Stat(path)) }
	read := func(path string) { must(os.ReadFile(path)) }
	for range *runs {
		timed("cold stat, in order", inOrder, stat)
		timed("cold read, in order", inOrder, read)
		timed("cold stat, at random", atRandom, stat)
		timed("cold read, at random", atRandom, read)
		timed("rename and back, at random", atRandom, func(path string) {
			check(os.Rename(path, path+"~"))
			check(os.Rename(path+"~", path))
		})
	}
	return f
}
