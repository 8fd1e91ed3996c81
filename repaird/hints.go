package repaird

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/fsnotify/fsnotify"
	"golang.org/x/sys/unix"
)

// A stamp differs whenever another directory is at a path, or the names in it
// have changed. It is zero if there is none.
type stamp struct {
	mount, device, inode uint64
	born, changed        unix.StatxTimestamp
	modified             unix.StatxTimestamp
	mountPoint           bool
}

// stampOf asks only for what the kernel keeps in memory of a directory in steady use, so it wakes no disk.
func stampOf(path string) stamp {
	const mask = unix.STATX_INO | unix.STATX_BTIME | unix.STATX_CTIME | unix.STATX_MTIME | unix.STATX_MNT_ID | unix.STATX_MNT_ID_UNIQUE
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, path, unix.AT_NO_AUTOMOUNT, mask, &st)
	if errors.Is(err, unix.EINTR) {
		return stampOf(path)
	} else if err != nil {
		return stamp{}
	}
	return stamp{st.Mnt_id, unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino, st.Btime, st.Ctime, st.Mtime, st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0}
}

// hints signals that a listed path may have changed. Hints only make the next
// look come sooner, so a source of them that cannot be had is done without.
func (d *Daemon) hints(ctx context.Context) <-chan struct{} {
	hints := make(chan struct{}, 1)
	// Nobody waits for these: adding a watch can hang with its disk.
	go d.watchMounts(ctx, hints)
	go d.watchParents(ctx, hints)
	return hints
}

// watchMounts sees mounts and unmounts, of which fsnotify says nothing.
func (d *Daemon) watchMounts(ctx context.Context, hints chan struct{}) {
	table, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(table) //nolint:errcheck // it was never even read
	for ctx.Err() == nil {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}}, int(watchEvery.Milliseconds()))
		if err != nil && !errors.Is(err, unix.EINTR) {
			return
		}
		if n > 0 {
			d.remounts.Add(1)
			signal(hints)
		}
	}
}

// watchParents sees listed directories being made, moved and deleted.
func (d *Daemon) watchParents(ctx context.Context, hints chan struct{}) {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		d.log.Debug("fsnotify is not available", "error", err)
		return
	}
	defer watcher.Close() //nolint:errcheck // nothing depends on a hint
	var sites []*site
	d.locked(func() { sites = d.listed() })
	for _, s := range sites {
		if err := watcher.Add(filepath.Dir(s.path)); err != nil && !errors.Is(err, os.ErrNotExist) {
			d.log.Debug("a directory is not watched", "path", filepath.Dir(s.path), "error", err)
		}
	}
	for {
		select {
		case <-ctx.Done():
			return
		case err := <-watcher.Errors:
			d.log.Debug("fsnotify may have missed something", "error", err)
			signal(hints)
		case event := <-watcher.Events:
			d.locked(func() {
				if d.sites[event.Name] != nil {
					signal(hints)
				}
			})
		}
	}
}
