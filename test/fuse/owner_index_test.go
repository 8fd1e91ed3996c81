package fuse_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestAnIndexTakesNoNameThatTheOwnerUses(t *testing.T) {
	t.Parallel()
	p, fresh := onDirs(t, 2).init(), onDirs(t, 2)
	for _, name := range []string{
		"badger", "badger/a.jpg", "badger.old/b.jpg", "badger.new/1.sst/c.jpg",
		"receipt", "receipt.tmp", "record.json", "record.json.new", "record.json/d", "crfs.log", "crfs.log.1",
	} {
		dir := scratch(t)
		path := filepath.Join(dir, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		check(t, os.WriteFile(path, []byte("mine"), 0o644))
		fresh.run("init", append([]string{"--index", dir}, fresh.disks...)...).exits(exitFailed).says(dir, "is not crfs's", "--index")
		p.run("import", append([]string{"-c", p.config + "2", "--index", dir}, p.disks...)...).exits(exitFailed).says("is not crfs's")
		expectFile(t, path, []byte("mine"))
	}
	cliExpectEmpty(t, fresh.disks...)
}

func TestAnIndexMayLieAmongOtherThingsAndOverAnOldOne(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2)
	photo := filepath.Join(p.index, "badger.jpg")
	check(t, os.Mkdir(p.index, 0o700))
	check(t, os.WriteFile(photo, []byte("mine"), 0o644))
	cliBackground(p.init())
	want := writeTree(t, p.mnt, 1, 3, mib)
	p.unmount()

	for _, harm := range []func(){
		func() {},
		func() { check(t, os.RemoveAll(filepath.Join(p.index, "badger"))) },
		func() { check(t, os.WriteFile(filepath.Join(p.index, "record.json"), make([]byte, 100), 0o600)) },
	} {
		harm()
		check(t, os.Remove(p.config))
		p.run("import", slices.Concat([]string{"--index", p.index}, p.disks)...).exits(exitOK)
		expectTree(t, p.mount().mnt, want)
		p.kill()
		check(t, detach(p.mnt))
	}
	next := onDirs(t, 2)
	next.index = p.index
	next.init()
	expectFile(t, photo, []byte("mine"))
}
