package fs

import (
	"bytes"
	"fmt"
	"slices"
	"syscall"
	"testing"
)

func resized(data []byte, size int) []byte {
	return append(data[:min(size, len(data))], make([]byte, max(0, size-len(data)))...)
}

// change does one random thing to a file, and to the bytes that it should hold.
func (r *rig) change(id Inode, want []byte) []byte {
	r.t.Helper()
	off, length := r.rng.IntN(300*kib), 1+r.rng.IntN(1<<r.rng.IntN(18))
	switch r.rng.IntN(16) {
	case 0:
		r.truncate(id, int64(off))
		return resized(want, off)
	case 1:
		r.must(r.Punch(id, int64(off), int64(length)))
		clear(want[min(off, len(want)):min(off+length, len(want))])
	case 2:
		r.must(r.Allocate(id, int64(off), int64(length), false))
		return resized(want, max(len(want), off+length))
	default:
		data := r.random(length)
		r.put(id, int64(off), data)
		want = resized(want, max(len(want), off+length))
		copy(want[off:], data)
	}
	return want
}

func TestFilesMatchAModelThroughCompactionAndCrashes(t *testing.T) {
	r := serialRig(t)
	var ids [3]Inode
	var want [3][]byte
	for i := range ids {
		ids[i] = r.make(Root, fmt.Sprint(i), regular)
	}
	for step := range steps(3000) {
		i := r.rng.IntN(len(ids))
		want[i] = r.change(ids[i], want[i])
		switch r.rng.IntN(100) {
		case 0:
			r.crash()
		case 1, 2:
			r.must(r.Reclaim(t.Context()))
		case 3, 4:
			r.must(r.Sync())
		}
		if step%10 == 0 {
			r.expect(ids[i], want[i])
			r.check()
		}
	}
}

func TestASequentialFileHasAnExtentPerStripe(t *testing.T) {
	r := serialRig(t)
	id := r.make(Root, "f", regular)
	for off := int64(0); off < mib; off += 4 * kib {
		r.put(id, off, r.random(4*kib))
	}
	if got, most := r.countExtents(id), mib/r.store.Limits().StripeBytes+2; got > most {
		t.Errorf("%d extents, want at most %d", got, most)
	}
}

func TestATruncatedTailNeverReturns(t *testing.T) {
	for name, extend := range map[string]func(*rig, Inode){
		"truncate": func(r *rig, id Inode) { r.truncate(id, 200) },
		"write":    func(r *rig, id Inode) { r.put(id, 199, []byte{0}) },
		"allocate": func(r *rig, id Inode) { r.must(r.Allocate(id, 0, 200, false)) },
	} {
		t.Run(name, func(t *testing.T) {
			r := serialRig(t)
			id := r.fragmented("f", 100)
			r.truncate(id, 1)
			if left := r.countExtents(id); left != 100-r.opts.Batch {
				t.Fatalf("one transaction left %d extents of 100, with batches of %d", left, r.opts.Batch)
			}
			r.crash()
			r.check()
			r.expect(id, []byte{0xff})
			extend(r, id)
			r.expect(id, resized([]byte{0xff}, 200))
		})
	}
}

func TestOrphansAreFreed(t *testing.T) {
	r := serialRig(t)
	released, crashed := r.make(Root, "released", regular), r.make(Root, "crashed", regular)
	long := r.fragmented("long", 50)
	r.must(r.SetXattr(long, "user.a", []byte("b"), 0))
	r.Hold(released)
	r.Hold(released)
	r.Hold(crashed)
	for _, name := range []string{"released", "crashed", "long"} {
		r.must(r.Unlink(Root, name))
	}
	r.check()
	r.put(released, 0, []byte("still here"))
	r.put(crashed, 0, []byte("so is this"))
	r.Release(released, 1)
	r.must(r.Reclaim(t.Context()))
	r.fails(syscall.ESTALE, second(r.GetAttr(long)))
	r.expect(released, []byte("still here"))
	r.fails(syscall.ENOENT, second(r.Link(released, Root, "again")))

	r.Release(released, 1)
	r.fails(syscall.ESTALE, second(r.GetAttr(released)))
	r.crash()
	r.must(r.Reclaim(t.Context()))
	if n := r.inodesInUse(); n != 1 {
		t.Errorf("%d inodes are left, want the root alone", n)
	}
	if id := r.make(Root, "new", regular); id <= long {
		t.Errorf("inode %d was used before", id)
	}
}

func TestTheEndsOfAFile(t *testing.T) {
	r := serialRig(t)
	id := r.make(Root, "f", regular)
	r.put(id, maxSize-3, []byte("end"))
	r.fails(syscall.EFBIG, second(r.Write(id, maxSize-2, []byte("end"))))
	r.fails(syscall.EINVAL, second(r.Write(id, -1, []byte("x"))))
	r.fails(syscall.EINVAL, second(r.SetAttr(id, Change{Size: new(int64(-1))})))
	r.fails(syscall.EISDIR, second(r.Write(Root, 0, []byte("x"))))
	r.fails(syscall.ENOSPC, r.Allocate(id, 0, 1<<40, false))
	buf := make([]byte, 10)
	if n, err := r.Read(id, maxSize-5, buf); err != nil || string(buf[:n]) != "\x00\x00end" {
		t.Errorf("read %q, %v", buf[:n], err)
	}
	if a := r.attr(id); a.Size != maxSize || a.Stored != 3 {
		t.Errorf("size %d, stored %d", a.Size, a.Stored)
	}
}

func TestNextDataFindsTheRuns(t *testing.T) {
	r := serialRig(t)
	id := r.make(Root, "f", regular)
	r.put(id, 20, bytes.Repeat([]byte{1}, 10))
	r.put(id, 10, bytes.Repeat([]byte{1}, 10))
	r.put(id, 50, []byte{1})
	r.truncate(id, 100)
	var got []int64
	for _, off := range []int64{0, 15, 30, 51} {
		start, end, err := r.NextData(id, off)
		r.must(err)
		got = append(got, start, end)
	}
	if want := []int64{10, 30, 15, 30, 50, 51, 100, 100}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestOnlyWriteSetsTheTimes(t *testing.T) {
	r := serialRig(t)
	id := r.make(Root, "f", regular)
	made := r.attr(id)
	r.must(second(r.WriteBack(id, 0, []byte("a"))))
	r.expect(id, []byte("a"))
	if a := r.attr(id); !a.Mtime.Equal(made.Mtime) || !a.Atime.Equal(made.Atime) {
		t.Errorf("%+v became %+v", made, a)
	}
	r.put(id, 0, []byte("bc"))
	if !r.attr(id).Mtime.After(made.Mtime) {
		t.Error("Write left mtime")
	}
	if got, want := r.Activity(), (Activity{BytesRead: 1, BytesWritten: 3}); got != want {
		t.Errorf("activity %+v, want %+v", got, want)
	}
}
