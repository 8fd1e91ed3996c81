package blockstore

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"crfs/coding"
	"crfs/internal/disk"
)

// Verify reads every page of a stripe's shards on attached members, and makes
// its record say which are damaged. It returns that record, or nil if the
// stripe has no shards any more, and the bytes read.
func (s *Store) Verify(id StripeID) (*Stripe, int64, error) {
	s.mu.Lock()
	st, err := s.claim(id)
	s.mu.Unlock()
	if st == nil {
		return nil, 0, err
	}
	read, errs := make([]int64, len(st.Members)), make([]error, len(st.Members))
	s.opts.parallel(len(st.Members), func(shard int) {
		l := s.link(st.Members[shard])
		if errs[shard] = errLetGo; l.live() {
			if read[shard], errs[shard] = l.verifyShard(st, shard); errs[shard] != nil {
				s.shardFailed(l, st, shard, errs[shard])
			} else if st.Damaged.Has(shard) {
				// A repair that was cut short may have left a good file under a name that is not durable.
				errs[shard] = l.syncFolder(bucketName(id))
			}
		}
	})
	s.recordDamage()
	var sound coding.Set
	var bytes int64
	for shard := range st.Members {
		if bytes += read[shard]; errs[shard] == nil {
			sound = sound.With(shard)
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.unclaim(id)
	if st, err = s.stripe(id); err != nil {
		return nil, bytes, s.index.Err()
	}
	next := st.clone()
	if next.Damaged &^= sound; next.Damaged != st.Damaged {
		s.setStripe(id, st, next)
	}
	return next, bytes, nil
}

// verifyShard opens the file afresh, as one that is held open may have been deleted or replaced.
func (l *link) verifyShard(st *Stripe, shard int) (int64, error) {
	return call(l, func() (read int64, err error) {
		file, err := l.dir.Open(shardName(st.ID, shard))
		if err != nil {
			return 0, err
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		var bufs [][]byte
		for left := int(st.ShardBytes()/disk.PageSize) - 1; left > 0; left -= blockPages {
			bufs = append(bufs, getBlock(min(left, blockPages)))
		}
		bufs = slices.Insert(bufs, 0, getBlock(1))
		n, err := file.ReadAt(bufs, 0)
		l.traffic.read.Add(int64(n))
		if err == nil {
			err = l.checkShard(st, shard, bufs, n)
		}
		for _, buf := range bufs {
			putBlock(buf)
		}
		return int64(n), err
	})
}

func (l *link) checkShard(st *Stripe, shard int, bufs [][]byte, size int) error {
	if h, _ := parseShardHeader(bufs[0]); int64(size) < st.ShardBytes() || h != (shardHeader{l.label, st.ID, shard, st.Code, st.Length}) {
		return fmt.Errorf("its header or length %w", errCorrupt)
	}
	key := newPageKey(l.label.pool, st.ID, shard)
	for i, buf := range bufs[1:] {
		if page := 1 + i*blockPages; !key.verify(buf, page) {
			return fmt.Errorf("the block at page %d %w", page, errCorrupt)
		}
	}
	return nil
}

// ScrubMembers verifies the labels and the journal on each member that takes
// writes, rewrites what is damaged, and returns how many files were.
func (s *Store) ScrubMembers() (damaged int, err error) {
	s.mu.Lock()
	err = s.refusal()
	refs := s.journal.current.refs()
	s.mu.Unlock()
	if err != nil {
		return 0, err
	}
	before := s.checksumErrors()
	s.onWriters(func(l *link) error {
		restored, err := l.restoreLayout()
		l.health.checksumErrors.Add(int64(restored))
		return err
	})
	for _, ref := range refs {
		s.scrubSegment(ref.name(), s.writers())
	}
	s.mu.Lock()
	incomplete := s.journal.incomplete
	s.mu.Unlock()
	if incomplete {
		err = s.Checkpoint()
	}
	return int(s.checksumErrors() - before), err
}

func (s *Store) checksumErrors() (sum int64) {
	for _, l := range *s.links.Load() {
		sum += l.health.checksumErrors.Load()
	}
	return sum
}

// scrubEarlier verifies the closed segments of members that have just joined. Joining goes by
// their names alone, and one may be a short copy from a time when no sound one was to be had.
func (s *Store) scrubEarlier(ctx context.Context, links []*link) {
	s.mu.Lock()
	refs := s.journal.current.earlier
	s.mu.Unlock()
	for i := 0; i < len(refs) && len(links) > 0 && ctx.Err() == nil; i++ {
		s.scrubSegment(refs[i].name(), links)
	}
}

// scrubSegment holds up commits, so that the segment neither grows nor goes meanwhile.
func (s *Store) scrubSegment(name string, links []*link) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	current := s.journal.current
	refs := current.refs()
	i := slices.IndexFunc(refs, func(ref segmentRef) bool { return ref.name() == name })
	if i < 0 {
		return
	}
	if refs[i] == current.ref() {
		s.closeSegment()
	}
	s.onWriters(func(l *link) error {
		if !slices.Contains(links, l) {
			return nil
		}
		if _, err := l.readSegment(refs[i]); err == nil || !l.readFailed(err) {
			return nil
		}
		g, err := s.loadSegment(current, refs[i])
		if err == nil {
			return l.replaceFile(name, g.frames)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.journal.incomplete = true
		return nil
	})
}
