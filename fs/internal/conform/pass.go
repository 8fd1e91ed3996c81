package conform

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"crfs/blockstore"
	"crfs/fs/internal/folders"
	"crfs/fs/internal/versions"
	"crfs/internal/placement"
)

const (
	windowFiles = 4096
	windowRuns  = 1 << 15
	batchShards = 32 // of data, in one step

	maxOvertaken = 3
)

// A View is the filesystem in one transaction, or frozen.
type View struct {
	Tx       *blockstore.Tx
	Table    *folders.Table
	Versions *versions.Keeper
	Tree     folders.Tree
}

// Wish returns that of a file.
func (v View) Wish(inode uint64) folders.Wish {
	w, _ := v.Table.Wish(v.Tx, v.Tree.File(v.Tx, inode))
	return w
}

// Files are those that are brought into line.
type Files interface {
	blockstore.Owners
	// Glance runs fn on a frozen view, View in a transaction that reads, and Update in one that a full pool allows.
	Glance(fn func(View) error) error
	View(fn func(View) error) error
	Update(fn func(View) error) error
	// WithRoom runs a move, and wins back space for as long as that is too little for it.
	WithRoom(move func() error) error
}

// A Pass goes once through the files that are due. It belongs to one goroutine.
type Pass struct {
	Store *blockstore.Store
	Files Files

	from    uint64 // the first inode of the window that is being worked on
	backlog []run
	changes uint64          // of the settings, when that was gathered
	failed  map[uint64]bool // files of the window
	failure error

	overtaken int // moves in a row that compaction has come before
}

// A run is data that is to be written anew.
type run struct {
	blockstore.Claim
	target
}

type target struct {
	class     blockstore.Class
	shrinking bool
}

// An outcome is a file that has nothing left to write anew, and the queues that it goes on to.
type outcome struct {
	folders.Ticket
	next []folders.Queue
}

// Failure returns the first reason why a file was left in the queue.
func (p *Pass) Failure() error { return p.failure }

// Backlog returns the bytes that are known to need writing.
func (p *Pass) Backlog() (bytes int64) {
	for _, r := range p.backlog {
		bytes += int64(r.Length)
	}
	return bytes
}

// Step does a bounded part of the work, and returns the bytes that it has moved. An error ends the pass.
func (p *Pass) Step(ctx context.Context) (moved int64, more bool, err error) {
	err = p.Files.View(func(v View) error {
		if v.Table.Changes() != p.changes {
			p.backlog, p.changes = nil, v.Table.Changes()
		}
		return nil
	})
	if err != nil {
		return 0, false, err
	}
	if len(p.backlog) == 0 {
		more, err = p.gather(ctx)
		return 0, more, err
	}
	moved, err = p.moveSome(ctx)
	return moved, true, err
}

// gather fills the backlog from the window, and moves on to the next once that has nothing left.
func (p *Pass) gather(ctx context.Context) (more bool, err error) {
	var done []outcome
	var last uint64
	err = p.Files.Glance(func(v View) (err error) {
		seen := 0
		folders.Each(v.Tx, folders.Due, p.from, func(ticket folders.Ticket) bool {
			if !p.failed[ticket.Inode] {
				var o *outcome
				if o, err = p.scan(v, ticket); o != nil {
					done = append(done, *o)
				}
			}
			last, seen, err = ticket.Inode, seen+1, cmp.Or(err, ctx.Err())
			more = seen == windowFiles || len(p.backlog) >= windowRuns
			return !more && err == nil
		})
		return err
	})
	if err != nil {
		p.backlog = nil
		return false, err
	}
	slices.SortStableFunc(p.backlog, func(a, b run) int { // what frees room goes first, and then what is to be the safest
		return cmp.Or(compareBools(b.shrinking, a.shrinking), cmp.Compare(b.class.Tolerance, a.class.Tolerance), cmp.Compare(a.class.Compress, b.class.Compress))
	})
	if len(p.backlog) == 0 {
		p.from, p.failed = last+1, nil
	}
	return more || len(p.backlog) > 0, p.finish(done)
}

func compareBools(a, b bool) int {
	if a == b {
		return 0
	} else if a {
		return 1
	}
	return -1
}

// scan adds a file's runs to the backlog, or returns its outcome if it has none. What cannot be read is left where it is.
func (p *Pass) scan(v View, ticket folders.Ticket) (*outcome, error) {
	w, before := v.Wish(ticket.Inode), len(p.backlog)
	var parked, lost bool
	err := EachPieceEver(v.Tx, v.Versions, ticket.Inode, func(piece Piece) bool {
		class, must, stays := Change(w, piece)
		parked = parked || stays
		if must && !v.Tx.Readable(piece.Span) {
			lost = true
		} else if must {
			p.backlog = append(p.backlog, run{piece.Claim(ticket.Inode), target{class, class.Tolerance < piece.Tolerance}})
		}
		return len(p.backlog) < windowRuns
	})
	if err != nil || len(p.backlog) > before {
		return nil, err
	}
	if lost {
		p.fail(ticket.Inode, blockstore.ErrUnreadable)
		return nil, nil
	}
	o := &outcome{Ticket: ticket}
	if parked {
		o.next = append(o.next, folders.Parked)
	}
	if w.OneDisk {
		o.next = append(o.next, folders.ToLay)
	}
	return o, nil
}

func (p *Pass) fail(inode uint64, err error) {
	if p.failed == nil {
		p.failed = map[uint64]bool{}
	}
	p.failed[inode], p.failure = true, cmp.Or(p.failure, err)
}

func (p *Pass) finish(done []outcome) error {
	for len(done) > 0 {
		err := p.Files.Update(func(v View) error {
			for ; len(done) > 0 && !v.Tx.Spent(); done = done[1:] {
				if o := done[0]; folders.Redeem(v.Tx, o.Ticket) {
					for _, q := range o.next {
						v.Table.Enqueue(v.Tx, q, o.Inode)
					}
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// batch takes the next runs of one target off the backlog. They take a part of the free room, as the old shards go only afterwards.
func (p *Pass) batch() (runs []blockstore.Claim, to target, bytes int64) {
	to, shard := p.backlog[0].target, int64(p.Store.Limits().ShardBytes)
	limit := min(batchShards*shard, max(shard, p.room(to.class.Tolerance)/2))
	for len(p.backlog) > 0 && p.backlog[0].target == to && bytes < limit {
		part, rest := p.backlog[0].Claim, &p.backlog[0]
		part.Length = int(min(int64(part.Length), limit-bytes))
		rest.Owner.Offset, rest.Span.Offset, rest.Length = rest.Owner.Offset+int64(part.Length), rest.Span.Offset+part.Length, rest.Length-part.Length
		if rest.Length == 0 {
			p.backlog = p.backlog[1:]
		}
		runs, bytes = append(runs, part), bytes+int64(part.Length)
	}
	return runs, to, bytes
}

// room returns about how much data the members can take without compaction.
func (p *Pass) room(t placement.Tolerance) int64 {
	q := p.Store.Queues(t)
	var rooms []placement.Room
	for _, taker := range q.Takers {
		rooms = append(rooms, placement.Room{ID: taker.ID, Bytes: max(0, taker.Room)})
	}
	return q.Rule.Capacity(q.Rule.Fold(rooms))
}

func (p *Pass) moveSome(ctx context.Context) (moved int64, err error) {
	runs, to, bytes := p.batch()
	err = p.move(ctx, runs, to)
	switch {
	case err == nil:
		return bytes, nil
	case ctx.Err() != nil || errors.Is(err, blockstore.ErrReadOnly):
		return 0, err
	case errors.Is(err, errGone):
	case errors.Is(err, ErrChanged):
		p.backlog = nil
	case errors.Is(err, blockstore.ErrNoSpace) || errors.Is(err, blockstore.ErrTooFew): // no other of that target would do better
		for _, r := range p.backlog {
			if r.target == to {
				runs = append(runs, r.Claim)
			}
		}
		p.giveUp(runs, err)
	default:
		p.moveApart(ctx, runs, to)
	}
	return 0, nil
}

// ErrChanged is why data is not made less safe after all: its file has been moved, linked or copied since that was decided.
var ErrChanged = errors.New("a file's settings have changed under the move")

var errGone = errors.New("the runs have been moved or deleted meanwhile")

func (p *Pass) move(ctx context.Context, runs []blockstore.Claim, to target) error {
	refused := false
	err := p.Files.WithRoom(func() error {
		left, err := StillThere(p.Files, runs)
		if err != nil || len(left) == 0 {
			return cmp.Or(err, errGone)
		}
		err = p.Store.Reclass(ctx, left, to.class, to.shrinking, p.Files)
		refused = errors.Is(err, blockstore.ErrNoSpace)
		return err
	})
	if err == nil {
		p.overtaken = 0
	} else if refused && errors.Is(err, errGone) {
		// The compaction that was to make room has moved these very runs. It may do so each time, and never make enough.
		if p.overtaken++; p.overtaken > maxOvertaken {
			return blockstore.ErrNoSpace
		}
	}
	return err
}

// StillThere returns the parts of runs that are in use where they are, so that no copy is made in vain.
func StillThere(files Files, runs []blockstore.Claim) (left []blockstore.Claim, err error) {
	for len(runs) > 0 && err == nil {
		err = files.View(func(v View) error {
			for ; len(runs) > 0 && !v.Tx.Spent(); runs = runs[1:] {
				used, err := files.InUse(v.Tx, runs[0])
				if err != nil {
					return err
				}
				left = append(left, used...)
			}
			return nil
		})
	}
	return left, err
}

// moveApart finds the files that a failure is about, by halving.
func (p *Pass) moveApart(ctx context.Context, runs []blockstore.Claim, to target) {
	for _, half := range [][]blockstore.Claim{runs[:len(runs)/2], runs[len(runs)/2:]} {
		switch err := p.move(ctx, half, to); {
		case err == nil || errors.Is(err, errGone) || ctx.Err() != nil:
		case half[0].Inode == half[len(half)-1].Inode || !errors.Is(err, blockstore.ErrUnreadable):
			p.giveUp(half, err)
		default:
			p.moveApart(ctx, half, to)
		}
	}
}

// giveUp leaves the files of some runs in the queue for another pass.
func (p *Pass) giveUp(runs []blockstore.Claim, why error) {
	for _, r := range runs {
		p.fail(r.Inode, why)
	}
	p.backlog = slices.DeleteFunc(p.backlog, func(r run) bool { return p.failed[r.Inode] })
}
