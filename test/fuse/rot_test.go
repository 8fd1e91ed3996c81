package fuse_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"crfs/test/output"
)

func flipByte(t *testing.T, path string, off int64) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	check(t, err)
	var b [1]byte
	_, err = f.ReadAt(b[:], off)
	check(t, err)
	_, err = f.WriteAt([]byte{b[0] ^ 0x10}, off)
	check(t, errors.Join(err, f.Close()))
}

// overwrite keeps the file itself, so that a daemon that holds it open sees the change.
func overwrite(t *testing.T, path string, data []byte) {
	t.Helper()
	check(t, os.WriteFile(path, data, 0o600))
}

func contentOf(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

// expectBlameOnly expects damage to be counted against the given disks, and no others.
func (p *pool) expectBlameOnly(disks ...int) {
	p.t.Helper()
	s := p.status()
	for i, path := range p.disks {
		row := rowOf(s, path, output.DiskOnline)
		if row == nil || row.ChecksumErrors+row.ReadErrors > 0 != slices.Contains(disks, i) {
			p.t.Fatalf("want all online, and errors on disks %v alone:\n%s", disks, p.run("status").output())
		}
	}
}

// A rot harms two files of one kind.
type rot func(t *testing.T, a, b string)

func eachOfTwo(harm func(*testing.T, string)) rot {
	return func(t *testing.T, a, b string) { harm(t, a); harm(t, b) }
}

func rots() map[string]rot {
	return map[string]rot{
		"flipped-head": eachOfTwo(func(t *testing.T, path string) { flipByte(t, path, 20) }),
		"flipped-body": eachOfTwo(func(t *testing.T, path string) {
			flipByte(t, path, totalSize([]string{path})/(8*kib)*4*kib+20)
		}),
		"truncated": eachOfTwo(func(t *testing.T, path string) { check(t, os.Truncate(path, totalSize([]string{path})/2)) }),
		"deleted":   eachOfTwo(func(t *testing.T, path string) { check(t, os.Remove(path)) }),
		"swapped": func(t *testing.T, a, b string) {
			first, second := contentOf(t, a), contentOf(t, b)
			overwrite(t, a, second)
			overwrite(t, b, first)
		},
	}
}

// rotFiles lists a disk's files of one kind. Between disks, the lists correspond.
func rotFiles(p *pool, disk int, kind string) []string {
	switch kind {
	case "label":
		return []string{filepath.Join(p.disks[disk], "crfs.label")}
	case "labels":
		return append(rotFiles(p, disk, "label"), filepath.Join(p.disks[disk], "crfs.label.copy"))
	}
	files := filesUnder(filepath.Join(p.disks[disk], kind))
	return slices.DeleteFunc(files, func(path string) bool { return totalSize([]string{path}) == 0 })
}

// rotTwoDisks harms every file of a kind on disks 0 and 1.
func rotTwoDisks(t *testing.T, p *pool, kind string, harm rot) {
	t.Helper()
	first, second := rotFiles(p, 0, kind), rotFiles(p, 1, kind)
	if len(first) == 0 || len(first) != len(second) {
		t.Fatalf("the disks hold %q and %q", first, second)
	}
	if kind == "journal" {
		// The copies are alike, so a swap harms only between two segments.
		second = append(second[1:], second[0])
	}
	for i := range first {
		harm(t, first[i], second[i])
	}
}

// expectHealed reads everything from disks 0 and 1 alone.
func expectHealed(t *testing.T, p *pool, want tree) {
	t.Helper()
	p.expectState(output.Healthy)
	p.expectBlameOnly(0, 1)
	p.unmount()
	p.pull(2, 3)
	check(t, os.RemoveAll(p.index))
	p.mount("--read-only")
	expectTree(t, p.mnt, want)
}

func TestRotOnAsManyDisksAsTolerated(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"shards", "label", "labels", "journal"} {
		for name, harm := range rots() {
			t.Run(kind+"-"+name, func(t *testing.T) {
				t.Parallel()
				p := onDirs(t, 4).init(codeFlags("mscr")...).mount()
				want := writeTree(t, p.mnt, 1, 10, 2*mib)
				p.unmount()
				rotTwoDisks(t, p, kind, harm)
				check(t, os.RemoveAll(p.index))
				p.mount()
				expectTree(t, p.mnt, want)
				p.run("scrub").exits(exitOK)
				expectHealed(t, p, want)
			})
		}
	}
}

func TestScrubFindsWhatNoReadHasMet(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"shards", "labels", "journal"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			p := onDirs(t, 4).init(codeFlags("rs")...).mount()
			want := writeTree(t, p.mnt, 1, 10, 2*mib)
			rotTwoDisks(t, p, kind, rots()["flipped-body"])
			p.run("scrub").exits(exitOK)
			if s := p.status().LastScrub; s == nil || s.Found < 2 || s.Healed != s.Found {
				t.Errorf("the first scrub: %+v", s)
			}
			p.run("scrub").exits(exitOK)
			if s := p.status().LastScrub; s == nil || s.Found != 0 {
				t.Errorf("the second scrub: %+v", s)
			}
			expectHealed(t, p, want)
		})
	}
}

// Another stripe's shard is sound in itself, as a stale one is.
func TestReadHealsAStaleShard(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init(codeFlags("rs")...).mount()
	want := writeTree(t, p.mnt, 1, 0, 33*mib)
	p.remount()
	shards := p.shardFiles(0)
	stale := contentOf(t, shards[0])
	for _, path := range shards[1:] {
		overwrite(t, path, stale)
	}
	expectTree(t, p.mnt, want)
	waitFor(t, "a shard to be healed", func() bool {
		return slices.ContainsFunc(shards[1:], func(path string) bool { return !slices.Equal(contentOf(t, path), stale) })
	})
	p.waitState(output.Healthy)
	p.expectBlameOnly(0)
}
