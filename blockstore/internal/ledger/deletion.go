package ledger

import (
	"errors"
	"slices"

	"crfs/blockstore/internal/format"
	"crfs/internal/placement"
)

// ripeBatch is how many stripes one TakeRipe deals with.
const ripeBatch = 64

// A Sight is what the ledger cannot know by itself, at the instant that it is asked.
type Sight struct {
	Writers  []format.MemberID
	Suspects bool                       // some shards have failed, and their records do not say so yet
	InUse    func(format.StripeID) bool // a stripe's files are being read or written
	// KeepsOlder reports a member whose older tree may name files that no record does. It is listed again once that is over.
	KeepsOlder func(format.MemberID) bool
	// Waits reports a file that may not be deleted until the pool has settled. It is nil if it has.
	Waits func(File) bool
}

// knowledge is what can be relied on of the shards. Those of a member that
// is faulted or has just joined do not count, as its folders may not have been listed.
type knowledge struct {
	Sight
	listed   placement.Presence
	readable bool // every stripe has k shards
	whole    bool // and all the others
}

func (l *Ledger) known(s Sight) knowledge {
	k := knowledge{Sight: s, readable: !s.Suspects, whole: true}
	k.listed = placement.Among(slices.DeleteFunc(slices.Clone(s.Writers), l.unlisted.has))
	for _, g := range l.sums.groups {
		margin := g.Margin(k.listed)
		k.readable = k.readable && margin >= 0
		k.whole = k.whole && margin == g.Code.Tolerance()
	}
	return k
}

// standsIn reports whether a file that its record does not name is all that is there of its shard. A shard
// that was given up for being wrong has no member and is marked as damaged, and nothing stands in for that.
func standsIn(f File, st *format.Stripe, writers []format.MemberID) bool {
	if f.Temporary || st == nil || f.Shard >= len(st.Members) || st.Names(f.Shard, f.Member) {
		return false
	}
	holder := st.Members[f.Shard]
	return holder != 0 && (st.Damaged.Has(f.Shard) || !slices.Contains(writers, holder))
}

// mayDelete is the one rule for deleting a shard file. st is the durable record of its stripe, or nil if the index has none.
//
// A file that its record gave up is dead, unless it was moved and the new one is not there now. That a stray is dead is
// only inferred, from its not being named: so it stays while its own stripe lacks a shard, and while any stripe cannot
// be read, which is what a pool looks like that has been set back to an older state than its shards'.
func (l *Ledger) mayDelete(f File, st *format.Stripe, known knowledge) bool {
	switch {
	case f.Temporary:
		return true
	case st.Names(f.Shard, f.Member):
		return false
	case standsIn(f, st, known.Writers):
		l.trash.spare(f.Member, whenWhole)
		l.trash.standIns[f.Member] = true
		if !f.Stray {
			l.Joined(f.Member) // so that the file is found, and named again
		}
		return false
	case known.KeepsOlder(f.Member):
		return false
	case !f.Stray:
		return true
	case !known.readable:
		l.trash.spare(f.Member, whenReadable)
		return false
	case st != nil && !st.IsTail() && st.Layout().Margin(known.listed) < st.Code.Tolerance():
		l.trash.spare(f.Member, whenWhole)
		return false
	}
	return true
}

// TakeRipe takes a batch out of the trash and borrows its stripes. It returns them, and the files that may be deleted now.
func (l *Ledger) TakeRipe(s Sight) (ids []format.StripeID, files []File) {
	t := &l.trash
	t.resume(s)
	if len(t.queue) == 0 {
		return nil, nil
	}
	known := l.known(s)
	for left := len(t.queue); left > 0 && len(ids) < ripeBatch; left-- {
		id := t.queue[0]
		d := t.stripes[id]
		t.queue = t.queue[1:]
		if l.putOff(id, d, s) {
			continue
		}
		st, ripe := l.ripe(id, d, s)
		if !ripe {
			t.queue = append(t.queue, id)
			continue
		}
		for _, f := range d.files {
			if l.mayDelete(f, st, known) {
				files = append(files, f)
			}
		}
		if slices.ContainsFunc(d.files, func(f File) bool { return known.KeepsOlder(f.Member) }) {
			t.kept += d.data
		}
		delete(t.stripes, id)
		t.data -= d.data
		l.borrowed[id] = true
		ids = append(ids, id)
	}
	return ids, files
}

// ripe reports whether a stripe's record is durable and was read, and nobody uses its files.
func (l *Ledger) ripe(id format.StripeID, d *discarded, s Sight) (*format.Stripe, bool) {
	if d.after > l.trash.durable || l.borrowed[id] || s.InUse(id) {
		return nil, false
	}
	st, err := l.Stripe(id)
	return st, err == nil || errors.Is(err, ErrNoStripe)
}

// MayWipe reports whether all that is left on a member which no record names may be deleted, as far as strays go.
func (l *Ledger) MayWipe(s Sight) bool { return l.known(s).readable }

// Whole reports whether every stripe is known to have all its shards.
func (l *Ledger) Whole(s Sight) bool { return l.known(s).whole }

// StandsIn reports whether a member has a file that no record names, and that is all there is of its shard.
func (l *Ledger) StandsIn(id format.MemberID, s Sight) bool {
	if l.Whole(s) {
		return false
	}
	for stripe, d := range l.trash.stripes {
		for _, f := range d.files {
			if f.Member != id {
				continue
			}
			if st, _ := l.Stripe(stripe); standsIn(f, st, s.Writers) { // an index that has failed stops every change
				return true
			}
		}
	}
	return l.trash.standIns[id]
}

// Settled reports that the members' files are just those that the records name, as far as is known.
func (l *Ledger) Settled() bool {
	return len(l.trash.stripes)+len(l.trash.spared)+len(l.borrowed) == 0 && len(l.unlisted) == 0
}
