package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"crfs/cmd/crfs/internal/fstab"
	"crfs/cmd/crfs/internal/place"
	"crfs/cmd/crfs/internal/plug"
	"crfs/internal/disk"
	"crfs/internal/location"
)

var errOffline = errors.New("it was taken offline; it comes back when it is mounted anew, or on crfs disk online")

// A host keeps the store out of three kinds of directory, whoever asks for them: a bare mount point
// whose disk should be mounted, a dead mount, and a disk that the owner has taken offline.
type host struct {
	disk.Host

	mu      sync.Mutex
	opened  map[string][]disk.Dir // the last few at each path, among them the member's
	forced  map[string]bool       // bare mount points that the owner wants used
	offline map[string]int        // the id of the mount that held each
}

func newHost(inner disk.Host) *host {
	if inner == nil {
		inner = disk.OS{}
	}
	return &host{Host: inner, opened: map[string][]disk.Dir{}, forced: map[string]bool{}, offline: map[string]int{}}
}

func (h *host) Open(path string) (disk.Dir, error) {
	if h.isOffline(path) {
		return nil, absence{errOffline}
	}
	if err := plug.Dead(path); err != nil {
		return nil, err
	}
	dir, err := h.Host.Open(path)
	if !h.isForced(path) {
		dir, err = fstab.Guard(path, dir, err)
	}
	if err != nil {
		return nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	const kept = 16
	h.opened[path] = append(h.opened[path][max(len(h.opened[path])-kept, 0):], dir)
	return dir, nil
}

// admit is Open's part for a directory on another host, which sees to bare mount points and dead mounts itself.
func (h *host) admit(path string) (bare bool, err error) {
	if h.isOffline(path) {
		return false, absence{errOffline}
	}
	return h.isForced(path), nil
}

// An absence is a reason why a directory is not there for the store.
type absence struct{ error }

func (a absence) Unwrap() []error { return []error{a.error, fs.ErrNotExist} }

func (h *host) isForced(path string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.forced[path]
}

// force lets path be used though its disk is not mounted, until undo is called.
func (h *host) force(path string) (undo func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	was := h.forced[path]
	h.forced[path] = true
	return func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.forced[path] = was
	}
}

// mountID is 0 for a directory on another host, which so stays offline until the owner says otherwise.
func mountID(path string) int {
	if location.IsFar(path) {
		return 0
	}
	if m := place.MountOf(place.Real(path)); m != nil {
		return m.ID
	}
	return 0
}

// isOffline forgets a disk once it has been seen unmounted.
func (h *host) isOffline(path string) bool {
	h.mu.Lock()
	was, offline := h.offline[path]
	h.mu.Unlock()
	if offline && mountID(path) != was {
		h.takeBack(path)
		return false
	}
	return offline
}

// letGo closes the directory under the store, which finds it gone at its next probe.
func (h *host) letGo(path string) (err error) {
	id := mountID(path)
	h.mu.Lock()
	dirs := h.opened[path]
	h.offline[path], h.opened[path] = id, nil
	h.mu.Unlock()
	for _, dir := range dirs {
		if failure := dir.Close(); failure != nil && !errors.Is(failure, fs.ErrClosed) {
			err = fmt.Errorf("let go of %q: %w", path, failure)
		}
	}
	return err
}

func (h *host) takeBack(path string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.offline, path)
}
