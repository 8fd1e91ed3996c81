package fuse_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"crfs/test/output"
)

func bootHelper(p *pool, name string) string {
	path := filepath.Join(p.dir, name)
	check(p.t, os.Symlink(crfsBinary, path))
	return path
}

func TestBootThroughTheMountHelpers(t *testing.T) {
	t.Parallel()
	needRoot(t)
	p := onDirs(t, 3).init().set(`disk_wait = "200ms"`)
	mount, umount := bootHelper(p, "mount.crfs"), bootHelper(p, "umount.fuse.crfs")
	env := append([]string{"PATH="}, p.env...)
	execute(t, env, mount, p.config, p.mnt, "-o", "rw,nosuchoption").exits(exitFailed).says("nosuchoption")
	if execute(t, env, mount, p.config, p.mnt, "-f", "-s", "-o", "nosuchoption").exits(exitOK); isMounted(p.mnt) {
		t.Fatal("-f has mounted the pool")
	}

	execute(t, env, mount, p.config, p.mnt, "-n", "-o", "rw,allow_other,nofail,noauto,_netdev,x-systemd.requires=a.mount").exits(exitOK)
	cliAdopt(p)
	execute(t, nil, "findmnt", "--source", p.config).exits(exitOK).says("allow_other", "fuse.crfs")
	check(t, os.WriteFile(p.path("file"), []byte("unsynced"), 0o644))
	cliUntilFree(t, umount, p.mnt)
	tool(t, "flock", "--nonblock", p.disks[0], "true") // the daemon has let go

	p.pull(1)
	execute(t, env, bootHelper(p, "mount.fuse.crfs"), p.config, p.mnt, "-o", "ro", "-t", "fuse.crfs").exits(exitOK).says("degraded")
	cliAdopt(p)
	expectFile(t, p.path("file"), []byte("unsynced"))
	if err := os.WriteFile(p.path("other"), nil, 0o644); !errors.Is(err, syscall.EROFS) {
		t.Errorf("a write under ro gave %v", err)
	}
}

func TestBootWaitsForLateDisksAndSignalsReadiness(t *testing.T) {
	t.Parallel()
	p := onDirs(t, 3).init().set(`disk_wait = "1h"`)
	p.pull(0)
	p.mount().unmount() // by hand, it does not wait

	address := &net.UnixAddr{Name: filepath.Join(p.dir, "notify"), Net: "unixgram"}
	systemd, err := net.ListenUnixgram("unixgram", address)
	check(t, err)
	defer func() { check(t, systemd.Close()) }()
	heard := func(within time.Duration) string {
		check(t, systemd.SetReadDeadline(time.Now().Add(within)))
		message := make([]byte, 100)
		n, _ := systemd.Read(message) // silence is an answer too
		return string(message[:max(n, 0)])
	}
	p.env = append(p.env, "NOTIFY_SOCKET="+address.Name)
	p.startDaemon(nil)
	if got := heard(time.Second); got != "" {
		t.Fatalf("with a disk late, the daemon says %q", got)
	}
	p.plug(0)
	if got := heard(patience); got != "READY=1" || !p.answers() {
		t.Fatalf("the daemon says %q, and the mount answers: %v", got, p.answers())
	}
	p.waitDisks(output.DiskOnline, 0)
	p.signal(syscall.SIGTERM)
	if got := heard(patience); got != "STOPPING=1" || p.waitExit() != exitOK {
		t.Fatalf("the daemon says %q", got)
	}
}
