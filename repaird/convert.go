package repaird

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"crfs/blockstore"
	"crfs/coding"
)

// Convert makes code the pool's, and returns once every stripe that can be read has it.
func (d *Daemon) Convert(ctx context.Context, code coding.Spec) (Report, error) {
	var j *job
	err := d.command(func() error {
		if err := d.writable(false); err != nil {
			return err
		}
		v := d.view()
		if err := v.canConvert(code, d.shardBytes(v)); err != nil {
			return fmt.Errorf("cannot convert to %s: %w", code, err)
		}
		if code != v.Code {
			if err := d.store.SetCode(code); err != nil {
				return err
			}
		}
		j = d.begin(&d.converting, kindConvert)
		j.pass = nil
		return d.save(d.disks, d.spares)
	})
	if err != nil {
		return Report{}, err
	}
	return d.await(ctx, j, d.convert)
}

// outdated returns the stripes that can be read and have an older code, and about the data in them.
func (v *view) outdated() (stripes, bytes int64) {
	for _, g := range v.Groups {
		if v.isOutdated(g) {
			stripes, bytes = stripes+g.Stripes, bytes+dataIn(g.Code, g.ShardBytes)
		}
	}
	return stripes, bytes
}

func (v *view) isOutdated(g blockstore.Group) bool {
	return g.Code != v.Code && v.needOf(specimen(g)).margin >= 0
}

func dataIn(code coding.Spec, shardBytes int64) int64 {
	return shardBytes * int64(code.Sources()) / int64(code.Alpha())
}

// convert moves the data of stripes that have an older code into new ones.
func (d *Daemon) convert(ctx context.Context, v *view) (bool, error) {
	t := &d.converting
	stripes, bytes := v.outdated()
	if t.job == nil && stripes == 0 {
		d.locked(func() { t.stuck = nil })
	}
	if t.job == nil && (stripes == 0 || !t.worthTrying(v, stripes)) {
		return false, nil
	}
	j := d.begin(t, kindConvert)
	d.locked(func() { j.detail, j.total = "to "+v.Code.String(), j.done+bytes })
	if j.pass == nil || j.pass.roll != v.roll {
		d.beginPass(j, v, stripes)
		j.pass.capacity = map[blockstore.MemberID]int64{}
		for _, m := range v.takers {
			j.pass.capacity[m.Member] = m.Held + m.Spare
		}
	}
	finished, err := false, errors.Join(v.ReadOnly, v.canPlace(v.Code))
	if err == nil {
		finished, err = d.walk(ctx, &j.pass.after, 1, func(st *blockstore.Stripe) task { return d.convertTask(ctx, j, v, st) })
	}
	switch {
	case ctx.Err() != nil:
		j.pass = nil // a stripe may have been left half done
		return true, nil
	case err != nil:
		return true, d.end(ctx, t, true, explainFull(err))
	case finished:
		return true, d.endConvertPass(ctx, j)
	}
	return true, nil
}

func (d *Daemon) convertTask(ctx context.Context, j *job, v *view, st *blockstore.Stripe) task {
	if st.Code == v.Code || st.Checkpoint || len(st.Members) > 0 && v.needOf(st).margin < 0 {
		return task{}
	}
	if len(st.Members) > 0 && !d.view().timely(st, j.pass.capacity, d.shardBytes(v)) {
		return task{}
	}
	bytes := dataIn(st.Code, st.ShardBytes())
	return task{bytes, func() error {
		// A stripe written short of a member would have less redundancy than the one it replaces.
		if err := d.view().canPlace(v.Code); err != nil {
			return err
		}
		err := d.files.Relocate(ctx, st.ID)
		if errors.Is(err, blockstore.ErrUnreadable) {
			return d.stripeFailed(j, err)
		} else if err != nil {
			return err
		}
		d.locked(func() {
			j.done, j.progressed = j.done+bytes, true
			j.report.Stripes, j.report.Read, j.report.Written = j.report.Stripes+1, j.report.Read+int64(st.Live), j.report.Written+int64(st.Live)
		})
		return nil
	}}
}

// timely reports whether st may be converted now. While there is hardly room for
// a new stripe, only those go that free the most room where it is short: others
// would use up the reserve of the fullest members, and then none could go.
func (v *view) timely(st *blockstore.Stripe, capacity map[blockstore.MemberID]int64, shard int64) bool {
	var rooms []int64
	short := map[blockstore.MemberID]int64{}
	for _, m := range v.takers {
		room := capacity[m.Member] - m.Held
		rooms, short[m.Member] = append(rooms, max(0, room)), max(0, shard-room)
	}
	relief := func(members []blockstore.MemberID) (sum float64) {
		for _, id := range members {
			sum += float64(short[id]) * float64(short[id]) // the fullest count most
		}
		return sum
	}
	better := func(g blockstore.Group) bool { return v.isOutdated(g) && 4*relief(g.Sound) > 5*relief(st.Members) }
	return depth(rooms, v.Code.N) >= shard || !slices.ContainsFunc(v.Groups, better)
}

// endConvertPass ends the job unless another pass may get further. Tidy brings the checkpoint to the new code.
func (d *Daemon) endConvertPass(ctx context.Context, j *job) error {
	err := d.store.Tidy()
	left, _ := d.view().outdated()
	if err == nil && left > 0 && j.progressed {
		j.pass = nil
		return nil
	}
	if err == nil && left > 0 {
		err = errors.Join(fmt.Errorf("%s could not be converted", plural(left, "stripe")), j.failure)
	}
	if err == nil {
		err = d.save(d.disks, d.spares) // a crash may have come before Convert did so
	}
	return d.end(ctx, &d.converting, left > 0, err)
}
