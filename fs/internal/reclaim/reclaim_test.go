package reclaim

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/internal/disk/simdisk"
)

// files have one piece each, by inode.
type files struct {
	host   *simdisk.Host
	pieces map[uint64]blockstore.Span
	frees  int
	onFree func()
	held   time.Time
}

func (f *files) InUse(_ *blockstore.Tx, c blockstore.Claim) ([]blockstore.Claim, error) {
	if f.pieces[c.Inode] != c.Span {
		return nil, nil
	}
	return []blockstore.Claim{c}, nil
}

func (f *files) Repoint(tx *blockstore.Tx, from blockstore.Claim, to blockstore.Span) error {
	tx.Release(from.Span)
	f.pieces[from.Inode] = to
	return nil
}

func (f *files) Free(context.Context, Pause) error {
	f.frees++
	f.onFree()
	return nil
}

func (f *files) Regroup(context.Context) (bool, error) { return false, nil }

func (f *files) LastHeld() time.Time { return f.held }

func (f *files) LastUsed() time.Time { return time.Time{} }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// riddled returns a mirror whose stripes are nine tenths dead. What is live fits in one.
func riddled(t *testing.T) (*Reclaimer, *files) {
	r, f := solid(t)
	f.riddle(t, r.Store)
	return r, f
}

func (f *files) riddle(t *testing.T, store *blockstore.Store) {
	must(t, store.Update(func(tx *blockstore.Tx) error {
		for inode := range uint64(100) {
			if inode%10 != 0 {
				tx.Release(f.pieces[inode+1])
				delete(f.pieces, inode+1)
			}
		}
		return nil
	}))
}

// solid returns a mirror with a hundred files.
func solid(t *testing.T) (*Reclaimer, *files) {
	f := &files{host: simdisk.New(1), pieces: map[uint64]blockstore.Span{}, onFree: func() {}}
	opts := blockstore.Options{Paths: []string{"/a", "/b"}, Host: f.host, ShardPages: 64, Serial: rand.New(rand.NewPCG(1, 2))}
	for _, path := range opts.Paths {
		f.host.Add(path, 8<<20)
	}
	_, err := blockstore.Create(opts, coding.Spec{Kind: coding.RS, N: 2, K: 1})
	must(t, err)
	store, err := blockstore.Open(opts)
	must(t, err)
	must(t, store.StartWriting(false))
	for inode := range uint64(100) {
		must(t, store.Write(blockstore.Owner{Inode: inode + 1}, make([]byte, 10_000), func(_ *blockstore.Tx, span blockstore.Span) error {
			f.pieces[inode+1] = span
			return nil
		}))
	}
	must(t, store.Seal())
	return &Reclaimer{Store: store, Files: f, Log: slog.New(slog.DiscardHandler), Serial: true}, f
}

func TestCompactionWaitsForAnAbsentDisk(t *testing.T) {
	r, f := riddled(t)
	before := r.Store.Status().Stripes
	pulled := f.host.Pull("/b")
	r.Store.Probe()
	must(t, r.Now(context.Background()))
	if now := r.Store.Status().Stripes; before < 4 || now != before {
		t.Fatalf("%d stripes have become %d", before, now)
	}
	f.host.Plug("/b", pulled)
	must(t, r.Store.Rejoin("/b"))
	must(t, r.Now(context.Background()))
	if now := r.Store.Status().Stripes; now != 1 {
		t.Errorf("%d stripes are left", now)
	}
}

func TestARefusedChangeIsTriedAgainAsSpaceIsWonBack(t *testing.T) {
	r, _ := riddled(t)
	must(t, r.WithRoom(Adding, func() error {
		if r.Store.Status().Stripes > 1 {
			return blockstore.ErrNoSpace
		}
		return nil
	}))
}

func TestAFutileSearchForRoomIsRepeatedOnceSomethingIsFreed(t *testing.T) {
	r, f := riddled(t)
	r.Serial, r.full[Adding] = false, setback{until: time.Now().Add(time.Hour)}
	var searched []bool
	for range 2 {
		if err := r.WithRoom(Adding, func() error { return blockstore.ErrNoSpace }); !errors.Is(err, blockstore.ErrNoSpace) {
			t.Fatalf("got error %v", err)
		}
		searched = append(searched, f.frees > 0)
		r.Released()
	}
	if !slices.Equal(searched, []bool{false, true}) {
		t.Errorf("searched: %v", searched)
	}
}

func TestWhatIsFreedWhileAChangeWaitsIsCompactedForIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, f := solid(t)
		defer func() { must(t, r.Store.Close()) }()
		r.Serial, f.held = false, time.Now()
		f.onFree = func() {
			if time.Since(f.held) > heldFor/2 && len(f.pieces) == 100 {
				f.riddle(t, r.Store)
				r.Released()
			}
		}
		must(t, r.WithRoom(Adding, func() error {
			if r.Store.Status().Stripes > 1 {
				return blockstore.ErrNoSpace
			}
			return nil
		}))
	})
}
