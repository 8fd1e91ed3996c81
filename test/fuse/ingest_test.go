package fuse_test

import (
	"encoding/binary"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

func (p *pool) ingest(code int, args ...string) (r output.Ingested) {
	p.t.Helper()
	p.run("ingest", append([]string{"--json"}, args...)...).exits(code).decode(&r)
	return r
}

// ingestLeft returns the names in the disks, but for those that ingest leaves there.
func ingestLeft(t testing.TB, disks ...string) (left []string) {
	for _, dir := range disks {
		entries, err := os.ReadDir(dir)
		check(t, err)
		for _, e := range entries {
			if e.Name() != "crfs" && e.Name() != "lost+found" {
				left = append(left, e.Name())
			}
		}
	}
	return left
}

func ingestStat(t testing.TB, path string) (stat unix.Stat_t) {
	t.Helper()
	check(t, unix.Lstat(path, &stat))
	return stat
}

// ingestAttrs describes what a tree does not: owners, times, numbers of links and all xattrs.
func ingestAttrs(t testing.TB, dir string) map[string]string {
	found, buf := map[string]string{}, make([]byte, 4*kib)
	check(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if err != nil || path == dir {
			return err
		}
		s := ingestStat(t, path)
		text := fmt.Sprintf("%o %d:%d %v rdev %d links %d", s.Mode, s.Uid, s.Gid, s.Mtim, s.Rdev, s.Nlink)
		n, err := unix.Llistxattr(path, buf)
		check(t, err)
		for _, name := range slices.Sorted(strings.FieldsFuncSeq(string(buf[:n]), func(r rune) bool { return r == 0 })) {
			n, err := unix.Lgetxattr(path, name, buf)
			check(t, err)
			text += fmt.Sprintf(" %s=%x", name, buf[:n])
		}
		found[strings.TrimPrefix(path, dir+"/")] = text
		return nil
	}))
	return found
}

func ingestExpectAttrs(t testing.TB, dir string, want map[string]string) {
	t.Helper()
	got := ingestAttrs(t, dir)
	for name, text := range want {
		if got[name] != text {
			t.Errorf("%s has %s, want %s", name, got[name], text)
		}
	}
}

// ingestACL lets one more user read.
func ingestACL(user uint32) []byte {
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for _, e := range [][3]uint32{{0x01, 7, ^uint32(0)}, {0x02, 5, user}, {0x04, 0, ^uint32(0)}, {0x10, 5, ^uint32(0)}, {0x20, 0, ^uint32(0)}} {
		acl = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(acl, e[0]|e[1]<<16), e[2])
	}
	return acl
}

func TestIngestKeepsAllOfAFile(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 128*mib)
	from := p.addLoop(128 * mib)
	p.disks = p.disks[:3]
	dir := filepath.Join(from, "home")
	at := func(name string) string { return filepath.Join(dir, name) }
	want := writeTreeOf(t, randomBytes, dir, 1, 60, 3*mib+17)
	check(t, os.MkdirAll(at("odd/empty"), 0o755))
	writeEntry(t, at("odd/line\nbreak\xff"), []byte("x"), 0o400)
	writeEntry(t, at("odd/tool"), []byte("#!/bin/sh\n"), 0o755)
	writeEntry(t, at("odd/shared"), []byte("shared"), 0o640)
	check(t, os.Link(at("odd/shared"), at("link")))
	check(t, os.Symlink("nowhere", at("odd/dangling")))
	check(t, unix.Mkfifo(at("odd/fifo"), 0o620))
	check(t, unix.Mknod(at("odd/null"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))))
	for _, name := range []string{"odd", "odd/tool", "odd/dangling"} {
		check(t, os.Lchown(at(name), 1234, 5678))
	}
	check(t, unix.Chmod(at("odd/tool"), 0o6755))
	check(t, unix.Setxattr(at("odd/tool"), "trusted.empty", nil, 0))
	check(t, unix.Setxattr(at("odd/shared"), "system.posix_acl_access", ingestACL(1000), 0))
	check(t, unix.Setxattr(at("odd"), "system.posix_acl_default", ingestACL(1001), 0))
	sparse, err := os.Create(at("odd/sparse"))
	check(t, err)
	_, err = sparse.WriteAt([]byte("middle"), 1<<39+5)
	check(t, err)
	check(t, sparse.Truncate(1<<40))
	check(t, sparse.Close())
	check(t, os.Chtimes(at("odd"), time.Time{}, time.Unix(1e9, 123)))
	attrs := ingestAttrs(t, from)
	delete(attrs, "lost+found")

	p.init().mount()
	check(t, unix.Setxattr(p.mnt, "system.posix_acl_default", ingestACL(1002), 0)) // which nothing must inherit
	if r := p.ingest(exitOK, "--dry-run", from); !r.Fits || r.Files != 69 || r.Moved != 0 {
		t.Errorf("the dry run gives %+v", r)
	}
	cliExpectEmpty(t, p.mnt)
	before := p.deviceIO(0, 1, 2)
	r := p.ingest(exitOK, from)
	if read := p.deviceIO(0, 1, 2).Sub(before).Read; r.Moved != 69 || read < r.MovedBytes {
		t.Errorf("read %d bytes back from the disks for %+v", read, r)
	}
	if left := ingestLeft(t, from); len(left) > 0 {
		t.Errorf("the source still has %q", left)
	}
	// So little would lie in an open stripe, in memory, unless that is sealed.
	writeEntry(t, filepath.Join(from, "small"), randomBytes(1, 200*kib), 0o644)
	before = p.deviceIO(0, 1, 2)
	p.ingest(exitOK, from)
	if read := p.deviceIO(0, 1, 2).Sub(before).Read; read < 200*kib {
		t.Errorf("read %d bytes of a small file back from the disks", read)
	}
	check(t, os.Remove(p.path("small")))
	p.remount()
	ingestExpectAttrs(t, p.mnt, attrs)
	if s := ingestStat(t, p.path("home/odd/sparse")); s.Size != 1<<40 || s.Blocks > 16 {
		t.Errorf("the sparse file has %d bytes in %d blocks", s.Size, s.Blocks)
	}
	expectFile(t, p.path("home/link"), []byte("shared"))
	check(t, os.RemoveAll(p.path("home/odd")))
	check(t, os.Remove(p.path("home/link")))
	expectTree(t, p.path("home"), want)
	if left := ingestLeft(t, p.mnt); len(left) != 1 {
		t.Errorf("the pool has %q", left)
	}
}

func TestIngestMergesAsAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	asOrdinaryUser(t, func() {
		p, long := onDirs(t, 3), strings.Repeat("é", 125)+".jpg"
		for i, files := range []map[string]string{
			{"a/same": "one", "a/x.txt": "first", "b": "a file", "c/in": "a folder", long: "1"},
			{"a/same": "one", "a/x.txt": "other", "b/in": "a folder", "c": "a file", long: "2", ".crfs-ingest/f": "mine"},
		} {
			for name, text := range files {
				check(t, os.MkdirAll(filepath.Dir(filepath.Join(p.disks[i], name)), 0o755))
				writeEntry(t, filepath.Join(p.disks[i], name), []byte(text), 0o644)
			}
		}
		p.config = filepath.Join(p.disks[0], "pool.toml")
		p.run("init", p.disks[1], p.disks[2], "-c", filepath.Join(p.dir, "no.toml")).exits(exitFailed).says("--keep-files")
		p.run("init", append([]string{"--keep-files"}, p.disks...)...).exits(exitOK).says("crfs ingest")
		p.run("ingest", p.disks...).exits(exitFailed).says("not mounted")
		p.mount()
		check(t, os.Symlink(p.disks[2], p.path("a"))) // it must not be followed
		for why, args := range map[string][]string{
			"in the pool already": {p.mnt}, "own data": {filepath.Join(p.disks[0], "crfs")}, "given twice": {p.disks[0], p.disks[0]},
			"no such file": {p.dir + "/none"}, "out of the pool": {"--into", "../x", p.disks[0]}, "not a directory": {"--into", "a", p.disks[0]},
		} {
			p.run("ingest", args...).exits(exitFailed).says(why)
		}
		p.run("ingest", p.disks...).exits(exitOK).says("x (d1).txt", "Moved 11 of 11", "a pool's member", "pool.toml")
		for name, text := range map[string]string{
			"a (d0)/same": "one", "a (d0)/x.txt": "first", "a (d0)/x (d1).txt": "other", "b": "a file", "b (d1)/in": "a folder", "c/in": "a folder",
			"c (d1)": "a file", long: "1", strings.Repeat("é", 123) + " (d1).jpg": "2", ".crfs-ingest (d1)/f": "mine",
		} {
			expectFile(t, p.path(name), []byte(text))
		}
		if left := ingestLeft(t, p.disks...); !slices.Equal(left, []string{"pool.toml"}) || len(ingestLeft(t, p.path("a (d0)"))) != 3 {
			t.Errorf("the disks still have %q, and the merged folder has %q", left, ingestLeft(t, p.path("a (d0)")))
		}
	})
}

// ingestFullDisks returns three disks that are 85% full and an empty one. Each has large files of the given sizes.
func ingestFullDisks(t *testing.T, size int64, large ...int) (*pool, tree) {
	p, want := onLoops(t, 4, size), tree{}
	for i, disk := range p.disks[:3] {
		add := func(size int) {
			name := fmt.Sprintf("%d-%d", i, len(want))
			want[name] = writeEntry(t, filepath.Join(disk, name), randomBytes(uint64(len(want)), size), 0o644)
		}
		for _, size := range large {
			add(size)
		}
		for df := new(unix.Statfs_t); unix.Statfs(disk, df) == nil && df.Bavail > df.Blocks*15/100; {
			add(2*mib + len(want))
		}
	}
	return p, want
}

func TestIngestFromFullDisks(t *testing.T) {
	t.Parallel()
	p, want := ingestFullDisks(t, 448*mib, slices.Repeat([]int{62 * mib}, 4)...)
	p.crfs(append([]string{"plan", "--keep-files", "--tolerate", "1"}, p.disks...)...).exits(exitOK).says("once they have moved in")
	p.init("--keep-files", "--tolerate", "1").mount()
	p.run("ingest", p.disks...).exits(exitOK).says("ingest: ")
	if left := ingestLeft(t, p.disks...); len(left) > 0 {
		t.Errorf("the disks still have %q", left)
	}
	p.pull(1)
	expectTree(t, p.mnt, want)
}

func TestABlankDiskReplacesAMemberThatWasAFolder(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 3, 128*mib)
	want := writeTree(t, p.disks[0], 1, 5, mib)
	p.init("--keep-files").set(`repair.delay = "0s"`).mount().ingest(exitOK, p.disks[0])
	p.pull(0)
	p.waitState(output.Degraded)
	cliExpectEmpty(t, p.disks[0]) // the bare mount point is left alone
	p.blank(0)
	p.waitState(output.Healthy)
	p.pull(1)
	p.remount()
	expectTree(t, p.mnt, want)
}

func TestIngestSaysWhatWouldHelp(t *testing.T) {
	t.Parallel()
	p := onLoops(t, 2, 128*mib)
	data := randomBytes(1, 60*mib)
	for _, disk := range p.disks {
		writeEntry(t, filepath.Join(disk, filepath.Base(filepath.Dir(disk))), data, 0o644)
	}
	p.run("init", append([]string{"--keep-files", "--index", p.index}, p.disks...)...).exits(exitOK).says("add a disk")
	p.mount().run("ingest", p.disks...).exits(exitFailed).says("would run out of room", "more free on each")
	if r := p.ingest(exitFailed, "--dry-run", p.disks[0]); r.Fits || len(ingestLeft(t, p.disks...)) != 2 {
		t.Errorf("got %+v, and the disks have %q", r, ingestLeft(t, p.disks...))
	}
	cliExpectEmpty(t, p.mnt)
}

func TestIngestLeavesFilesInUseAndWaitsForHealth(t *testing.T) {
	t.Parallel()
	p, from := onDirs(t, 3).init().mount(), scratch(t)
	writeEntry(t, filepath.Join(from, "done"), []byte("done"), 0o644)
	// A writer of its own, as a parallel test's child would hold a copy of this process's descriptor for a moment.
	writer := exec.Command("sh", "-c", `exec 3>"$0"; read line; echo late >&3`, filepath.Join(from, "busy"))
	input, err := writer.StdinPipe()
	check(t, err)
	check(t, writer.Start())
	waitFor(t, "the writer", func() bool { return len(ingestLeft(t, from)) == 2 })

	p.pull(0)
	p.run("ingest", from).exits(exitFailed).says("degraded", "full tolerance")
	p.plug(0)
	p.waitState(output.Healthy)
	r := p.ingest(exitFailed, "--into", "new/place", from)
	if r.Moved != 1 || len(r.Stayed) != 1 || !strings.Contains(r.Stayed[0].Reason, "open for writing") {
		t.Errorf("got %+v", r)
	}
	check(t, input.Close())
	check(t, writer.Wait())
	p.ingest(exitOK, "--into", p.path("new/place"), from)
	expectFile(t, p.path("new/place/busy"), []byte("late\n"))
	cliExpectEmpty(t, from)
}

func TestIngestSurvivesCuts(t *testing.T) {
	t.Parallel()
	p, want, attrs := onLoops(t, 4, 128*mib), tree{}, map[string]string{}
	for i, disk := range p.disks[:3] {
		dir := filepath.Join(disk, fmt.Sprint("top", i))
		writeTree(t, dir, uint64(i), 40, mib)
		for j := range 20 {
			name := filepath.Join(dir, fmt.Sprint("film", j))
			writeEntry(t, name, mixedBytes(uint64(100*i+j), 3*mib), 0o644)
			check(t, os.Link(name, filepath.Join(dir, "álbum 1", fmt.Sprint("link", j))))
		}
		maps.Copy(want, readTree(t, disk))
		maps.Copy(attrs, ingestAttrs(t, disk))
		tool(t, "sync", "-f", disk)
	}
	delete(want, "lost+found")
	delete(attrs, "lost+found")
	p.init("--keep-files", "--tolerate", "1").mount()
	films := func(dirs ...string) (n int) {
		for _, dir := range dirs {
			found, _ := filepath.Glob(filepath.Join(dir, "top*", "film*")) // fails only for a bad pattern
			n += len(found)
		}
		return n
	}
	for round, cut := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT, syscall.SIGKILL, syscall.SIGKILL} {
		cmd := exec.Command(crfsBinary, append([]string{"ingest", "-c", p.config}, p.disks...)...)
		inPool, inSources, start := films(p.mnt), films(p.disks...), time.Now()
		check(t, cmd.Start())
		// The cuts come in turn as names appear in the pool, and as they leave the sources.
		for inSources > 0 && time.Since(start) < patience && films(p.disks...) == inSources && (round%2 == 1 || films(p.mnt) == inPool) {
			time.Sleep(time.Millisecond)
		}
		check(t, cmd.Process.Signal(cut))
		_ = cmd.Wait() // it fails, unless it had just finished
		if cut == syscall.SIGKILL {
			for _, disk := range p.disks {
				tool(t, "sync", "-f", disk) // the deletions are durable, and so must the copies be
			}
			p.powerCut()
			p.mount().waitState(output.Healthy)
		}
		for name, e := range want {
			if !slices.ContainsFunc(append([]string{p.mnt}, p.disks...), func(dir string) bool {
				got, err := readEntry(filepath.Join(dir, name))
				return err == nil && got == e
			}) {
				t.Fatalf("cut %d has lost %s", round, name)
			}
		}
	}
	p.ingest(exitOK, p.disks...)
	if left := ingestLeft(t, p.disks...); len(left) > 0 {
		t.Errorf("the disks still have %q", left)
	}
	expectTree(t, p.mnt, want)
	ingestExpectAttrs(t, p.mnt, attrs)
}
