// Package writer holds the stripes whose data is in memory, from their first byte until their shards are durable.
package writer

import (
	"fmt"
	"slices"
	"time"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/space"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/placement"
)

// Data is appended to one of a few open stripes, each in a lane, so that files written at the same time do not interleave.
// maxClaims bounds those of a stripe, which is sealed early on reaching it.
const maxClaims = 1 << 15

const (
	// DefaultBuffer is the data that may be in memory, unless more is allowed.
	DefaultBuffer = 100 << 20
	// reservedStripes is how many stripes the members' reserves take, if other programs fill the disks.
	reservedStripes = 5
	maxStripes      = 24
	// maxBacklog stops slow disks from being given more than they can make durable in good time.
	maxBacklog = 1500 * time.Millisecond
)

var errUnplaced = fmt.Errorf("%w: too few disks took a stripe", errs.ErrNoSpace)

// An Open stripe is one whose data is in memory.
type Open struct {
	format.Stripe
	Claims []format.Claim // not yet in the index

	rule     placement.Rule // the pool's when it was begun
	urgency  placement.Urgency
	capacity int
	data     []byte         // pages
	packed   bool           // those are final, and as its Packing says
	count    int            // of all its claims
	saved    *format.Stripe // its record as a tail, or nil
	promised int            // the most losses that a commit of its tail was to survive
	written  bool           // its shards take room on the members already, though they are not synced
	seal     *seal          // nil unless it is being sealed

	striped coding.Spec // the code that it was begun with, while it is Fast
	fresh   bool        // its data is new to the hard disks

	draft  bool              // see Draft
	narrow bool              // a draft that need not keep to a fixed code
	homes  []format.MemberID // of the data shards, if it is laid
}

// A Writer is guarded by the index lock. The methods that take the state may let go of that while they wait.
type Writer struct {
	core        *core.Core
	bufferBytes int
	slabs       buffers.Slabs
	compress    bool

	lanes    []*lane
	memory   map[format.StripeID]*Open // in a lane, sealing or stuck
	drafts   map[format.StripeID]*Open
	stuck    []*Open           // sealing failed for want of members
	exposed  []format.StripeID // see Exposed
	queue    member.Queue
	sealing  int      // stripes, but for drafts
	writing  int      // rounds that are still being encoded and written
	unsynced []*round // and those that wait for the rest of their group
	waiting  int      // callers that wait for a seal to end
	draining bool     // a commit waits for the seals, so no more may start
	buffered int64
	own      space.Load // those of the buffered bytes whose tolerance is not the pool's
	appended int64
}

// New returns a writer that keeps up to about bufferBytes of data in memory.
func New(c *core.Core, bufferBytes int) *Writer {
	return &Writer{core: c, bufferBytes: bufferBytes, memory: map[format.StripeID]*Open{}, drafts: map[format.StripeID]*Open{}, lanes: newLanes(), own: space.Load{}}
}

// Frozen returns copies of the stripes in memory, without their data.
func (w *Writer) Frozen() map[format.StripeID]*Open {
	all := map[format.StripeID]*Open{}
	for id, o := range w.memory {
		all[id] = &Open{Stripe: *o.Clone(), Claims: slices.Clone(o.Claims)}
	}
	return all
}

// Memory returns the stripes in memory that files point to, not to be changed.
func (w *Writer) Memory() map[format.StripeID]*Open { return w.memory }

// Has reports whether a stripe is in memory, so that its shards may be on members without a record.
func (w *Writer) Has(id format.StripeID) bool { return w.memory[id] != nil || w.drafts[id] != nil }

// Buffered returns the bytes of data in memory.
func (w *Writer) Buffered() int64 { return w.buffered }

// Pending returns the bytes in memory that take no room on the members yet, and the live ones that no record counts.
func (w *Writer) Pending() (unwritten, unrecorded int64) {
	for _, o := range w.memory {
		if !o.written {
			unwritten += int64(o.Length)
		}
		unrecorded += int64(o.Live)
		if o.saved != nil {
			unrecorded -= int64(o.saved.Live)
		}
	}
	return unwritten, unrecorded
}

// ClassOf returns the class of a stripe, in memory or not, and the pool's if it is gone.
func (w *Writer) ClassOf(s *core.State, id format.StripeID) format.Class {
	if o := w.memory[id]; o != nil {
		return o.Class
	}
	if st, err := s.Ledger.Stripe(id); err == nil {
		return st.Class
	}
	return format.Class{}
}

// Stuck reports stripes that wait for members to take them.
func (w *Writer) Stuck() bool { return len(w.stuck) > 0 }

// Unsaved reports whether the index lacks anything of the stripes in memory.
func (w *Writer) Unsaved() bool {
	for _, o := range w.memory {
		if !o.isSaved() {
			return true
		}
	}
	return false
}

func (o *Open) isSaved() bool {
	return o.saved != nil && o.saved.Length == o.Length && o.saved.Live == o.Live
}

// Uses reports whether a stripe in memory has a shard on the member, or one on its way there.
func (w *Writer) Uses(id format.MemberID) bool { return anyUses(w.memory, id) || w.DraftUses(id) }

// DraftUses is Uses for the drafts alone. Those who wait are woken when one has gone.
func (w *Writer) DraftUses(id format.MemberID) bool { return anyUses(w.drafts, id) }

func anyUses(stripes map[format.StripeID]*Open, id format.MemberID) bool {
	for _, o := range stripes {
		if slices.Contains(o.Members, id) || o.seal != nil && slices.Contains(o.seal.sent, id) {
			return true
		}
	}
	return false
}

// Rest frees the buffers that are not in use. It needs no lock.
func (w *Writer) Rest() { w.slabs.Drop() }

// FullShape returns the shape of the widest full stripe.
func (w *Writer) FullShape(s *core.State) format.Shape {
	return format.FullShape(s.Journal.Roster().Code, w.core.ShardPages)
}

// stripeLimit returns how many stripes may be in memory. Only a pool with room to spare holds more than its reserve takes.
func (w *Writer) stripeLimit(s *core.State) int {
	capacity, most := w.FullShape(s).Capacity(), reservedStripes
	if w.bufferBytes > DefaultBuffer {
		most = int(min(max(reservedStripes, s.Gate.Room(placement.Data)/int64(4*capacity)), maxStripes))
	}
	return min(max(w.bufferBytes/capacity, 2), most)
}

// sealLimit returns how many stripes may be on their way to the members.
func (w *Writer) sealLimit(s *core.State) int { return max(3, w.stripeLimit(s)-2) }

// backlogged reports that no further stripe should be begun until one has left.
func (w *Writer) backlogged(s *core.State) bool {
	if w.sealing < 3 {
		return false
	}
	for _, o := range w.memory {
		if o.seal != nil && !w.core.Members.Run.Serial() && time.Since(o.seal.began) > maxBacklog {
			return true
		}
	}
	return w.sealing >= w.sealLimit(s)
}

// Admit says why the pool cannot take a change that brings so much more data of a tolerance into memory.
func (w *Writer) Admit(s *core.State, u placement.Urgency, t placement.Tolerance, more int) error {
	var unsettled space.Load // has been promised its room, which only moving it may take
	if u < placement.Compaction {
		unsettled = s.Ledger.Unsettled()
	}
	if len(w.own)+len(unsettled) == 0 && t == 0 {
		return s.Gate.Admit(u, w.buffered+int64(more))
	}
	load, plain := space.Load{}, w.buffered
	for t, bytes := range w.own {
		load[t], plain = bytes, plain-bytes
	}
	if plain > 0 {
		load[0] = plain
	}
	for t, bytes := range unsettled {
		load[t] += bytes
	}
	if more > 0 {
		load[t] += int64(more)
	}
	return s.Gate.AdmitLoad(u, t, load)
}

// Append waits for an open stripe with room, and copies data into it. It may fail with ErrBusy.
func (w *Writer) Append(s *core.State, kind Kind, owner format.Owner, data []byte) (format.Span, error) {
	for {
		err := w.Admit(s, kind.Urgency, kind.Tolerance, len(data))
		if err != nil {
			return format.Span{}, err
		}
		l := w.pickLane(s, kind.Class, owner)
		switch o := l.open; {
		case w.draining:
			s.Wait()
		case o != nil && o.Length+len(data) <= o.capacity && o.count < maxClaims && o.Class == kind.Class && o.rule == s.Journal.Roster().Rule:
			l.class, l.inode, l.used = kind.Class, owner.Inode, w.appended
			w.appended += int64(len(data))
			return w.Fill(o, owner, data), nil
		case o != nil:
			w.sealLane(s, l)
		case w.backlogged(s):
			w.awaitSeal(s)
		case len(w.memory) < max(2, w.stripeLimit(s)-len(w.drafts)):
			err = w.openLane(s, l, kind)
		default:
			err = w.freeMemory(s)
		}
		if err != nil {
			return format.Span{}, err
		}
	}
}

// freeMemory waits for a stripe to leave memory, or starts one on its way.
func (w *Writer) freeMemory(s *core.State) error {
	switch {
	case w.sealing > 0:
		w.awaitSeal(s)
		return nil
	case w.Stuck():
		return errs.ErrBusy // until a commit has tried them again
	}
	var oldest *lane
	for _, l := range w.lanes {
		if l.open != nil && (oldest == nil || l.used < oldest.used) {
			oldest = l
		}
	}
	w.sealLane(s, oldest)
	return nil
}

func (w *Writer) openLane(s *core.State, l *lane, kind Kind) error {
	o := &Open{Stripe: format.Stripe{Class: kind.Class}, urgency: kind.Urgency, fresh: kind.Urgency < placement.Compaction}
	if err := w.begin(s, o); err != nil {
		return err
	}
	l.open, w.memory[o.ID] = o, o
	return nil
}

// begin gives a new stripe its id, and the size that suits the members as they are now.
func (w *Writer) begin(s *core.State, o *Open) (err error) {
	o.ID, err = s.Journal.NewStripeID()
	if err != nil {
		return err
	}
	o.rule, o.Salt = s.Journal.Roster().Rule, w.core.Members.Run.Random16()
	if !o.Laid {
		site := o.site(s)
		o.Code = site.Choose(placement.Load{Urgency: o.urgency, Widest: site.Rule.Code.N, ShardBytes: func(coding.Spec) int64 { return s.Journal.ShardBytes() }}).Code
	}
	full := format.FullShape(o.Code, w.core.ShardPages)
	o.capacity, o.data = w.Capacity(full), w.slabs.Get(o.Code.Sources()*full.Pages*disk.PageSize)
	return nil
}

func (o *Open) site(s *core.State) placement.Site {
	site := s.Gate.SiteOf(o.Tolerance)
	if o.narrow {
		site.Rule = site.Rule.Narrowed()
	}
	return site
}

// Fill appends as much of data as fits.
func (w *Writer) Fill(o *Open, owner format.Owner, data []byte) format.Span {
	span := format.Span{Stripe: o.ID, Offset: o.Length, Length: min(len(data), o.capacity-o.Length)}
	format.CopyIn(o.data, o.Length, data[:span.Length])
	o.Length += span.Length
	o.Live += span.Length
	w.count(o, span.Length)
	if n := len(o.Claims); n > 0 {
		if last := &o.Claims[n-1]; last.Inode == owner.Inode && last.Owner.Offset+int64(last.Length) == owner.Offset {
			last.Length += span.Length
			return span
		}
	}
	o.Claims = append(o.Claims, format.Claim{Owner: owner, Span: span})
	o.count++
	return span
}

// count notes that so many more bytes of a stripe are in memory.
func (w *Writer) count(o *Open, bytes int) {
	w.buffered += int64(bytes)
	if o.Tolerance == 0 {
		return
	}
	w.own[o.Tolerance] += int64(bytes)
	if w.own[o.Tolerance] == 0 {
		delete(w.own, o.Tolerance)
	}
}

// dropData frees a stripe's memory, if that was not done before.
func (w *Writer) dropData(o *Open) {
	if o.data != nil {
		w.count(o, -o.Length)
		w.slabs.Put(o.data)
		o.data = nil
	}
}

// forget takes a stripe out of memory.
func (w *Writer) forget(s *core.State, o *Open) {
	w.dropData(o)
	delete(w.memory, o.ID)
	delete(w.drafts, o.ID)
	if o.draft {
		s.Wake()
	}
}

// Discard forgets a stripe that nothing points to, and has its shards deleted.
func (w *Writer) Discard(s *core.State, o *Open) {
	s.Ledger.DiscardShards(o.ID, &o.Stripe, nil)
	if o.saved != nil {
		s.Ledger.Drop(o.saved)
	}
	w.forget(s, o)
}
