package mover_test

import (
	"context"
	"strings"
	"syscall"
	"testing"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/mover"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/rig"
	"crfs/internal/disk/simdisk"
)

// A file is one extent, which fills its stripe.
type file struct {
	*rig.Pool
	at   format.Span
	data []byte
}

func newFile(t *testing.T) *file {
	f := &file{Pool: rig.New(t, rig.RS(2, 2)), data: rig.Data(30_000)}
	f.at = format.Span{Stripe: f.Store(f.data).ID, Length: len(f.data)}
	return f
}

func (f *file) InUse(format.StripeID) ([]format.Claim, error) {
	return []format.Claim{{Span: f.at, Owner: format.Owner{Inode: 1}}}, nil
}

func (f *file) Live(id format.StripeID) (int, error) {
	if id != f.at.Stripe {
		return 0, nil
	}
	return f.at.Length, nil
}

func (f *file) Read(span format.Span, dst []byte) (bool, error) {
	return false, f.Reader.Read(f.Stripe(span.Stripe), span.Offset, dst, reader.Manner{})
}

func (f *file) Repoint(s *core.State, from format.Claim, to format.Span) error {
	f.at = to
	return s.Ledger.Release(from.Span)
}

// move expects an outcome, that the file has moved only on success, and that just one stripe is left of it.
func (f *file) move(t *testing.T, urgent bool, want error) {
	t.Helper()
	m, from := &mover.Mover{Core: f.Core, Writer: f.Writer, Upkeep: f.Upkeep}, f.at.Stripe
	rig.Want(t, m.Move(context.Background(), []format.StripeID{from}, f, urgent)[0], want)
	rig.Must(t, f.Upkeep.Empty(context.Background()))
	if shards := f.Files(3, format.ShardDir); (f.at.Stripe != from) != (want == nil) || len(shards) != 1 {
		t.Fatalf("the file went from stripe %x to %x, and a disk has %q", from, f.at.Stripe, shards)
	}
	f.Expect(f.at.Stripe, f.data)
}

func TestShardsOnAnAbsentDiskCountUnlessTheMoveIsUrgent(t *testing.T) {
	f := newFile(t)
	f.move(t, false, nil)
	f.Pull(0)
	f.move(t, false, errs.ErrTooFew)
	f.move(t, true, nil)
}

func TestACopyThatLacksAShardIsGivenUp(t *testing.T) {
	f := newFile(t)
	f.Fail(simdisk.OpSync, format.ShardDir, syscall.EIO, 0)
	f.move(t, true, errs.ErrTooFew)
}

func TestACopyIsJudgedByTheDisksThatAreThereAtTheEnd(t *testing.T) {
	f := newFile(t)
	f.Host.SetHook(func(c simdisk.Call) error {
		if c.Op == simdisk.OpSyncDir && c.Path == f.Paths[3] && strings.HasPrefix(c.Name, format.ShardDir+"/") {
			f.Host.SetHook(nil)
			f.Pull(0, 1)
		}
		return nil
	})
	f.move(t, false, errs.ErrTooFew)
}
