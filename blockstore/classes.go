package blockstore

import (
	"context"
	"fmt"
	"slices"

	"crfs/blockstore/internal/blocks"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/mover"
	"crfs/blockstore/internal/writer"
	"crfs/internal/placement"
)

type (
	// A Class is the Tolerance of some data, and whether to Compress it. The zero Class is the pool's. Any other needs AllowFolders.
	Class = format.Class
	// A Switch is a setting that may be left to the pool.
	Switch = format.Switch
	// A Row is a stripe to be laid, and the Runs for each of its Members.
	Row = mover.Row
)

// The positions of a Switch.
const (
	AsPool = format.AsPool
	Off    = format.Off
	On     = format.On
)

// WriteAs is Write, or with late WriteLate, for data of a class.
func (s *Store) WriteAs(class Class, late bool, owner Owner, data []byte, fn func(*Tx, Span) error) error {
	return s.append(kindOf(class, late), owner, data, fn)
}

func kindOf(class Class, late bool) writer.Kind {
	if late {
		return writer.Kind{Class: class, Urgency: placement.Late}
	}
	return writer.Kind{Class: class, Urgency: placement.Data}
}

// Reclass is Regroup into stripes of a class. A run keeps its own setting for compression unless the class has one.
// The copies take the room for new data, and with shrinking, which is for those that need less than their originals, a little more.
func (s *Store) Reclass(ctx context.Context, runs []Claim, class Class, shrinking bool, owners Owners) error {
	choose := func(old Class) writer.Kind {
		kind := kindOf(class, shrinking)
		if class.Compress == AsPool {
			kind.Compress = old.Compress
		}
		return kind
	}
	return s.led(func() error { return s.mover.Regroup(ctx, runs, movedFiles{s, owners}, choose) })
}

// Queues returns an empty queue for each member that takes shards, for laying files of a tolerance.
func (s *Store) Queues(t placement.Tolerance) *placement.Queues {
	site := core.Get(s.core, func(state *core.State) placement.Site { return state.Gate.SiteOf(t) })
	q := &placement.Queues{Rule: site.Rule, Column: s.writer.Column}
	for _, taker := range site.Takers {
		q.Takers = append(q.Takers, placement.Queue{ID: taker.ID, Room: site.Room(taker, placement.Data)})
	}
	return q
}

// Lay is Regroup into the stripes that such queues have given. They are not compressed.
func (s *Store) Lay(ctx context.Context, rows []Row, t placement.Tolerance, owners Owners) error {
	return s.led(func() error { return s.lay(ctx, rows, t, movedFiles{s, owners}) })
}

func (s *Store) lay(ctx context.Context, rows []Row, t placement.Tolerance, source mover.Source) error {
	rule := s.Queues(t).Rule
	for _, row := range rows {
		if !s.fits(row) || !rule.Allows(row.Code) {
			return fmt.Errorf("the runs do not fit a row of %s with columns of %d bytes", row.Code, row.Column)
		}
	}
	return s.mover.Lay(ctx, rows, t, source)
}

func (s *Store) fits(row Row) bool {
	if row.Code.Validate() != nil || len(row.Runs) != len(row.Members) || len(row.Members) > row.Code.K {
		return false
	}
	full, step := s.writer.Column(row.Code)
	return row.Column > 0 && row.Column <= full && row.Column%step == 0 && !slices.ContainsFunc(row.Runs, func(runs []Claim) bool {
		left := row.Column
		for _, run := range runs {
			left -= int64(run.Length)
		}
		return left < 0
	})
}

// FreeFor is the second result of Space, for data of a tolerance.
func (s *Store) FreeFor(t placement.Tolerance) (free int64) {
	s.core.Do(func(state *core.State) {
		_, free = s.space(state)
		roster := state.Journal.Roster()
		if rule := roster.RuleOf(t); rule != roster.Rule {
			share := func(r placement.Rule) float64 { return float64(placement.DataIn(r.Code, 1<<20)) / float64(r.Code.N) }
			coming := free - state.Gate.Usable()
			// What compaction wins in stripes that are too narrow for the tolerance may be of no use to it.
			for _, g := range state.Ledger.Groups() {
				if g.Code.N < rule.Narrowest() && coming > 0 {
					coming = max(0, coming-placement.DataIn(g.Code, g.ShardBytes))
				}
			}
			free = max(0, state.Gate.UsableFor(t)+int64(float64(coming)*share(rule)/share(roster.Rule)))
		}
	})
	return free
}

// A Storage says how a span is stored.
type Storage struct {
	Class
	Compressed bool
	Laid       bool
	Member     MemberID // that has all of it, if it is laid and that shard was written; else 0

	stripe *format.Stripe
}

// Storage reads no member.
func (tx *Tx) Storage(span Span) (Storage, error) {
	var st *format.Stripe
	if o := tx.open[span.Stripe]; o != nil {
		st = &o.Stripe
	} else if record, err := tx.ledger.Stripe(span.Stripe); err == nil {
		st = record
	} else {
		return Storage{}, err
	}
	found := Storage{Class: st.Class, Compressed: st.Packed > 0, Laid: st.Laid, stripe: st}
	if st.Laid && !st.IsTail() && st.ColumnOf(span.Offset) == st.ColumnOf(span.Offset+span.Length-1) {
		found.Member = st.Members[st.ColumnOf(span.Offset)]
	}
	return found, nil
}

// Shift adds to a forecast that a span is to be written anew in a class.
func (tx *Tx) Shift(shift *placement.Shift, span Span, class Class) error {
	stored, err := tx.Storage(span)
	if err != nil {
		return err
	}
	st, packed := stored.stripe, span.Length
	if record, err := tx.ledger.ForReading(span.Stripe); err == nil && record.Packed > 0 {
		m, err := blocks.NewMap(record.Table, record.Length, record.Packed)
		if err != nil {
			return err
		}
		packed = m.Share(span.Offset, span.Length)
	}
	for _, id := range st.Members {
		shift.Freed[id] += int64(st.RoomPerByte() * float64(packed) / float64(st.Code.N))
	}
	if class.Compress == Off {
		packed = span.Length
	}
	shift.Data[class.Tolerance] += int64(packed)
	return nil
}

// Ask tells the store the highest tolerance that a folder has. The journal and the checkpoint are then kept as safe.
func (tx *Tx) Ask(t placement.Tolerance) { tx.state.Gate.Ask(t) }

// Scatter notes that data which lay on one member may no longer do so. The store does that itself when it moves a laid data shard.
func (tx *Tx) Scatter() { tx.ledger.SetScattered(true) }

// Scattered reports whether that was noted since the last Gather.
func (tx *Tx) Scattered() bool { return tx.ledger.Scattered() }

// Gather takes back that note.
func (tx *Tx) Gather() { tx.ledger.SetScattered(false) }
