package ledger

import (
	"errors"
	"slices"
	"sync"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/history"
	"crfs/blockstore/internal/member"
)

const (
	// maxTrash bounds the stripes that wait to have shards deleted. The
	// shards of any more become strays, so that deleting never waits for the disks.
	maxTrash = 1 << 16
	// sweepBatch is how many stripes one Sweep deals with.
	sweepBatch = 64
)

// A File is a shard file on a member.
type File struct {
	Stripe format.StripeID
	Member format.MemberID
	Shard  int
	// Temporary marks the remains of a write that was cut short.
	Temporary bool
	// Stray marks a file that was found on its member, not given up by its record.
	Stray bool
}

func (f File) name() string {
	if f.Temporary {
		return format.ShardName(f.Stripe, f.Shard) + format.TempSuffix
	}
	return format.ShardName(f.Stripe, f.Shard)
}

// trash holds the files that may be deleted once a commit is durable.
type trash struct {
	stripes map[format.StripeID]*discarded
	queue   []format.StripeID
	data    int64  // the room that emptying it gives
	next    uint64 // the commit that will hold a change made now
	durable uint64
	unsaved bool // something waits for the next commit
	// spared holds the members that are known to have strays, and when to look at those again.
	spared map[format.MemberID]retry

	sweeping sync.Mutex
}

// discarded is what waits of one stripe.
type discarded struct {
	after uint64 // the commit that must be durable first
	data  int64
	files []File
}

// A retry says what must hold before a member's strays are looked for again.
type retry int

const (
	whenWhole    retry = iota + 1 // no stripe lacks a shard
	whenReadable                  // every stripe can be read
)

func newTrash(head uint64) trash {
	return trash{stripes: map[format.StripeID]*discarded{}, spared: map[format.MemberID]retry{}, next: head + 1}
}

// Discard has files of one stripe deleted after the next commit, unless Sweep then finds a reason to keep them.
func (l *Ledger) Discard(id format.StripeID, files ...File) { l.trash.add(id, 0, files) }

func (t *trash) add(id format.StripeID, data int64, files []File) {
	t.unsaved = true
	d := t.stripes[id]
	if d == nil && len(t.stripes) >= maxTrash {
		for _, f := range files {
			t.spare(f.Member, whenReadable)
		}
		return
	}
	if d == nil {
		d = &discarded{}
		t.stripes[id], t.queue = d, append(t.queue, id)
	}
	d.after, d.files, d.data, t.data = t.next, append(d.files, files...), d.data+data, t.data+data
}

func (t *trash) spare(id format.MemberID, until retry) { t.spared[id] = max(t.spared[id], until) }

// DiscardShards discards the files that old names and next, which may be nil, does not. Any change
// of a record puts off all that waits of its stripe, so that the record which Sweep consults is a durable one.
func (l *Ledger) DiscardShards(id format.StripeID, old, next *format.Stripe) {
	var files []File
	for shard := 0; old != nil && shard < len(old.Members); shard++ {
		if holder := old.Members[shard]; holder != 0 && !next.Names(shard, holder) {
			files = append(files, File{Stripe: id, Member: holder, Shard: shard})
		}
	}
	var data int64
	if len(files) > 0 && next == nil && !old.Checkpoint {
		data = int64(old.Shape().Capacity())
	}
	if len(files) > 0 || l.trash.stripes[id] != nil {
		l.trash.add(id, data, files)
	}
}

// Unsaved reports whether files wait for a commit to be cut.
func (l *Ledger) Unsaved() bool { return l.trash.unsaved }

// Cut says that commit seq holds all changes so far.
func (l *Ledger) Cut(seq uint64) { l.trash.next, l.trash.unsaved = seq+1, false }

// Acknowledged says that commit seq is durable.
func (l *Ledger) Acknowledged(seq uint64) { l.trash.durable = seq }

// Trash returns how many stripes wait to have files deleted, and the room for data that this will give.
func (l *Ledger) Trash() (stripes int, data int64) { return len(l.trash.stripes), l.trash.data }

// TakeSpared returns the members whose strays may be deleted by now, for their folders to be listed again.
func (l *Ledger) TakeSpared() (ids []format.MemberID) {
	if len(l.trash.spared) == 0 || l.trash.unsaved {
		return nil
	}
	for id := range l.trash.stripes {
		if !l.Pins.held(id) { // a read that hangs keeps its stripe here for good
			return nil
		}
	}
	known := l.known()
	for id, until := range l.trash.spared {
		if known.readable && (known.whole || until == whenReadable) {
			ids = append(ids, id)
			delete(l.trash.spared, id)
		}
	}
	return ids
}

// HasStrays reports whether a member is known to have strays: ones that were spared, or that wait in the trash.
func (l *Ledger) HasStrays(id format.MemberID) bool {
	for _, d := range l.trash.stripes {
		if slices.ContainsFunc(d.files, func(f File) bool { return f.Stray && f.Member == id }) {
			return true
		}
	}
	return l.trash.spared[id] != 0
}

// knowledge is what can be relied on of the shards. Those of a member that
// is faulted or has just joined do not count, as its folders may not have been listed.
type knowledge struct {
	members  []format.MemberID // whose shards count
	readable bool              // every stripe has k shards
	whole    bool              // and all the others
}

func (l *Ledger) known() knowledge {
	k := knowledge{members: slices.DeleteFunc(member.IDs(l.members.Writers()), l.Unlisted), readable: !l.suspects.any.Load(), whole: true}
	for _, g := range l.sums.groups {
		shards := history.Among(g.Sound, k.members)
		k.readable, k.whole = k.readable && shards >= g.Code.K, k.whole && shards == g.Code.N
	}
	return k
}

// MayWipe reports whether all that is left on a member which no record names may be deleted.
func (l *Ledger) MayWipe() bool { return l.known().readable }

// mayDelete is the one rule for deleting a shard file. st is the durable record of its stripe, or nil if the index has none.
//
// A file that its record gave up is dead. That a stray is dead is only inferred, from its not being
// named: so it stays while its own stripe lacks a shard, and while any stripe cannot be read, which
// is what a pool looks like that has been set back to an older state than its shards'.
func (l *Ledger) mayDelete(f File, st *format.Stripe, known knowledge) bool {
	switch {
	case f.Temporary:
		return true
	case st.Names(f.Shard, f.Member):
		return false
	case !f.Stray:
		return true
	case !known.readable:
		l.trash.spare(f.Member, whenReadable)
		return false
	case st != nil && !st.IsTail() && history.Among(format.GroupOf(st).Sound, known.members) < st.Code.N:
		l.trash.spare(f.Member, whenWhole)
		return false
	}
	return true
}

// Sweep deletes a batch of the files whose time has come, and reports whether there
// were any. What a member misses is found when it next joins. The caller holds no lock.
func (l *Ledger) Sweep() bool {
	l.trash.sweeping.Lock()
	defer l.trash.sweeping.Unlock()
	ids, names := l.takeRipe()
	if len(ids) == 0 {
		return false
	}
	// Faulted members too, as one that is full needs just this.
	conns := l.members.Attached()
	l.members.Run.Parallel(len(conns), func(i int) { removeAll(conns[i], names[conns[i].ID()]) })
	l.members.Probe()
	l.lock.L.Lock()
	defer l.lock.L.Unlock()
	for _, id := range ids {
		l.GiveBack(id)
	}
	return true
}

func removeAll(c *member.Conn, names []string) {
	if err := c.Prune(names...); err != nil && c.Writable() {
		c.WriteFailed(err)
	}
}

// takeRipe takes a batch out of the trash, and borrows its stripes.
func (l *Ledger) takeRipe() (ids []format.StripeID, names map[format.MemberID][]string) {
	l.lock.L.Lock()
	defer l.lock.L.Unlock()
	t := &l.trash
	if len(t.queue) == 0 {
		return nil, nil
	}
	names, known := map[format.MemberID][]string{}, l.known()
	for left := len(t.queue); left > 0 && len(ids) < sweepBatch; left-- {
		id := t.queue[0]
		d := t.stripes[id]
		t.queue = t.queue[1:]
		st, ripe := l.ripe(id, d)
		if !ripe {
			t.queue = append(t.queue, id)
			continue
		}
		for _, f := range d.files {
			if l.mayDelete(f, st, known) {
				names[f.Member] = append(names[f.Member], f.name())
			}
		}
		delete(t.stripes, id)
		ids, l.busy[id], t.data = append(ids, id), true, t.data-d.data
	}
	return ids, names
}

// ripe reports whether a stripe's record is durable and was read, and nobody uses its files.
func (l *Ledger) ripe(id format.StripeID, d *discarded) (*format.Stripe, bool) {
	if d.after > l.trash.durable || l.busy[id] || l.Pins.held(id) {
		return nil, false
	}
	st, err := l.Stripe(id)
	return st, err == nil || errors.Is(err, ErrNoStripe)
}

// Pins count the readers and writers of each stripe's shards, which keep them from being deleted. They need no lock.
type Pins struct {
	mu    sync.Mutex
	count map[format.StripeID]int
}

// Add pins a stripe with 1, and lets go of it with -1.
func (p *Pins) Add(id format.StripeID, delta int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.count == nil {
		p.count = map[format.StripeID]int{}
	}
	if p.count[id] += delta; p.count[id] == 0 {
		delete(p.count, id)
	}
}

func (p *Pins) held(id format.StripeID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.count[id] > 0
}
