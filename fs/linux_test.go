package fs

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// sampleACL shows the given mode, and gives user 7 and the group all that the mask allows.
func sampleACL(mode uint32) []byte {
	list := binary.LittleEndian.AppendUint32(nil, aclVersion)
	for _, e := range [][3]uint32{{tagOwner, mode >> 6}, {tagNamedUser, 7, 7}, {tagGroup, 7}, {tagMask, mode >> 3}, {tagOther, mode}} {
		list = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(list, e[0]|e[1]&7<<16), e[2])
	}
	return list
}

func TestListsFollowTheMode(t *testing.T) {
	r := serialRig(t)
	expect := func(id Inode, mode uint32) {
		t.Helper()
		list, err := r.GetXattr(id, accessACL)
		if got := r.attr(id).Mode & permissionBits; err != nil || got != mode || !bytes.Equal(list, sampleACL(mode)) {
			t.Errorf("the mode is %o and the list %x, %v; want both to show %o", got, list, err, mode)
		}
	}
	r.must(r.SetXattr(Root, defaultACL, sampleACL(0o770), 0))
	dir, err := r.Create(Root, "dir", Node{Mode: syscall.S_IFDIR | 0o777, Umask: 0o077})
	r.must(err)
	file := r.make(dir.Inode, "file", regular)
	expect(dir.Inode, 0o770)
	expect(file, 0o640)
	r.must(second(r.SetAttr(file, Change{Mode: new(uint32(0o501))})))
	expect(file, 0o501)
	r.must(r.SetXattr(file, accessACL, sampleACL(0o664), 0))
	expect(file, 0o664)

	r.fails(syscall.EACCES, r.SetXattr(file, defaultACL, sampleACL(0o664), 0))
	for size := range len(sampleACL(0)) {
		r.fails(syscall.EINVAL, r.SetXattr(file, accessACL, sampleACL(0)[:size], 0))
	}
	r.must(r.RemoveXattr(Root, defaultACL))
	if plain, err := r.Create(Root, "plain", Node{Mode: regular, Umask: 0o077}); err != nil || plain.Mode&permissionBits != 0o600 {
		t.Errorf("under a umask of 077 the mode is %o, %v", plain.Mode, err)
	}
}

func TestRandomRenamesWithFlagsKeepTheTreeSound(t *testing.T) {
	r := serialRig(t)
	dirs, done := []Inode{Root}, map[uint32]int{}
	pick := func() (Inode, string) { return dirs[r.rng.IntN(len(dirs))], fmt.Sprint(r.rng.IntN(4)) }
	for i := range 1500 {
		dir, name := pick()
		if i%3 == 0 {
			if made, err := r.Create(dir, name, Node{Mode: []uint32{regular, folder}[i%2]}); err == nil && made.IsDir() && len(dirs) < 8 {
				dirs = append(dirs, made.Inode)
			}
			continue
		}
		newDir, newName := pick()
		moved, _ := r.Lookup(dir, name)
		met, _ := r.Lookup(newDir, newName)
		flags := r.rng.Uint32N(8)
		if r.RenameWith(dir, name, newDir, newName, RenameOptions{Flags: flags}) != nil || moved.Inode == met.Inode {
			continue
		}
		done[flags]++
		left, _ := r.Lookup(dir, name)
		arrived, _ := r.Lookup(newDir, newName)
		if arrived.Inode != moved.Inode || flags&unix.RENAME_NOREPLACE != 0 && met.Inode != 0 ||
			flags == unix.RENAME_EXCHANGE && left.Inode != met.Inode || flags&unix.RENAME_WHITEOUT != 0 && left.Mode != syscall.S_IFCHR {
			t.Fatalf("flags %d moved %+v onto %+v, and left %+v and %+v", flags, moved, met, left, arrived)
		}
		r.check()
	}
	if len(done) != 5 {
		t.Errorf("five sets of flags are valid, and these worked: %v", done)
	}
}

func TestAnUnnamedFileStaysOnlyIfLinked(t *testing.T) {
	r := serialRig(t)
	var ids [3]Inode
	for i := range ids {
		attr, err := r.CreateUnnamed(Root, Node{Mode: regular})
		r.must(err)
		ids[i] = attr.Inode
		r.put(attr.Inode, 0, []byte("data"))
	}
	r.must(second(r.Link(ids[0], Root, "kept")))
	r.check()
	r.Release(ids[0], 1)
	r.Release(ids[1], 1)
	r.fails(syscall.ESTALE, second(r.GetAttr(ids[1])))
	r.crash()
	r.fails(syscall.ENOENT, second(r.Link(ids[2], Root, "late")))
	r.must(r.reapAll(t.Context(), nil))
	r.expect(ids[0], []byte("data"))
	r.fails(syscall.ESTALE, second(r.GetAttr(ids[2])))
}

func TestARecordOfFormat1HasNoBirthTime(t *testing.T) {
	old, _ := hex.DecodeString("a48302010000b10280a8d6b9070800010001070500")
	if n, err := parseInode(2, old); err != nil || !n.Btime.IsZero() || n.Size != 305 || !bytes.Equal(n.encode(), old) {
		t.Errorf("it reads as %+v, %v", n, err)
	}
}

func TestAFullPoolRefusesWhatLengthensTheIndex(t *testing.T) {
	r := newRig(t, Options{Serial: true}, 4*mib)
	file, locked := r.make(Root, "file", regular), r.make(Root, "locked", syscall.S_IFDIR)
	r.make(Root, "other", regular)
	r.put(file, 0, r.random(8*kib))
	var err error
	for i := 0; err == nil; i++ {
		_, err = r.Create(Root, fmt.Sprint(i, strings.Repeat("n", 240)), Node{Mode: regular})
		if i%16 == 0 {
			r.must(errors.Join(r.Sync(), r.store.Tidy()))
		}
	}
	r.fails(syscall.ENOSPC, err)
	r.fails(syscall.ENOSPC, r.Rename(Root, "file", Root, "longer"))
	r.fails(syscall.ENOSPC, r.RenameWith(Root, "file", Root, "f", RenameOptions{Flags: unix.RENAME_WHITEOUT}))
	r.fails(syscall.ENOSPC, second(r.SetAttr(file, Change{UID: new(uint32(1 << 30))})))
	r.fails(syscall.ENOSPC, r.Punch(file, 100, 1))

	r.must(second(r.SetAttr(locked, Change{Mode: new(uint32(0o700))})))
	r.must(r.RenameWith(Root, "file", Root, "other", RenameOptions{Flags: unix.RENAME_EXCHANGE}))
	r.must(r.Rename(Root, "other", Root, "o"))
	r.must(r.Rename(Root, "o", Root, "file"))
	r.must(r.Punch(file, kib, 4*kib))
	r.truncate(file, 1)
	r.must(r.Unlink(Root, "file"))
}
