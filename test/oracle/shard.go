package oracle

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	"crfs/blockstore"
	"crfs/fs"
	"crfs/internal/disk/simdisk"
)

func shardName(id blockstore.StripeID, shard int) string {
	return fmt.Sprintf("shards/%014x/%016x.%02d", uint64(id)>>10, uint64(id), shard)
}

func parseShard(name string) (id blockstore.StripeID, shard int, ok bool) {
	var folder uint64
	_, err := fmt.Sscanf(name, "shards/%x/%x.%d", &folder, &id, &shard)
	return id, shard, err == nil
}

func (o *Oracle) checkShard(c simdisk.Call) error {
	id, shard, ok := parseShard(c.Name)
	if !ok {
		return nil
	}
	now := o.captureAll()
	ix, err := o.indexOf(now)
	if err != nil {
		return o.unlessSpoiled(now, fmt.Errorf("the disks that are there do not open: %w", err))
	}
	if st := ix.byID[id]; st != nil && len(st.Members) > 0 {
		return o.checkLiveShard(c, now, ix, st, shard)
	}
	return o.checkDeadStripe(c.Disk, now, ix, id)
}

func (o *Oracle) unlessSpoiled(now *image, err error) error {
	if slices.ContainsFunc(now.disks, o.world.Spoiled) {
		return nil
	}
	return err
}

// checkLiveShard lets a whole shard of a live stripe go only if its record names another copy that is there.
func (o *Oracle) checkLiveShard(c simdisk.Call, now *image, ix *index, st *blockstore.Stripe, shard int) error {
	if shard >= len(st.Members) || !now.copyOf(c.Disk).Whole(c.Name, st.ShardBytes()) {
		return nil
	}
	holder := ix.members[st.Members[shard]]
	switch {
	case c.Op == simdisk.OpRename:
		o.judged["shard replaced"]++
		if !c.Disk.Synced(c.Name + ".tmp") {
			return fmt.Errorf("a shard of %s is replaced by a file that is not durable", describe(st))
		}
	case holder == c.Disk:
		return o.unlessSpoiled(now, fmt.Errorf("the newest commit that is durable needs it for %s", describe(st)))
	case st.Members[shard] == 0 || c.Op == simdisk.OpCreate:
		// It was never finished, or is being written anew.
	case holder == nil || !o.mayHave(holder, now.copyOf(holder).Whole(c.Name, st.ShardBytes())):
		// It adds to the margin unless its disk has another shard of the stripe.
		if !slices.ContainsFunc(st.Members, func(m blockstore.MemberID) bool { return ix.members[m] == c.Disk }) {
			return fmt.Errorf("it is the only copy that is there of a shard of %s", describe(st))
		}
	default:
		o.judged["shard moved"]++
	}
	return nil
}

// checkDeadStripe requires the commit that freed a stripe, and whatever took its data, to be as safe as the stripe still is.
func (o *Oracle) checkDeadStripe(from *simdisk.Disk, now *image, ix *index, id blockstore.StripeID) error {
	then, source := o.lastSeen[id].image, o.lastSeen[id].stripe
	if then == nil {
		return nil
	}
	tolerance := o.owed(source)
	weak := slices.DeleteFunc(slices.Clone(ix.stripes), func(st *blockstore.Stripe) bool { return ix.margin(st, now, o.mayHave) >= tolerance })
	// What is freed during a rest is as safe as the fast members are.
	rest := now.withoutNewest(o.world.Spare())
	settled := len(rest) > 0 && now.head(rest[0]) == now.newestHead() || ix.resting && now.fast(from)
	if len(weak) == 0 && settled {
		return nil
	}
	old, err := then.index(then.disks)
	if err != nil {
		return fmt.Errorf("an image no longer opens: %w", err)
	}
	source = old.byID[id]
	had := min(tolerance, old.margin(source, now, o.surelyHas))
	if had < 0 && old.margin(source, now, o.hasPluggedIn) >= 0 {
		had = 0 // no lapse in noticing a disk excuses giving up the only copy that reads
	}
	if had < 0 || len(source.Members) == 0 {
		return nil
	}
	if losses := min(had, o.world.Spare()); !settled && losses > 0 {
		if older, err := now.index(now.withoutNewest(losses)); err == nil && older.byID[id] != nil {
			return fmt.Errorf("the commit that frees %s does not survive %d losses", describe(source), losses)
		}
	}
	// One that was whole while the source was still live took a part of it in an earlier commit, and has lost its disk since.
	wasWhole := func(st *blockstore.Stripe, tolerance int) bool {
		was := old.byID[st.ID]
		return was != nil && len(was.Members) > 0 && !slices.Contains(was.Members, 0) && was.Code.Tolerance() >= tolerance
	}
	weak = slices.DeleteFunc(weak, func(st *blockstore.Stripe) bool {
		// And a copy is begun after its original.
		return wasWhole(st, had) || st.ID < id || ix.margin(st, now, o.mayHave) >= had
	})
	// The source was given up by the commit that freed it. A disk that its heir has lost since then changes nothing.
	freed := o.lastSeen[id].freed
	weak = slices.DeleteFunc(weak, func(st *blockstore.Stripe) bool {
		if freed == nil || freed.byID[st.ID] == nil {
			return false
		}
		was := freed.byID[st.ID]
		gone := func(m blockstore.MemberID) bool {
			return freed.members[m] != nil && !slices.Contains(now.disks, freed.members[m])
		}
		return slices.ContainsFunc(was.Members, gone) && freed.margin(was, freed.from, o.mayHave) >= had
	})
	if len(weak) == 0 {
		return nil
	}
	o.judged["stripe beside weaker ones"]++
	// One that is as safe as its class asks may have the data of the files that ask for no more.
	heir, err := o.heirAmong(weak, then, now, func(before, after *blockstore.Store, st *blockstore.Stripe) bool {
		if ix.margin(st, now, o.mayHave) >= o.owed(st) || wasWhole(st, o.owed(st)) {
			return o.lowersTooFar(after, st, before, source)
		}
		return inherits(after, st, before, source)
	})
	if heir != nil {
		return fmt.Errorf("%s survives %d losses, and its data has moved to %s, which survives %d",
			describe(source), had, describe(heir), ix.margin(heir, now, o.mayHave))
	}
	return err
}

// heirAmong returns the first stripe that passes a test on the pool as it was then, and as it is now.
func (o *Oracle) heirAmong(
	stripes []*blockstore.Stripe, then, now *image, test func(before, after *blockstore.Store, st *blockstore.Stripe) bool,
) (heir *blockstore.Stripe, err error) {
	// Disks that have left since help to read the new stripes.
	all := slices.Clone(now.disks)
	for _, s := range o.presence.known {
		if !slices.Contains(all, s.disk) && !o.world.Foreign(s.disk) {
			all = append(all, s.disk)
		}
	}
	err = then.open(then.disks, func(before *blockstore.Store) error {
		return o.capture(all).open(all, func(after *blockstore.Store) error {
			if i := slices.IndexFunc(stripes, func(st *blockstore.Stripe) bool { return test(before, after, st) }); i >= 0 {
				heir = stripes[i]
			}
			return nil
		})
	})
	if errors.As(err, new(*blockstore.UnavailableError)) {
		return nil, nil
	}
	return heir, err
}

// leastTelling is the fewest different bytes in a run that two writes would not share by chance.
const leastTelling = 16

// inherits reports whether st holds, for the same place in a file, bytes that source held and that the file still has or has shared.
func inherits(after *blockstore.Store, st *blockstore.Stripe, before *blockstore.Store, source *blockstore.Stripe) bool {
	shared := runsIn(after, st)
	return shared.haveAddressOf(runsIn(before, source)) || anyCopied(after, st, before, source, func(to blockstore.Claim, start int64, data []byte) bool {
		return st.Live == st.Length || shared.meet(to.Span.Offset+int(start-to.Owner.Offset), len(data)) || fileHas(after, to.Inode, start, data)
	})
}

// lowersTooFar reports whether st has taken from source the data of a file that is to survive more losses than st can.
func (o *Oracle) lowersTooFar(after *blockstore.Store, st *blockstore.Stripe, before *blockstore.Store, source *blockstore.Stripe) bool {
	return anyCopied(after, st, before, source, func(to blockstore.Claim, start int64, data []byte) bool {
		o.judged["data made less safe"]++
		return st.Live == st.Length && len(runsIn(after, st)) == 0 && o.world.Asked(to.Inode) > st.Code.Tolerance() && fileHas(after, to.Inode, start, data)
	})
}

// anyCopied reports whether a test holds for any bytes that both stripes have for the same place in a file.
func anyCopied(
	after *blockstore.Store, st *blockstore.Stripe, before *blockstore.Store, source *blockstore.Stripe,
	test func(to blockstore.Claim, start int64, data []byte) bool,
) bool {
	given := claimsOn(before, source)
	for _, to := range claimsOn(after, st) {
		for _, from := range given {
			start := max(from.Owner.Offset, to.Owner.Offset)
			end := min(from.Owner.Offset+int64(from.Length), to.Owner.Offset+int64(to.Length))
			if from.Inode != to.Inode || start >= end {
				continue
			}
			data := readClaim(before, from, start, end)
			if len(slices.Compact(slices.Sorted(slices.Values(data[:min(len(data), 4096)])))) < leastTelling {
				continue
			}
			if bytes.Equal(data, readClaim(after, to, start, end)) && test(to, start, data) && !hadLeft(before, source, st, to.Inode, start, data) {
				return true
			}
		}
	}
	return false
}

// hadLeft reports bytes of a file that had already gone from source to a third stripe, which st then has them from.
func hadLeft(before *blockstore.Store, source, st *blockstore.Stripe, inode uint64, off int64, data []byte) bool {
	younger, _ := before.Stripes(source.ID, math.MaxInt) // an index in memory cannot fail
	return slices.ContainsFunc(younger, func(third *blockstore.Stripe) bool {
		return third.ID < st.ID && slices.ContainsFunc(claimsOn(before, third), func(c blockstore.Claim) bool {
			end := off + int64(len(data))
			return c.Inode == inode && c.Owner.Offset <= off && end <= c.Owner.Offset+int64(c.Length) && bytes.Equal(data, readClaim(before, c, off, end))
		})
	})
}

func claimsOn(store *blockstore.Store, st *blockstore.Stripe) (claims []blockstore.Claim) {
	_ = store.View(func(tx *blockstore.Tx) error { // an index in memory cannot fail
		claims = tx.Claims(st.ID)
		return nil
	})
	return claims
}

// readClaim returns the bytes that were written for a range of the file, or nil if they cannot be read.
func readClaim(store *blockstore.Store, c blockstore.Claim, start, end int64) []byte {
	data := make([]byte, end-start)
	err := store.View(func(tx *blockstore.Tx) error {
		tx.Read(blockstore.Span{Stripe: c.Stripe, Offset: c.Span.Offset + int(start-c.Owner.Offset), Length: len(data)}, data)
		return nil
	})
	if err != nil {
		return nil
	}
	return data
}

func fileHas(store *blockstore.Store, inode uint64, off int64, data []byte) bool {
	files, err := fs.Open(store, fs.Options{Serial: true})
	if err != nil {
		return false
	}
	found := make([]byte, len(data))
	n, err := files.Read(fs.Inode(inode), off, found)
	return errors.Join(err, files.Close()) == nil && bytes.Equal(found[:n], data)
}
