package blockstore

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strconv"

	"crfs/internal/disk"
)

// Reconcile compares members' files with the stripe records. Files that no
// record names, left by a crash or by deletes that a member missed, are
// deleted after the next commit. Shards that are not there are marked damaged.
// It looks at each member that has joined since it last did, whose journal it
// also verifies, or with all at every one.
func (s *Store) Reconcile(ctx context.Context, all bool) error {
	var links, joined []*link
	for _, l := range s.writers() {
		fresh := !l.reconciled.Swap(true)
		if fresh {
			joined = append(joined, l)
		}
		if fresh || all || l.cluttered.Load() && s.Status().Degraded == 0 {
			l.cluttered.Store(false)
			links = append(links, l)
		}
	}
	if len(links) == 0 {
		return nil
	}
	s.scrubEarlier(ctx, joined)
	err := s.reconcile(ctx, links)
	if err != nil {
		for _, l := range links {
			l.reconciled.Store(false)
		}
	}
	return err
}

// makeRoom deletes what a member kept while it was away, when it has no space to take the journal in.
func (s *Store) makeRoom(l *link) error {
	if err := s.reconcile(context.Background(), []*link{l}); err != nil {
		return err
	}
	if _, err := s.commit(plainCommit); err != nil {
		return err
	}
	s.sweep()
	s.mu.Lock()
	keep := s.journal.current.refs()
	s.mu.Unlock()
	// Its own last segment shows where it stands until it has a newer one.
	own := &finding{link: l}
	if err := own.findHead(); err != nil || own.head == nil {
		return err
	}
	l.settled = slices.DeleteFunc(l.settled, func(ref segmentRef) bool { return !slices.Contains(keep, ref) })
	return l.pruneJournal(append(keep, own.head.ref()))
}

func (s *Store) reconcile(ctx context.Context, links []*link) error {
	var folders []StripeID
	lists, _ := s.listAll(links, shardDir)
	for _, names := range lists {
		for _, name := range names {
			if number, err := strconv.ParseUint(name, 16, 64-bucketBits); err == nil {
				folders = append(folders, StripeID(number)<<bucketBits)
			}
		}
	}
	slices.Sort(folders)
	// Go through the buckets that either a member or the table has.
	for from := StripeID(0); ctx.Err() == nil; {
		next, err := s.Stripes(max(from, 1)-1, 1)
		if err != nil {
			return err
		}
		i, _ := slices.BinarySearch(folders, from)
		buckets := slices.Clone(folders[i:min(i+1, len(folders))])
		for _, st := range next {
			buckets = append(buckets, st.ID>>bucketBits<<bucketBits)
		}
		if len(buckets) == 0 {
			return nil
		}
		bucket := slices.Min(buckets)
		if err := s.reconcileBucket(links, bucket); err != nil {
			return err
		}
		if from = bucket + 1<<bucketBits; from == 0 {
			return nil
		}
	}
	return ctx.Err()
}

// listAll lists a folder on each member. One that cannot be listed stops taking writes, and is reconciled when it rejoins.
func (s *Store) listAll(links []*link, folder string) (names [][]string, listed []bool) {
	names, listed = make([][]string, len(links)), make([]bool, len(links))
	s.opts.parallel(len(links), func(i int) {
		var err error
		names[i], err = links[i].list(folder)
		if listed[i] = err == nil || errors.Is(err, fs.ErrNotExist); !listed[i] {
			links[i].writeFailed(err)
		}
	})
	return names, listed
}

func (s *Store) reconcileBucket(links []*link, bucket StripeID) error {
	names, listed := s.listAll(links, bucketName(bucket))
	s.mu.Lock()
	stripes, err := s.bucketStripes(bucket)
	var missing []suspect
	for i := 0; i < len(links) && err == nil; i++ {
		if listed[i] {
			missing = append(missing, s.compare(links[i].label.member, bucket, names[i], stripes)...)
		}
	}
	spent := len(stripes) == 0 && uint32(bucket>>32) < s.journal.current.epoch && len(s.lanes.stuck) == 0
	s.mu.Unlock()
	for _, m := range missing {
		s.confirmMissing(m)
	}
	for i, l := range links {
		if spent && err == nil && len(names[i]) == 0 {
			_ = l.remove(bucketName(bucket)) // an empty folder does no harm
			l.forgetFolders()
		}
	}
	return err
}

func (s *Store) bucketStripes(bucket StripeID) (map[StripeID]*Stripe, error) {
	if err := s.admitChange(needNothing, 0); err != nil {
		return nil, err
	}
	stripes := map[StripeID]*Stripe{}
	return stripes, s.eachStripe(bucket, func(st *Stripe) bool {
		inside := st.ID>>bucketBits == bucket>>bucketBits
		if inside {
			stripes[st.ID] = st
		}
		return inside
	})
}

// compare discards a member's files that no record names, and returns the shards that it seems to lack.
func (s *Store) compare(member MemberID, bucket StripeID, names []string, stripes map[StripeID]*Stripe) (missing []suspect) {
	present := map[StripeID]bool{}
	for _, name := range names {
		id, shard, ok := parseShardName(name)
		st := stripes[id]
		switch {
		case !ok || id>>bucketBits != bucket>>bucketBits:
		case st != nil && shard >= 0 && slices.Index(st.Members, member) == shard:
			present[id] = true
		case st != nil && shard >= 0 && !st.tail() && s.soundShards(st).Len() < st.Code.N:
			// A stray copy might be what saves a stripe that is short of shards.
			s.link(member).cluttered.Store(true)
		default:
			s.discard(id, litterFile{member, shard, bucketName(id) + "/" + name})
		}
	}
	for _, id := range slices.Sorted(maps.Keys(stripes)) {
		if shard := slices.Index(stripes[id].Members, member); shard >= 0 && !present[id] && !stripes[id].Damaged.Has(shard) {
			missing = append(missing, suspect{id, shard, member})
		}
	}
	return missing
}

// confirmMissing looks again, as the shard may have been written since the listing.
func (s *Store) confirmMissing(m suspect) {
	s.mu.Lock()
	st, _ := s.claim(m.stripe) // if the index has failed, the next bucket says so
	s.mu.Unlock()
	if st == nil {
		return
	}
	if l := s.link(m.member); st.Members[m.shard] == m.member {
		if _, err := l.readFile(shardName(st.ID, m.shard), disk.PageSize); err != nil {
			s.shardFailed(l, st, m.shard, err)
			s.recordDamage()
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unclaim(m.stripe)
}
