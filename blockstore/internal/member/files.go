package member

import (
	"errors"
	"io/fs"
	"path"
	"slices"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/internal/disk"
)

// List returns the sorted names in a folder. A folder that is known not to exist has none.
func (c *Conn) List(folder string) ([]string, error) {
	names, err := call(c, func() ([]string, error) { return c.dir.List(folder) })
	if errors.Is(err, fs.ErrNotExist) && folder != "." {
		return nil, nil
	}
	return names, err
}

// ReadFile returns a file's first limit bytes, or all if it has fewer.
func (c *Conn) ReadFile(name string, limit int) ([]byte, error) {
	return call(c, func() (data []byte, err error) {
		file, err := c.dir.Open(name)
		if err != nil {
			return nil, err
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		for size := min(limit, 64<<10); ; size = min(limit, 4*size) {
			grown := disk.Buffer(size)
			have := copy(grown, data)
			n, err := file.ReadAt([][]byte{grown[have:]}, int64(have))
			c.traffic.Read.Add(int64(n))
			if data = grown[:have+n]; err != nil || len(data) < size || size == limit {
				return data, err
			}
		}
	})
}

// ReadAt opens a file afresh and fills bufs from off on, or as far as the file goes.
// After an error the call may still be writing to bufs.
func (c *Conn) ReadAt(name string, bufs [][]byte, off int64) (int, error) {
	return call(c, func() (int, error) {
		file, err := c.dir.Open(name)
		if err != nil {
			return 0, err
		}
		n, err := file.ReadAt(bufs, off)
		c.traffic.Read.Add(int64(n))
		return n, errors.Join(err, file.Close())
	})
}

// A File is open for writing. It belongs to one goroutine at a time.
type File struct {
	conn *Conn
	file disk.File
	name string
	keep int64 // of the reserve
	size int64
}

// Create makes an empty file, for which the reserve is given up down to keep bytes.
func (c *Conn) Create(name string, keep int64) (f *File, err error) {
	err = c.withReserve(0, keep, func() error {
		f, err = c.create(name, keep)
		return err
	})
	return f, err
}

func (c *Conn) create(name string, keep int64) (*File, error) {
	return call(c, func() (*File, error) {
		file, err := c.dir.Create(name)
		if err != nil {
			return nil, err
		}
		f := &File{conn: c, file: file, name: name, keep: keep}
		c.mu.Lock()
		defer c.mu.Unlock()
		if !c.Live() {
			return nil, errors.Join(c.fault, file.Close())
		}
		c.files = append(c.files, f)
		return f, nil
	})
}

// WriteAt writes bufs. A write that ran out of space is made again, but only where pages may be written twice.
func (f *File) WriteAt(bufs [][]byte, off int64) error {
	return f.write(bufs, off, false)
}

// Commit is WriteAt and Sync in one call.
func (f *File) Commit(bufs [][]byte, off int64) error { return f.write(bufs, off, true) }

func (f *File) write(bufs [][]byte, off int64, sync bool) (failure error) {
	c, size := f.conn, int64(buffers.Len(bufs))
	growth := max(0, off+size-f.size)
	f.size += growth
	err := c.withReserve(growth, f.keep, func() error {
		c.traffic.Written.Add(size)
		syncErr, err := call(c, func() (syncErr, err error) {
			if err = f.file.WriteAt(bufs, off); err == nil && sync {
				syncErr = f.file.Sync()
			}
			return syncErr, err
		})
		// A failed fsync is never tried again.
		if failure = errors.Join(err, syncErr); !c.Info().Local {
			return nil
		}
		return err
	})
	if failure == nil {
		return err
	}
	return failure
}

// Sync makes what was written durable, though not the file's name.
func (f *File) Sync() error { return f.conn.do(f.file.Sync) }

// Close ends the writing, and reports what a network filesystem had held back. f may be nil.
func (f *File) Close() error {
	if f == nil {
		return nil
	}
	c := f.conn
	return c.do(func() error {
		c.mu.Lock()
		open := slices.Contains(c.files, f)
		c.files = slices.DeleteFunc(c.files, func(other *File) bool { return other == f })
		c.mu.Unlock()
		if !open {
			return nil
		}
		return f.file.Close()
	})
}

// Discard closes and deletes a file that will not be finished, so that a failed write leaves nothing behind.
func (f *File) Discard() {
	// What cannot be deleted now is found when the member's folders are next listed.
	_ = f.Close()
	_ = f.conn.Remove(f.name)
}

// Finish syncs and closes the file, and gives it its final name if that is another. The
// name is not durable yet. If it fails the file is gone, and any older one of that name is untouched.
func (f *File) Finish(name string) error {
	err := f.Sync()
	if err == nil {
		err = f.Close()
	}
	if err == nil && name != f.name {
		if err = f.conn.Rename(f.name, name); err != nil {
			err = renameError{err}
		}
	}
	if err != nil {
		f.Discard()
	}
	return err
}

// start writes a whole file, without syncing it. If the member is full it gives up the reserve down to keep, and begins anew.
func (c *Conn) start(name string, bufs [][]byte, keep int64) (f *File, err error) {
	err = c.withReserve(0, keep, func() error {
		if f, err = c.Create(name, keep); err != nil || len(bufs) == 0 {
			return err
		}
		if err = f.WriteAt(bufs, 0); err != nil {
			f.Discard()
		}
		return err
	})
	return f, err
}

// CreateFile makes a new file and its name durable.
func (c *Conn) CreateFile(name string, bufs [][]byte) error { return c.writeFile(name, name, bufs) }

// ReplaceFile is CreateFile for a name that may hold something live, which stays whole until the new file is.
func (c *Conn) ReplaceFile(name string, bufs [][]byte) error {
	return c.writeFile(name+format.TempSuffix, name, bufs)
}

func (c *Conn) writeFile(first, final string, bufs [][]byte) error {
	// Some filesystems report a lack of space only at the sync.
	err := c.withReserve(0, 0, func() error {
		f, err := c.start(first, bufs, 0)
		if err != nil {
			return err
		}
		return f.Finish(final)
	})
	if err != nil {
		return err
	}
	return c.SyncFolder(path.Dir(final))
}

// Rename replaces to with from.
func (c *Conn) Rename(from, to string) error {
	return c.do(func() error {
		defer c.shards.forget(to)
		c.shards.forget(to)
		return c.dir.Rename(from, to)
	})
}

// Remove deletes a file or an empty folder, if it is there.
func (c *Conn) Remove(name string) error {
	c.mu.Lock()
	delete(c.folders, name)
	c.mu.Unlock()
	err := c.do(func() error {
		c.shards.forget(name)
		return c.dir.Remove(name)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// SyncFolder makes the names in a folder durable.
func (c *Conn) SyncFolder(name string) error {
	return c.do(func() error { return c.dir.SyncDir(name) })
}

// EnsureFolder makes a folder exist durably, with I/O only the first time.
func (c *Conn) EnsureFolder(name string) error {
	c.mu.Lock()
	known := c.folders[name]
	c.mu.Unlock()
	if known {
		return nil
	}
	err := c.withReserve(0, 0, func() error { return c.do(func() error { return c.dir.Mkdir(name) }) })
	if err == nil {
		if err = c.SyncFolder(path.Dir(name)); err != nil {
			_ = c.Remove(name) // if it is empty, so that the next try starts afresh
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.folders[name] = err == nil
	return err
}
