package fuse_test

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"crfs/test/output"
)

func TestScenarioOnLoopDisks(t *testing.T) {
	t.Parallel()
	scenario(t, onLoops(t, 6, 256*mib))
}

func TestScenarioAsOrdinaryUser(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() { scenario(t, onDirs(t, 6)) })
}

// scenario is a pool's life: filled, edited, two disks lost and rebuilt, and read from the new ones.
// A plain directory gets the same changes, and says what the pool must hold.
func scenario(t *testing.T, p *pool) {
	p.init("--code", "mscr").set(`repair.delay = "2s"`)
	p.run("mount", "--daemon", p.mnt).exits(exitOK)
	model := filepath.Join(p.dir, "model")
	for _, dir := range []string{model, p.mnt} {
		writeTree(t, dir, 1, 150, 30*mib)
		editTree(t, dir)
	}
	p.remount()
	expectTree(t, p.mnt, readTree(t, model))

	data := mixedBytes(2, 40*mib)
	copyWhile(t, p.path("copy"), data, func() { p.pull(1, 4) })
	check(t, writeDurably(filepath.Join(model, "copy"), data))
	if s := p.waitDisks(output.DiskAbsent, 1, 4); s.State != output.Degraded || s.Redundancy != 1 {
		t.Errorf("the pool is %s with redundancy %d, want degraded with 1", s.State, s.Redundancy)
	}
	p.run("status").exits(exitDegraded).says(p.disks[1], p.disks[4], "1 more disk")
	for _, dir := range []string{model, p.mnt} {
		writeTree(t, dir, 3, 20, 3*mib)
	}
	want := readTree(t, model)
	p.remount()
	expectTree(t, p.mnt, want)

	p.blank(1, 4)
	p.waitState(output.Healthy)
	p.unmount()
	p.pull(0, 2, 5)
	p.mount("--read-only")
	expectTree(t, p.mnt, want)
}

// editTree overwrites, appends, truncates, renames and deletes in a tree of seed 1.
func editTree(t *testing.T, dir string) {
	t.Helper()
	f, err := os.OpenFile(filepath.Join(dir, "large-1"), os.O_WRONLY, 0)
	check(t, err)
	_, err = f.WriteAt(mixedBytes(11, 2*mib+1), 11*mib-7)
	check(t, err)
	check(t, f.Truncate(25*mib+3))
	_, err = f.Seek(0, io.SeekEnd)
	check(t, err)
	_, err = f.Write(mixedBytes(12, 100*kib))
	check(t, err)
	check(t, f.Truncate(27*mib))
	check(t, f.Close())
	check(t, os.Rename(filepath.Join(dir, "álbum 1"), filepath.Join(dir, "álbum 2", "moved")))
	check(t, os.Rename(filepath.Join(dir, "álbum 0", "1-0"), filepath.Join(dir, "álbum 0", "1-5")))
	check(t, os.RemoveAll(filepath.Join(dir, "álbum 3")))
}

// copyWhile writes a file, and starts the mishap when a third is written, without pausing for it.
func copyWhile(t *testing.T, path string, data []byte, mishap func()) {
	t.Helper()
	f, err := os.Create(path)
	check(t, err)
	first, second := len(data)/3, 2*len(data)/3
	_, err = f.Write(data[:first])
	check(t, err)
	written := make(chan error, 1)
	go func() {
		_, err := f.Write(data[first:second])
		written <- err
	}()
	mishap()
	check(t, <-written)
	_, err = f.Write(data[second:])
	check(t, err)
	check(t, f.Sync())
	check(t, f.Close())
}

// codeFlags returns init's flags for a code given as, say, "rs --tolerate 2".
func codeFlags(spec string) []string { return strings.Fields("--code " + spec) }
