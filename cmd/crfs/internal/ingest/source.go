package ingest

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"crfs/cmd/crfs/internal/place"
	"crfs/internal/disk"
)

// A source is a directory whose contents move in.
type source struct {
	root       *dir
	device     uint64
	filesystem uint64 // as in Member
}

// bounds are what a scan must stay out of.
type bounds struct {
	pool   uint64            // its device
	own    map[inode]bool    // the pool's files and folders on the host
	named  map[string]bool   // the same by path, as a file that is saved anew, or lies on exFAT, changes its inode
	mounts map[string]string // the type of filesystem at each mount point
}

func newBounds(pool *dir, own []string) (bounds, error) {
	stat, err := pool.self().stat()
	if err != nil {
		return bounds{}, err
	}
	b := bounds{pool: stat.Dev, own: map[inode]bool{}, named: map[string]bool{}, mounts: map[string]string{}}
	for _, path := range own {
		if !filepath.IsAbs(path) {
			continue
		}
		b.keepLinks(path)
		b.keep(place.Real(path))
	}
	mounts, err := mountinfo.GetMounts(nil)
	for _, m := range mounts {
		b.mounts[m.Mountpoint] = m.FSType
	}
	return b, err
}

// keep takes a path whose folder is given without symbolic links.
func (b bounds) keep(path string) {
	var stat unix.Stat_t
	if b.named[path] = true; unix.Lstat(path, &stat) == nil {
		b.own[inodeOf(&stat)] = true
	}
}

// keepLinks keeps each symbolic link on the way to path, which is needed as much as its target.
func (b bounds) keepLinks(path string) {
	for at := path; at != "/"; at = filepath.Dir(at) {
		target, err := os.Readlink(at)
		if err != nil {
			continue
		}
		folder := place.Real(filepath.Dir(at))
		if link := filepath.Join(folder, filepath.Base(at)); !b.named[link] {
			if b.keep(link); !filepath.IsAbs(target) {
				target = filepath.Join(folder, target)
			}
			b.keepLinks(target)
		}
	}
}

func (b bounds) openSource(given string) (*source, error) {
	path := place.Real(given)
	info, err := probe(path)
	if err == nil {
		err = b.admit(path, info)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot move in from %q: %w", given, bare(err))
	}
	root, err := openRoot(path)
	if err != nil {
		return nil, err
	}
	stat, err := root.self().stat()
	return &source{root, stat.Dev, info.Filesystem}, err
}

func probe(path string) (disk.Info, error) {
	d, err := disk.OS{}.Open(path)
	if err != nil {
		return disk.Info{}, err
	}
	info, err := d.Probe()
	return info, errors.Join(err, d.Close())
}

func (b bounds) admit(path string, info disk.Info) error {
	var stat unix.Stat_t
	switch err := unix.Stat(path, &stat); {
	case err != nil:
		return err
	case path == "/":
		return errors.New("that would move the whole system")
	case stat.Dev == b.pool:
		return errors.New("it is in the pool already")
	case b.mounts[info.Mount] == "fuse.mergerfs":
		return errors.New("it is a mergerfs mount; unmount that, and name the disks under it, in their order")
	}
	for at := path; at != "/"; at = filepath.Dir(at) {
		if place.IsMember(at) || unix.Stat(at, &stat) == nil && b.own[inodeOf(&stat)] {
			return fmt.Errorf("%q holds a pool's own data", at)
		}
	}
	if err := unix.Access(path, unix.R_OK|unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("its files could not be deleted: %w", err)
	}
	return nil
}

// whySkipped says why an entry of a source is none of the owner's files, or returns "".
func (b bounds) whySkipped(s *source, e entry, stat *unix.Stat_t) string {
	isDir, path := kindOf(stat) == unix.S_IFDIR, e.path()
	switch {
	case isDir && place.IsMember(path):
		return "a pool's member"
	case b.own[inodeOf(stat)] || b.named[path]:
		return "the pool needs it where it is"
	case isDir && e.dir == s.root && e.name == "lost+found":
		return "the filesystem's own"
	case isDir && stat.Dev != s.device || b.mounts[path] != "":
		return "another filesystem or subvolume"
	}
	return ""
}
