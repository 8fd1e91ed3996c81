package blockstore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/coding"
	"crfs/internal/disk/simdisk"
	"crfs/internal/wire"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

var (
	rs21   = coding.Spec{Kind: coding.RS, N: 3, K: 2}
	rs22   = coding.Spec{Kind: coding.RS, N: 4, K: 2}
	clay42 = coding.Spec{Kind: coding.Clay, N: 6, K: 4}
	mscr33 = coding.Spec{Kind: coding.MSCR, N: 6, K: 3}
	mbcr33 = coding.Spec{Kind: coding.MBCR, N: 6, K: 3, D: 4, T: 2}
)

// A rig is a pool on simulated disks that holds numbered objects.
type rig struct {
	testing.TB
	*Store
	host    *simdisk.Host
	options Options
}

func newRig(t testing.TB, code coding.Spec, sizes ...int64) *rig {
	return newRigWith(t, Options{}, code, sizes...)
}

// newSerialRig returns a rig that does background work only in Tidy.
func newSerialRig(t testing.TB, code coding.Spec, opts Options) *rig {
	opts.Serial = rand.New(rand.NewPCG(1, 2))
	return newRigWith(t, opts, code)
}

func newRigWith(t testing.TB, opts Options, code coding.Spec, sizes ...int64) *rig {
	r := &rig{TB: t, host: simdisk.New(1), options: opts}
	r.options.Host, r.options.ShardPages = r.host, cmp.Or(opts.ShardPages, 128)
	for i := range max(code.N, len(sizes)) {
		r.options.Paths = append(r.options.Paths, fmt.Sprintf("/d%d", i))
		r.host.Add(r.path(i), append(sizes[min(i, len(sizes)):], 64<<20)[0])
	}
	_, err := Create(r.options, code)
	must(t, err)
	r.open()
	must(t, r.StartWriting(false))
	t.Cleanup(func() { _ = r.Close() }) // many tests end below the quorum
	return r
}

func (r *rig) path(i int) string { return r.options.Paths[i] }

func (r *rig) head() *format.Segment {
	return core.Get(r.core, func(s *core.State) *format.Segment { return s.Journal.Current() })
}

func (r *rig) open() {
	r.Helper()
	s, err := Open(r.options)
	must(r, err)
	r.Store = s
}

func (r *rig) reopen() {
	r.Helper()
	must(r, r.Close())
	r.open()
	must(r, r.StartWriting(false))
}

func (r *rig) crash() {
	r.host.PowerCut()
	_ = r.Close() // every disk is gone
	r.host.Restart()
}

func objectKey(id int) []byte { return fmt.Appendf(nil, "o%08d", id) }

func objectData(id int) []byte {
	data := make([]byte, 1+rand.New(rand.NewPCG(uint64(id), 0)).IntN(100_000))
	_, _ = rand.NewChaCha8([32]byte{byte(id), byte(id >> 8)}).Read(data) // never fails
	return data
}

func objectSpan(tx *Tx, id int) (Span, bool) {
	value, ok := tx.Get(objectKey(id))
	r := wire.NewReader(value)
	return Span{Stripe: StripeID(r.Uint()), Offset: int(r.Uint()), Length: int(r.Uint())}, ok
}

func (r *rig) tryPut(id int) error { return r.tryPutData(id, objectData(id)) }

func (r *rig) tryPutData(id int, data []byte) error {
	return r.Write(Owner{Inode: uint64(id + 1)}, data, func(tx *Tx, span Span) error {
		var w wire.Writer
		w.Uint(uint64(span.Stripe))
		w.Len(span.Offset)
		w.Len(span.Length)
		tx.Put(objectKey(id), w)
		return nil
	})
}

// put stores and commits objects from to to-1.
func (r *rig) put(from, to int) {
	r.Helper()
	for id := from; id < to; id++ {
		must(r, r.tryPut(id))
	}
	must(r, r.Commit())
}

func (r *rig) drop(id int) error {
	return r.Update(func(tx *Tx) error {
		span, _ := objectSpan(tx, id)
		tx.Release(span)
		tx.Delete(objectKey(id))
		return nil
	})
}

func (r *rig) tryGet(id int) error {
	want := objectData(id)
	got := make([]byte, len(want))
	err := r.View(func(tx *Tx) error {
		span, ok := objectSpan(tx, id)
		if !ok {
			return fmt.Errorf("object %d is missing", id)
		}
		if id%3 == 0 {
			tx.Prefetch(span)
		}
		tx.Read(span, got)
		return nil
	})
	if err == nil && !bytes.Equal(got, want) {
		r.Errorf("object %d has wrong bytes", id)
	}
	return err
}

func (r *rig) verify(from, to int) {
	r.Helper()
	for id := from; id < to; id++ {
		must(r, r.tryGet(id))
	}
	must(r, r.View(func(tx *Tx) error {
		tx.Check(func(problem string) { r.Error(problem) }, func(StripeID, int) {})
		return nil
	}))
}

// mendAll rewrites every shard that is missing, damaged or on a leaving member.
func (r *rig) mendAll() (sum Mended) {
	r.Helper()
	must(r, r.Reconcile(context.Background(), false))
	leaving := map[MemberID]bool{0: true}
	for _, d := range r.Status().Disks {
		leaving[d.Member] = d.Leaving
	}
	stripes, err := r.Stripes(0, 1<<20)
	must(r, err)
	for _, st := range stripes {
		var moves []Move
		for shard, id := range st.Members {
			if leaving[id] || st.Damaged.Has(shard) {
				moves = append(moves, Move{Shard: shard})
			}
		}
		done, err := r.Mend(st.ID, moves, coding.Auto)
		must(r, err)
		sum.Read, sum.Decoding, sum.Shards = sum.Read+done.Read, sum.Decoding+done.Decoding, sum.Shards+done.Shards
	}
	must(r, r.Tidy())
	return sum
}

func (r *rig) shardFiles(i int) (names []string) {
	for _, name := range r.host.Disk(r.path(i)).Files() {
		if strings.HasPrefix(name, format.ShardDir) {
			names = append(names, name)
		}
	}
	return names
}
