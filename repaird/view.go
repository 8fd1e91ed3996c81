package repaird

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
)

// A view is the pool at one instant, and what follows from it.
type view struct {
	blockstore.Status
	now    time.Time
	byID   map[blockstore.MemberID]blockstore.Disk
	takers []blockstore.Disk // the members that take new shards
	spared []blockstore.MemberID
	roll   string // differs whenever the members, their states or the code do
}

func (d *Daemon) view() *view {
	v := &view{Status: d.store.Status(), now: d.now(), byID: map[blockstore.MemberID]blockstore.Disk{}}
	d.locked(func() { v.spared = slices.Clone(d.notes.Spared) })
	var roll strings.Builder
	fmt.Fprintln(&roll, v.Code, v.ReadOnly == nil, v.spared)
	for _, m := range v.Disks {
		if v.byID[m.Member] = m; takes(m) {
			v.takers = append(v.takers, m)
		}
		fmt.Fprintln(&roll, m.Member, m.State, m.Leaving, m.Path)
	}
	v.roll = roll.String()
	return v
}

func online(m blockstore.Disk) bool   { return m.State == blockstore.Online }
func takes(m blockstore.Disk) bool    { return online(m) && !m.Leaving }
func readable(m blockstore.Disk) bool { return online(m) || m.State == blockstore.Faulted }

// attachedAt returns the member that is being read at path.
func (v *view) attachedAt(path string) (blockstore.Disk, bool) {
	return v.find(func(m blockstore.Disk) bool { return m.Path == path && readable(m) })
}

func (v *view) find(match func(blockstore.Disk) bool) (blockstore.Disk, bool) {
	if i := slices.IndexFunc(v.Disks, match); i >= 0 {
		return v.Disks[i], true
	}
	return blockstore.Disk{}, false
}

// isSpared reports a member that has been away for so long that its shards go elsewhere.
func (v *view) isSpared(m blockstore.Disk) bool {
	return !online(m) && slices.Contains(v.spared, m.Member)
}

// gone reports a member whose shards must be rebuilt, not copied or waited for.
func (v *view) gone(m blockstore.Disk) bool { return m.Leaving && !readable(m) || v.isSpared(m) }

// A need is what can be done for a stripe now.
type need struct {
	moves  []blockstore.Move
	copies []blockstore.Move // those of the moves that need no other shard
	margin int               // how many more shards it may lose
	lost   bool              // it has a shard on a member that is gone for good, and enough others to rebuild it
}

func (v *view) needOf(st *blockstore.Stripe) (n need) {
	var inPlace, leaving, others []blockstore.Move
	present, vacant := 0, len(v.takers)
	for shard, id := range st.Members {
		m, known := v.byID[id]
		move := []blockstore.Move{{Shard: shard}}
		switch {
		case takes(m) && st.Damaged.Has(shard):
			inPlace = append(inPlace, move...)
		case m.Leaving:
			leaving = append(leaving, move...)
		case !known || v.isSpared(m):
			others = append(others, move...)
		}
		present, vacant = present+count(readable(m)), vacant-count(takes(m))
		n.margin += count(v.sound(st, shard))
		n.lost = n.lost || v.gone(m)
	}
	// Where members are short, a leaving one's shard goes first, or its replacement could never finish.
	elsewhere := slices.Concat(leaving, others)
	n.moves = slices.Concat(inPlace, elsewhere[:min(vacant, len(elsewhere))])
	n.copies = slices.DeleteFunc(slices.Clone(n.moves), func(m blockstore.Move) bool { return !v.sound(st, m.Shard) })
	if n.margin -= st.Code.K; present < st.Code.K {
		n.moves = n.copies
	}
	n.lost = n.lost && n.margin >= 0
	return n
}

func (v *view) sound(st *blockstore.Stripe, shard int) bool {
	return readable(v.byID[st.Members[shard]]) && !st.Damaged.Has(shard)
}

func count(holds bool) int {
	if holds {
		return 1
	}
	return 0
}

// specimen returns a stripe that stands for all of a group's.
func specimen(g blockstore.Group) *blockstore.Stripe {
	st := &blockstore.Stripe{Code: g.Code, Members: make([]blockstore.MemberID, g.Code.N)}
	copy(st.Members, slices.Concat(g.Damaged, g.Sound))
	for shard := range g.Damaged {
		st.Damaged = st.Damaged.With(shard)
	}
	return st
}

// A backlog sums up the needs of all stripes.
type backlog struct {
	stripes, bytes int64
	margins        []int // in order, each once
	lost           int64 // the stripes among them with a lost shard
}

func (v *view) backlog() (b backlog) {
	for _, g := range v.Groups {
		n := v.needOf(specimen(g))
		if len(n.moves) > 0 {
			b.stripes, b.bytes = b.stripes+g.Stripes, b.bytes+int64(len(n.moves))*g.ShardBytes
			b.margins, b.lost = append(b.margins, n.margin), b.lost+g.Stripes*int64(count(n.lost))
		}
	}
	slices.Sort(b.margins)
	b.margins = slices.Compact(b.margins)
	return b
}

// outlook differs whenever work that was stuck with so much left might get further.
func (v *view) outlook(left int64) string {
	var spare int64
	for _, m := range v.takers {
		spare += m.Spare
	}
	return fmt.Sprint(left, spare, v.Degraded, v.Unreadable)
}

// names lists the paths of the members that match.
func (v *view) names(match func(blockstore.Disk) bool) string {
	var paths []string
	for _, m := range v.Disks {
		if match(m) {
			paths = append(paths, fmt.Sprintf("%q", m.Path))
		}
	}
	return strings.Join(paths, ", ")
}
