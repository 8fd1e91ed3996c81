// Command bench measures crfs beside btrfs and mergerfs on loop disks, and on
// modelled hard disks. It needs root, fio and bin/crfs; docs/performance.md has the method.
package main

import (
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"crfs/test/loopdisk"
)

const (
	mib = 1 << 20
	gib = 1 << 30

	otherBuild = "other"
)

var (
	only      = flag.String("only", "hard,hard-rebuild,hard-scrub,hard-bus,hard-reader,hard-ingest,hard-films,peers,rebuild,written,snapshots,snapshots-scale", "the parts to run; also hard-fast, hard-day, backup, hard-backup, hosts-repair, sealed, hard-sealed, source, memory, files, growth, readers, table and stalls")
	systems   = flag.String("systems", "crfs,btrfs,mergerfs", "the filesystems that peers, hard, hard-rebuild and hard-scrub compare")
	runs      = flag.Int("runs", 3, "runs to take the median of")
	sizeMiB   = flag.Int64("mib", 2048, "the size of the large file")
	crfsPath  = flag.String("crfs", "bin/crfs", "the binary to measure")
	otherPath = flag.String("other", "", "another build of crfs, such as the last release, for -systems to name as "+otherBuild)
	setting   = flag.String("set", "", "a line to add to each pool's config")
	parent    = flag.String("dir", "/var/tmp", "where the disk images go; needs about 15 GiB free")
)

var parts = map[string]func(){
	"peers": peers, "rebuild": rebuild, "written": written,
	"hard": hardDisks, "hard-rebuild": hardRebuild, "hard-scrub": hardScrub, "hard-bus": sharedBus, "hard-reader": readerOnBus, "hard-ingest": hardIngest, "hard-films": hardFilms,
	"hard-fast": hardFast, "hard-day": hardDay,
	"sealed": sealed, "hard-sealed": hardSealed, "source": sourceTree,
	"memory": streamingMemory, "files": manyFiles, "table": largeTable, "stalls": stalls, "growth": growth, "readers": manyReaders,
	"snapshots": snapshotCosts, "snapshots-scale": snapshotScale,
	"hosts-repair": hostsRepair, "backup": backupCosts, "hard-backup": hardBackup,
}

func main() {
	flag.Parse()
	defer func() {
		if failure := recover(); failure != nil {
			fmt.Fprintln(os.Stderr, "bench:", failure)
			os.Exit(1)
		}
	}()
	if flag.Arg(0) == tableChild {
		measureTable(flag.Arg(1))
		return
	}
	if *only != "growth" { // that part needs no root
		check(loopdisk.Available())
	}
	// Ctrl-C ends the running tool, whose failure then undoes the mounts.
	signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM)
	*crfsPath = must(filepath.Abs(*crfsPath))
	for name := range strings.SplitSeq(*only, ",") {
		if parts[name] == nil {
			check(fmt.Errorf("there is no part %q", name))
		}
		parts[name]()
	}
}

// figures holds each run's value of each named figure.
type figures map[string][]float64

func (f figures) add(name string, value float64) { f[name] = append(f[name], value) }

// median returns 0 for a figure that was not measured.
func (f figures) median(name string) float64 {
	values := slices.Sorted(slices.Values(f[name]))
	if len(values) == 0 {
		return 0
	}
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}

// spread gives a figure's median, and its range if there were several runs.
func (f figures) spread(name string) string {
	if len(f[name]) < 2 {
		return number(f.median(name))
	}
	return fmt.Sprintf("%s (%s to %s)", number(f.median(name)), number(slices.Min(f[name])), number(slices.Max(f[name])))
}

// inTurns measures each kind so many times. Another goes first each time, as the order alone can move a figure by 2×.
func inTurns(runs int, kinds []string, measure func(kind string, into figures)) map[string]figures {
	all := map[string]figures{}
	for _, kind := range kinds {
		all[kind] = figures{}
	}
	for run := range runs {
		for i := range kinds {
			kind := kinds[(run+i)%len(kinds)]
			measure(kind, all[kind])
		}
	}
	return all
}

// compare prints the figures of each kind, and the ratio of the first to the others.
func compare(title string, kinds []string, all map[string]figures, names ...string) {
	columns := append([]string{"Workload"}, kinds...)
	for _, kind := range kinds[1:] {
		columns = append(columns, "to "+kind)
	}
	heading(title, columns...)
	for _, name := range names {
		cells := []string{name}
		for _, kind := range kinds {
			cells = append(cells, all[kind].spread(name))
		}
		for _, kind := range kinds[1:] {
			cells = append(cells, ratio(all[kinds[0]].median(name), all[kind].median(name)))
		}
		row(cells...)
	}
}

func heading(title string, columns ...string) {
	fmt.Printf("\n## %s\n\n", title)
	row(columns...)
	fmt.Println(strings.Repeat("|---", len(columns)) + "|")
}

func row(cells ...string) { fmt.Println("| " + strings.Join(cells, " | ") + " |") }

func number(v float64) string {
	switch {
	case v == 0:
		return "-"
	case v < 100:
		return fmt.Sprintf("%.3g", v)
	}
	return fmt.Sprintf("%.0f", v)
}

func ratio(a, b float64) string {
	if a == 0 || b == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f×", a/b)
}
