package fs

import (
	"strings"
	"syscall"
	"time"
)

// A Node describes a file to create.
type Node struct {
	Mode     uint32 // type and permissions, as in st_mode
	UID, GID uint32
	Rdev     uint32 // of a device
	Target   string // of a symbolic link
}

func (node *Node) check() error {
	switch link := node.Mode&syscall.S_IFMT == syscall.S_IFLNK; {
	case !knownType(node.Mode) || strings.Contains(node.Target, "\x00") || !link && node.Target != "":
		return syscall.EINVAL
	case link && node.Target == "":
		return syscall.ENOENT
	case len(node.Target) > maxTarget:
		return syscall.ENAMETOOLONG
	}
	return nil
}

func newInode(id Inode, node Node, now time.Time) inode {
	n := inode{Attr: Attr{Inode: id, Mode: node.Mode, Nlink: 1, UID: node.UID, GID: node.GID, Atime: now, Mtime: now, Ctime: now}}
	switch n.Type() {
	case syscall.S_IFDIR:
		n.Nlink = 2
	case syscall.S_IFLNK:
		n.Size = int64(len(node.Target))
	case syscall.S_IFCHR, syscall.S_IFBLK:
		n.Rdev = node.Rdev
	}
	return n
}

// Create makes a file of any type. In a set-group-ID directory it takes that directory's group.
func (f *FS) Create(dir Inode, name string, node Node) (attr Attr, err error) {
	if err := node.check(); err != nil {
		return Attr{}, err
	}
	err = f.grow(func(t txn) (err error) {
		attr, err = t.create(dir, name, node)
		return err
	})
	return attr, err
}

func (t txn) create(dir Inode, name string, node Node) (Attr, error) {
	s, err := t.freeSlot(dir, name)
	if err != nil {
		return Attr{}, err
	}
	c, err := t.census()
	if err != nil {
		return Attr{}, err
	}
	n := newInode(c.last+1, node, t.fs.now())
	if n.IsDir() && s.dir.Nlink >= maxLinks {
		return Attr{}, syscall.EMLINK
	}
	if s.dir.Mode&syscall.S_ISGID != 0 {
		if n.GID = s.dir.GID; n.IsDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	if node.Target != "" {
		t.Put(partKey(n.Inode, targetPart), []byte(node.Target))
	}
	t.saveCensus(census{n.Inode, c.inodes + 1})
	t.enter(&s, &n, n.Ctime)
	return n.Attr, nil
}

// enter gives child a name, and saves it and its directory.
func (t txn) enter(s *slot, child *inode, now time.Time) {
	t.attach(s, child)
	s.dir.touch(now)
	child.Ctime = now
	t.save(s.dir)
	t.save(child)
}

// Link gives a file one more name.
func (f *FS) Link(id, dir Inode, name string) (attr Attr, err error) {
	err = f.grow(func(t txn) error {
		s, err := t.freeSlot(dir, name)
		if err != nil {
			return err
		}
		n, err := t.inode(id)
		switch {
		case err != nil:
			return err
		case n.IsDir():
			return syscall.EPERM
		case n.Nlink == 0:
			return syscall.ENOENT
		case n.Nlink >= maxLinks:
			return syscall.EMLINK
		}
		n.Nlink++
		t.enter(&s, &n, f.now())
		attr = n.Attr
		return nil
	})
	return attr, err
}

// Unlink removes a name that is not a directory's. A file goes with its last name, unless it is held.
func (f *FS) Unlink(dir Inode, name string) error { return f.remove(dir, name, false) }

// Rmdir removes an empty directory.
func (f *FS) Rmdir(dir Inode, name string) error { return f.remove(dir, name, true) }

func (f *FS) remove(dir Inode, name string, isDir bool) error {
	return f.update(func(t txn) error {
		s, err := t.takenSlot(dir, name)
		if err == nil {
			err = checkRemoval(&s.child, isDir)
		}
		if err != nil {
			return err
		}
		t.detach(&s)
		s.dir.touch(f.now())
		t.save(s.dir)
		return t.dropLink(&s.child, s.dir.Ctime)
	})
}

func checkRemoval(n *inode, isDir bool) error {
	switch {
	case isDir && !n.IsDir():
		return syscall.ENOTDIR
	case !isDir && n.IsDir():
		return syscall.EISDIR
	case isDir && n.Size > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

// Rename moves a name, replacing what is at the new one.
func (f *FS) Rename(dir Inode, name string, newDir Inode, newName string) error {
	return f.update(func(t txn) error {
		from, err := t.takenSlot(dir, name)
		if err != nil {
			return err
		}
		to, err := t.slot(newDir, newName)
		if err != nil || to.child.Inode == from.child.Inode {
			return err
		}
		if err := t.checkRename(&from, &to); err != nil {
			return err
		}
		return t.rename(&from, &to)
	})
}

func (t txn) checkRename(from, to *slot) error {
	if from.child.IsDir() && from.dir.Inode != to.dir.Inode {
		if !to.taken() && to.dir.Nlink >= maxLinks {
			return syscall.EMLINK
		}
		inside := false
		err := t.climb(*to.dir, func(above *inode) { inside = inside || above.Inode == from.child.Inode })
		if err != nil {
			return err
		}
		if inside {
			return syscall.EINVAL
		}
	}
	if to.taken() {
		return checkRemoval(&to.child, from.child.IsDir())
	}
	return nil
}

// rename keeps the place in the listing of a name that is replaced, or else
// of a file that stays in its directory, so that a reader meets it once.
func (t txn) rename(from, to *slot) error {
	now, replaces := t.fs.now(), to.taken()
	if from.dir.Inode == to.dir.Inode {
		if to.dir = from.dir; !replaces {
			to.cookie = from.cookie
		}
	}
	t.detach(from)
	from.dir.touch(now)
	t.save(from.dir)
	if replaces {
		t.detach(to)
	}
	t.enter(to, &from.child, now)
	if replaces {
		return t.dropLink(&to.child, now)
	}
	return nil
}

// climb visits a directory and those above it, but not the root.
func (t txn) climb(dir inode, visit func(*inode)) error {
	// A mark that moves after 1, 2, 4... steps finds a loop with no memory of the way.
	for steps, mark := 1, Inode(0); dir.Inode != Root; steps++ {
		if dir.Inode == mark {
			return malformed(inodeKey(mark), syscall.ELOOP)
		}
		if steps&(steps-1) == 0 {
			mark = dir.Inode
		}
		visit(&dir)
		above, err := t.directory(dir.parent)
		if err != nil {
			return malformed(inodeKey(dir.Inode), err)
		}
		dir = above
	}
	return nil
}
