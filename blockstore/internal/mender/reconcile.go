package mender

import (
	"context"
	"maps"
	"slices"
	"sync"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

// A Reconciler compares the members' files with the stripe records.
type Reconciler struct {
	*Mender
	running sync.Mutex // one pass at a time, so that none finds strays before another has found what is missing
}

// trashLimit is how many stripes' strays are gathered before they are deleted.
const trashLimit = 8192

// Run looks at each member that has joined or has strays that may go by now, or with all at every one.
func (r *Reconciler) Run(ctx context.Context, all bool) error {
	r.running.Lock()
	defer r.running.Unlock()
	if err := r.dropOlderTrees(); err != nil {
		return err
	}
	var conns, joiners []*member.Conn
	r.Do(func(s *core.State) {
		sight := r.Upkeep.Sight(s)
		joined, others := s.Ledger.BeginListing(sight)
		for _, id := range sight.Writers {
			if slices.Contains(joined, id) {
				joiners = append(joiners, r.Members.Get(id))
			}
			if all || slices.Contains(joined, id) || slices.Contains(others, id) {
				conns = append(conns, r.Members.Get(id))
			}
		}
	})
	if len(conns) == 0 {
		return nil
	}
	// Joining goes by names alone, and a file may be a short copy from a time when no sound one was to be had.
	r.ScrubJournal(ctx, joiners, true)
	err := r.compare(ctx, conns)
	if err != nil {
		r.Do(func(s *core.State) { s.Ledger.Joined(member.IDs(conns)...) })
	}
	return err
}

// CompareNow looks at a member that takes no writes, along with those that are due.
func (r *Reconciler) CompareNow(ctx context.Context, c *member.Conn) error {
	if err := r.Run(ctx, false); err != nil {
		return err
	}
	r.running.Lock()
	defer r.running.Unlock()
	return r.compare(ctx, []*member.Conn{c})
}

// compare first marks all shards that are missing as damaged. Only then is it known
// whether every stripe can be read, so only then are the strays offered for deletion.
func (r *Reconciler) compare(ctx context.Context, conns []*member.Conn) error {
	var withStrays []format.StripeID
	err := r.eachBucket(ctx, conns, func(bucket format.StripeID) error {
		d, err := r.compareBucket(conns, bucket)
		for _, f := range d.missing {
			r.confirmMissing(f)
		}
		for _, f := range d.wanted {
			r.adopt(f)
		}
		if len(d.strays) > 0 {
			withStrays = append(withStrays, bucket)
		}
		for _, c := range d.spent {
			_ = c.Remove(format.BucketName(bucket)) // an empty folder does no harm
		}
		return err
	})
	if err == nil {
		r.Do(func(s *core.State) { s.Ledger.EndListing() })
	}
	for i := 0; i < len(withStrays) && err == nil; i++ {
		if err = ctx.Err(); err == nil {
			err = r.discardStrays(ctx, conns, withStrays[i])
		}
	}
	return err
}

func (r *Reconciler) discardStrays(ctx context.Context, conns []*member.Conn, bucket format.StripeID) error {
	d, err := r.compareBucket(conns, bucket)
	for _, f := range d.wanted { // for the shards that this pass has found missing
		r.adopt(f)
	}
	waiting := core.Get(r.Core, func(s *core.State) int {
		for _, f := range d.strays {
			s.Ledger.Discard(f)
		}
		waiting, _ := s.Ledger.Trash()
		return waiting
	})
	if err == nil && waiting > trashLimit {
		return r.Upkeep.Empty(ctx)
	}
	return err
}

// eachBucket goes through the buckets that either a member or a record has.
func (r *Reconciler) eachBucket(ctx context.Context, conns []*member.Conn, visit func(format.StripeID) error) error {
	var folders []format.StripeID
	for _, names := range r.listAll(conns, format.ShardDir) {
		for _, name := range names {
			if bucket, ok := format.ParseBucketName(name); ok {
				folders = append(folders, bucket)
			}
		}
	}
	slices.Sort(folders)
	for from := format.StripeID(0); ctx.Err() == nil; {
		i, _ := slices.BinarySearch(folders, from)
		buckets := slices.Clone(folders[i:min(i+1, len(folders))])
		err := r.Try(func(s *core.State) error {
			return s.Ledger.Each(from, func(st *format.Stripe) bool {
				buckets = append(buckets, format.Bucket(st.ID))
				return false
			})
		})
		if err != nil || len(buckets) == 0 {
			return err
		}
		bucket := slices.Min(buckets)
		from = bucket + 1<<format.BucketBits
		if err := visit(bucket); err != nil || from == 0 {
			return err
		}
	}
	return ctx.Err()
}

// listAll lists a folder on each member. One that cannot be listed is left out. It stops
// taking writes, and is compared when it rejoins.
func (r *Reconciler) listAll(conns []*member.Conn, folder string) map[*member.Conn][]string {
	var mu sync.Mutex
	lists := map[*member.Conn][]string{}
	r.Members.Each(conns, func(c *member.Conn) error {
		names, err := c.List(folder)
		mu.Lock()
		defer mu.Unlock()
		if err == nil {
			lists[c] = names
		}
		return err
	})
	return lists
}

// A difference is how one bucket's files differ from its records.
type difference struct {
	missing []ledger.File
	strays  []ledger.File
	wanted  []ledger.File  // those of the strays that a record could use
	spent   []*member.Conn // whose folder is empty for good
}

func (r *Reconciler) compareBucket(conns []*member.Conn, bucket format.StripeID) (d difference, err error) {
	lists := r.listAll(conns, format.BucketName(bucket))
	err = r.Upkeep.Change(func(s *core.State) error {
		if err := s.Gate.Admit(placement.Deletion, 0); err != nil {
			return err
		}
		stripes := map[format.StripeID]*format.Stripe{}
		err := s.Ledger.Each(bucket, func(st *format.Stripe) bool {
			if format.Bucket(st.ID) == bucket {
				stripes[st.ID] = st
			}
			return stripes[st.ID] != nil
		})
		if err != nil {
			return err
		}
		past := len(stripes) == 0 && uint32(bucket>>32) < s.Journal.Current().Epoch.Number && !s.Ledger.BorrowedIn(bucket)
		for _, c := range conns {
			names, listed := lists[c]
			if listed {
				r.compareMember(s, &d, c.ID(), bucket, names, stripes)
			}
			if listed && past && len(names) == 0 {
				d.spent = append(d.spent, c)
			}
		}
		return nil
	})
	return d, err
}

func (r *Reconciler) compareMember(s *core.State, d *difference, id format.MemberID, bucket format.StripeID, names []string, stripes map[format.StripeID]*format.Stripe) {
	present := map[format.StripeID]bool{}
	for _, name := range names {
		stripe, shard, temporary, ok := format.ParseShardName(name)
		st, f := stripes[stripe], ledger.File{Stripe: stripe, Member: id, Shard: shard, Temporary: temporary, Stray: true}
		switch {
		case !ok || format.Bucket(stripe) != bucket:
		case !temporary && st.Names(shard, id):
			present[stripe] = true
		case !temporary && st != nil && r.wanted(s, st, f):
			d.wanted, d.strays = append(d.wanted, f), append(d.strays, f)
		default:
			d.strays = append(d.strays, f)
		}
	}
	for _, stripe := range slices.Sorted(maps.Keys(stripes)) {
		st := stripes[stripe]
		if shard := slices.Index(st.Members, id); shard >= 0 && !present[stripe] && !st.Damaged.Has(shard) {
			d.missing = append(d.missing, ledger.File{Stripe: stripe, Member: id, Shard: shard})
		}
	}
}

// confirmMissing looks again, as the shard may have been written since the listing.
func (r *Reconciler) confirmMissing(f ledger.File) {
	st, _ := r.Borrow(f.Stripe) // if the index has failed, the next bucket says so
	if st == nil {
		return
	}
	if c := r.Members.Get(f.Member); st.Names(f.Shard, f.Member) {
		if _, err := c.ReadFile(format.ShardName(st.ID, f.Shard), disk.PageSize); err != nil {
			r.Reader.ShardFailed(c, st, f.Shard, err)
			r.Upkeep.RecordDamage()
		}
	}
	r.Do(func(s *core.State) { s.GiveBack(f.Stripe) })
}
