package local_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/rig"
	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
)

func open(t *testing.T) (*rig.Disks, member.Disk) {
	d := rig.NewDisks(t, 1)
	c, err := d.Dialer.Open(d.Paths[0])
	rig.Must(t, err)
	rig.Must(t, c.Disk().Lock())
	return d, c.Disk()
}

func pages(n int) [][]byte {
	buf := disk.Buffer(n * disk.PageSize)
	copy(buf, rig.Data(len(buf)))
	return [][]byte{buf}
}

func TestAFailedPutLeavesTheOlderFileAndNoOther(t *testing.T) {
	for _, op := range []simdisk.Op{simdisk.OpWrite, simdisk.OpSync, simdisk.OpRename} {
		d, dir := open(t)
		rig.Must(t, dir.Put(member.Put{Name: "new", Pages: pages(1), Final: "file"}))
		d.Fail(op, "", syscall.EIO, 0)
		rig.Want(t, dir.Put(member.Put{Name: "new", Pages: pages(2), Final: "file"}), syscall.EIO)
		if names := d.Disk(0).Files(); !slices.Equal(names, []string{"file"}) {
			t.Errorf("after a failed %s the disk has %q", op, names)
		}
		d.Host.PowerCut()
		if got, err := d.Disk(0).ReadFile("file"); !bytes.Equal(got, pages(1)[0]) {
			t.Errorf("after a failed %s the older file differs (%v)", op, err)
		}
	}
}

func TestAPutTakesTheReserveButForWhatItMustKeep(t *testing.T) {
	const reserve = 16 * disk.PageSize
	d, dir := open(t)
	rig.Must(t, dir.Mkdir(format.JournalDir))
	for more := true; more; {
		var err error
		more, err = dir.Reserve(member.Target{Bytes: reserve, Piece: reserve / 4})
		rig.Must(t, err)
	}
	d.Disk(0).Take(simdisk.Room{Bytes: rig.DiskBytes})
	if err := dir.Put(member.Put{Name: "a", Pages: pages(4), Keep: reserve, Final: "a"}); !member.OutOfSpace(err) {
		t.Errorf("a put that must keep the reserve gives %v", err)
	}
	rig.Must(t, dir.Put(member.Put{Name: "b", Pages: pages(4), Keep: reserve / 4, Final: "b"}))
}

// A filesystem may allocate what it then fails to write, as btrfs does when it has no room for metadata.
func TestAWriteThatNeverFitsEndsThoughTheReserveIsRefilledMeanwhile(t *testing.T) {
	const pieces, enough = 4, 100
	d, dir := open(t)
	rig.Must(t, dir.Mkdir(format.JournalDir))
	refill := func() {
		_, err := dir.Reserve(member.Target{Bytes: pieces * disk.PageSize, Piece: disk.PageSize})
		rig.Must(t, err)
	}
	refill()
	tries := 0
	d.Host.SetHook(func(c simdisk.Call) error {
		if c.Op != simdisk.OpWrite || c.Name != "a" || tries == enough {
			return nil
		}
		tries++
		refill()
		return syscall.ENOSPC
	})
	rig.Want(t, dir.Put(member.Put{Name: "a", Pages: pages(1), Final: "b"}), syscall.ENOSPC)
	if tries <= pieces {
		t.Errorf("%d tries have not used the reserve", tries)
	}
}

// A checkpoint is given up if the headroom seems too small for it, whatever the reserve is doing just then.
func TestHeadroomIsTheSameAtEachStepOfTheReserve(t *testing.T) {
	const reserve = 16 * disk.PageSize
	for _, measure := range []bool{false, true} {
		d := rig.NewDisks(t, 1)
		c, err := d.Dialer.Open(d.Paths[0])
		rig.Must(t, err)
		dir := c.Disk()
		rig.Must(t, errors.Join(dir.Lock(), dir.Mkdir(format.JournalDir), dir.Mkdir(format.ReserveDir), dir.Measure()))
		want, steps := c.Headroom(), 0
		d.Host.SetHook(func(call simdisk.Call) error {
			if call.Op == simdisk.OpProbe {
				return nil
			}
			if steps++; measure {
				rig.Must(t, dir.Measure())
			}
			if got := c.Headroom(); got != want {
				t.Errorf("before %s of %s the headroom is %d, not %d (measured just then: %t)", call.Op, call.Name, got, want, measure)
			}
			return nil
		})
		for _, target := range []member.Target{{Bytes: reserve, Piece: reserve / 4}, {}} {
			_, err := dir.Reserve(target)
			rig.Must(t, err)
			if held := c.Room().ReserveBytes; held != target.Bytes || steps == 0 {
				t.Errorf("after %d calls the reserve holds %d bytes, not %d", steps, held, target.Bytes)
			}
		}
	}
}

func TestAMemberKeepsToItsShareOfDescriptors(t *testing.T) {
	d, dir := open(t)
	d.Descriptors = 280
	files, most := 0, 0
	d.Host.SetHook(func(c simdisk.Call) error {
		switch c.Op {
		case simdisk.OpOpen, simdisk.OpCreate:
			files++
		case simdisk.OpClose:
			files--
		}
		most = max(most, files)
		return nil
	})
	var names []member.Rename
	for i := range 50 {
		name := fmt.Sprint("folder/", i)
		rig.Must(t, dir.Put(member.Put{Name: name + ".new", Pages: pages(1), Shard: true}))
		names = append(names, member.Rename{From: name + ".new", To: name})
	}
	failures, err := dir.Sync(names)
	rig.Must(t, errors.Join(append(failures, err)...))
	for _, name := range names {
		_, err := dir.Read(&member.Read{Name: name.To, Ranges: []member.Range{{Pages: pages(1)}}, Often: true})
		rig.Must(t, err)
	}
	if most > 12 {
		t.Errorf("%d files were open at once", most)
	}
	d.Host.PowerCut()
	for _, name := range names {
		if got, err := d.Disk(0).ReadFile(name.To); !bytes.Equal(got, pages(1)[0]) {
			t.Errorf("%s is not durable (%v)", name.To, err)
		}
	}
}
