package repaird

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"crfs/blockstore"
	"crfs/coding"
)

// Rebalance moves the fewest shards that make all the pool's space usable.
func (d *Daemon) Rebalance(ctx context.Context) (Report, error) {
	var j *job
	err := d.command(func() error {
		if err := d.writable(false); err != nil {
			return err
		}
		if err := d.view().canRebalance(); err != nil {
			return fmt.Errorf("cannot rebalance: %w", err)
		}
		if err := d.commitNotes(func(n *notes) { n.Rebalancing = true }); err != nil {
			return err
		}
		j = d.begin(&d.balancing, kindRebalance)
		return nil
	})
	if err != nil {
		return Report{}, err
	}
	return d.await(ctx, j, d.convert, d.rebalance)
}

func (v *view) canRebalance() error {
	if away := v.names(func(m blockstore.Disk) bool { return !online(m) && !m.Leaving && m.Held > 0 }); away != "" {
		return fmt.Errorf("%w: bring back, replace or remove %s first", blockstore.ErrTooFew, away)
	}
	return errors.Join(v.ReadOnly, v.canPlace(v.Code))
}

// levels steer a rebalance. Each stripe still to be written can put only one
// shard on a member, so whatever a member has free above the mark would be lost.
type levels struct {
	free map[blockstore.MemberID]int64 // as it will be once the moves so far are done
	mark int64                         // the bytes of each shard position that the pool could still take at best
}

func (v *view) levels() levels {
	l := levels{free: map[blockstore.MemberID]int64{}}
	var held int64
	for _, m := range v.takers {
		l.free[m.Member], held = m.Spare, held+m.Held
	}
	l.mark = depth(v.capacities(), v.Code.N) - held/int64(v.Code.N)
	return l
}

// stranded returns the data that the pool could take after a rebalance, and cannot now.
func (v *view) stranded() int64 {
	if len(v.takers) < v.Code.N {
		return 0
	}
	l := v.levels()
	return dataIn(v.Code, max(0, l.mark-depth(slices.Collect(maps.Values(l.free)), v.Code.N)))
}

// surplus returns about the bytes that are to be moved.
func (l levels) surplus(v *view) (sum int64) {
	for _, m := range v.takers {
		var lacking int64
		for _, g := range v.Groups {
			lacking += g.ShardBytes * int64(count(!slices.Contains(g.Sound, m.Member)))
		}
		sum += max(0, min(l.free[m.Member]-l.mark, lacking))
	}
	return sum
}

// moves gives shards of st, from its fullest members, to those above the mark that lack one.
func (l levels) moves(v *view, st *blockstore.Stripe) (moves []blockstore.Move) {
	bytes := st.ShardBytes()
	var givers []int
	for shard, id := range st.Members {
		if takes(v.byID[id]) && !st.Damaged.Has(shard) && l.free[id]+bytes/2 < l.mark {
			givers = append(givers, shard)
		}
	}
	slices.SortStableFunc(givers, func(a, b int) int { return cmp.Compare(l.free[st.Members[a]], l.free[st.Members[b]]) })
	for _, m := range v.takers {
		if len(moves) == len(givers) || l.free[m.Member]-bytes/2 <= l.mark || slices.Contains(st.Members, m.Member) {
			continue
		}
		shard := givers[len(moves)]
		l.free[m.Member] -= bytes
		l.free[st.Members[shard]] += bytes
		moves = append(moves, blockstore.Move{Shard: shard, To: m.Member})
	}
	return moves
}

func (d *Daemon) rebalance(ctx context.Context, v *view) (bool, error) {
	t := &d.balancing
	var wanted bool
	d.locked(func() { wanted = d.notes.Rebalancing })
	if t.job == nil && (!wanted || !t.gate.open(v) || v.canRebalance() != nil) {
		return false, nil
	}
	j := d.begin(t, kindRebalance)
	finished, err := false, v.canRebalance()
	if err == nil && (j.pass == nil || j.pass.roll != v.roll) {
		err = d.beginRebalance(j)
	} else if err == nil {
		finished, err = d.walk(ctx, &j.pass.after, overlap, func(st *blockstore.Stripe) task { return d.rebalanceTask(j, v, st) })
	}
	if err == nil && !finished {
		return true, nil
	}
	if err == nil {
		err = errors.Join(d.commitNotes(func(n *notes) { n.Rebalancing = false }), d.store.Tidy(), explainFull(j.failure))
	}
	return true, d.end(ctx, t, false, err)
}

// beginRebalance measures the members once their dead shards are gone.
func (d *Daemon) beginRebalance(j *job) error {
	if err := d.store.Tidy(); err != nil {
		return err
	}
	v := d.view()
	d.beginPass(j, v, 0)
	j.pass.levels = v.levels()
	d.locked(func() { j.total = j.done + j.pass.levels.surplus(v) })
	return nil
}

func (d *Daemon) rebalanceTask(j *job, v *view, st *blockstore.Stripe) task {
	moves := j.pass.levels.moves(v, st)
	if len(moves) == 0 {
		return task{}
	}
	return task{int64(len(moves)) * st.ShardBytes(), func() error {
		done, err := d.store.Mend(st.ID, moves, coding.Auto)
		d.locked(func() {
			j.report.add(done)
			j.report.Copied += int64(count(done.Shards > 0))
			j.done += done.Written
		})
		return d.stripeFailed(j, err)
	}}
}
