package watch

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/fsnotify/fsnotify"
	"golang.org/x/sys/unix"

	"crfs/internal/location"
	"crfs/repaird/internal/clock"
)

// hints signals that a listed path may have changed. Hints only make the next
// look come sooner, so the watcher works without them too.
func (w *Watcher) hints(ctx context.Context) clock.Signal {
	hints := clock.NewSignal()
	// Nobody waits for these: adding a watch can hang with its disk.
	go w.watchMounts(ctx, hints)
	go w.watchParents(ctx, hints)
	go w.watchDevices(ctx)
	return hints
}

// watchMounts sees mounts and unmounts, of which fsnotify says nothing.
func (w *Watcher) watchMounts(ctx context.Context, hints clock.Signal) {
	table, err := unix.Open("/proc/self/mountinfo", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(table) //nolint:errcheck // it was never even read
	for ctx.Err() == nil {
		n, err := unix.Poll([]unix.PollFd{{Fd: int32(table), Events: unix.POLLPRI}}, int(Every.Milliseconds()))
		if err != nil && !errors.Is(err, unix.EINTR) {
			return
		}
		if n > 0 {
			w.mountChanges.Add(1)
			hints.Raise()
		}
	}
}

// watchParents sees listed directories being made, moved and deleted.
func (w *Watcher) watchParents(ctx context.Context, hints clock.Signal) {
	watcher, err := fsnotify.NewWatcher()
	if err != nil {
		w.log.Debug("fsnotify is not available", "error", err)
		return
	}
	defer watcher.Close() //nolint:errcheck // nothing depends on a hint
	for _, path := range location.Local(w.lists.all()) {
		if err := watcher.Add(filepath.Dir(path)); err != nil && !errors.Is(err, os.ErrNotExist) {
			w.log.Debug("a directory is not watched", "path", filepath.Dir(path), "error", err)
		}
	}
	for {
		select {
		case <-ctx.Done():
			return
		case err := <-watcher.Errors:
			w.log.Debug("fsnotify may have missed something", "error", err)
			hints.Raise()
		case event := <-watcher.Events:
			if w.lists.Role(event.Name) != Unlisted {
				hints.Raise()
			}
		}
	}
}
