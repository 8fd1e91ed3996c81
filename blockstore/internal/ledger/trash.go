package ledger

import (
	"slices"
	"time"

	"crfs/blockstore/internal/format"
)

const (
	// maxTrash bounds the stripes that wait to have shards deleted. The
	// shards of any more become strays, so that deleting never waits for the disks.
	maxTrash = 1 << 16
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

// Name returns the file's path.
func (f File) Name() string {
	if f.Temporary {
		return format.ShardName(f.Stripe, f.Shard) + format.TempSuffix
	}
	return format.ShardName(f.Stripe, f.Shard)
}

// trash holds the files that may be deleted once a commit is durable.
type trash struct {
	stripes map[format.StripeID]*discarded
	queue   []format.StripeID
	putOff  []format.StripeID // until the pool has settled
	data    int64             // the room that emptying it gives
	kept    int64             // the room that was not freed, as older trees keep it
	next    uint64            // the commit that will hold a change made now
	durable uint64
	unsaved bool // something waits for the next commit
	// spared holds the members that are known to have strays, and when to look at those again.
	spared map[format.MemberID]retry
	// standIns holds those of them that may have the only copy there is of a shard.
	standIns map[format.MemberID]bool
}

// discarded is what waits of one stripe.
type discarded struct {
	after uint64 // the commit that must be durable first
	data  int64
	died  time.Time // zero unless it has data
	files []File
}

// A retry says what must hold before a member's strays are looked for again.
type retry int

const (
	whenWhole    retry = iota + 1 // no stripe lacks a shard
	whenReadable                  // every stripe can be read
)

func newTrash(head uint64) trash {
	return trash{stripes: map[format.StripeID]*discarded{}, spared: map[format.MemberID]retry{}, standIns: map[format.MemberID]bool{}, next: head + 1}
}

// Discard has a file deleted after the next commit, unless TakeRipe then finds a reason to keep it.
// A listing takes the files that wait here for strays. They keep their turn, as a writer may be waiting for their room.
func (l *Ledger) Discard(f File) {
	same := func(waiting File) bool {
		waiting.Stray = true
		return waiting == f
	}
	if d := l.trash.stripes[f.Stripe]; d == nil || !slices.ContainsFunc(d.files, same) {
		l.trash.add(f.Stripe, 0, []File{f})
	}
}

func (t *trash) add(id format.StripeID, data int64, files []File) {
	t.unsaved = true
	d := t.stripes[id]
	if d == nil && len(t.stripes) >= maxTrash {
		for _, f := range files {
			t.spare(f.Member, whenReadable)
			t.standIns[f.Member] = true
		}
		return
	}
	if d == nil {
		d = &discarded{}
		t.stripes[id], t.queue = d, append(t.queue, id)
	}
	d.after, d.files, d.data, t.data = t.next, append(d.files, files...), d.data+data, t.data+data
	if data > 0 {
		d.died = time.Now()
	}
}

func (t *trash) spare(id format.MemberID, until retry) { t.spared[id] = max(t.spared[id], until) }

// DiscardShards discards the files that old names and next, which may be nil, does not. Any change
// of a record puts off all that waits of its stripe, so that the record which TakeRipe consults is a durable one.
func (l *Ledger) DiscardShards(id format.StripeID, old, next *format.Stripe) {
	var files []File
	for shard := 0; old != nil && shard < len(old.Members); shard++ {
		if holder := old.Members[shard]; holder != 0 && !next.Names(shard, holder) {
			files = append(files, File{Stripe: id, Member: holder, Shard: shard})
		}
	}
	var data int64
	if len(files) > 0 && next == nil && !old.Checkpoint && !old.Fast {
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

// DiedWithin reports whether some of that room is of a stripe that has waited for less than so long.
func (l *Ledger) DiedWithin(limit time.Duration) bool {
	since := time.Now().Add(-limit)
	for _, d := range l.trash.stripes {
		if d.died.After(since) {
			return true
		}
	}
	return false
}
