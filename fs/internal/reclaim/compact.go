package reclaim

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/internal/placement"
)

const (
	idleAfter  = time.Second // without a read or write
	skipFor    = time.Minute // a stripe that a waiting writer could not compact, as disks may be away
	maxSkipped = 1024
	// A round empties so many stripes, or fewer if their data would fill roundStripes new ones.
	roundSources = 16
	roundStripes = 4
	maxStalls    = 3 // rounds in a row that may win nothing, as a checkpoint can hide a gain
)

// Sound reports that stripes written now would have all their shards, and that no repair needs
// the disks. Stripes that are past repair do not count, as they may stay so for good. A pool that rests is not sound, as its disks are to sleep.
func (r *Reclaimer) Sound() bool {
	status := r.Store.Status()
	offline := slices.ContainsFunc(status.Disks, func(d blockstore.Disk) bool { return d.State != blockstore.Online && !d.Fast })
	return !offline && !status.Rest.Resting && status.ReadOnly == nil && status.Degraded == status.Unreadable
}

// timeToCompact lets users come first, until the members hold more waste than data.
func (r *Reclaimer) timeToCompact() bool {
	if len(r.Store.Wasteful(false, 1)) == 0 || !r.Sound() {
		return false
	}
	if time.Since(r.Files.LastUsed()) >= idleAfter {
		return true
	}
	used, _ := r.Store.Space()
	return r.waste() > used+int64(roundStripes*r.Store.Limits().StripeBytes)
}

// waste returns about how much of the room in the sealed stripes is not in use.
func (r *Reclaimer) waste() int64 {
	status := r.Store.Status()
	waste := -status.Used
	for _, g := range status.Groups {
		waste += placement.DataIn(g.Code, g.ShardBytes)
	}
	return waste
}

// compactWhile runs rounds while they are wanted and find work. Each round leaves
// some padding that the next may take for work, so it also stops when they win nothing.
func (r *Reclaimer) compactWhile(wanted func() bool, round func() (found bool, err error)) (stalled bool, err error) {
	least := int64(math.MaxInt64)
	for stalls := 0; wanted(); stalls++ {
		if waste := r.waste(); waste < least {
			least, stalls = waste, 0
		} else if stalls >= maxStalls {
			return true, nil
		}
		if found, err := round(); err != nil || !found {
			return false, err
		}
	}
	return false, nil
}

func (r *Reclaimer) lockedRound(ctx context.Context) (found bool, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.round(ctx, unpressed)
}

// Pressure says who waits for room.
type Pressure int

// The pressures, the least first.
const (
	unpressed Pressure = iota
	Laying             // one for which no laid stripe is compacted, as its files would have to be laid again
	Adding             // a change that takes more room
	Replacing          // one that frees as much as it takes
)

// round empties or sets aside the most wasteful stripes, and has them deleted.
func (r *Reclaimer) round(ctx context.Context, p Pressure) (found bool, err error) {
	pressed := p != unpressed
	ids, err := r.pick(p)
	if len(ids) == 0 {
		return false, err
	}
	for i, failure := range r.Rewrite(ctx, ids, pressed) {
		switch {
		case failure == nil:
			found = true
		case ctx.Err() != nil || errors.Is(failure, blockstore.ErrReadOnly) || errors.Is(failure, blockstore.ErrNoSpace) || errors.Is(failure, blockstore.ErrTooFew):
			err = failure
		default:
			found = true
			r.skip(ids[i], pressed, failure)
		}
	}
	if !found {
		return false, err
	}
	_, err = r.tidySome() // the next round meets a lasting error again
	return true, err
}

func (r *Reclaimer) pick(p Pressure) (ids []blockstore.StripeID, err error) {
	maps.DeleteFunc(r.skipped, func(_ blockstore.StripeID, until time.Time) bool { return !r.Serial && time.Now().After(until) })
	if len(r.skipped) >= maxSkipped {
		return nil, nil
	}
	wasteful, room := r.Store.Wasteful(p != unpressed, len(r.skipped)+roundSources), roundStripes*r.Store.Limits().StripeBytes
	if p == Replacing && len(wasteful) < len(r.skipped)+roundSources {
		slight, err := r.slightlyDead(roundSources)
		if err != nil {
			return nil, err
		}
		wasteful = append(wasteful, slight...)
	}
	err = r.Store.View(func(tx *blockstore.Tx) error {
		for _, id := range wasteful {
			if p == Laying && isLaid(tx, id) {
				continue
			}
			if _, skip := r.skipped[id]; !skip && !slices.Contains(ids, id) && len(ids) < roundSources && room > 0 {
				ids = append(ids, id)
				room -= tx.Live(id)
			}
		}
		return nil
	})
	r.slight = slices.DeleteFunc(r.slight, func(id blockstore.StripeID) bool {
		_, skip := r.skipped[id]
		return skip || slices.Contains(ids, id)
	})
	return ids, err
}

func isLaid(tx *blockstore.Tx, id blockstore.StripeID) bool {
	stored, _ := tx.Storage(blockstore.Span{Stripe: id, Length: 1}) // it may have gone since it was listed
	return stored.Laid
}

func (r *Reclaimer) skip(id blockstore.StripeID, pressed bool, why error) {
	r.Log.Warn("a stripe cannot be compacted for now", "error", why)
	if r.skipped == nil {
		r.skipped = map[blockstore.StripeID]time.Time{}
	}
	r.skipped[id] = time.Now().Add(stalledFor)
	if pressed {
		r.skipped[id] = time.Now().Add(skipFor)
	}
}

// Rewrite is the store's, but has the stripes that were emptied before deleted if they are what fills the reserve.
func (r *Reclaimer) Rewrite(ctx context.Context, ids []blockstore.StripeID, urgent bool) []error {
	failures := r.Store.Rewrite(ctx, ids, r.Files, urgent)
	for first, tidied := slices.IndexFunc(failures, full), false; first >= 0 && !tidied; {
		var err error
		tidied, err = r.tidySome()
		if err != nil {
			failures[first] = err
			break
		}
		copy(failures[first:], r.Store.Rewrite(ctx, ids[first:], r.Files, urgent))
		next := slices.IndexFunc(failures, full)
		tidied = tidied && next == first // one that was emptied now may make room for the next
		first = next
	}
	return failures
}
