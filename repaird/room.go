package repaird

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/disk"
)

func size(bytes int64) string { return humanize.IBytes(uint64(max(0, bytes))) }

func plural(n int64, noun string) string { return english.Plural(int(n), noun, "") }

// shardBytes returns about the size of a full shard.
func (d *Daemon) shardBytes(v *view) int64 {
	return int64(d.store.Limits().StripeBytes) * int64(v.Code.Alpha()) / int64(v.Code.Sources())
}

// depth returns the most bytes of each shard position that stripes of the given
// width can take from room, given that no member holds two shards of a stripe.
func depth(room []int64, width int) int64 {
	var sum int64
	for _, r := range room {
		sum += r
	}
	return highest(sum/int64(width), func(level int64) bool {
		var held int64
		for _, r := range room {
			held += min(r, level)
		}
		return held >= level*int64(width)
	})
}

// highest returns the greatest level up to limit that holds, or 0. All below one that holds must too.
func highest(limit int64, holds func(level int64) bool) (low int64) {
	for low < limit {
		if mid := (low + limit + 1) / 2; holds(mid) {
			low = mid
		} else {
			limit = mid - 1
		}
	}
	return low
}

// capacities returns what each taker could hold if it were empty.
func (v *view) capacities() (room []int64) {
	for _, m := range v.takers {
		var sum, sharing int64
		for _, other := range v.takers {
			if other.Filesystem == m.Filesystem {
				sum, sharing = sum+other.Held+other.Spare, sharing+1
			}
		}
		room = append(room, sum/sharing)
	}
	return room
}

// canRemove checks that the pool can do without old.
func (v *view) canRemove(old blockstore.Disk, shard int64) error {
	staying := 0
	for _, m := range v.Disks {
		staying += count(!m.Leaving && m.Member != old.Member)
	}
	if staying < v.Code.N {
		return fmt.Errorf("%s needs %d disks, and %d would be left; use crfs disk replace, or first crfs convert --width %d",
			v.Code, v.Code.N, staying, staying)
	}
	for _, g := range v.Groups {
		st := specimen(g)
		if slices.Contains(st.Members, old.Member) && !readable(old) && v.needOf(st).margin < 0 {
			return fmt.Errorf("%s cannot be read without it; bring the absent disks back, or delete the files that crfs status names", plural(v.Unreadable, "stripe"))
		}
	}
	return v.canDrain(old, nil, shard)
}

// canDrain checks that old's shards fit on the other members and on blank, which may be nil.
func (v *view) canDrain(old blockstore.Disk, blank *blockstore.Disk, shard int64) error {
	room := v.roomWithout(old, blank, shard)
	groups := slices.DeleteFunc(slices.Clone(v.Groups), func(g blockstore.Group) bool { return !slices.Contains(specimen(g).Members, old.Member) })
	outside := func(g blockstore.Group) []*bin {
		members := specimen(g).Members
		return slices.DeleteFunc(slices.Clone(room), func(b *bin) bool { return b.member != 0 && slices.Contains(members, b.member) })
	}
	slices.SortStableFunc(groups, func(a, b blockstore.Group) int { return cmp.Compare(len(outside(a)), len(outside(b))) })
	var short int64
	for _, g := range groups {
		if len(outside(g)) == 0 {
			return fmt.Errorf("%w: every other disk that is online holds a shard of its %s stripes already; bring back, replace or add a disk first",
				blockstore.ErrTooFew, g.Code)
		}
		short += pour(outside(g), g.ShardBytes)
	}
	if short == 0 {
		return nil
	}
	return fmt.Errorf("it holds %s, and there is room for %s of that; use a larger disk, or delete %s of files first",
		size(old.Held), size(old.Held-short), size(int64(float64(v.Used)*float64(short)/float64(old.Held))))
}

// A bin is the room on a member, or with member 0 on a blank disk.
type bin struct {
	member blockstore.MemberID
	room   int64
}

func (v *view) roomWithout(old blockstore.Disk, blank *blockstore.Disk, shard int64) (bins []*bin) {
	// What a member frees is there for the others on its filesystem.
	freed := func(m blockstore.Disk) int64 {
		return old.Held * int64(count(online(old) && m.Filesystem == old.Filesystem))
	}
	for _, m := range v.takers {
		if m.Member != old.Member {
			bins = append(bins, &bin{m.Member, m.Spare + freed(m)})
		}
	}
	// Mending may use most of the reserve, so a disk of the old one's size always does.
	if blank != nil {
		bins = append(bins, &bin{0, max(0, blank.Free-2*shard) + freed(*blank)})
	}
	return bins
}

// pour fills the emptiest bins first, as placement does, and returns what does not fit.
func pour(bins []*bin, bytes int64) (left int64) {
	above := func(level int64) (sum int64) {
		for _, b := range bins {
			sum += max(0, b.room-level)
		}
		return sum
	}
	left = max(0, bytes-above(0))
	level := highest(above(0), func(level int64) bool { return above(level) >= bytes })
	for _, b := range bins {
		b.room = min(b.room, level)
	}
	return left
}

// canConvert checks that all data can be placed in full under code, and would fit.
func (v *view) canConvert(code coding.Spec, shard int64) error {
	if err := code.Validate(); err != nil {
		return err
	}
	if err := v.canPlace(code); err != nil {
		return err
	}
	// Pages carry checksums, and a shard has a header and, if it is short, padding.
	shards := depth(v.capacities(), code.N) / (shard + int64(2+code.Alpha()/2)*disk.PageSize)
	room := dataIn(code, shards*shard) / 100 * 99
	if v.Used > room {
		return fmt.Errorf("the pool holds %s, and would have room for %s; add a disk, or delete %s of files first",
			size(v.Used), size(room), size(v.Used-room))
	}
	return nil
}

func (v *view) canPlace(code coding.Spec) error {
	if len(v.takers) >= code.N {
		return nil
	}
	if away := v.names(func(m blockstore.Disk) bool { return !m.Leaving && !online(m) }); away != "" {
		return fmt.Errorf("%w: %s needs %d online, and %d are; bring back or replace %s", blockstore.ErrTooFew, code, code.N, len(v.takers), away)
	}
	return fmt.Errorf("%w: %s needs %d, and the pool has %d; use crfs disk add first", blockstore.ErrTooFew, code, code.N, len(v.takers))
}
