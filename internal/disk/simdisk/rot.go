package simdisk

import (
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"crfs/internal/disk"
)

// The methods here act behind the program's back, on a disk that is plugged in
// or not. No Hook or counter sees them, open handles do, and they outlive a
// power cut. One that changes a directory syncs it.

// Files returns the sorted names of all files, at any depth.
func (d *Disk) Files() (names []string) {
	d.host.locked(func() {
		d.root.visit("", func(name string, _ *content) { names = append(names, name) })
	})
	slices.Sort(names)
	return names
}

func (d *Disk) tamper(name string, do func(*content) error) error {
	d.host.mu.Lock()
	defer d.host.mu.Unlock()
	c, err := d.root.file(name)
	if err == nil {
		before := c.live.allocated()
		err = do(c)
		d.used += c.live.allocated() - before
	}
	if err != nil {
		return &fs.PathError{Op: "tamper with", Path: name, Err: err}
	}
	return nil
}

// Size returns the length of a file.
func (d *Disk) Size(name string) (size int64, err error) {
	err = d.tamper(name, func(c *content) error { size = c.live.size; return nil })
	return size, err
}

// ReadFile returns a copy of a file.
func (d *Disk) ReadFile(name string) (data []byte, err error) {
	err = d.tamper(name, func(c *content) error {
		data = make([]byte, c.live.size)
		c.live.read(data, 0)
		return nil
	})
	return data, err
}

// WriteFile overwrites a file, or makes it and the directories that lead to it.
func (d *Disk) WriteFile(name string, data []byte) error {
	d.host.locked(func() { d.inodes += d.root.ensure(name) })
	return d.tamper(name, func(c *content) error {
		c.live, c.pending = image{size: int64(len(data))}, nil
		for part := range slices.Chunk(data, disk.PageSize) {
			c.live.pages = append(c.live.pages, edited(nil, func(p page) { copy(p[:], part) }))
		}
		c.durable = c.live.clone()
		return nil
	})
}

// ensure returns how many inodes it took.
func (d *directory) ensure(name string) (inodes int64) {
	first, rest, nested := strings.Cut(name, "/")
	if _, err := d.find(first); err != nil {
		made := entry{file: &content{users: 1}}
		if nested {
			made = entry{dir: newDirectory()}
		}
		d.change(change{to: first, entry: made})
		inodes++
	}
	d.sync()
	if child := d.live[first].dir; nested && child != nil {
		inodes += child.ensure(rest)
	}
	return inodes
}

// Copy writes the file from over the file to of target, which may be d.
func (d *Disk) Copy(from string, target *Disk, to string) error {
	data, err := d.ReadFile(from)
	if err != nil {
		return err
	}
	return target.WriteFile(to, data)
}

// Flip inverts one bit of the byte at off.
func (d *Disk) Flip(name string, off int64) error {
	return d.tamper(name, func(c *content) error {
		if off < 0 || off >= c.live.size {
			return fmt.Errorf("offset %d is outside its %d bytes", off, c.live.size)
		}
		c.editPage(int(off/disk.PageSize), func(p page) { p[off%disk.PageSize] ^= 1 << (off % 8) })
		return nil
	})
}

// editPage edits every version of a page.
func (c *content) editPage(index int, edit func(page)) {
	for _, m := range []*image{&c.live, &c.durable} {
		if index < len(m.pages) {
			m.pages[index] = edited(m.pages[index], edit)
		}
	}
	for i, w := range c.pending {
		if w.index == index {
			c.pending[i].page = edited(w.page, edit)
		}
	}
}

// Truncate cuts a file to size bytes, which may be any number, or extends it with zeros.
func (d *Disk) Truncate(name string, size int64) error {
	return d.tamper(name, func(c *content) error {
		if size < 0 {
			return fs.ErrInvalid
		}
		if size < c.live.size {
			c.editPage(int(size/disk.PageSize), func(p page) { clear(p[size%disk.PageSize:]) })
		}
		c.pending = slices.DeleteFunc(c.pending, func(w pageWrite) bool { return w.index >= pagesFor(size) })
		c.live.resize(size)
		c.durable.resize(size)
		return nil
	})
}

// Delete removes a file.
func (d *Disk) Delete(name string) error {
	return d.tamper(name, func(*content) error {
		parent, base, err := d.root.parent(name)
		if err == nil {
			d.unlink(parent, base)
			parent.sync()
		}
		return err
	})
}
