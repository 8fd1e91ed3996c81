package simdisk

import (
	"errors"
	"io/fs"
	"strings"
)

// Deny makes a file unreadable, or a directory unlistable, until Allow. It stays
// in its directory and can be removed or replaced, and the methods of Disk still reach it.
//
// A cause that is fs.ErrPermission, as EACCES is, fails the opening of a file,
// and every call on what lies below a directory. Any other fails reads and listings.
func (d *Disk) Deny(name string, cause error) error {
	d.host.mu.Lock()
	defer d.host.mu.Unlock()
	e, err := d.root.find(name)
	switch {
	case err != nil:
		return &fs.PathError{Op: "deny", Path: name, Err: err}
	case e.dir != nil:
		e.dir.denied = cause
	default:
		e.file.denied = cause
	}
	return nil
}

// Allow undoes every Deny.
func (d *Disk) Allow() {
	d.host.locked(func() {
		d.root.each(func(dir *directory) {
			dir.denied = nil
			for _, e := range dir.durable { // a power cut may bring these back
				e.allow()
			}
			for _, c := range dir.pending {
				c.entry.allow()
			}
		})
	})
}

func (e entry) allow() {
	if e.dir != nil {
		e.dir.denied = nil
	} else if e.file != nil {
		e.file.denied = nil
	}
}

func forbidden(cause error) bool { return errors.Is(cause, fs.ErrPermission) }

// search fails if a directory on the way to name is forbidden.
func (d *directory) search(name string) error {
	if name != "." && forbidden(d.denied) {
		return d.denied
	}
	first, rest, nested := strings.Cut(name, "/")
	if child := d.live[first].dir; nested && child != nil {
		return child.search(rest)
	}
	return nil
}
