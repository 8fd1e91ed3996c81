package ingest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// clockTick is the most by which a file's change time may lag. Two changes within it can bear the same time.
const clockTick = 20 * time.Millisecond

var (
	errChanged = errors.New("it changed during the move")
	errWriting = errors.New("a program has it open for writing")
	errDiffers = errors.New("its copy did not read back the same")
)

// A move is one file on its way through a batch. After an error it takes no further step.
type move struct {
	*file
	attrs attrs // of the source, before it was read
	sum   sum

	staged   entry
	copy     entry // staged, or an equal file that the pool has
	copyStat unix.Stat_t
	kept     []kept // by name
	err      error
}

// kept is the verified file in the pool that stands for a name.
type kept struct {
	at    entry
	stat  unix.Stat_t
	fresh bool // this move made the name
}

// write copies the file, unless the pool has its equal under one of its names.
func (m *move) write(ctx context.Context, s *staging, count func(int)) (err error) {
	from := m.names[0].from
	if m.attrs, err = from.attrs(); err != nil {
		return err
	}
	// The inode may be another than the scan saw: exFAT numbers them anew, and an editor saves to a new one.
	if len(m.names) > 1 && inodeOf(&m.attrs.Stat_t) != m.id || m.attrs.kind() == unix.S_IFDIR {
		return errChanged
	}
	m.id = inodeOf(&m.attrs.Stat_t)
	if age := time.Since(time.Unix(m.attrs.Ctim.Unix())); age.Abs() < clockTick {
		time.Sleep(clockTick)
	}
	if err := m.whileUnchanged(nil); err != nil {
		return err
	}
	err = m.findEqual(ctx, sync.OnceValue(func() (err error) {
		m.sum, err = readData(ctx, from, &m.attrs.Stat_t, discard)
		return err
	}))
	if err != nil || m.copy.dir != nil {
		return err
	}
	m.staged = s.newEntry()
	m.copy = m.staged
	if err := m.create(ctx, s, count); err != nil {
		return err
	}
	return m.staged.with(m.attrs.apply)
}

func (m *move) create(ctx context.Context, s *staging, count func(int)) error {
	switch kind := m.attrs.kind(); kind {
	case unix.S_IFREG:
	case unix.S_IFLNK:
		return m.staged.with(func(path string) error { return unix.Symlink(m.attrs.target, path) })
	default:
		return m.staged.with(func(path string) error { return unix.Mknod(path, kind|0o600, int(m.attrs.Rdev)) })
	}
	to, err := m.staged.open(os.O_WRONLY | os.O_CREATE | os.O_EXCL)
	if err != nil {
		return writeError(err)
	}
	end := int64(0)
	m.sum, err = readData(ctx, m.names[0].from, &m.attrs.Stat_t, func(data []byte, off int64) error {
		s.writing.Lock()
		n, err := to.WriteAt(data, off)
		s.writing.Unlock()
		count(n)
		end = off + int64(n)
		return writeError(err)
	})
	if err == nil && end < m.attrs.Size {
		err = writeError(to.Truncate(m.attrs.Size))
	}
	// Closing hands the kernel's cache of the file to the daemon.
	return errors.Join(err, writeError(to.Close()))
}

func writeError(err error) error {
	if err != nil {
		return fmt.Errorf("writing its copy: %w", bare(err))
	}
	return nil
}

// findEqual takes an equal file under one of the names for the copy. All names then become links to that, which
// is how hard links survive a run that was cut off between two of them. needSum is called before m.sum is used.
func (m *move) findEqual(ctx context.Context, needSum func() error) error {
	found := false
	for _, n := range m.names {
		err := n.eachHolder(func(at entry, _ *unix.Stat_t) error {
			if found {
				return nil
			}
			stat, equal, err := m.equals(ctx, at, needSum)
			if found = equal; found {
				m.copy, m.copyStat = at, stat
			}
			return err
		})
		if err != nil || found {
			return err
		}
	}
	return nil
}

// equals compares all but the times. It reads other only if the attributes agree.
func (m *move) equals(ctx context.Context, other entry, needSum func() error) (stat unix.Stat_t, equal bool, err error) {
	a, err := other.attrs()
	if err != nil || !a.alike(&m.attrs) || inodeOf(&a.Stat_t) == m.id {
		return a.Stat_t, false, err
	}
	if err := needSum(); err != nil {
		return a.Stat_t, false, err
	}
	otherSum, err := readData(ctx, other, &a.Stat_t, discard)
	if err != nil {
		return a.Stat_t, false, fmt.Errorf("comparing it with %q: %w", other.path(), err)
	}
	return a.Stat_t, otherSum == m.sum, nil
}

func haveSum() error { return nil }

// verify reads the copy back.
func (m *move) verify(ctx context.Context, count func(int)) error {
	a, err := m.copy.attrs()
	if err != nil {
		return err
	}
	m.copyStat = a.Stat_t
	copySum, err := readData(ctx, m.copy, &a.Stat_t, func(data []byte, _ int64) error { count(len(data)); return nil })
	switch {
	case err != nil:
		return fmt.Errorf("reading its copy back: %w", err)
	case copySum != m.sum || !a.alike(&m.attrs) || m.copy == m.staged && a.Mtim != m.attrs.Mtim:
		return errDiffers
	}
	return nil
}

// publish gives the copy a name in the pool for each of the file's.
func (m *move) publish(ctx context.Context) error {
	if err := m.whileUnchanged(nil); err != nil {
		return err
	}
	if m.copy == m.staged { // an equal file may have been in the same batch
		if err := m.findEqual(ctx, haveSum); err != nil {
			return err
		}
	}
	for _, n := range m.names {
		k, err := m.place(ctx, n)
		if err != nil {
			return err
		}
		m.kept = append(m.kept, k)
	}
	return nil
}

func (m *move) place(ctx context.Context, n name) (kept, error) {
	for i := 0; ; i++ {
		at := n.choice(i, false)
		stat, err := at.stat()
		equal := err == nil && sameData(&stat, &m.copyStat)
		switch {
		case n.reserved(i), isMissing(err) && i == 0 && n.rival != nil && !m.standsFor(ctx, *n.rival):
			continue
		case isMissing(err):
			if err := m.copy.to(at, unix.Link); !errors.Is(err, unix.EEXIST) {
				return kept{at, m.copyStat, true}, writeError(err)
			}
		case err == nil && !equal:
			stat, equal, err = m.equals(ctx, at, haveSum)
			fallthrough
		default:
			if equal || err != nil {
				return kept{at, stat, false}, err
			}
		}
	}
}

// standsFor reports whether the copy will do for a rival that has yet to move, and then gives it the rival's times.
func (m *move) standsFor(ctx context.Context, rival entry) bool {
	stat, equal, _ := m.equals(ctx, rival, haveSum) // in doubt, both are kept
	if equal = equal || inodeOf(&stat) == m.id; !equal || m.copy != m.staged || len(m.kept) > 0 {
		return equal
	}
	if m.copy.with(func(path string) error { return setTimes(path, stat.Atim, stat.Mtim) }) != nil {
		return false
	}
	m.copyStat.Mtim = stat.Mtim
	return true
}

// deleteSource deletes the names whose copies are still as they were verified, and on the pool's device.
func (m *move) deleteSource(pool uint64) error {
	for _, k := range m.kept {
		if stat, err := k.at.stat(); err != nil || !sameData(&stat, &k.stat) {
			return errors.Join(fmt.Errorf("its copy %q was changed or moved", k.at.path()), err)
		} else if stat.Dev != pool {
			return fmt.Errorf("%q is on another filesystem, which is mounted inside the pool", k.at.path())
		}
	}
	return m.whileUnchanged(func(undisturbed func() bool) error {
		for _, n := range m.names {
			err := n.from.with(func(path string) error {
				var stat unix.Stat_t
				if err := unix.Lstat(path, &stat); err != nil || !sameData(&stat, &m.attrs.Stat_t) {
					return errChanged
				} else if !undisturbed() {
					return errWriting
				}
				return unix.Unlink(path)
			})
			if err != nil {
				return err
			}
		}
		if !undisturbed() {
			return errors.New("a program opened it in the instant of its deletion; the pool has it as it was before that")
		}
		return nil
	})
}

// whileUnchanged fails if the source has changed or is open for writing. Else it calls then, if there is one, under a
// lease: that holds up whoever opens the file to write, and undisturbed reports that nobody has tried.
func (m *move) whileUnchanged(then func(undisturbed func() bool) error) (err error) {
	from, undisturbed := m.names[0].from, func() bool { return true }
	if m.attrs.kind() == unix.S_IFREG {
		f, openErr := from.read()
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, f.Close()) }()
		switch _, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_RDLCK); {
		case err == nil:
			undisturbed = func() bool {
				lease, err := unix.FcntlInt(f.Fd(), unix.F_GETLEASE, 0)
				return err == nil && lease == unix.F_RDLCK
			}
		case errors.Is(err, unix.EAGAIN):
			var fs unix.Statfs_t
			if unix.Fstatfs(int(f.Fd()), &fs) != nil || !serverGrantsLeases(&fs) {
				return errWriting
			}
		case errors.Is(err, unix.EACCES):
			return errors.New("it is another user's, which only root can move")
		case !errors.Is(err, unix.EINVAL): // which says that the filesystem has no leases
			return err
		}
	}
	now, err := from.stat()
	switch {
	case err != nil:
		return err
	case !sameData(&now, &m.attrs.Stat_t) || now.Ctim != m.attrs.Ctim:
		return errChanged
	case then != nil:
		return then(undisturbed)
	}
	return nil
}

// serverGrantsLeases reports a network filesystem that refuses a lease whenever its server has not handed the file over, writer or not.
func serverGrantsLeases(fs *unix.Statfs_t) bool {
	kind := uint32(fs.Type)
	return kind == unix.NFS_SUPER_MAGIC || kind == unix.CIFS_SUPER_MAGIC || kind == unix.SMB2_SUPER_MAGIC
}
