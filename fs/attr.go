package fs

import (
	"syscall"
	"time"
)

// GetAttr returns the attributes of a file, or ESTALE if it is gone.
func (f *FS) GetAttr(id Inode) (attr Attr, err error) {
	err = f.view(func(t txn) error {
		n, err := t.inode(id)
		attr = n.Attr
		return err
	})
	return attr, err
}

// A Change holds the attributes to set; nil leaves one as it is. Ctime is the
// present unless it is given, and so is Mtime when the size changes.
type Change struct {
	Mode                *uint32 // only the permission bits count
	UID, GID            *uint32
	Size                *int64
	Atime, Mtime, Ctime *time.Time
	DropSetID           bool // clear the bits that make a program run as its owner or group
}

// SetAttr makes a change, and returns the attributes after it.
func (f *FS) SetAttr(id Inode, c Change) (attr Attr, err error) {
	err = f.afterTrim(id, func() error {
		return f.update(func(t txn) (err error) {
			attr, err = t.setAttr(id, &c)
			return err
		})
	})
	return attr, err
}

func (t txn) setAttr(id Inode, c *Change) (Attr, error) {
	load := t.inode
	if c.Size != nil {
		load = t.file
	}
	n, err := load(id)
	if err != nil {
		return Attr{}, err
	}
	n.Ctime = t.fs.now()
	if c.Size != nil && *c.Size != n.Size {
		if err := t.resize(&n, *c.Size); err != nil {
			return Attr{}, err
		}
		n.Mtime = n.Ctime
	}
	c.applyTo(&n.Attr)
	t.save(&n)
	return n.Attr, nil
}

func (c *Change) applyTo(a *Attr) {
	if c.DropSetID && !a.IsDir() {
		if a.Mode &^= syscall.S_ISUID; a.Mode&syscall.S_IXGRP != 0 {
			a.Mode &^= syscall.S_ISGID
		}
	}
	if c.Mode != nil {
		a.Mode = a.Type() | *c.Mode&permissionBits
	}
	assign(&a.UID, c.UID)
	assign(&a.GID, c.GID)
	assign(&a.Atime, c.Atime)
	assign(&a.Mtime, c.Mtime)
	assign(&a.Ctime, c.Ctime)
}

func assign[T any](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// ReadLink returns the target of a symbolic link.
func (f *FS) ReadLink(id Inode) (target string, err error) {
	err = f.view(func(t txn) error {
		n, err := t.inode(id)
		if err == nil && n.Type() != syscall.S_IFLNK {
			return syscall.EINVAL
		}
		value, _ := t.Get(partKey(id, targetPart))
		target = string(value)
		return err
	})
	return target, err
}
