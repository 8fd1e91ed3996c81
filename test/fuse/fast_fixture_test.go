package fuse_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
)

// fixtureSettled lists the files as the hard disks have them.
const fixtureSettled = "settled"

// leaveUnsettled gives a fixture a fast disk with a cache, and changes of each kind that only that holds.
func (p *fastPool) leaveUnsettled(kept string) {
	t, at := p.t.(*testing.T), func(name string) string { return filepath.Join(kept, name) }
	p.addFast(0)
	check(t, writeDurably(at("settled"), randomBytes(30, 20*kib)))
	p.settle()
	check(t, os.WriteFile(filepath.Join(p.dir, fixtureSettled), []byte(listing(t, kept)), 0o644))
	check(t, errors.Join(
		writeDurably(at("unsettled"), bytes.Repeat(fixtureFilm(1), 68)), // more than a stripe
		os.Rename(at("settled"), at("renamed")), os.Remove(at("symlink")), os.Truncate(at("large"), 100*kib), syncPath(kept)))
	if p.expectUnsettled(); len(p.shardFiles(p.fast[0])) == 0 {
		t.Fatal("the fast disk has no stripe")
	}
}

func TestFastPoolOfAnEarlierReleaseIsWholeWithoutItsFastDisk(t *testing.T) {
	t.Parallel()
	p, expectListing := fromFixture(t, archiveOf("testdata/format-2", fixtureFast))
	p.run("status").says("was resting", "unsettled since")
	p.withOnlyTheRest([]int{1, 4, fixtureDisks}, func() {
		if got, want := listing(t, p.path("kept")), contentOf(t, filepath.Join(p.dir, fixtureSettled)); got != string(want) {
			t.Fatalf("the hard disks hold\n%s\nwant\n%s", got, want)
		}
	})
	p.run("settle").exits(exitOK)
	p.withOnlyTheRest([]int{0, 5, fixtureDisks}, expectListing)
}
