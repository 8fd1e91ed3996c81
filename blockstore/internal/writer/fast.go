package writer

import (
	"errors"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/space"
	"crfs/coding"
)

var errFastRefused = errors.New("a fast disk has failed to take new data")

// planFast gives the fast members a stripe of new data while the pool rests, and returns nil if it is for the hard
// disks. It is so once a fast member has failed to take it: a stripe lies wholly on either kind of member.
func (w *Writer) planFast(s *core.State, o *Open) []space.Target {
	if o.Fast {
		w.leaveFast(s, o)
	}
	if o.draft || len(o.Members) > 0 || !s.Journal.Resting() {
		return nil
	}
	mirrored := o.Clone()
	mirrored.Code = format.Mirror(len(s.Journal.Roster().Leaders()))
	targets := s.Gate.PlaceFast(mirrored)
	if targets != nil {
		o.striped, o.Code, o.Members, o.Fast = o.Code, mirrored.Code, make([]format.MemberID, mirrored.Code.N), true
	}
	return targets
}

func (w *Writer) leaveFast(s *core.State, o *Open) {
	s.Gate.Rouse(errFastRefused)
	for shard, id := range o.Members {
		if id != 0 {
			s.Ledger.Discard(ledger.File{Stripe: o.ID, Member: id, Shard: shard, Stray: true})
		}
	}
	o.Code, o.Members, o.Fast = o.striped, nil, false
	w.resalt(o)
}

// cache has a fast member keep the data of a stripe that goes to the hard disks, so that reading it wakes none.
func (w *Writer) cache(st *format.Stripe, shards [][][]byte, bulk bool) {
	code, err := coding.New(st.Code)
	if err != nil {
		return
	}
	var runs []format.PageRun
	var pages [][]byte
	for source := range st.Code.Sources() {
		sub := code.Source(source)
		runs = append(runs, format.PageRun{Key: format.NewPageKey(w.core.Pool, st, sub.Shard), First: st.Shape().FilePage(sub.Index, 0), Pages: st.Shape().Pages})
		pages = append(pages, shards[sub.Shard][sub.Index])
	}
	w.core.Cache.Written(runs, pages, bulk)
}
