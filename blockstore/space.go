package blockstore

import (
	"slices"

	"crfs/coding"
	"crfs/internal/disk"
)

// A need is how deep into the reserve a change may reach.
type need int

const (
	needData    need = iota // not at all
	needIndex               // by one shard, so that a pool full of data still takes names
	needReserve             // by three, so that it can still be compacted
	needNothing             // what is left is for commits, a checkpoint, and the segment that each start copies
)

// standing is what the pool can take now, guarded by the store's mu and worked out only after a change.
type standing struct {
	refusal error
	room    [needNothing]int64 // bytes of data
}

func spaces(links []*link) (infos []disk.Info) {
	for _, l := range links {
		infos = append(infos, l.space())
	}
	return infos
}

// shares returns each directory's free space, split evenly among those on one filesystem.
func shares(infos []disk.Info) (free []int64) {
	for _, info := range infos {
		least, sharing := info.Free, int64(0)
		for _, other := range infos {
			if other.Filesystem == info.Filesystem {
				least, sharing = min(least, other.Free), sharing+1
			}
		}
		free = append(free, least/sharing)
	}
	return free
}

// depth returns the most bytes of each shard position that stripes of the
// given width can take from free, less reserve on each member. No member holds
// two shards of a stripe, so the largest may not be filled.
func depth(free []int64, width int, reserve int64) int64 {
	if width = min(width, len(free)); width == 0 {
		return 0
	}
	free = slices.Sorted(slices.Values(free))
	var sum int64
	for _, f := range free {
		sum += max(0, f-reserve)
	}
	for _, f := range slices.Backward(free) {
		if f-reserve <= sum/int64(width) || width == 1 {
			break
		}
		sum, width = sum-(f-reserve), width-1
	}
	return sum / int64(width)
}

// reserve is what each member keeps free for a need, beside the journal's room to grow.
func reserve(n need, shardBytes int) int64 {
	return int64([]int{5, 4, 2}[n] * shardBytes)
}

// Usable returns how much data a new pool with this code would take on filesystems with so much free space.
func Usable(code coding.Spec, filesystems []disk.Info) int64 {
	const shard = defaultShardPages * disk.PageSize
	return dataBytes(code, depth(shares(filesystems), code.N, shard+reserve(needData, shard)))
}

// journalLimit is the size at which a checkpoint replaces the journal. The
// journal is on every member, so it outgrows the index early.
func (s *Store) journalLimit() int64 { return max(int64(s.shardBytes()), s.index.Size()/2) }

// metadataRoom is what each member may need for the journal to reach its limit
// and for the next checkpoint to lie beside the last.
func (s *Store) metadataRoom() int64 {
	code, size := s.journal.roster.code, s.index.Size()
	growth := max(0, size-s.journal.checkpoint.bytes())
	return max(0, s.journalLimit()-s.journal.bytes()) + (size+growth)*int64(code.Alpha())/int64(code.Sources())
}

func (s *Store) refresh() {
	if !s.stale.Swap(false) {
		return
	}
	if s.standing.refusal = s.quorumLost(); s.standing.refusal == nil {
		s.standing.refusal = s.indexErr
	}
	links := s.takers()
	if s.standing.refusal != nil {
		links = s.attached()
	}
	code, free := s.journal.roster.code, shares(spaces(links))
	for n := range needNothing {
		s.standing.room[n] = dataBytes(code, depth(free, code.N, s.metadataRoom()+reserve(n, s.shardBytes())))
	}
}

// refusal says why the pool takes no changes, or returns nil.
func (s *Store) refusal() error {
	if s.closed {
		return errClosed
	}
	if err := s.index.Err(); err != nil {
		return err
	}
	s.refresh()
	return s.standing.refusal
}

func (s *Store) checkRoom(n need, bytes int) error {
	if n != needNothing && s.lanes.buffered+int64(bytes) >= s.standing.room[n] {
		return ErrNoSpace
	}
	return nil
}

// Space returns the bytes in use, and those that can still be written, counting what compaction can win back.
func (s *Store) Space() (used, free int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.space()
}

func (s *Store) space() (used, free int64) {
	s.refresh()
	used, free = s.table.usage.live+s.index.Size(), s.standing.room[needData]+s.table.usage.wasted(1)
	for _, o := range s.lanes.memory {
		used, free = used+int64(o.Live), free-int64(o.Length)
		if o.saved != nil {
			used -= int64(o.saved.Live)
		}
	}
	for _, l := range s.trash {
		free += l.data
	}
	return used, max(0, free)
}

// Wasteful returns up to limit stripes that compaction should empty next, the
// worst first: strays, stripes that are mostly dead, and others while an
// eighth of the pool is wasted. With pressed, all that are worth any effort.
// Compacting what it returns always comes to an end.
func (s *Store) Wasteful(pressed bool, limit int) (ids []StripeID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lanes.strays = slices.DeleteFunc(s.lanes.strays, func(id StripeID) bool {
		_, ok := s.index.Get(stripeKey(stripePrefix, id))
		return !ok
	})
	ids = slices.Clone(s.lanes.strays[:min(limit, len(s.lanes.strays))])
	// Compaction leaves up to a granule of padding itself.
	usage, slack, lowest := &s.table.usage, 2*int64(s.fullShape().granule()), grades
	if wasted := usage.wasted(1); wasted > slack && pressed || wasted > slack+usage.live/8 {
		lowest = 1
	} else if usage.wasted(grades/2) > slack {
		lowest = grades / 2
	}
	for grade := grades - 1; grade >= lowest && len(ids) < limit; grade-- {
		s.index.Ascend([]byte{wastePrefix, byte(grade)}, nil, func(key, _ []byte) bool {
			ids = append(ids, keyID(key, 2))
			return len(ids) < limit
		})
	}
	return ids
}
