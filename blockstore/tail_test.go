package blockstore

import (
	"errors"
	"strings"
	"sync"
	"testing"

	"crfs/blockstore/internal/format"
	"crfs/internal/disk/simdisk"
)

func (r *rig) expectNothingToCompact() {
	r.Helper()
	r.verify(0, 0)
	if ids := r.Wasteful(true, 10); len(ids) > 0 {
		r.Errorf("stripes %x wait to be compacted", ids)
	}
}

// A commit lets go of the lock while it seals the large stripes, and deletes go on meanwhile.
func TestATailThatDiesDuringACommitIsNotKept(t *testing.T) {
	for name, savedBefore := range map[string]bool{"new": false, "saved before": true} {
		t.Run(name, func(t *testing.T) {
			r := newSerialRig(t, rs22, Options{})
			var small Span
			must(t, r.Move(Owner{Inode: 1}, []byte("small"), func(_ *Tx, span Span) error { small = span; return nil }))
			if savedBefore {
				must(t, r.Commit())
			}
			for id := range 10 {
				must(t, r.tryPut(id))
			}
			var once sync.Once
			released := errors.New("the commit sealed nothing")
			r.host.SetHook(func(c simdisk.Call) error {
				if c.Op == simdisk.OpSync && strings.HasPrefix(c.Name, format.ShardDir) {
					once.Do(func() { released = r.Update(func(tx *Tx) error { tx.Release(small); return nil }) })
				}
				return nil
			})
			must(t, r.Commit())
			must(t, released)
			r.verify(0, 10)
			r.crash()
			r.open()
			r.verify(0, 10)
			r.expectNothingToCompact()
		})
	}
}

// Pools of format 1 can hold one. Compaction takes old tails first, and would never get past it.
func TestADeadTailOfAnEarlierEpochIsDropped(t *testing.T) {
	r := newSerialRig(t, rs22, Options{})
	var small Span
	must(t, r.Write(Owner{Inode: 1}, []byte("small"), func(_ *Tx, span Span) error { small = span; return nil }))
	must(t, r.Commit())
	r.crash()
	r.open()
	must(t, r.StartWriting(false))
	must(t, r.Update(func(tx *Tx) error {
		old, err := tx.ledger.Stripe(small.Stripe)
		if err == nil {
			dead := *old
			dead.Live = 0
			tx.ledger.Set(old.ID, old, &dead)
		}
		return err
	}))
	must(t, r.Close())
	r.open()
	r.expectNothingToCompact()
	must(t, r.Close())
	r.open()
	must(t, r.StartWriting(false))
	r.put(0, 10)
	r.reopen()
	r.verify(0, 10)
	r.expectNothingToCompact()
}
