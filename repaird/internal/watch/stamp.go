package watch

import (
	"errors"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// hangAfter tells a disk that does not answer from one that answers with an error.
	hangAfter = 5 * time.Second
	// maxHung bounds the threads that one path can hold.
	maxHung = 64
)

// A stamp differs whenever another directory is at a path, or the names in it
// have changed. A path that is missing has the stamp of the directory above it,
// since a blank disk mounted there can replace a member that was a folder on its disk.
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
	} else if above := filepath.Dir(path); errors.Is(err, unix.ENOENT) && above != path {
		s := stampOf(above)
		s.mountPoint = false
		return s
	} else if err != nil {
		return stamp{}
	}
	return stamp{st.Mnt_id, unix.Mkdev(st.Dev_major, st.Dev_minor), st.Ino, st.Btime, st.Ctime, st.Mtime, st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0}
}

// A stampReader gives up on a mount that hangs, so that one mounted in its place is seen.
// One goroutine at a time may use it.
type stampReader struct {
	pending atomic.Int32 // calls that have not returned
	hungAt  int64        // the count of mount changes when the last of them began
}

func (r *stampReader) read(path string, mountChanges int64) (now stamp, answered bool) {
	// A call that hangs keeps a thread, so the next waits until the mounts have changed.
	if r.pending.Load() > 0 && r.hungAt == mountChanges || r.pending.Load() >= maxHung {
		return now, false
	}
	answer := make(chan stamp, 1)
	r.hungAt = mountChanges
	r.pending.Add(1)
	go func() {
		now := stampOf(path)
		r.pending.Add(-1)
		answer <- now
	}()
	select {
	case now = <-answer:
		r.hungAt = -1
		return now, true
	case <-time.After(hangAfter):
		return now, false
	}
}
