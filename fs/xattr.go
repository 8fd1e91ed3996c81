package fs

import (
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// checkXattrName refuses the system namespace: an access control list that is stored but not enforced would mislead.
func checkXattrName(name string) error {
	space, rest, dotted := strings.Cut(name, ".")
	switch {
	case name == "" || len(name) > MaxName:
		return syscall.ERANGE
	case !dotted || space != "user" && space != "trusted" && space != "security":
		return syscall.ENOTSUP
	case rest == "" || strings.Contains(rest, "\x00"):
		return syscall.EINVAL
	}
	return nil
}

// GetXattr returns the value of an extended attribute, or ENODATA.
func (f *FS) GetXattr(id Inode, name string) (value []byte, err error) {
	if err := checkXattrName(name); err != nil {
		return nil, err
	}
	err = f.view(func(t txn) error {
		n, err := t.inode(id)
		found := false
		if n.xattrList > 0 {
			value, found = t.Get(xattrKey(id, name))
		}
		if err == nil && !found {
			return syscall.ENODATA
		}
		return err
	})
	return value, err
}

// ListXattr returns the names of a file's extended attributes, sorted.
func (f *FS) ListXattr(id Inode) (names []string, err error) {
	err = f.view(func(t txn) error {
		n, err := t.inode(id)
		if prefix := partKey(id, xattrPart); n.xattrList > 0 {
			t.Ascend(prefix, nil, func(key, _ []byte) bool {
				names = append(names, string(key[len(prefix):]))
				return true
			})
		}
		return err
	})
	return names, err
}

// SetXattr stores an extended attribute. The flags are those of setxattr(2).
func (f *FS) SetXattr(id Inode, name string, value []byte, flags int) error {
	if err := checkXattrName(name); err != nil {
		return err
	}
	if len(value) > maxXattr {
		return syscall.E2BIG
	}
	return f.grow(func(t txn) error {
		n, err := t.inode(id)
		_, exists := t.Get(xattrKey(id, name))
		if !exists {
			n.xattrList += len(name) + 1
		}
		switch {
		case err != nil:
			return err
		case exists && flags&unix.XATTR_CREATE != 0:
			return syscall.EEXIST
		case !exists && flags&unix.XATTR_REPLACE != 0:
			return syscall.ENODATA
		case n.xattrList > maxXattrList:
			return syscall.ENOSPC
		}
		t.Put(xattrKey(id, name), value)
		n.Ctime = f.now()
		t.save(&n)
		return nil
	})
}

// RemoveXattr deletes an extended attribute, or fails with ENODATA.
func (f *FS) RemoveXattr(id Inode, name string) error {
	if err := checkXattrName(name); err != nil {
		return err
	}
	return f.update(func(t txn) error {
		n, err := t.inode(id)
		if err != nil {
			return err
		}
		if _, exists := t.Get(xattrKey(id, name)); !exists {
			return syscall.ENODATA
		}
		t.Delete(xattrKey(id, name))
		n.xattrList, n.Ctime = n.xattrList-len(name)-1, f.now()
		t.save(&n)
		return nil
	})
}
