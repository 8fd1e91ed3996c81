package blockstore

import (
	"errors"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/internal/disk/simdisk"
)

// failCheckpoints has the members whose paths begin so refuse to write one.
func (r *rig) failCheckpoints(path string, with error) {
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.OpWrite && strings.HasPrefix(c.Path, path) && strings.HasPrefix(c.Name, format.CheckpointDir) {
			return with
		}
		return nil
	})
}

// Renames are admitted as deletions are, and free nothing.
func TestTheJournalDoesNotUseUpTheReserveAfterACheckpointHasFailed(t *testing.T) {
	for name, serial := range map[string]*rand.Rand{"serial": rand.New(rand.NewPCG(1, 2)), "background": nil} {
		t.Run(name, func(t *testing.T) {
			r := newRigWith(t, Options{Serial: serial, ShardPages: 32}, rs21, 4<<20, 4<<20, 4<<20)
			for id := 0; r.putZeros(id, 32000) == nil; id++ {
			}
			must(t, errors.Join(r.Seal(), r.Tidy()))
			r.failCheckpoints("/", syscall.ENOSPC)
			wantErr(t, r.Checkpoint(), ErrNoSpace)
			noise, value := rand.NewChaCha8([32]byte{}), make([]byte, 1000)
			for i := range 2000 {
				if i == 200 { // the background has tried too by now, and would not again for a while
					r.host.SetHook(nil)
				}
				_, _ = noise.Read(value) // never fails
				must(t, r.Update(func(tx *Tx) error { tx.Put([]byte{'x', byte(i % 10)}, value); return nil }))
				if i%10 == 0 {
					must(t, r.Commit())
				}
			}
			r.reopen()
			must(t, errors.Join(r.drop(0), r.Commit()))
		})
	}
}

func TestDeletingGoesOnWhileCheckpointsKeepFailing(t *testing.T) {
	r := newRigWith(t, Options{Serial: rand.New(rand.NewPCG(1, 2)), ShardPages: 32}, rs21, 4<<20, 4<<20, 4<<20)
	objects := 0
	for ; r.putZeros(objects, 32000) == nil; objects++ {
	}
	r.failCheckpoints("/", syscall.ENOSPC)
	for i := 0; !core.Get(r.core, func(s *core.State) bool { return s.Gate.CheckpointUrgent() }); i++ {
		must(t, errors.Join(r.SetNote("x", []byte{byte(i)}), r.Commit()))
		r.Probe()
	}
	for id := range objects {
		must(t, r.drop(id))
	}
	must(t, errors.Join(r.Tidy(), r.putZeros(0, 32000)))
}

func TestTheHardDisksTakeOverFromAFastMemberThatFailsACheckpoint(t *testing.T) {
	r := ledRig(t, 1)
	r.failCheckpoints(r.path(firstSSD), syscall.EIO)
	if err := r.Checkpoint(); err != nil || r.Resting() {
		t.Errorf("the checkpoint gets %v, and the pool rests: %t", err, r.Resting())
	}
	r.verify(0, 1)
}

func TestDisksThatFailACheckpointAreNotCalledFull(t *testing.T) {
	awake, resting := newSerialRig(t, rs21, Options{}), ledRig(t, 1)
	resting.host.Pull(resting.path(firstSSD)) // so that waking needs a checkpoint
	for name, r := range map[string]*rig{"awake": awake, "waking": resting} {
		r.failCheckpoints("/", syscall.EIO)
		err := r.Checkpoint()
		if err == nil || errors.Is(err, ErrNoSpace) || !strings.Contains(err.Error(), syscall.EIO.Error()) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// Changes that lack room each try a checkpoint that is due, and would keep waiting for each other's.
func TestNoRoomIsExpectedOfACheckpointThatFollowsAFailedOne(t *testing.T) {
	r := newSerialRig(t, rs21, Options{})
	must(t, r.Checkpoint())
	r.failCheckpoints("/", syscall.ENOSPC)
	wantErr(t, r.Checkpoint(), ErrNoSpace)
	freeing := map[simdisk.Op]bool{}
	r.host.SetHook(func(c simdisk.Call) error {
		if strings.HasPrefix(c.Name, format.CheckpointDir) {
			freeing[c.Op] = r.Freeing()
		}
		return nil
	})
	must(t, r.Checkpoint())
	if freeing[simdisk.OpWrite] || !freeing[simdisk.OpRemove] {
		t.Errorf("room is expected while it is written: %t, and while the old one goes: %t", freeing[simdisk.OpWrite], freeing[simdisk.OpRemove])
	}
}
