package blockstore

import (
	"slices"
	"syscall"
	"testing"

	"crfs/coding"
	"crfs/internal/disk/simdisk"
)

// corner leaves a closed pool of one object a stripe as format 1 could: without reserves, and out of inodes or bytes.
func (r *rig) corner(objects int, inodes bool) {
	r.Helper()
	for id := range objects {
		must(r, r.tryPut(id))
		must(r, r.Seal())
	}
	r.restartWithoutReserves()
	must(r, r.Close())
	for _, path := range r.options.Paths {
		d := r.host.Disk(path)
		if d.SetInodes(1 << 20); inodes {
			d.Take(simdisk.Room{Inodes: d.Free().Inodes})
		} else {
			d.Take(simdisk.Room{Bytes: d.Free().Bytes})
		}
	}
}

func TestAPoolThatIsTooFullToStartHasAWayForward(t *testing.T) {
	const objects, kept = 100, 40
	for _, inodes := range []bool{true, false} {
		r := newSerialRig(t, rs21, Options{ShardPages: 50})
		r.corner(objects, inodes)
		// This stripe has nothing to spare.
		must(t, r.host.Disk(r.path(2)).Flip(r.shardFiles(2)[0], 5000))
		// Neither starting nor mending may use up what was freed.
		for range 3 {
			r.open()
			must(t, r.StartWriting(false))
			stripes, err := r.Stripes(0, objects)
			must(t, err)
			for _, st := range stripes {
				if shard := slices.IndexFunc([]int{0, 1, 2}, st.Damaged.Has); shard >= 0 {
					_, _ = r.Mend(st.ID, []Move{{Shard: shard}}, coding.Auto) // there is no room for most
				}
			}
			r.verify(0, objects)
			must(t, r.Close())
		}
		r.open()
		must(t, r.StartWriting(false))
		for id := kept; id < objects; id++ {
			must(t, r.drop(id))
		}
		must(t, r.Tidy())
		r.mendAll()
		r.put(kept, kept+1)
		r.verify(0, kept+1)
		if st := r.Status(); st.Degraded > 0 {
			t.Errorf("%d stripes are still degraded", st.Degraded)
		}
	}
}

func TestNoStripeGivesUpMoreThanOneShard(t *testing.T) {
	const objects = 10
	r := newSerialRig(t, rs22, Options{ShardPages: 50})
	r.corner(objects, true)
	for range 3 {
		r.open()
		_ = r.StartWriting(false) // so few stripes may not be enough
		_ = r.Close()
		for _, path := range r.options.Paths {
			r.host.Disk(path).Take(simdisk.Room{Inodes: r.host.Disk(path).Free().Inodes})
		}
	}
	left := 0
	for i := range r.options.Paths {
		left += len(r.shardFiles(i))
	}
	if left != 3*objects {
		t.Errorf("%d stripes have %d shards left", objects, left)
	}
	r.open()
	r.verify(0, objects)
}

func TestStartsThatAreTriedInVainGiveUpOnlySoManyShards(t *testing.T) {
	const objects, most = 90, 64
	r := newSerialRig(t, coding.Spec{Kind: coding.RS, N: 2, K: 1}, Options{ShardPages: 50})
	r.corner(objects, true)
	d := r.host.Disk(r.path(0))
	r.host.Disk(r.path(1)).GiveBack()
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.OpCreate {
			return syscall.ENOSPC
		}
		return nil
	})
	for range 10 {
		r.open()
		for range 2 { // the daemon tries again
			wantErr(t, r.StartWriting(false), ErrTooFew)
		}
		must(t, r.Close())
		d.Take(simdisk.Room{Inodes: d.Free().Inodes})
	}
	if spent := objects - len(r.shardFiles(0)); spent != most {
		t.Errorf("the member gave up %d shards", spent)
	}
}
