package fuse_test

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

const posixUser, posixGroup = 60001, 60002

func TestPosixOtherUsers(t *testing.T) {
	needRoot(t)
	runPosixCases(t, map[string]posixCase{
		"permissions": posixPermissions, "sticky": posixSticky, "setgid": posixSetgid,
		"set-ID bits": posixSetIDBits, "devices": posixDevices, "privileged xattrs": posixPrivilegedXattrs,
	}, "--allow-other")
}

// asUser runs a shell line in the directory as someone who is not root.
func (d posixDir) asUser(line string) (output string, err error) {
	cmd := exec.Command("sh", "-c", `cd "$0" && `+line, string(d))
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: posixUser, Gid: posixUser}}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (d posixDir) allows(t *testing.T, line string) string {
	t.Helper()
	out, err := d.asUser(line)
	if err != nil {
		t.Errorf("%s: %v\n%s", line, err, out)
	}
	return out
}

func (d posixDir) refuses(t *testing.T, line, why string) {
	t.Helper()
	if out, err := d.asUser(line); err == nil || !strings.Contains(out, why) {
		t.Errorf("%s gave %v, want %q\n%s", line, err, why, out)
	}
}

func posixPermissions(t *testing.T, at posixDir) func(*testing.T) {
	posixWrite(t, at.join("public"), "text")
	check(t, errors.Join(os.WriteFile(at.join("secret"), []byte("text"), 0o600), os.Chmod(at.join("public"), 0o644)))
	return func(t *testing.T) {
		posixEqual(t, "the public file", at.allows(t, "cat public"), "text")
		at.refuses(t, "cat secret", "Permission denied")
		at.refuses(t, "echo >> public", "Permission denied")
		at.refuses(t, "touch new", "Permission denied")
		at.refuses(t, "chmod 666 public", "not permitted")
	}
}

func posixSticky(t *testing.T, at posixDir) func(*testing.T) {
	check(t, unix.Chmod(string(at), 0o1777))
	posixWrite(t, at.join("theirs"), "")
	return func(t *testing.T) {
		at.allows(t, "touch mine && rm mine")
		at.refuses(t, "rm -f theirs", "not permitted")
	}
}

func posixSetgid(t *testing.T, at posixDir) func(*testing.T) {
	check(t, errors.Join(os.Chown(string(at), 0, posixGroup), unix.Chmod(string(at), 0o2777)))
	at.allows(t, "umask 022 && mkdir dir && touch dir/file")
	return func(t *testing.T) {
		dir, file := posixStat(t, at.join("dir")), posixStat(t, at.join("dir/file"))
		posixEqual(t, "the directory's mode", dir.Mode, unix.S_IFDIR|0o2755)
		posixEqual(t, "the file's owner and group", [2]uint32{file.Uid, file.Gid}, [2]uint32{posixUser, posixGroup})
	}
}

func posixSetIDBits(t *testing.T, at posixDir) func(*testing.T) {
	cleared := []string{"write", "truncate", "fallocate", "chown", "chown-to-same"}
	for _, name := range append(cleared, "by-root") {
		posixWrite(t, at.join(name), "text")
		check(t, unix.Chmod(at.join(name), 0o6777))
	}
	at.allows(t, "echo >> write && truncate -s 1 truncate && fallocate -l 100 fallocate")
	check(t, errors.Join(os.Chown(at.join("chown"), posixUser, -1), os.Chown(at.join("chown-to-same"), -1, -1)))
	posixWrite(t, at.join("by-root"), "more")
	return func(t *testing.T) {
		for _, name := range cleared {
			var st unix.Statx_t
			check(t, unix.Statx(unix.AT_FDCWD, at.join(name), 0, unix.STATX_MODE, &st))
			posixEqual(t, "the mode after "+name, st.Mode, unix.S_IFREG|0o777)
		}
		posixEqual(t, "the mode after root's write", posixStat(t, at.join("by-root")).Mode, unix.S_IFREG|0o6777)
	}
}

func posixDevices(t *testing.T, at posixDir) func(*testing.T) {
	// These numbers name no driver, and the nodes are never opened.
	number := unix.Mkdev(4000, 1<<20-1)
	check(t, unix.Mknod(at.join("char"), unix.S_IFCHR|0o600, int(number)))
	check(t, unix.Mknod(at.join("block"), unix.S_IFBLK|0o600, int(number)))
	return func(t *testing.T) {
		char, block := posixStat(t, at.join("char")), posixStat(t, at.join("block"))
		posixEqual(t, "the types", [2]uint32{char.Mode, block.Mode}, [2]uint32{unix.S_IFCHR | 0o600, unix.S_IFBLK | 0o600})
		posixEqual(t, "the numbers", [2]uint64{char.Rdev, block.Rdev}, [2]uint64{number, number})
	}
}

func posixPrivilegedXattrs(t *testing.T, at posixDir) func(*testing.T) {
	needTools(t, "getfattr")
	path, capability := at.join("file"), append([]byte{0, 0, 0, 2, 1}, make([]byte, 15)...)
	posixWrite(t, path, "text")
	check(t, errors.Join(os.Chmod(path, 0o666), unix.Setxattr(path, "trusted.a", nil, 0), unix.Setxattr(path, "security.capability", capability, 0)))
	at.allows(t, "echo >> file")
	return func(t *testing.T) {
		posixEqual(t, "what another user sees", at.allows(t, "getfattr -m - file"), "")
		_, err := unix.Getxattr(path, "security.capability", nil)
		posixFails(t, syscall.ENODATA, err)
	}
}
