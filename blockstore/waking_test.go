package blockstore

import (
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/internal/disk"
	"crfs/internal/disk/simdisk"
)

func TestAJournalTooLongForTheHardDisksGivesWayToACheckpoint(t *testing.T) {
	for _, crash := range []bool{false, true} {
		r := ledRig(t, 1)
		for i := range 1500 {
			must(t, r.Update(func(tx *Tx) error {
				tx.Put([]byte("x"), []byte{byte(i)})
				return nil
			}))
			must(t, r.Commit())
		}
		for i := range firstSSD {
			d := r.host.Disk(r.path(i))
			d.Take(simdisk.Room{Bytes: d.Free().Bytes - 16*disk.PageSize})
		}
		if crash { // with the disks full of segments that the next mount knows nothing of
			r.host.SetHook(func(c simdisk.Call) error {
				if c.Op == simdisk.OpRemove && strings.HasSuffix(c.Name, format.StagedSuffix) {
					r.host.Kill()
				}
				return nil
			})
			if r.settleAll() == nil {
				t.Fatal("no staged segment was deleted")
			}
			r.host.SetHook(func(simdisk.Call) error { return nil })
			r.crash()
			r.open()
			must(t, r.StartWriting(false))
		}
		must(t, r.settleAll())
		r.options.IndexDir = ""
		r.restartWithout(0, 1, firstSSD)
		r.verify(0, 1)
	}
}

func TestUpkeepHasTheHardDisksTakeOverFromAFailedFastMember(t *testing.T) {
	for name, work := range map[string]func(*rig) error{
		"checkpoint": func(r *rig) error { return r.Checkpoint() },
		"tidying":    func(r *rig) error { return r.Tidy() },
		"a feature":  func(r *rig) error { return r.AllowFolders() },
		"regrouping": func(r *rig) error {
			var runs []Claim
			must(t, r.View(func(tx *Tx) error {
				span, _ := objectSpan(tx, 0)
				runs = tx.Claims(span.Stripe)
				return nil
			}))
			return r.Regroup(t.Context(), runs, objectOwners{})
		},
		"a move": func(r *rig) error {
			stripes, err := r.Stripes(0, 1)
			must(t, err)
			return errors.Join(r.Rewrite(t.Context(), []StripeID{stripes[0].ID}, objectOwners{}, false)...)
		},
	} {
		r := ledRig(t, 1)
		must(t, r.tryPut(1))
		r.host.SetHook(func(c simdisk.Call) error {
			if c.Path == r.path(firstSSD) && c.Op == simdisk.OpSync {
				return syscall.EIO
			}
			return nil
		})
		wantErr(t, r.upkeep.Commit(), ErrReadOnly) // as the background's does
		if err := work(r); err != nil || r.Resting() {
			t.Errorf("%s gets %v, and the pool rests: %t", name, err, r.Resting())
		}
		r.verify(0, 2)
	}
}

func TestAPassThatWakingCutShortIsNotTakenUpInTheNextRest(t *testing.T) {
	r, why := ledRig(t, 1), errors.New("a test")
	r.put(1, 3)
	must(t, r.Seal())
	for r.Status().Rest.Stripes > 0 {
		_, err := r.Settle(t.Context(), objectOwners{}, why)
		must(t, err)
	}
	must(t, r.membership.Wake(false))
	must(t, r.Tidy())
	r.comeToRest()
	r.put(3, 5)
	must(t, r.Seal())
	_, err := r.Settle(t.Context(), objectOwners{}, why)
	must(t, err)
	if !errors.Is(r.Status().Rest.Settling, why) {
		t.Errorf("new data still goes to the fast member: %+v", r.Status().Rest)
	}
}

func TestShardsOfASettlingThatWasCutShortMakeRoomForTheNext(t *testing.T) {
	r := ledRig(t, 1)
	for i := range firstSSD {
		d := r.host.Disk(r.path(i))
		d.Take(simdisk.Room{Bytes: d.Free().Bytes - 4<<20})
	}
	r.Probe()
	// An object cannot lie in two stripes.
	for id := 1; r.tryPutData(id, make([]byte, r.Limits().StripeBytes/16)) == nil; id++ {
	}
	must(t, r.Seal())
	shards := 0
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.OpCreate && c.Path == r.path(0) && strings.HasPrefix(c.Name, format.ShardDir) {
			if shards++; shards == 7 {
				r.host.Kill()
			}
		}
		return nil
	})
	if r.settleAll() == nil {
		t.Fatalf("all has settled in %d stripes", shards)
	}
	_ = r.Close() // every disk is gone
	r.host.Restart()
	r.open()
	must(t, r.StartWriting(false))
	must(t, r.settleAll())
	if rest := r.Status().Rest; rest.Resting || rest.Stripes > 0 {
		t.Errorf("the pool has not settled: %+v", rest)
	}
	r.verify(0, 1)
}

func TestSettlingGoesOnWhenTheFastMemberFailsInTheMiddle(t *testing.T) {
	r := ledRig(t, 1)
	r.put(1, 3)
	must(t, r.Seal())
	_, err := r.Settle(t.Context(), objectOwners{}, errors.New("a test"))
	must(t, err)
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Path == r.path(firstSSD) && c.Op == simdisk.OpSync {
			return syscall.EIO
		}
		return nil
	})
	must(t, r.tryPut(3))
	wantErr(t, r.upkeep.Commit(), ErrReadOnly) // as the background's does
	must(t, r.settleAll())
	r.options.IndexDir = ""
	r.restartWithout(0, 1, firstSSD)
	r.verify(0, 4)
}

func TestASegmentThatIsCopiedLeavesNoStagedTwin(t *testing.T) {
	r := ledRig(t, 1)
	r.put(1, 2)
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.OpCreate && c.Path == r.path(0) && strings.HasPrefix(c.Name, format.JournalDir) && !strings.HasSuffix(c.Name, format.TempSuffix) {
			r.host.Kill()
		}
		return nil
	})
	_ = errors.Join(r.settleAll(), r.Close()) // every disk is gone
	r.host.SetHook(func(simdisk.Call) error { return nil })
	r.host.Restart()
	away := r.host.Pull(r.path(0))
	r.open()
	must(t, errors.Join(r.StartWriting(false), r.settleAll()))
	r.host.Plug(r.path(0), away)
	staged := func(name string) bool { return strings.HasSuffix(name, format.StagedSuffix) }
	if !slices.ContainsFunc(away.Files(), staged) {
		t.Fatal("nothing was staged")
	}
	must(t, r.Rejoin(r.path(0)))
	if slices.ContainsFunc(away.Files(), staged) {
		t.Errorf("the disk has %q", away.Files())
	}
}

func TestSettlingMayTakeTheReserveAsDataInMemoryDoes(t *testing.T) {
	r := ledRig(t, 1)
	// Four stripes are more than compaction may take of the reserve.
	for id := 1; id <= 4*16; id++ {
		must(t, r.tryPutData(id, make([]byte, r.Limits().StripeBytes/16)))
	}
	must(t, r.Seal())
	for i := range firstSSD {
		d := r.host.Disk(r.path(i))
		d.Take(simdisk.Room{Bytes: d.Free().Bytes})
	}
	r.Probe()
	must(t, r.settleAll())
	if rest := r.Status().Rest; rest.Resting || rest.Stripes > 0 {
		t.Errorf("the pool has not settled: %+v", rest)
	}
	r.verify(0, 1)
}
