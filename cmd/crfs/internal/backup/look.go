package backup

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/place"
	"crfs/internal/location"
	"crfs/internal/stamp"
)

// A sight is what was last seen at one of a backup's paths. One on another host is never looked at, and counts as here.
type sight struct {
	known, here bool
	looking     bool
	stamp       stamp.Stamp
	mount       uint64
	whole       int // as in the plan, when the look began
}

// look leaves each path to a goroutine that nobody waits for, as a mount may hang.
func (s *Set) look(b *backup) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b.plan.disks == nil {
		b.plan.disks = make([]sight, len(b.Disks))
	}
	for i, path := range b.Disks {
		if at := &b.plan.disks[i]; location.IsFar(path) {
			at.known, at.here = true, true
		} else if !at.looking {
			at.looking = true
			go s.lookAt(b, i, *at, b.plan.whole)
		}
	}
}

func (s *Set) lookAt(b *backup, i int, was sight, whole int) {
	seen := s.see(b, s.recordOf(b).Disks[i], was, whole)
	s.mu.Lock()
	defer s.mu.Unlock()
	seen.looking = false
	b.plan.disks[i] = seen
	if seen.here && (!was.here || seen.mount != was.mount) && b.plan.whole == was.whole { // else the owner was quicker
		b.plan.untold = true
		if was.known {
			b.plan.arrived = now()
		}
	}
}

// see reads a disk only when the kernel shows another directory at its path, or a change in that. Backups may take turns at one path.
func (s *Set) see(b *backup, path string, was sight, whole int) sight {
	seen := sight{known: true, stamp: stamp.Of(path), mount: mountOf(path), whole: whole}
	if was.known && seen.stamp == was.stamp {
		seen.here = was.here
		return seen
	}
	if m := place.MountOf(path); m != nil && m.FSType == "autofs" { // a look would mount it again each time that it has expired
		seen.here, seen.mount = true, was.mount
		return seen
	}
	if _, err := os.Lstat(filepath.Join(path, place.Label)); errors.Is(err, fs.ErrNotExist) && !place.IsMember(path) {
		return seen
	}
	if whole != was.whole && (seen.mount == was.mount || !was.here) { // a run has changed it, and the owner may be unmounting it by now
		seen.here = true
		return seen
	}
	select {
	case b.turn <- struct{}{}:
		defer func() { <-b.turn }()
	default: // whoever has it open would be in the way
		return was
	}
	seen.here = s.holds(s.recordOf(b).Definition, path)
	return seen
}

func mountOf(path string) uint64 {
	var st unix.Statx_t
	_ = unix.Statx(unix.AT_FDCWD, path, unix.AT_NO_AUTOMOUNT, unix.STATX_MNT_ID|unix.STATX_MNT_ID_UNIQUE, &st) // a missing path is on none
	return st.Mnt_id
}

// holds is also true of a disk that is in use or may not be read, so that a run says why.
func (s *Set) holds(d Definition, path string) bool {
	opts, err := d.storeOptions(s.Config(), "", slog.New(slog.DiscardHandler))
	if err != nil {
		return true
	}
	opts.Paths, opts.Host = []string{path}, s.Host
	_, err = blockstore.Identify(opts)
	return !errors.Is(err, blockstore.ErrTooFew) || errors.Is(err, fs.ErrPermission)
}
