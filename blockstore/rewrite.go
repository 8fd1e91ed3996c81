package blockstore

import (
	"context"
	"errors"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/mover"
)

// claimPart bounds how much of a claim its owner is asked about at once, as each byte of it may be an extent.
const claimPart = 128 << 10

// Owners are the files that point into stripes.
type Owners interface {
	// InUse returns, in order, the parts of a claim that are still pointed to.
	InUse(tx *Tx, c Claim) ([]Claim, error)
	// Repoint has whatever still points into from point to its copy, and releases
	// the parts of from and of the copy that are then unused. If it fails it has changed nothing.
	Repoint(tx *Tx, from Claim, to Span) error
}

// Rewrite moves the live data of stripes into new ones, and returns for each why it still holds some, or nil. The old
// shards are deleted after that is committed. Of a damaged stripe it moves what can be read, and gives ErrUnreadable.
//
// Data stays where it is, with ErrTooFew or ErrNoSpace, unless its copy is durable and survives as many losses as
// it does or as its class asks. Its shards on absent disks count for that, unless the work is urgent.
func (s *Store) Rewrite(ctx context.Context, ids []StripeID, owners Owners, urgent bool) (outcomes []error) {
	_ = s.led(func() error { // the outcomes tell of any failure
		outcomes = s.mover.Move(ctx, ids, movedFiles{s, owners}, urgent)
		return errors.Join(outcomes...)
	})
	return outcomes
}

// Regroup copies runs that are in use into new stripes, in the order given, and otherwise as Rewrite does. It ends at the first failure.
func (s *Store) Regroup(ctx context.Context, runs []Claim, owners Owners) error {
	return s.led(func() error { return s.mover.Regroup(ctx, runs, movedFiles{s, owners}, mover.SameClass) })
}

// movedFiles gives the mover its transactions.
type movedFiles struct {
	store  *Store
	owners Owners
}

func (f movedFiles) InUse(id StripeID) (live []Claim, err error) {
	var claims []Claim
	err = f.store.View(func(tx *Tx) error {
		claims = tx.Claims(id)
		return nil
	})
	for len(claims) > 0 && err == nil {
		err = f.store.View(func(tx *Tx) error {
			for len(claims) > 0 && !tx.Spent() {
				part := mover.Before(claims[0], claimPart)
				used, err := f.owners.InUse(tx, part)
				if err != nil {
					return err
				}
				live = append(live, used...)
				claims[0] = mover.After(claims[0], part.Length)
				if claims[0].Length == 0 {
					claims = claims[1:]
				}
			}
			return nil
		})
	}
	return live, err
}

func (f movedFiles) Live(id StripeID) (live int, err error) {
	err = f.store.View(func(tx *Tx) error {
		live = tx.Live(id)
		return nil
	})
	return live, err
}

func (f movedFiles) Read(span Span, dst []byte) (gone bool, err error) {
	err = f.store.View(func(tx *Tx) error {
		gone = tx.Live(span.Stripe) == 0
		if !gone {
			tx.Read(span, dst)
		}
		return nil
	})
	return gone, err
}

func (f movedFiles) Repoint(state *core.State, from Claim, to Span) error {
	return f.store.handOver(state, to, func(tx *Tx) error { return f.owners.Repoint(tx, from, to) })
}

// handOver has take point a file to a new span, and releases that if it fails.
func (s *Store) handOver(state *core.State, span Span, take func(*Tx) error) error {
	tx := &Tx{store: s}
	return tx.run(state, func(tx *Tx) error {
		err := take(tx)
		if err != nil {
			tx.Release(span)
		}
		return err
	})
}
