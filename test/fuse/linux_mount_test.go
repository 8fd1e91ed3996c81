package fuse_test

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"crfs/test/output"
)

// namespaceScript lets go of other tests' mounts, which the copy of the mount table would keep alive, and then waits.
const namespaceScript = `findmnt -rno TARGET,FSTYPE,SOURCE | grep -E ' (fuse[^ ]*|overlay) | /dev/loop' | while read -r at _; do
		case $0/ in "${at%/}"/*) ;; *) [ "$at" = "$0/mnt" ] || umount -cil "$at" 2>/dev/null || true ;; esac
	done
	cd "$0"; eval "$1"; echo ready; read -r _ || true`

// A namespace is a mount namespace, as a container has. It holds the pool if that was mounted before.
type namespace struct {
	p   *pool
	pid int
	end func()
}

func newNamespace(p *pool, prepare string) *namespace {
	needTools(p.t, "unshare", "nsenter", "findmnt")
	holder := exec.Command("unshare", "--mount", "sh", "-ec", namespaceScript, p.dir, prepare)
	holder.Stderr = os.Stderr
	in, err := holder.StdinPipe()
	check(p.t, err)
	out, err := holder.StdoutPipe()
	check(p.t, err)
	check(p.t, holder.Start())
	n := &namespace{p, holder.Process.Pid, func() { _, _ = in.Close(), holder.Wait() }} // both fail the second time
	p.t.Cleanup(n.end)
	_, err = bufio.NewReader(out).ReadString('\n')
	check(p.t, err)
	return n
}

// run runs a shell line in the pool's directory, as a user.
func (n *namespace) run(uid int, line string) result {
	n.p.t.Helper()
	id := fmt.Sprint(uid)
	return execute(n.p.t, n.p.env, "nsenter", "--mount", "--target", fmt.Sprint(n.pid), "--setuid", id, "--setgid", id, "sh", "-ec", `cd "$0"; `+line, n.p.dir)
}

// withFstab returns a namespace in which mount(8) finds the helpers, and the pool in fstab.
func withFstab(p *pool, options string) *namespace {
	posixWrite(p.t.(*testing.T), p.dir+"/fstab", fmt.Sprintf("%s %s crfs %s 0 0\n", p.config, p.mnt, options))
	n := newNamespace(p.set(`disk_wait = "100ms"`), `mkdir -p sbin /run/mount; mount -t tmpfs none /run/mount; mount --bind fstab /etc/fstab
		for name in mount.crfs mount.fuse.crfs umount.fuse.crfs; do ln -s `+crfsBinary+` sbin/$name; done; mount --bind sbin /sbin`)
	p.t.Cleanup(func() { n.run(0, "umount -cil $PWD/mnt") }) // fails unless the test has
	return n
}

func (n *namespace) expectOptions(present, absent string) {
	n.p.t.Helper()
	shown := "," + strings.TrimSpace(n.run(0, "findmnt -no OPTIONS $PWD/mnt").exits(exitOK).stdout) + ","
	for option := range strings.FieldsSeq(present + " " + absent) {
		if strings.Contains(shown, ","+option+",") != strings.Contains(" "+present+" ", " "+option+" ") {
			n.p.t.Errorf("the options are %s; want %q and not %q", shown, present, absent)
		}
	}
}

func TestMountCommandRemounts(t *testing.T) {
	needRoot(t)
	healthyAndPulled(t, threeDirs, func(t *testing.T, p *pool) {
		n := withFstab(p, "defaults,nofail,lazytime")
		n.run(0, "mount -o ro mnt; mount -o remount,rw mnt; echo one >mnt/file").exits(exitOK)
		n.run(0, "exec 3>>mnt/file; ! mount -o remount,ro mnt; echo two >&3").exits(exitOK).says("busy")
		n.run(0, "mount -o remount,ro mnt; ! touch mnt/other").exits(exitOK).says("Read-only")
		n.expectOptions("ro nosuid nodev", "")
		p.run("scrub").exits(exitFailed).says("read-only")

		n.run(0, "mount -o remount,rw,noexec mnt; echo three >>mnt/file; : >fstab").exits(exitOK)
		n.expectOptions("rw noexec nosuid nodev", "")
		if r := p.run("scrub"); r.code != exitDegraded {
			r.exits(exitOK)
		}
		n.run(0, "mount -o remount,allow_other mnt").exits(exitFailed).says("allow_other")
		pid := *p.status().PID
		n.run(0, "echo four >>mnt/file; mount -o remount,ro mnt").exits(exitOK)
		check(t, syscall.Kill(pid, syscall.SIGKILL))
		expectFile(t, p.mount().path("file"), []byte("one\ntwo\nthree\nfour\n"))
	})
}

func TestRepairWaitsWhileRemountedReadOnly(t *testing.T) {
	t.Parallel()
	needRoot(t)
	p := threeDirs(t).set(`repair.delay = "0s"`).mount()
	want := writeTree(t, p.mnt, 1, 5, 2*mib)
	waitFor(t, "the remount", func() bool { return p.run("mount", "-o", "remount,ro", p.mnt).code == exitOK })
	p.blank(0)
	p.waitDisks(output.DiskBlank, 0)
	expectTree(t, p.mnt, want)
	posixEqual(t, "what the new disk holds", tool(t, "ls", "-A", p.disks[0]), "")
	p.run("mount", "-o", "remount,rw", p.mnt).exits(exitOK)
	p.waitState(output.Healthy)
}

func TestMountCommandHonoursOptions(t *testing.T) {
	needRoot(t)
	healthyAndPulled(t, threeDirs, func(t *testing.T, p *pool) {
		n := withFstab(p, "allow_other")
		n.run(0, "mount mnt; cp /usr/bin/id mnt; chmod 4755 mnt/id; mknod mnt/null c 1 3; ! cat mnt/null").exits(exitOK)
		posixEqual(t, "the user by default", n.run(nobody, "mnt/id -u").stdout, fmt.Sprintln(nobody))
		n.run(0, "umount mnt; mount -o allow_suid,allow_dev mnt; cat mnt/null; mount -o remount,ro mnt").exits(exitOK)
		posixEqual(t, "the user under allow_suid", n.run(nobody, "mnt/id -u").stdout, "0\n")

		n.run(0, "umount mnt; mount -o allow_suid,nosuid,noexec,noatime,nodiratime,strictatime,iversion,nosymfollow,sync,dirsync mnt").exits(exitOK)
		n.expectOptions("nosuid noexec nosymfollow sync dirsync", "")
		n.run(0, "ln -s id mnt/link; ! mnt/id && ! cat mnt/link").exits(exitOK)
		pid := *p.status().PID
		n.run(0, fmt.Sprint("echo synced >mnt/file; mv mnt/file mnt/renamed; kill -9 ", pid)).exits(exitOK)
		expectFile(t, p.mount().path("renamed"), []byte("synced\n"))
	})
}

func TestMountCommandForAUser(t *testing.T) {
	t.Parallel()
	for _, option := range []string{"user", "users"} {
		t.Run(option, func(t *testing.T) {
			healthyAndPulled(t, func(t *testing.T) *pool { return usersPool(t, 3) }, func(t *testing.T, p *pool) {
				n := withFstab(p, "noauto,"+option)
				n.run(nobody, "mount $PWD/mnt; echo mine >mnt/file").exits(exitOK)
				n.expectOptions(fmt.Sprint("noexec nosuid nodev user_id=", nobody), "")
				n.run(nobody, "umount $PWD/mnt; flock --nonblock d0 true; mount $PWD/mnt; cat mnt/file; umount $PWD/mnt").exits(exitOK).says("mine")
			})
		})
	}
}

func TestUnmountWhileAContainerHoldsThePool(t *testing.T) {
	needRoot(t)
	healthyAndPulled(t, threeDirs, func(t *testing.T, p *pool) {
		n := newNamespace(p.set(`disk_timeout = "3s"`).mount(), "")
		inside := fmt.Sprintf("/proc/%d/root%s", n.pid, p.path("mapped"))
		mapped, want := dirtyPages(t, inside, 4)
		p.crfs("unmount", p.mnt).exits(exitFailed).says("container", "memory mapping")
		unmapFile(t, mapped)
		n.end()
		p.waitExit()
		expectFile(t, p.mount().path("mapped"), want)
	})
}
