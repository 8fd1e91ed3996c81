package blockstore

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/internal/disk/simdisk"
	"crfs/internal/wire"
)

// putZeros stores an object that is only ever dropped.
func (r *rig) putZeros(id, size int) error {
	return r.Write(Owner{Inode: uint64(id + 1)}, make([]byte, size), func(tx *Tx, span Span) error {
		var w wire.Writer
		w.Uint(uint64(span.Stripe))
		w.Len(span.Offset)
		w.Len(span.Length)
		tx.Put(objectKey(id), w)
		return nil
	})
}

// restartWithoutReserves stands for an upgrade, or a new disk.
func (r *rig) restartWithoutReserves() {
	r.Helper()
	must(r, r.Close())
	for _, path := range r.options.Paths {
		for _, name := range r.host.Disk(path).Files() {
			if strings.HasPrefix(name, format.ReserveDir) {
				must(r, r.host.Disk(path).Delete(name))
			}
		}
	}
	r.open()
	must(r, r.StartWriting(false))
}

func TestStartsDoNotUseUpTheLastInodes(t *testing.T) {
	r := newSerialRig(t, rs21, Options{})
	for _, path := range r.options.Paths {
		r.host.Disk(path).SetInodes(70)
	}
	for id := 0; r.putZeros(id, 1000) == nil; id++ {
		must(t, r.Seal())
	}
	for range 60 {
		r.reopen()
	}
	must(t, r.drop(0))
	must(t, r.Commit())
}

func TestAcceptedDataIsSavedWhenAnotherProgramFillsTheDisks(t *testing.T) {
	for _, names := range []int{0, 5000} {
		r := newSerialRig(t, rs21, Options{ShardPages: 16})
		noise, value := rand.NewChaCha8([32]byte{}), make([]byte, 1000)
		for i := range names {
			_, _ = noise.Read(value) // never fails
			must(t, r.Grow(func(tx *Tx) error { tx.Put(fmt.Appendf(nil, "n%06d", i), value); return nil }))
		}
		r.restartWithoutReserves()
		must(t, r.Tidy())
		for id := range 8 {
			must(t, r.putZeros(id, 32000))
		}
		for _, path := range r.options.Paths {
			r.host.Disk(path).Take(simdisk.Room{Bytes: r.host.Disk(path).Free().Bytes})
		}
		must(t, r.Commit())
		must(t, r.drop(0))
		must(t, r.Close())
	}
}

func TestAnIdlePoolUnderAQuotaLeavesItsDisksAlone(t *testing.T) {
	r := newSerialRig(t, rs21, Options{})
	r.restartWithoutReserves()
	var tries atomic.Int64
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op != simdisk.OpAllocate {
			return nil
		}
		tries.Add(1)
		return syscall.EDQUOT
	})
	for range 5 {
		must(t, r.Tidy())
	}
	if tries.Load() != 3 {
		t.Errorf("three members were asked for their reserves %d times", tries.Load())
	}
}

// An owner who is short of space may well do this.
func TestAReserveThatIsDeletedIsMadeAgain(t *testing.T) {
	r := newSerialRig(t, rs21, Options{})
	must(t, r.Tidy())
	r.reopen()
	d := r.host.Disk(r.path(0))
	inReserve := func(name string) bool { return strings.HasPrefix(name, format.ReserveDir) }
	for _, name := range d.Files() {
		if inReserve(name) {
			must(t, d.Delete(name))
		}
	}
	dir, err := r.host.Open(r.path(0))
	must(t, err)
	must(t, errors.Join(dir.Remove(format.ReserveDir), dir.Close(), r.Tidy()))
	if r.expectOnline(); !slices.ContainsFunc(d.Files(), inReserve) {
		t.Error("the member has no reserve")
	}
}

func TestNoSpaceIsFreeWhileTheIndexHasOutgrownHalfOfTheMembers(t *testing.T) {
	r := newRigWith(t, Options{Serial: rand.New(rand.NewPCG(1, 2)), ShardPages: 16}, rs21, 2<<20, 2<<20, 2<<20, 64<<20, 64<<20, 64<<20)
	names := 0
	grow := func(tx *Tx) error {
		names++
		tx.Put(objectKey(1000+names), make([]byte, 500))
		return nil
	}
	for r.Grow(grow) == nil || r.Tidy() == nil && r.Grow(grow) == nil {
	}
	wantErr(t, r.tryPut(0), ErrNoSpace)
	if _, free := r.Space(); free != 0 {
		t.Errorf("%d bytes are free, and a write is refused", free)
	}
	r.host.Add("/new", 64<<20)
	_, err := r.Add("/new", 0)
	must(t, errors.Join(err, r.Tidy(), r.tryPut(0)))
	if _, free := r.Space(); free == 0 {
		t.Error("another disk has freed nothing")
	}
}
