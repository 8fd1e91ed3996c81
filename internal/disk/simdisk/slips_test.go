package simdisk

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"crfs/internal/disk"
)

func TestInodesRunOutAndComeBack(t *testing.T) {
	r := newRig(t, 1)
	r.d.SetInodes(3)
	must(t, errors.Join(r.dir.Mkdir("a"), r.d.WriteFile("a/x", nil)))
	f, err := r.dir.Create("a/y")
	must(t, errors.Join(err, r.dir.Remove("a/y")))
	wantErr(t, "create while a handle keeps the last inode", second(r.dir.Create("z")), syscall.ENOSPC)
	wantErr(t, "mkdir", r.dir.Mkdir("b"), syscall.ENOSPC)
	must(t, errors.Join(r.dir.Mkdir("a"), f.Close(), r.dir.Remove("a/x"), r.dir.Remove("a")))
	want(t, "free", r.d.Free(), Room{capacity, 3})

	r.d.Take(Room{Bytes: capacity - disk.PageSize, Inodes: 2})
	f, err = r.dir.Create("reserve")
	must(t, err)
	wantErr(t, "allocate", f.Allocate(2*disk.PageSize), syscall.ENOSPC)
	want(t, "free beside other programs", r.d.Free(), Room{})
	r.d.GiveBack()
	r.Kill()
	want(t, "free after them", r.d.Free(), Room{capacity - disk.PageSize, 2})
}

func TestDeniedFilesArePresent(t *testing.T) {
	r := newRig(t, 1)
	must(t, errors.Join(r.d.WriteFile("a/x", []byte("x")), r.d.WriteFile("b/y", []byte("y")), r.d.WriteFile("b/z", nil)))
	must(t, errors.Join(r.d.Deny("a", syscall.EACCES), r.d.Deny("b", syscall.EIO), r.d.Deny("b/y", syscall.EIO), r.d.Deny("b/z", syscall.EACCES)))
	wantErr(t, "list a", second(r.dir.List("a")), syscall.EACCES)
	wantErr(t, "remove a/x", r.dir.Remove("a/x"), syscall.EACCES)
	wantErr(t, "list b", second(r.dir.List("b")), syscall.EIO)
	wantErr(t, "open b/z", second(r.dir.Open("b/z")), syscall.EACCES)
	f, err := r.dir.Open("b/y")
	must(t, errors.Join(err, r.dir.Remove("b/z")))
	wantErr(t, "read b/y", second(f.ReadAt(pagesOf("."), 0)), syscall.EIO)
	r.d.Allow()
	must(t, errors.Join(second(f.ReadAt(pagesOf("."), 0)), second(r.dir.List("b")), second(r.dir.Open("a/x"))))
}

func TestACloneGoesItsOwnWay(t *testing.T) {
	r := newRig(t, 1)
	must(t, r.d.WriteFile("a/x", []byte("old")))
	clone := r.d.Clone()
	must(t, errors.Join(r.d.Flip("a/x", 0), r.d.WriteFile("a/y", nil)))
	r.d.Restore(clone)
	must(t, errors.Join(clone.Delete("a/x"), r.Clone().Disk("/d").Delete("a/x")))
	data, err := r.d.ReadFile("a/x")
	want(t, "the restored disk", fmt.Sprintf("%s %s %v", r.d.Files(), data, err), "[a/x] old <nil>")
	want(t, "its free space", r.d.Free().Bytes, capacity-disk.PageSize)
	wantErr(t, "a handle from before", second(r.dir.List(".")), syscall.EIO)
}
