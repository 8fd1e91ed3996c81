package placement

import "crfs/internal/disk"

// An Urgency is how deep into the reserve a change may reach.
type Urgency int

// The urgencies, from the least.
const (
	Data       Urgency = iota // not at all
	Names                     // a pool that is full of data still takes names
	Late                      // and pages that the kernel has already accepted
	Compaction                // and can still be compacted
	Mending                   // redundancy comes before that
	Accepted                  // data that is in memory must reach the disks
	Stuck                     // even at the cost of the next checkpoint, as no commit gets past it
	Deletion                  // is always admitted
)

// heldBack is how many full shards each member keeps from an urgency, beside the room for the journal and
// the checkpoint. The last one is for the segment that each start copies.
var heldBack = [Deletion]int64{Data: 6, Names: 5, Late: 4, Compaction: 3, Mending: 2, Accepted: 1, Stuck: 1}

// inodesHeldBack likewise. The files of the reserve come on top.
var inodesHeldBack = [Deletion]int64{Data: 16, Late: 12, Compaction: 8}

// A Supply is what one member can use of its filesystem.
type Supply struct {
	Bytes  int64
	Inodes int64 // negative if there is no limit
}

// Supplies splits what is free evenly among the directories on each filesystem.
func Supplies(infos []disk.Info) (all []Supply) {
	for _, info := range infos {
		least, sharing := Supply{info.Free, info.Inodes}, int64(0)
		for _, other := range infos {
			if other.Filesystem == info.Filesystem {
				least = Supply{min(least.Bytes, other.Free), min(least.Inodes, other.Inodes)}
				sharing++
			}
		}
		least.Bytes /= sharing
		if least.Inodes > 0 {
			least.Inodes /= sharing
		}
		all = append(all, least)
	}
	return all
}

// A Reserve is what each member keeps back, so that a full pool can still commit.
type Reserve struct {
	Shard    int64 // the size of a full shard
	Metadata int64 // what the journal and the checkpoints may still need
}

// JournalLimit is the size at which a checkpoint replaces the journal.
func JournalLimit(shard, index int64) int64 { return max(shard, index/2) }

// ReserveFor lets the journal reach its limit, and two checkpoints of today's index lie side by side.
// They are compressed, which leaves room for deletions that lengthen an entry.
func ReserveFor(shard, index, journal, checkpoint int64) Reserve {
	return Reserve{shard, max(0, JournalLimit(shard, index)-journal) + index + max(0, index-checkpoint)}
}

// Kept returns the bytes that a change must leave on each member.
func (r Reserve) Kept(u Urgency) int64 {
	if u == Stuck {
		return heldBack[u] * r.Shard
	}
	return r.Metadata + heldBack[u]*r.Shard
}

// Room returns the bytes of shards that a change may put on a member; it may be negative.
func (r Reserve) Room(s Supply, u Urgency) int64 {
	room := s.Bytes - r.Kept(u)
	if keep := inodesHeldBack[u]; keep > 0 && s.Inodes >= 0 {
		room = min(room, (s.Inodes-keep)*r.Shard)
	}
	return room
}

// Piece returns the least size of the files that hold the reserve.
func (r Reserve) Piece() int64 {
	return max(r.Shard/4, r.Metadata/16, disk.PageSize) / disk.PageSize * disk.PageSize
}

// Usable returns the Capacity of a new pool on filesystems with so much free space. Its members are numbered in their order.
func Usable(rule Rule, shard int64, filesystems []disk.Info) int64 {
	site := Site{Rule: rule, Reserve: ReserveFor(shard, 0, 0, 0)}
	for i, s := range Supplies(filesystems) {
		if filesystems[i].Inodes == 0 && filesystems[i].Root == "" {
			s.Inodes = -1 // it was not measured
		}
		site.Takers = append(site.Takers, Taker{ID: MemberID(i + 1), Supply: s})
	}
	return site.Capacity(Data)
}
