package mount

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"crfs/cmd/crfs/internal/place"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

var errBusy = errors.New("is busy")

// mountedAt returns the topmost mount at a resolved path if it is a pool's, and else nil.
func mountedAt(path string) (*mountinfo.Info, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != path, false })
	if err != nil {
		return nil, fmt.Errorf("read the mount table: %w", err)
	}
	if len(mounts) == 0 || mounts[len(mounts)-1].FSType != place.PoolType {
		return nil, nil
	}
	return mounts[len(mounts)-1], nil
}

// isDead reports a mount whose daemon has ended. The kernel caches stat, but not statfs.
func isDead(path string) bool {
	answer := make(chan error, 1)
	go func() { answer <- unix.Statfs(path, new(unix.Statfs_t)) }()
	select {
	case err := <-answer:
		return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
	case <-time.After(2 * time.Second):
		return false
	}
}

// detach takes the mount away, once the kernel has handed over its dirty pages. With lazy, it
// does so even from under its users.
func detach(path string, lazy bool) error {
	args := []string{"-u"}
	if lazy {
		args = append(args, "-z")
	}
	cmd := exec.Command("fusermount3", append(args, "--", path)...)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	cmd.SysProcAttr = &unix.SysProcAttr{Setpgid: true} // out of reach of a second Ctrl-C
	output, err := cmd.CombinedOutput()
	switch text := strings.TrimSpace(string(output)); {
	case err == nil:
		return nil
	case strings.HasSuffix(text, "busy"):
		return fmt.Errorf("%q %w: a program has a file or its working directory there (fuser -vm names it); the pool stays mounted", path, errBusy)
	default:
		return fmt.Errorf("unmount %q: %w: %s", path, err, text)
	}
}

// flushKernel saves what it can of the dirty mapped pages: syncfs sends them off but does not wait, and the
// directory's fsync waits for those that have arrived. Another process asks, because one that waits on its own mount cannot be killed.
func flushKernel(path string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	for _, flag := range []string{"-f", "--"} {
		cmd := exec.CommandContext(ctx, "sync", flag, path)
		cmd.WaitDelay = time.Second
		if output, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("flush the kernel's cache of %q: %w: %s", path, err, strings.TrimSpace(string(output)))
		}
	}
	return nil
}
