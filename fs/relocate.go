package fs

import (
	"cmp"
	"context"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/fs/internal/layout"
	"crfs/fs/internal/reclaim"
	"crfs/fs/internal/shares"
	"crfs/fs/internal/versions"
)

// Reclaim does now what is otherwise done in the background: it frees orphans and deleted
// snapshots, regroups files and compacts wasteful stripes unless the pool is degraded, and deletes dead ones.
func (f *FS) Reclaim(ctx context.Context) error {
	return withErrno(cmp.Or(owners{f}.Free(ctx, nil), f.regrouper.Now(ctx), f.reclaimer.Now(ctx)))
}

// Relocate moves all live data out of a sealed stripe, into stripes of the present code. The store deletes the old
// one after the next commit. Files stay in use meanwhile, and stopping half-way loses nothing. Of a damaged stripe
// it moves what can be read, and then fails with ErrUnreadable. It moves nothing to where it would be less safe.
func (f *FS) Relocate(ctx context.Context, id blockstore.StripeID) error {
	return f.RelocateAll(ctx, []blockstore.StripeID{id})[0]
}

// RelocateAll is Relocate for several stripes, whose data then shares the new ones. It returns the failure of each.
func (f *FS) RelocateAll(ctx context.Context, ids []blockstore.StripeID) []error {
	failures := f.reclaimer.Rewrite(ctx, ids, false)
	for i, err := range failures {
		failures[i] = withErrno(err)
	}
	return failures
}

// work is the background goroutine.
func (f *FS) work(ctx context.Context) {
	ticker := time.NewTicker(reclaim.Every)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		limits := f.store.Limits()
		err := f.view(func(txn) error {
			f.readAhead.Resize(limits)
			return nil
		})
		if err == nil { // else the store reports its own failure
			f.reclaimer.Report("counting files under their folders' settings", f.Folders().settle(ctx, reclaim.GiveWay))
			f.reclaimer.Step(ctx)
		}
	}
}

// owners is the filesystem as the reclaimer and the store's mover see it.
type owners struct{ fs *FS }

func (o owners) LastUsed() time.Time { return o.fs.Activity().Last }

func (o owners) LastHeld() time.Time { return o.fs.holds.lastDoomed() }

func (o owners) Sound() bool { return o.fs.reclaimer.Sound() }

func (o owners) Regroup(ctx context.Context) (bool, error) { return o.fs.regrouper.Step(ctx) }

func (o owners) Free(ctx context.Context, pause reclaim.Pause) error {
	if err := o.fs.Snapshots().sweep(ctx, pause); err != nil {
		return err
	}
	if err := o.fs.reapAll(ctx, pause); err != nil {
		return err
	}
	return reclaim.Repeat(ctx, pause, o.fs.settleShares)
}

func (o owners) EachData(tx *blockstore.Tx, inode uint64, from int64, visit func(extent) bool) (failed error) {
	more := true
	err := layout.EachExtent(tx, inode, from, maxSize, func(e extent) bool {
		failed = shares.Resolve(tx, e, from, maxSize, func(part extent) bool {
			more = visit(part)
			return more
		})
		return more && failed == nil
	})
	return cmp.Or(err, failed)
}

func claimed(c blockstore.Claim) extent { return extent{Start: c.Owner.Offset, Span: c.Span} }

// InUse returns the parts of a claim that its file still points at, live or in a snapshot, or that it has shared.
func (o owners) InUse(tx *blockstore.Tx, c blockstore.Claim) (used []blockstore.Claim, err error) {
	users, err := txn{tx, o.fs, false}.usersOf(c)
	for _, e := range users {
		part := e.Clip(c.Owner.Offset, claimed(c).End())
		used = append(used, blockstore.Claim{Owner: blockstore.Owner{Inode: c.Inode, Offset: part.Start}, Span: part.Span})
	}
	return used, err
}

// A user is an extent that points into a claim, or shared data in the place of one.
type user struct {
	versions.Held
	shared *shares.Part
}

// usersOf returns in order all that points into a claim.
func (t txn) usersOf(c blockstore.Claim) (users []user, err error) {
	extents, err := t.extentsIn(c)
	parts, sharedErr := t.fs.shares.In(t.Tx, c.Span)
	for _, e := range extents {
		users = append(users, user{Held: e})
	}
	for _, part := range parts {
		e := extent{Start: c.Owner.Offset + int64(part.Offset-c.Span.Offset), Span: part.Span}
		users = append(users, user{versions.Held{Extent: e}, &part})
	}
	slices.SortFunc(users, func(a, b user) int { return cmp.Compare(a.Start, b.Start) })
	return users, cmp.Or(err, sharedErr)
}

// extentsIn returns in order, whole, the extents that point into a claim. Last is 0 for a live one.
func (t txn) extentsIn(c blockstore.Claim) (users []versions.Held, err error) {
	run := claimed(c)
	left := run.Span.Length
	err = layout.EachExtent(t.Tx, c.Inode, run.Start, run.End(), func(e extent) bool {
		if e.InLine(run) {
			users, left = append(users, versions.Held{Extent: e}), left-e.Clip(run.Start, run.End()).Span.Length
		}
		return true
	})
	if err == nil && left != 0 {
		var held []versions.Held
		held, err = t.fs.versions.HeldIn(t.Tx, c.Inode, run, left)
		users = append(users, held...)
	}
	slices.SortFunc(users, func(a, b versions.Held) int { return cmp.Compare(a.Start, b.Start) })
	return users, err
}

// Repoint switches a file and its snapshots to a copy, wherever it has not changed since that was read.
func (o owners) Repoint(tx *blockstore.Tx, from blockstore.Claim, to blockstore.Span) error {
	t, moved := txn{tx, o.fs, true}, extent{Start: from.Owner.Offset, Span: to}
	if t.fs.versions.Returning() != 0 {
		return errRollingBack
	}
	users, err := t.usersOf(from)
	if err != nil {
		return err
	}
	if _, err := t.extents(Inode(from.Inode), max(0, moved.Start-1), moved.End(), 1); err != nil {
		return err
	}
	if err := t.mayMove(from, to, users); err != nil {
		return err
	}
	at := moved.Start
	releaseUpTo := func(end int64) {
		if at < end {
			t.Release(moved.Clip(at, end).Span)
		}
	}
	for _, e := range users {
		part := moved.Clip(e.Start, e.End())
		if e.shared != nil {
			t.fs.shares.Repoint(t.Tx, *e.shared, part.Span)
		} else if err := t.swap(Inode(from.Inode), e.Held, part); err != nil {
			return err // never, as all that it reads was parsed above
		} else {
			t.Release(e.Clip(part.Start, part.End()).Span)
		}
		releaseUpTo(part.Start)
		at = part.End()
	}
	releaseUpTo(moved.End())
	return nil
}
