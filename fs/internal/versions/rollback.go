package versions

import (
	"time"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
	"crfs/fs/internal/shares"
	"crfs/internal/wire"
)

// BeginRollback deletes the snapshots after g, and notes that the live tree is to become that of g.
// Until Restore has finished, the live keys are a mixture that must not be changed, and only g can be read in their place.
func (k *Keeper) BeginRollback(tx *blockstore.Tx, g Generation, now time.Time) {
	for k.Newest() > g {
		k.Delete(tx, k.Newest(), now)
	}
	k.head.returning = g
	k.untieAfter(tx, g)
	k.saveHead(tx)
}

// Returning returns the snapshot that the live tree is being rolled back to, or 0.
func (k *Keeper) Returning() Generation {
	if k.receiving {
		return 0
	}
	return k.head.returning
}

// Restored is what one step of a rollback did to the live inodes.
type Restored struct {
	Gained   int64 // records, less those deleted
	Finished []Finished
}

// A Finished inode is now as the snapshot has it, or gone.
type Finished struct {
	Inode  uint64
	Stored int64 // bytes in its extents
}

// Restore does up to batch entries' work on a rollback. It only moves and deletes entries, so it needs no space.
func (k *Keeper) Restore(tx *blockstore.Tx, batch int) (Restored, error) {
	g := k.Returning()
	if g == 0 || k.Sweeping() {
		return Restored{}, k.Sweep(tx, batch)
	}
	k.untieAfter(tx, g) // which gives up an unfinished run
	r := restorer{tx: tx, shares: k.shares, g: g, stored: &k.cursor.stored}
	// The extents that came later go first, as held ones take their places.
	budget := batch
	done, err := k.walk(tx, g, &budget, []stage{
		func(inode uint64, from []byte, budget *int) ([]byte, error) {
			return layout.HandleSome(tx, layout.Extents(inode), from, budget, r.dropIfLater)
		},
		k.filedUnder(tx, []Generation{g}, layout.Held, func(v *version) {
			*r.stored += int64(v.extent.Span.Length)
			tx.Put(v.liveKey(), v.extent.Encode())
		}),
		k.filedUnder(tx, []Generation{g}, layout.Saved, r.putBack),
	}, func(inode uint64) { r.Finished = append(r.Finished, Finished{inode, *r.stored}) })
	if !done {
		return r.Restored, err
	}
	next, err := layout.HandleSome(tx, layout.Key(layout.Live), layout.Key(layout.Live, k.newest().lastInode+1), &batch, r.drop)
	if next == nil && err == nil {
		k.head.returning = 0
		k.saveHead(tx)
	}
	return r.Restored, err
}

type restorer struct {
	Restored
	tx     *blockstore.Tx
	shares *shares.Table
	g      Generation
	stored *int64 // of the inode that is being restored
}

// splitLive returns the inode of a live key, and what follows that.
func splitLive(key []byte) (inode uint64, part []byte) {
	r := wire.NewReader(key[1:])
	return layout.TakeNumber(r), r.Rest()
}

func (r *restorer) dropIfLater(key, value []byte) error {
	_, part := splitLive(key)
	e, err := layout.ParseExtent(part[1:], value)
	if err == nil && e.Birth > r.g {
		r.tx.Delete(key)
		r.shares.Release(r.tx, e.Span)
	} else {
		*r.stored += int64(e.Span.Length)
	}
	return layout.Malformed(key, err)
}

func (r *restorer) putBack(v *version) {
	key := v.liveKey()
	if _, part := splitLive(key); len(part) == 0 {
		// In a backup, a file may come later than its number says.
		if _, present := r.tx.Get(key); !present && !v.absent {
			r.Gained++
		} else if present && v.absent {
			r.Gained--
		}
	}
	if v.absent {
		r.tx.Delete(key)
	} else {
		r.tx.Put(key, v.body)
	}
}

// drop deletes an entry of an inode that was made after the snapshot.
func (r *restorer) drop(key, value []byte) error {
	switch inode, part := splitLive(key); {
	case len(part) == 0:
		r.Gained, r.Finished = r.Gained-1, append(r.Finished, Finished{Inode: inode})
	case part[0] == layout.ExtentPart:
		return r.dropIfLater(key, value)
	}
	r.tx.Delete(key)
	return nil
}
