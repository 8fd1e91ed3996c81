// Package mover rewrites the live data of stripes into new ones. Converting, rebalancing, narrowing and compacting
// differ only in which stripes they give it. The copies are made durable first, and files are pointed to them only
// in the instant of a commit, if they are then as safe as the originals. So a move that fails at any point costs nothing.
package mover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/writer"
	"crfs/internal/placement"
)

const (
	// maxPieces bounds a draft, and twice that the transaction that points files to drafts.
	maxPieces = 4096
	// maxPiece bounds what is copied under one hold of the index lock.
	maxPiece = 128 << 10
)

// Files are what points into stripes. Only Repoint is called under the index lock.
type Files interface {
	Source
	// InUse returns the runs of a stripe that are live, in its order.
	InUse(format.StripeID) ([]format.Claim, error)
	// Live returns how many bytes those are.
	Live(format.StripeID) (int, error)
}

// A Source is where the data of runs comes from.
type Source interface {
	// Read fills dst, unless the span's stripe is gone.
	Read(span format.Span, dst []byte) (gone bool, err error)
	// Repoint has all that still points into from point to its copy, and releases the rest of that.
	Repoint(s *core.State, from format.Claim, to format.Span) error
}

// A Mover makes one move at a time. Its callers hold no lock.
type Mover struct {
	Core   *core.Core
	Writer *writer.Writer
	Upkeep *commit.Upkeep

	mu sync.Mutex
}

// A move is one call of Move, Regroup or Lay.
type move struct {
	*Mover
	ctx      context.Context
	files    Source
	urgent   bool
	drafts   []*draft // that are in memory, the oldest first; only the last may be unsealed
	durable  []*draft // that wait for the switch
	failures map[format.StripeID]error
}

// A draft is a new stripe, and where its data came from.
type draft struct {
	*writer.Open
	sealed  bool
	pieces  []piece
	refusal error
}

type piece struct {
	from format.Claim
	to   format.Span
}

// Move empties stripes, and returns for each why it still holds data, or nil. Of a damaged one it moves what can be
// read. An original counts with all its shards, or if the move is urgent only with those on the disks that are there.
func (m *Mover) Move(ctx context.Context, ids []format.StripeID, files Files, urgent bool) []error {
	m.mu.Lock()
	defer m.mu.Unlock()
	v := m.newMove(ctx, files, urgent)
	var stopped error
	for _, id := range v.byClass(ids) {
		err := stopped
		if err == nil {
			err = v.copyStripe(files, id)
		}
		if ctx.Err() != nil || errors.Is(err, errs.ErrNoSpace) || errors.Is(err, errs.ErrReadOnly) {
			stopped = err
		}
		v.fail(id, err)
	}
	v.finish()
	outcomes := make([]error, len(ids))
	for i, id := range ids {
		live, err := files.Live(id)
		if live > 0 {
			err = cmp.Or(v.failures[id], fmt.Errorf("stripe %x keeps %d live bytes that could not be traced to a file; run crfs fsck", id, live))
		}
		outcomes[i] = err
	}
	return outcomes
}

// byClass sorts stripes so that those whose data can share a new one come together.
func (v *move) byClass(ids []format.StripeID) []format.StripeID {
	classes := map[format.StripeID]format.Class{}
	v.Core.Do(func(s *core.State) {
		for _, id := range ids {
			classes[id] = v.Writer.ClassOf(s, id)
		}
	})
	return slices.SortedStableFunc(slices.Values(ids), func(a, b format.StripeID) int { return compareClasses(classes[a], classes[b]) })
}

func compareClasses(a, b format.Class) int {
	return cmp.Or(cmp.Compare(a.Tolerance, b.Tolerance), cmp.Compare(a.Compress, b.Compress))
}

func (m *Mover) newMove(ctx context.Context, files Source, urgent bool) *move {
	return &move{Mover: m, ctx: ctx, files: files, urgent: urgent, failures: map[format.StripeID]error{}}
}

func (v *move) finish() {
	for len(v.drafts) > 0 {
		v.finishOldest()
	}
	v.switchAll()
}

func (v *move) fail(id format.StripeID, err error) { v.failures[id] = cmp.Or(v.failures[id], err) }

// SameClass returns the kind of draft for a copy that takes no more room than its original.
func SameClass(class format.Class) writer.Kind {
	return writer.Kind{Class: class, Urgency: placement.Compaction}
}

// copyStripe reads a stripe in its own order and copies it in the files', which joins up fragments.
func (v *move) copyStripe(files Files, id format.StripeID) error {
	var kind writer.Kind
	err := v.Core.Try(func(s *core.State) error {
		kind = SameClass(v.Writer.ClassOf(s, id))
		site := s.Gate.SiteOf(kind.Tolerance)
		st, _ := s.Ledger.Stripe(id) // InUse meets any error again
		if st != nil && st.Fast {
			kind.Urgency = settlingUrgency
		}
		kind.Narrow = st != nil && !st.IsTail() && site.MayNarrow(st.Layout(), v.Core.Members.Live)
		return cmp.Or(s.Gate.Refusal(), v.mayGiveUp(s, id, kind.Tolerance, site.Margin(kind.Narrow), errs.ErrTooFew))
	})
	if err != nil {
		return err
	}
	runs, err := files.InUse(id)
	for len(runs) > 0 && err == nil {
		var w *window
		w, runs = nextWindow(runs)
		err = w.fill(v.ctx, files, w.runs)
		slices.SortFunc(w.read, func(a, b format.Claim) int {
			return cmp.Or(cmp.Compare(a.Inode, b.Inode), cmp.Compare(a.Owner.Offset, b.Owner.Offset))
		})
		for i := 0; i < len(w.read) && err == nil; i++ {
			err = v.copyRun(w.read[i], w.bytes(w.read[i].Span), kind)
		}
		v.fail(id, w.lost)
		w.release()
	}
	return err
}

// mayGiveUp applies the rule for giving up a stripe's data, to a copy with the given tolerance and margin.
func (v *move) mayGiveUp(s *core.State, id format.StripeID, t placement.Tolerance, copyMargin int, cause error) error {
	margin := len(s.Quorum.Keepers()) - 1 // of a tail
	if st, err := s.Ledger.Stripe(id); err == nil && !st.IsTail() {
		margin = st.Layout().Margin(v.countsForOriginal)
	}
	if !s.Journal.Roster().RuleOf(t).MayReplace(margin, copyMargin) {
		return fmt.Errorf("%w: stripe %x stays as it is, since a new one would survive fewer losses", cause, id)
	}
	return nil
}

func (v *move) countsForOriginal(id format.MemberID) bool {
	return (!v.urgent || v.Core.Members.Live(id)) && v.lasts(id)
}

// outlastsDomain reports a stripe on the hard disks that can be read without any one domain.
func (v *move) outlastsDomain(s *core.State, id format.StripeID) bool {
	st, err := s.Ledger.Stripe(id)
	return err == nil && !st.IsTail() && !st.Fast && s.Journal.Roster().Outlasts(st.Layout(), v.countsForOriginal)
}

// lasts reports whether a member's shards outlast a boot as well as the others' do. Earlier releases let a tmpfs join real disks.
func (v *move) lasts(id format.MemberID) bool {
	onDisk := func(c *member.Conn) bool { return !c.Live() || !c.Info().InMemory }
	return onDisk(v.Core.Members.Get(id)) || !slices.ContainsFunc(v.Core.Members.Attached(), onDisk)
}

func (v *move) copyRun(run format.Claim, data []byte, kind writer.Kind) error {
	for len(data) > 0 {
		if err := v.ctx.Err(); err != nil {
			return err
		}
		var to format.Span
		err := v.Upkeep.Change(func(s *core.State) (err error) {
			to, err = v.copyPiece(s, run, data[:min(len(data), maxPiece)], kind)
			return err
		})
		if err != nil {
			return err
		}
		if to.Length == 0 {
			v.finishOldest()
		}
		run, data = After(run, to.Length), data[to.Length:]
	}
	return nil
}

// copyPiece puts as much of data as fits in the last draft. It takes nothing if there are as many drafts as memory allows.
func (v *move) copyPiece(s *core.State, from format.Claim, data []byte, kind writer.Kind) (to format.Span, err error) {
	err = v.Writer.Admit(s, kind.Urgency, kind.Tolerance, len(data))
	if kind.Narrow && errors.Is(err, errs.ErrNoSpace) && v.Writer.Buffered()+int64(len(data)) < s.Gate.NarrowRoom(kind.Tolerance, kind.Urgency) {
		err = nil
	}
	if err != nil {
		return to, err
	}
	if n := len(v.drafts); n > 0 && (len(v.drafts[n-1].pieces) == maxPieces || !v.drafts[n-1].Takes(s, kind)) {
		v.seal(s, v.drafts[n-1])
	}
	if n := len(v.drafts); n == 0 || v.drafts[n-1].sealed {
		if n >= v.Writer.MaxDrafts(s) {
			return to, nil
		}
		open, err := v.Writer.Draft(s, kind)
		if err != nil {
			return to, err
		}
		v.drafts = append(v.drafts, &draft{Open: open})
	}
	d := v.drafts[len(v.drafts)-1]
	to = v.Writer.Fill(d.Open, from.Owner, data)
	from.Length = to.Length
	d.pieces = append(d.pieces, piece{from, to})
	return to, nil
}

func (v *move) seal(s *core.State, d *draft) {
	if !d.sealed {
		d.sealed = true
		v.Writer.Seal(s, d.Open)
	}
}

// finishOldest waits for a draft's shards.
func (v *move) finishOldest() {
	d := v.drafts[0]
	v.Core.Do(func(s *core.State) {
		v.seal(s, v.drafts[len(v.drafts)-1]) // the others are sealed, and one flush can serve them all
		v.Writer.Await(s, d.Open)
	})
	if v.drafts = v.drafts[1:]; len(d.pieces) > 0 { // else it is a row whose runs had all gone, and its seal has dropped it
		v.durable = append(v.durable, d)
	}
	pieces := 0
	for _, d := range v.durable {
		pieces += len(d.pieces)
	}
	if pieces >= maxPieces {
		v.switchAll()
	}
}

// switchAll points the files to the durable drafts and commits that, or gives those drafts up.
func (v *move) switchAll() {
	if len(v.durable) == 0 {
		return
	}
	drafts := v.durable
	v.durable = nil
	err := v.Upkeep.Change(func(s *core.State) error { return s.Gate.Admit(placement.Deletion, 0) })
	if err == nil {
		err = v.Upkeep.CommitWith(func(s *core.State) error {
			for _, d := range drafts {
				d.refusal = cmp.Or(s.Gate.Refusal(), v.check(s, d))
				if d.refusal == nil {
					v.switchTo(s, d)
				}
			}
			return nil
		})
	}
	v.Core.Do(func(s *core.State) {
		for _, d := range drafts {
			if !v.Writer.Has(d.ID) {
				continue
			}
			v.Writer.Discard(s, d.Open)
			for _, p := range d.pieces {
				v.fail(p.from.Stripe, cmp.Or(d.refusal, err))
			}
		}
	})
}

// check says why a draft must not take the place of its originals, or returns nil.
func (v *move) check(s *core.State, d *draft) error {
	present := func(id format.MemberID) bool { return v.Core.Members.Get(id).Writable() && v.lasts(id) }
	margin, rule := d.Layout().Margin(present), s.Journal.Roster().Rule
	exposed := rule.SurviveDomain && !rule.Outlasts(d.Layout(), present)
	cause := errs.ErrNoSpace
	if len(s.Gate.Takers()) < len(s.Journal.Roster().Takers()) {
		cause = errs.ErrTooFew
	}
	for i, p := range d.pieces {
		if i > 0 && p.from.Stripe == d.pieces[i-1].from.Stripe {
			continue
		}
		if err := v.mayGiveUp(s, p.from.Stripe, d.Tolerance, margin, cause); err != nil {
			return err
		}
		if exposed && v.outlastsDomain(s, p.from.Stripe) {
			return fmt.Errorf("%w: stripe %x stays as it is, since a new one would not survive the loss of a domain", cause, p.from.Stripe)
		}
	}
	return nil
}

// switchTo is where data is given up: the commit that is being cut takes from each original what the draft has copies of.
func (v *move) switchTo(s *core.State, d *draft) {
	v.Writer.Publish(s, d.Open)
	for _, p := range d.pieces {
		v.fail(p.from.Stripe, v.files.Repoint(s, p.from, p.to))
	}
}
