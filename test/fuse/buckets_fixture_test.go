package fuse_test

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"crfs/test/buckets"
)

// A bucket's fixture has a file for each object under this folder, and the listing beside it.
const fixtureObjects = "objects"

// writeBucketFixture leaves each kind of object: a checkpoint in parts, what a writer that ended left to be deleted, and the commits of one that crashed.
func writeBucketFixture(t *testing.T, archive string) {
	if _, err := os.Lstat(archive); !errors.Is(err, os.ErrNotExist) {
		check(t, err)
		return // none is ever replaced
	}
	needRoot(t)
	m := buckets.NewMock(t)
	p := inBucket(t, m.URL)
	p.prefix = asHost("fixture")
	execute(t, p.env, p.prefix[0], append(p.prefix[1:], crfsBinary, "init", "-c", p.config, "--index", p.index, bucketPath)...).exits(exitOK)
	p.mount()
	check(t, os.Chmod(p.mnt, os.ModeSticky|0o777)) // any user may run the test
	writeEveryKind(t, p.path("kept"), 5*mib)
	outgrowJournal(t, p.mnt)
	waitFor(t, "a checkpoint", func() bool { return len(m.Keys("checkpoints/")) > 1 })
	p.remount()
	for seed, name := range []string{"kept/tail", "kept/last"} {
		check(t, writeDurably(p.path(name), randomBytes(uint64(seed), 3*kib)))
	}
	check(t, os.WriteFile(filepath.Join(p.dir, fixtureListing), []byte(listing(t, p.path("kept"))), 0o644))
	check(t, syncPath(p.mnt))
	p.kill()
	check(t, detach(p.mnt))
	for _, key := range m.Keys("") {
		path := filepath.Join(p.dir, fixtureObjects, key)
		check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, m.Get(key), 0o644)))
	}
	tool(t, "tar", "--numeric-owner", "--sort=name", "-czf", archive, "-C", p.dir, fixtureListing, fixtureObjects)
}

func TestBucketOfAnEarlierReleaseOpens(t *testing.T) {
	t.Parallel()
	if *newFixtures != "" {
		writeBucketFixture(t, archiveOf(filepath.Join("testdata", *newFixtures), "bucket"))
	}
	m := buckets.NewMock(t)
	p := inBucket(t, m.URL)
	p.ownFeatures = true
	tool(t, "tar", "--no-same-owner", "-xzf", archiveOf("testdata/format-2", "bucket"), "-C", p.dir)
	objects := filepath.Join(p.dir, fixtureObjects)
	check(t, fs.WalkDir(os.DirFS(objects), ".", func(key string, e fs.DirEntry, err error) error {
		if err == nil && !e.IsDir() {
			m.Put(key, contentOf(t, filepath.Join(objects, key)))
		}
		return err
	}))
	p.importBucket().mount("--force") // its last writer has crashed, on another host
	check(t, writeDurably(p.path("new"), randomBytes(1, 2*mib)))
	p.remount()
	if got, want := listing(t, p.path("kept")), contentOf(t, filepath.Join(p.dir, fixtureListing)); got != string(want) {
		t.Fatalf("the pool holds\n%s\nwant\n%s", got, want)
	}
	p.run("scrub").exits(exitOK)
}
