package fuse_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestASecondExtractGivesOneVerdictOnADamagedFile(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	check(t, writeDurably(p.path("big"), mixedBytes(1, 24*mib)))
	check(t, os.Link(p.path("big"), p.path("link")))
	p.unmount()
	p.pull(0, 1)
	dest := scratch(t)
	p.run("extract", dest).exits(exitUnreadable).says("saved as big.crfs-partial", "saved as link.crfs-partial")
	again := func(never string, phrases ...string) {
		t.Helper()
		before := readTree(t, dest)
		r := p.run("extract", dest).exits(exitUnreadable).says("Saved 0 items (0 B)").says(phrases...)
		if out := r.output(); strings.Contains(out, "saved as") || strings.Contains(out, never) {
			t.Errorf("the output contradicts itself:\n%s", out)
		}
		expectTree(t, dest, before)
	}
	again("not saved", "there already as big.crfs-partial", "there already as link.crfs-partial", "the same: 2 items")
	check(t, os.WriteFile(filepath.Join(dest, "big.crfs-partial"), randomBytes(2, 24*mib), 0o644))
	again("there already", "/big: not saved", "a different big.crfs-partial")
	p.plug(0, 1)
}

func TestASecondExtractKeepsTheTimeOfAFolderWithDamage(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().mount()
	check(t, os.Mkdir(p.path("dir"), 0o755))
	check(t, writeDurably(p.path("dir", "big"), mixedBytes(1, 24*mib)))
	check(t, os.Chtimes(p.path("dir"), time.Unix(1, 0), time.Unix(3, 0)))
	p.unmount()
	dest := scratch(t)
	extract := func(code int) {
		t.Helper()
		p.run("extract", dest).exits(code)
		if mtime := cliStat(t, filepath.Join(dest, "dir")).Mtim; mtime.Sec != 3 {
			t.Errorf("the folder's time is %v", mtime)
		}
	}
	p.pull(0, 1)
	extract(exitUnreadable)
	extract(exitUnreadable)
	p.plug(0, 1)
	extract(exitOK)
}
