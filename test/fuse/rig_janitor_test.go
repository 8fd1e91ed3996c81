package fuse_test

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"syscall"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// startJanitor starts a process that sweeps root once this one ends, so that
// not even a panic, a timeout or Ctrl-C leaves a mount or a loop device behind.
func startJanitor(root string) (dismiss func() error, err error) {
	janitor := exec.Command("/proc/self/exe")
	janitor.Env = append(os.Environ(), janitorVariable+"="+root)
	janitor.Stderr = os.Stderr
	janitor.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	lifeline, err := janitor.StdinPipe()
	if err != nil {
		return nil, err
	}
	return func() error { return errors.Join(lifeline.Close(), janitor.Wait()) }, janitor.Start()
}

func sweepWhenOrphaned(root string) error {
	if _, err := io.Copy(io.Discard, os.Stdin); err != nil {
		return err
	}
	left, err := sweep(root)
	if err == nil && len(left) > 0 {
		err = fmt.Errorf("the tests left these mounted: %q", left)
	}
	return err
}

// sweep detaches every mount under dir, removes dir, and returns the mounts.
// Daemons end, and loop devices detach, when their mounts go.
func sweep(dir string) (left []string, err error) {
	mounts, err := mountinfo.GetMounts(mountinfo.PrefixFilter(dir))
	if err != nil {
		return nil, err
	}
	for _, m := range slices.Backward(mounts) {
		if m.FSType == "ext4" {
			_ = exec.Command("fsfreeze", "--unfreeze", m.Mountpoint).Run() // fails unless it is frozen
		}
		left, err = append(left, m.Mountpoint), errors.Join(err, detach(m.Mountpoint))
	}
	if err != nil {
		return left, err
	}
	// A daemon that is ending may still create files.
	eventually(func() bool { err = os.RemoveAll(dir); return !errors.Is(err, unix.ENOTEMPTY) })
	return left, err
}

// detach removes a mount even if it is busy, or its daemon is dead or has just removed it.
func detach(path string) error {
	if err := forceUnmount(path); err != nil && isMounted(path) {
		return err
	}
	return nil
}

func forceUnmount(path string) error {
	if os.Geteuid() == 0 {
		return os.NewSyscallError("umount "+path, unix.Unmount(path, unix.MNT_DETACH|unix.MNT_FORCE))
	}
	if out, err := exec.Command("fusermount3", "-uz", path).CombinedOutput(); err != nil {
		return fmt.Errorf("fusermount3 -uz %s: %w: %s", path, err, out)
	}
	return nil
}

// isMounted asks the mount table, which answers even when the mount does not.
func isMounted(path string) bool {
	mounts, err := mountinfo.GetMounts(mountinfo.SingleEntryFilter(path))
	return err == nil && len(mounts) > 0
}
