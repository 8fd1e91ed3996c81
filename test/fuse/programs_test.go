package fuse_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"crfs/test/output"
)

// A program works in dir, calls halfWay in the thick of it, and returns a check of its results.
type program func(t *testing.T, dir string, halfWay func()) (verify func())

func TestPrograms(t *testing.T) {
	t.Parallel()
	for name, run := range map[string]program{
		"rsync": programRsync, "git": programGit, "sqlite": programSQLite, "torrent": programTorrent, "fio": programFio, "tar": programTar,
	} {
		for _, pulled := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " pulled=", pulled), func(t *testing.T) {
				t.Parallel()
				p := onDirs(t, 4).init().mount()
				verify := run(t, p.mnt, func() {
					if pulled {
						p.pull(1)
					}
				})
				if pulled {
					p.waitDisks(output.DiskAbsent, 1)
				}
				p.remount()
				verify()
			})
		}
	}
}

// programStart runs a command in the background, and returns how to wait for its success.
func programStart(t *testing.T, stdin, name string, args ...string) (wait func()) {
	t.Helper()
	var output strings.Builder
	cmd := exec.CommandContext(t.Context(), name, args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &output, &output
	check(t, cmd.Start())
	return func() {
		t.Helper()
		if err := cmd.Wait(); err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, &output)
		}
	}
}

// programUntil returns once a running command has got as far as making path.
func programUntil(t *testing.T, path string) {
	waitFor(t, path, func() bool { _, err := os.Lstat(path); return err == nil })
}

func programSource(t *testing.T) (dir string, want tree) {
	dir = filepath.Join(scratch(t), "source")
	want = writeTree(t, dir, 1, 200, 4*mib)
	check(t, os.Link(filepath.Join(dir, "large-1"), filepath.Join(dir, "twin")))
	want["twin"] = want["large-1"]
	return dir, want
}

func programRsync(t *testing.T, dir string, halfWay func()) func() {
	needTools(t, "rsync")
	source, want := programSource(t)
	wait := programStart(t, "", "rsync", "-aHX", "--modify-window=-1", source+"/", dir+"/copy")
	programUntil(t, dir+"/copy/large-1")
	halfWay()
	wait()
	again := func() {
		if changes := tool(t, "rsync", "-aHXi", "--modify-window=-1", source+"/", dir+"/copy"); changes != "" {
			t.Errorf("rsync again copies:\n%s", changes)
		}
	}
	again()
	return func() {
		again()
		expectTree(t, dir+"/copy", want)
	}
}

func programTar(t *testing.T, dir string, halfWay func()) func() {
	needTools(t, "tar")
	source, want := programSource(t)
	archive := dir + "/archive.tar"
	tool(t, "tar", "--xattrs", "-cf", archive, "-C", filepath.Dir(source), "source")
	wait := programStart(t, "", "tar", "--xattrs", "-xpf", archive, "-C", dir)
	programUntil(t, dir+"/source")
	halfWay()
	wait()
	return func() {
		tool(t, "tar", "--compare", "-f", archive, "-C", dir)
		expectTree(t, dir+"/source", want)
	}
}

func programGit(t *testing.T, dir string, halfWay func()) func() {
	needTools(t, "git")
	source, _ := programSource(t)
	git := func(in string, args ...string) string {
		env := []string{"GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1"}
		return execute(t, env, "git", append([]string{"-C", in, "-c", "user.name=test", "-c", "user.email=test@localhost"}, args...)...).exits(0).stdout
	}
	git(source, "init")
	git(source, "add", ".")
	git(source, "commit", "-m", "first")
	git(dir, "clone", source, "clone")
	halfWay()
	clone := dir + "/clone"
	check(t, os.WriteFile(clone+"/twin", mixedBytes(2, mib), 0o644))
	git(clone, "commit", "-am", "second")
	git(clone, "gc", "--prune=now")
	return func() {
		git(clone, "fsck", "--full", "--strict")
		if changes := git(clone, "status", "--porcelain"); changes != "" {
			t.Errorf("git sees changes:\n%s", changes)
		}
	}
}

func programSQLite(t *testing.T, dir string, halfWay func()) func() {
	needTools(t, "sqlite3")
	const rows = 150
	db := dir + "/test.db"
	tool(t, "sqlite3", db, "PRAGMA journal_mode=WAL; CREATE TABLE t(writer, data);")
	var waits []func()
	for writer := range 2 {
		insert := fmt.Sprintf("INSERT INTO t VALUES(%d, randomblob(10000));\n", writer)
		script := ".timeout 120000\nPRAGMA wal_autocheckpoint=50;\n" + strings.Repeat(insert, rows)
		waits = append(waits, programStart(t, script, "sqlite3", "-bail", db))
	}
	waitFor(t, "a checkpoint of the database", func() bool { return posixStat(t, db).Size > 500*kib })
	halfWay()
	for _, wait := range waits {
		wait()
	}
	return func() {
		got := tool(t, "sqlite3", db, "PRAGMA integrity_check; SELECT count(*) FROM t GROUP BY writer;")
		posixEqual(t, "the answer", got, fmt.Sprintf("ok\n%d\n%d\n", rows, rows))
	}
}

func programTorrent(t *testing.T, dir string, halfWay func()) func() {
	const piece, pieces = 16 * kib, 1024
	f, want := posixOpen(t, dir+"/download", 0), mixedBytes(1, piece*pieces)
	check(t, unix.Fallocate(int(f.Fd()), 0, 0, int64(len(want))))
	mapped, err := unix.Mmap(int(f.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, err)
	for done, i := range rand.New(rand.NewPCG(1, 1)).Perm(pieces) {
		if copy(mapped[i*piece:], want[i*piece:][:piece]); done%200 == 0 {
			check(t, unix.Msync(mapped, unix.MS_SYNC))
		}
		if done == pieces/2 {
			halfWay()
		}
	}
	check(t, errors.Join(unix.Munmap(mapped), f.Close()))
	return func() { expectFile(t, f.Name(), want) }
}

func programFio(t *testing.T, dir string, halfWay func()) func() {
	needTools(t, "fio")
	job := []string{
		"--directory=" + dir, "--size=12M", "--rw=randwrite", "--bsrange=4k-128k", "--verify=crc32c", "--verify_state_save=0", "--fsync=64",
		"--name=cached", "--name=direct", "--direct=1", "--ioengine=libaio", "--iodepth=8",
	}
	wait := programStart(t, "", "fio", job...)
	programUntil(t, dir+"/direct.0.0")
	waitFor(t, "fio to write", func() bool { return posixStat(t, dir+"/direct.0.0").Blocks > 0 })
	halfWay()
	wait()
	return func() { tool(t, "fio", append([]string{"--verify_only"}, job...)...) }
}
