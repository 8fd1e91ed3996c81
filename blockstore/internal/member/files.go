package member

import (
	"cmp"
	"errors"
	"io/fs"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/internal/disk"
)

// Disk returns the operations on the member. The connection must have opened.
func (c *Conn) Disk() Disk { return c.disk }

// List returns the sorted names in a folder. A folder that is known not to exist has none.
func (c *Conn) List(folder string) ([]string, error) {
	names, err := c.disk.List(folder)
	if errors.Is(err, fs.ErrNotExist) && folder != "." {
		return nil, nil
	}
	return names, err
}

// ReadFile returns a file's first limit bytes, or all if it has fewer.
func (c *Conn) ReadFile(name string, limit int) (data []byte, err error) {
	for size := min(limit, 64<<10); ; size = min(limit, 4*size) {
		grown := disk.Buffer(size)
		have := copy(grown, data)
		n, err := c.ReadAt(name, grown[have:], int64(have))
		if err != nil {
			return nil, err
		}
		data = grown[:have+n]
		if len(data) < size || size == limit {
			return data, nil
		}
	}
}

// ReadAt fills buf from off on, or as far as the file goes. After an error the call may still be writing to buf.
func (c *Conn) ReadAt(name string, buf []byte, off int64) (int, error) {
	return c.ReadOne(&Read{Name: name, Ranges: []Range{{off, [][]byte{buf}}}})
}

// ReadOne does a Read of one range.
func (c *Conn) ReadOne(r *Read) (int, error) {
	got, err := c.Read(r)
	if err != nil {
		return 0, err
	}
	return got[0].Bytes, got[0].Err
}

// CreateFile makes a new file and its name durable.
func (c *Conn) CreateFile(name string, pages [][]byte) error {
	return c.disk.Put(Put{Name: name, Pages: pages, Final: name})
}

// ReplaceFile is CreateFile for a name that may hold something live, which stays whole until the new file is.
func (c *Conn) ReplaceFile(name string, pages [][]byte) error {
	return c.disk.Put(Put{Name: name + format.TempSuffix, Pages: pages, Final: name})
}

// Rename gives files other names, durably.
func (c *Conn) Rename(renames ...Rename) error {
	files, folders := c.disk.Sync(renames)
	return cmp.Or(errors.Join(files...), folders)
}

// SyncName makes the names in a file's folder durable.
func (c *Conn) SyncName(name string) error { return c.Rename(Rename{name, name}) }

// Remove deletes a file or an empty folder, if it is there.
func (c *Conn) Remove(name string) error {
	if err := c.disk.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Append is the Disk's, and counts its time towards the member's latency.
func (c *Conn) Append(a Append) error {
	a.Started = new(time.Now())
	err := c.disk.Append(a)
	c.Health.Observe(*a.Started)
	return err
}
