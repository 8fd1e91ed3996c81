package format

import (
	"errors"
	"slices"

	"crfs/internal/placement"
	"crfs/internal/wire"
)

// A Group counts the stripes that have one code and lie on the same members.
type Group = placement.Group

// GroupOf returns the group that has st alone.
func GroupOf(st *Stripe) *Group {
	g := &Group{Code: st.Code, Stripes: 1, ShardBytes: st.ShardBytes(), Tolerance: st.Tolerance, Fast: st.Fast}
	for shard, id := range st.Members {
		if id != 0 && st.Damaged.Has(shard) {
			g.Damaged = append(g.Damaged, id)
		} else if id != 0 {
			g.Sound = append(g.Sound, id)
		}
	}
	slices.Sort(g.Sound)
	slices.Sort(g.Damaged)
	return g
}

// GroupKey returns a group's key in the index.
func GroupKey(g *Group) []byte {
	w := wire.Writer{GroupPrefix}
	appendCode(&w, g.Code)
	appendMemberIDs(&w, g.Sound)
	appendMemberIDs(&w, g.Damaged)
	if g.Tolerance != 0 || g.Fast {
		w.Int(int64(g.Tolerance))
	}
	if g.Fast {
		w.Bool(true)
	}
	return w
}

// GroupValue returns a group's value in the index.
func GroupValue(g *Group) []byte {
	var w wire.Writer
	w.Int(g.Stripes)
	w.Int(g.ShardBytes)
	return w
}

// ParseGroup reads a group's entry.
func ParseGroup(key, value []byte) (*Group, error) {
	k, v := wire.NewReader(key), wire.NewReader(value)
	k.Raw(1)
	g := &Group{Code: takeCode(k), Sound: takeMemberIDs(k), Damaged: takeMemberIDs(k), Stripes: v.Int(), ShardBytes: v.Int()}
	if k.More() {
		g.Tolerance = TakeTolerance(k)
		marked := k.More()
		g.Fast = marked && k.Bool()
		if !g.Fast && (marked || g.Tolerance == 0) {
			k.Fail()
		}
	}
	return g, errors.Join(k.Done(), v.Done())
}

// Usage sums up the data in all stripes.
type Usage struct {
	Live  int64         // file data in use
	Saved int64         // of those, the bytes that compression keeps off the disks
	Waste [Grades]int64 // by grade; grade 0 is not worth reclaiming and not counted
}

// Count adds (sign 1) or subtracts (sign -1) a stripe, which may be nil.
func (u *Usage) Count(st *Stripe, sign int64) {
	if st == nil || st.Checkpoint {
		return
	}
	u.Live += sign * int64(st.Live)
	u.Saved += sign * (int64(st.Live) - st.LiveRoom())
	if waste, grade := st.Waste(); grade > 0 {
		u.Waste[grade] += sign * waste
	}
}

// Stored returns the room that the live data takes.
func (u *Usage) Stored() int64 { return u.Live - u.Saved }

// Wasted returns the waste in stripes of at least the given grade.
func (u *Usage) Wasted(grade int) (sum int64) {
	for _, waste := range u.Waste[grade:] {
		sum += waste
	}
	return sum
}

// Encode returns the sums as the index holds them.
func (u *Usage) Encode() []byte {
	var w wire.Writer
	w.Int(u.Live)
	for _, waste := range u.Waste {
		w.Int(waste)
	}
	if u.Saved != 0 {
		w.Int(u.Saved)
	}
	return w
}

// ParseUsage reads what Encode wrote.
func ParseUsage(value []byte) (u Usage, err error) {
	r := wire.NewReader(value)
	u.Live = r.Int()
	for i := range u.Waste {
		u.Waste[i] = r.Int()
	}
	if r.More() {
		u.Saved = r.Int()
	}
	return u, r.Done()
}
