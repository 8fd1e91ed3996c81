package fuse_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"crfs/test/output"
)

// usersPool returns a pool of directories that an ordinary user has made.
func usersPool(t *testing.T, disks int, flags ...string) *pool {
	t.Helper()
	needRoot(t)
	if info, err := os.Stat("/dev/fuse"); err != nil || info.Mode()&0o006 != 0o006 {
		skipOrFail(t, "this test needs /dev/fuse to be open to all users")
	}
	p := onDirs(t, disks)
	features := p.suiteFlags("init")
	tool(t, "chown", "-R", fmt.Sprint(nobody), p.dir)
	p.asUser(slices.Concat([]string{crfsBinary, "init", "-c", p.config, "--index", p.index}, features, flags, p.disks)...).exits(exitOK)
	return p
}

func (p *pool) asUser(command ...string) result {
	p.t.Helper()
	id := fmt.Sprint(nobody)
	return execute(p.t, p.env, "setpriv", append([]string{"--reuid", id, "--regid", id, "--clear-groups"}, command...)...)
}

func (p *pool) mountAsUser() {
	p.t.Helper()
	p.asUser(crfsBinary, "mount", "-c", p.config, "--daemon", p.mnt).exits(exitOK)
	cliAdopt(p)
}

func TestRootWritesToNoUsersPool(t *testing.T) {
	t.Parallel()
	p := usersPool(t, 3)
	p.mountAsUser()
	p.asUser("sh", "-c", `echo mine >"$0"`, p.path("file")).exits(exitOK)
	p.unmount()

	own := filepath.Join(scratch(t), "roots.toml")
	tool(t, "cp", p.config, own)
	for _, config := range []string{p.config, own} {
		for _, command := range [][]string{{"mount", "--daemon", p.mnt}, {"mount", "--daemon", "--force", p.mnt}, {"repair"}, {"rebalance"}} {
			p.crfs(append(command, "-c", config)...).exits(exitFailed).says("run this as that user", "chown -RH root")
		}
	}
	if found := tool(t, "find", p.dir, "-user", "root"); found != "" {
		t.Errorf("root has left files in the user's pool:\n%s", found)
	}

	tool(t, "chown", append([]string{"-RH", "root", p.config}, p.disks...)...)
	expectFile(t, p.mount().path("file"), []byte("mine\n"))
}

func TestAnotherUsersPoolIsAPermissionError(t *testing.T) {
	t.Parallel()
	needRoot(t)
	p := onDirs(t, 2).init()
	p.env = append(p.env, "HOME=/nonexistent")
	for _, then := range []func(){func() { p.mount() }, func() {}} {
		for _, command := range []string{"status", "scrub", "fsck"} {
			p.asUser(crfsBinary, command, "-c", p.config).exits(exitFailed).says("permission denied", "sudo")
		}
		then()
	}
	tool(t, "mkdir", "-m", "777", filepath.Join(p.dir, "open"))
	p.asUser(crfsBinary, "import", "-c", filepath.Join(p.dir, "open", "new.toml"), p.disks[0]).exits(exitFailed).says(p.disks[0], "permission denied")
}

// The user's index alone knows that newer commits are on the disks that are away.
func TestRootLooksThroughACopyOfTheUsersIndex(t *testing.T) {
	t.Parallel()
	p := usersPool(t, 4, "--tolerate", "2")
	temp := scratch(t)
	p.mountAsUser()
	p.pull(2, 3)
	p.waitDisks(output.DiskAbsent, 2, 3)
	p.asUser("touch", p.path("newer")).exits(exitOK)
	p.unmount()
	p.pull(0, 1)
	p.plug(2, 3)

	before := readTree(t, p.index)
	p.env = append(p.env, "TMPDIR="+temp)
	p.mount("--read-only")
	expectFile(t, p.path("newer"), nil)
	if copies, _ := filepath.Glob(filepath.Join(temp, "*", "index", "*")); len(copies) == 0 {
		t.Error("the index is not in $TMPDIR")
	}
	p.kill()
	p.crfs("unmount", p.mnt).exits(exitOK)
	p.run("status")
	cliExpectEmpty(t, temp)
	expectTree(t, p.index, before)
	p.plug(0, 1)
}

func TestAReaderDoesWithoutAnIndexThatItCannotOpen(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 2).init().mount()
	check(t, os.WriteFile(p.path("file"), []byte("data"), 0o644))
	p.unmount()
	check(t, os.RemoveAll(p.index))
	check(t, os.WriteFile(p.index, nil, 0o644))
	temp, dest := scratch(t), scratch(t)
	p.env = append(p.env, "TMPDIR="+temp)
	p.run("extract", dest).exits(exitOK).says("temporary index")
	expectFile(t, filepath.Join(dest, "file"), []byte("data"))
	cliExpectEmpty(t, temp)
}
