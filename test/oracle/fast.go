package oracle

import (
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/internal/disk/simdisk"
)

// checkHeldBack keeps the hard disks a pool by themselves (invariant 2): none loses a shard that their own newest tree names, whatever the fast members know.
func (o *Oracle) checkHeldBack(c simdisk.Call) error {
	id, shard, ok := parseShard(c.Name)
	if !ok || o.world.Fast(c.Disk) || !slices.ContainsFunc(o.presence.possible(), o.world.Fast) {
		return nil
	}
	now := o.captureAll()
	hard := now.hardDisks()
	if slices.ContainsFunc(hard, func(d *simdisk.Disk) bool { return now.head(d) == now.newestHead() }) {
		return nil
	}
	ix, err := now.index(hard)
	if err != nil {
		return o.unlessSpoiled(now, fmt.Errorf("the hard disks do not open by themselves: %w", err))
	}
	if st := ix.byID[id]; st != nil {
		if err := o.checkLiveShard(c, now, ix, st, shard); err != nil {
			return fmt.Errorf("without the fast members, %w", err)
		}
	}
	return nil
}

// neededFast returns the fast members but for so many, those with the most commits; or none if the pool has settled.
func (ix *index) neededFast(now *image, without int) []*simdisk.Disk {
	if !ix.resting && !slices.ContainsFunc(ix.stripes, func(st *blockstore.Stripe) bool { return st.Fast }) {
		return nil
	}
	return now.oldest(slices.DeleteFunc(slices.Clone(now.disks), func(d *simdisk.Disk) bool { return !now.fast(d) }), without)
}
