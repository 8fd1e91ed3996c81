package fuse_test

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

var newFixtures = flag.String("new-fixtures", "", "first write a pool of each code and feature that this folder of testdata lacks")

// A fixture is an archive of a pool's disks, d0 and up, and a listing of its files.
// Once its format is released it never changes.
const (
	fixtureDisks   = 6
	fixtureListing = "listing"
	fixturePast    = "past"    // from format 2 on: a snapshot, and the listing of its files
	fixtureKey     = "key"     // in an encrypted pool's archive
	fixtureSharing = "sharing" // the pool whose files share data
	fixtureFolders = "folders" // the pool whose folders have settings
	fixtureFast    = "fast"    // the pool that was left resting, with one more disk
	fixtureDomains = "domains" // the pool that survives the loss of one of three enclosures
	fixtureBackups = "backups" // the pool that has a backup, with that on one more disk
)

var fixtureCodes = []string{"clay", "mbcr", "mscr", "rs"}

func TestPoolsOfEveryFormat(t *testing.T) {
	t.Parallel()
	if *newFixtures != "" {
		writeFixtures(t, filepath.Join("testdata", *newFixtures))
	}
	formats, err := filepath.Glob("testdata/format-*")
	if err != nil || len(formats) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, format := range formats {
		names := fixtureCodes
		if filepath.Base(format) != "format-1" {
			names = slices.Concat(names, featureSets, []string{fixtureSharing, fixtureFolders, fixtureFast, fixtureDomains, fixtureBackups})
		}
		for _, name := range names {
			t.Run(filepath.Base(format)+" "+name, func(t *testing.T) {
				t.Parallel()
				openReadAndRepair(t, archiveOf(format, name))
			})
		}
	}
}

func archiveOf(folder, name string) string {
	return filepath.Join(folder, strings.ReplaceAll(name, ",", "-")+".tar.gz")
}

// fromFixture imports an archive. The function that it returns expects the mounted pool to hold what the archive lists.
func fromFixture(t *testing.T, archive string) (p *pool, expectListing func()) {
	t.Helper()
	p = onDirs(t, fixtureDisks)
	tool(t, "tar", "--no-same-owner", "-xzf", archive, "-C", p.dir)
	if fast := filepath.Join(p.dir, fmt.Sprint("d", fixtureDisks)); len(filesUnder(fast)) > 0 {
		p.addBay(fast, plainDir(fast))
	}
	want, err := os.ReadFile(filepath.Join(p.dir, fixtureListing))
	check(t, err)
	flags := []string{"--index", p.index}
	if key := filepath.Join(p.dir, fixtureKey); os.Chmod(key, 0o600) == nil {
		flags = append(flags, "--key-file", key)
	}
	p.ownFeatures = true
	p.run("import", append(flags, p.disks...)...).exits(exitOK)
	if !strings.Contains(string(contentOf(t, p.config)), "\n"+holdRepairs) { // a newer pool keeps its settings
		p.set(holdRepairs)
	}
	return p, func() {
		t.Helper()
		if got := listing(t, p.path("kept")); got != string(want) {
			t.Fatalf("the pool holds\n%s\nwant\n%s", got, want)
		}
		if past, err := os.ReadFile(filepath.Join(p.dir, fixturePast)); err == nil {
			if got := listing(t, p.pastFiles()); got != string(past) {
				t.Fatalf("the snapshot holds\n%s\nwant\n%s", got, past)
			}
		}
	}
}

func (p *pool) pastFiles() string { return p.path(".crfs/snapshots/" + fixturePast + "/kept") }

func openReadAndRepair(t *testing.T, archive string) {
	p, expectListing := fromFixture(t, archive)
	p.fsck()
	p.mount("--read-only")
	expectListing()

	p.remount()
	var scrub output.Outcome
	if p.run("scrub", "--json").exits(exitOK).decode(&scrub); scrub.Checked == 0 || scrub.Found > 0 {
		t.Errorf("the scrub: %+v", scrub)
	}
	added := writeTree(t, p.path("added"), 1, 5, mib)
	if filepath.Base(archive) == archiveOf("", fixtureFolders) {
		p.run("folder reset", "scratch").exits(exitOK) // it survives one loss only
	}
	if filepath.Base(archive) == archiveOf("", fixtureDomains) && !p.expectDomainRedundancy(1).SurviveDomain {
		t.Error("the pool has forgotten its rule")
	}
	p.blank(0, 3)
	p.rebuild()

	// Rebuilt shards and old ones must now decode together.
	tolerance := p.status().Tolerance
	p.unmount()
	p.pull([]int{1, 4, 5}[:tolerance]...)
	p.mount("--read-only")
	expectListing()
	expectTree(t, p.path("added"), added)
}

// listing has a line for each file under dir, with all that the format keeps of it.
func listing(t *testing.T, dir string) string {
	t.Helper()
	var text strings.Builder
	found := readTree(t, dir)
	for _, name := range slices.Sorted(maps.Keys(found)) {
		var st unix.Stat_t
		check(t, unix.Lstat(filepath.Join(dir, name), &st))
		e := found[name]
		fmt.Fprintf(&text, "%q inode %d mode %o links %d owner %d:%d device %x size %d blocks %d times %v %v %v xxh3 %x target %q xattrs %q\n",
			name, st.Ino, st.Mode, st.Nlink, st.Uid, st.Gid, st.Rdev, st.Size, st.Blocks, st.Atim, st.Mtim, st.Ctim, e.hash, e.target, e.xattrs)
	}
	return text.String()
}
