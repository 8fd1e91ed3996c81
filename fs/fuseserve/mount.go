// Package fuseserve serves a filesystem to the kernel. It only translates
// between FUSE requests and the operations of package fs.
package fuseserve

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"bazil.org/fuse"
	"github.com/moby/sys/mountinfo"

	"crfs/fs"
)

const (
	maxBackground = 32 // reads ahead and writes back that the kernel may have under way
	readAheadKiB  = 1024
)

// Options say how to mount.
type Options struct {
	Source     string // what the mount table shows as the device; the type is fuse.crfs
	ReadOnly   bool
	AllowOther bool
	AllowSUID  bool // honour set-user-ID bits; only for root
	AllowDev   bool // honour device nodes; only for root
	Log        *slog.Logger
}

// A Server is a mounted filesystem.
type Server struct {
	dir      string
	fs       *fs.FS
	conn     *fuse.Conn
	device   int
	log      *slog.Logger
	loop     loop
	listings listings
	lost     lostWrites
}

// Mount attaches fsys at dir. Programs that use it wait until Serve is called.
func Mount(dir string, fsys *fs.FS, opts Options) (*Server, error) {
	dir, err := checkMountable(dir)
	if err != nil {
		return nil, err
	}
	conn, err := fuse.Mount(dir, opts.forKernel()...)
	if err != nil && opts.AllowOther && os.Geteuid() != 0 {
		return nil, fmt.Errorf("cannot mount at %q: %w; to let other users in, /etc/fuse.conf needs the line user_allow_other", dir, err)
	} else if err != nil {
		return nil, fmt.Errorf("cannot mount at %q: %w; check that you may write to it and to /dev/fuse", dir, err)
	}
	s := &Server{dir: dir, fs: fsys, conn: conn, device: deviceOf(conn), log: opts.Log, lost: newLostWrites()}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	if err := raiseReadAhead(dir); err != nil {
		s.log.Debug("the kernel's read-ahead stays at its default", "error", err)
	}
	return s, nil
}

// checkMountable returns dir as the mount table will show it. fusermount3 says
// why it fails only on its own output, so the usual causes are looked for here.
func checkMountable(dir string) (string, error) {
	if _, err := exec.LookPath("fusermount3"); err != nil {
		return "", fmt.Errorf("cannot mount: %w; install the fuse3 package", err)
	}
	if _, err := os.Stat("/dev/fuse"); err != nil {
		return "", fmt.Errorf("cannot mount: %w; run modprobe fuse, or give the container that device", err)
	}
	// With the slash, stat fails on all but a directory.
	if _, err := os.Stat(dir + "/"); err != nil {
		return "", fmt.Errorf("cannot mount at %q: %w; the mount point must be a directory", dir, errors.Unwrap(err))
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(dir)
}

func (o *Options) forKernel() []fuse.MountOption {
	all := []fuse.MountOption{
		fuse.Subtype("crfs"), fuse.DefaultPermissions(), fuse.WritebackCache(), fuse.CacheSymlinks(),
		fuse.AsyncRead(), fuse.MaxReadahead(readAheadKiB << 10),
		fuse.MaxBackground(maxBackground), fuse.CongestionThreshold(maxBackground),
		// Without this the kernel asks for security.capability before every write.
		fuse.HandleKillPriv(),
	}
	add := func(wanted bool, option fuse.MountOption) {
		if wanted {
			all = append(all, option)
		}
	}
	add(o.Source != "", fuse.FSName(o.Source))
	add(o.ReadOnly, fuse.ReadOnly())
	add(o.AllowOther, fuse.AllowOther())
	add(o.AllowSUID, fuse.AllowSUID())
	add(o.AllowDev, fuse.AllowDev())
	return all
}

// raiseReadAhead lifts the kernel's limit for this one mount, which only root may do.
func raiseReadAhead(dir string) error {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
	if err != nil || len(mounts) == 0 || mounts[len(mounts)-1].FSType != "fuse.crfs" {
		return errors.Join(err, syscall.ENODEV)
	}
	top := mounts[len(mounts)-1]
	path := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", top.Major, top.Minor)
	return os.WriteFile(path, []byte(strconv.Itoa(readAheadKiB)), 0)
}
