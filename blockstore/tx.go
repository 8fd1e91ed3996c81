package blockstore

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/mender"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/writer"
	"crfs/internal/index"
	"crfs/internal/inflight"
)

const (
	// parallelReads bounds the spans of one Tx that are read at once.
	parallelReads = 8
	// txShare is how many bytes of the index a Tx may read and change before it is Spent.
	txShare = 1 << 20
	// entryCost is what reading an entry counts for, beside its bytes.
	entryCost = 64
	// maxTx keeps a commit within what can be read back, whatever a caller does.
	maxTx = format.MaxSegmentBytes / 2
)

type (
	// A Span is a run of data in one Stripe: its Offset and Length.
	Span = format.Span
	// An Owner is the place in a file that data was written for: its Inode and Offset.
	Owner = format.Owner
	// A Claim says which Owner a Span was written for. Claims are the way back from a
	// stripe to its files. They never change, so one may be outdated: the file decides.
	Claim = format.Claim
)

// A Tx is sole use of the index, for the length of one call. No commit is cut
// during it, so its changes are atomic. It has no rollback: check first, then
// change. Keep it short, and call nothing else of the Store from inside.
//
// Keys that start with a lower-case letter are the caller's; see the index
// package for their limits. Should the index fail past healing, or a Tx change more than
// 128 MiB, reads find nothing, the call returns that failure, and nothing is committed ever after.
type Tx struct {
	store  *Store
	state  *core.State // nil for a frozen view
	index  *index.Index
	ledger *ledger.Ledger
	open   map[StripeID]*writer.Open
	frozen *format.Header // the roster and the checkpoint of a frozen view; else nil
	scale  *ledger.Scale  // nil until Room needs it

	pendingBefore int // the index's changes when it began
	bytesRead     int
	entriesRead   int64

	reads    []spanRead
	promptly bool
	how      reader.Manner
	err      error
}

type spanRead struct {
	stripe *format.Stripe // pinned
	span   Span
	dst    []byte
}

func (tx *Tx) run(state *core.State, fn func(*Tx) error) error {
	tx.state, tx.index, tx.ledger, tx.open = state, state.Index, state.Ledger, tx.store.writer.Memory()
	tx.pendingBefore, state.InUse, tx.how.Resting = tx.index.Pending(), true, state.Journal.Resting()
	err := fn(tx)
	if changed := tx.index.Pending() - tx.pendingBefore; changed > maxTx {
		tx.index.Fail(fmt.Errorf("a transaction has changed %d bytes, and the limit is %d", changed, maxTx))
	}
	return tx.outcome(err)
}

// Spent reports that the Tx has read and changed its share of the index, so long work should go on in another.
// A frozen view holds up nobody, and is never spent.
func (tx *Tx) Spent() bool {
	return tx.frozen == nil && tx.bytesRead+tx.index.Pending()-tx.pendingBefore >= txShare
}

func (tx *Tx) countRead(key, value []byte) {
	tx.bytesRead += len(key) + len(value) + entryCost
	tx.entriesRead++
}

// EntriesRead returns how many entries of the index all transactions have read. It measures their work on any machine alike.
func (s *Store) EntriesRead() int64 { return s.entriesRead.Load() }

// Get returns a copy of the value of key.
func (tx *Tx) Get(key []byte) ([]byte, bool) {
	value, ok := tx.index.Get(key)
	tx.countRead(key, value)
	return value, ok
}

// Floor returns copies of the last entry whose key is at most key, whoever's it is.
func (tx *Tx) Floor(key []byte) (k, v []byte, ok bool) {
	k, v, ok = tx.index.Floor(key)
	tx.countRead(k, v)
	return k, v, ok
}

// Ascend visits in order the entries from key from on that start with prefix,
// until visit returns false. It may read, but neither change the index nor keep its arguments.
func (tx *Tx) Ascend(prefix, from []byte, visit func(key, value []byte) bool) {
	tx.index.Ascend(prefix, from, func(key, value []byte) bool {
		tx.countRead(key, value)
		return visit(key, value)
	})
}

// Put stores a copy of value.
func (tx *Tx) Put(key, value []byte) { tx.index.Put(key, value) }

// Delete removes key if it is there.
func (tx *Tx) Delete(key []byte) { tx.index.Delete(key) }

// Release says that span is no longer in use. A stripe with nothing left in use is deleted.
func (tx *Tx) Release(span Span) {
	if o := tx.open[span.Stripe]; o != nil {
		o.Live -= span.Length
	} else {
		tx.fail(tx.ledger.Release(span))
	}
}

func (tx *Tx) fail(err error) {
	if err != nil {
		tx.err = errors.Join(tx.err, err)
	}
}

// outcome ends a Tx, and returns its own failure, or else err.
func (tx *Tx) outcome(err error) error {
	tx.store.entriesRead.Add(tx.entriesRead)
	tx.entriesRead = 0
	if failure := errors.Join(tx.index.Err(), tx.err); failure != nil {
		return failure
	}
	return err
}

// Claims returns all claims on a stripe in the order of their spans; none if it is gone.
func (tx *Tx) Claims(id StripeID) []Claim {
	claims, err := tx.ledger.Claims(id)
	tx.fail(err)
	if tx.open[id] != nil {
		claims = append(claims, tx.open[id].Claims...)
	}
	return claims
}

// ClaimsOn returns the claims that meet a span, in order.
func (tx *Tx) ClaimsOn(span Span) []Claim {
	claims, err := tx.ledger.ClaimsOn(span)
	tx.fail(err)
	if o := tx.open[span.Stripe]; o != nil {
		claims = append(claims, ledger.Meeting(o.Claims, span)...)
	}
	return claims
}

// Live returns the bytes in use in a stripe, or 0 if it is gone.
func (tx *Tx) Live(id StripeID) int {
	if o := tx.open[id]; o != nil {
		return o.Live
	}
	if st, err := tx.ledger.Stripe(id); err == nil {
		return st.Live
	}
	return 0
}

// Read has dst, which is span.Length long, filled by the time the Tx's call returns.
func (tx *Tx) Read(span Span, dst []byte) {
	if tx.frozen != nil {
		tx.fail(errors.New("a frozen view reads no data"))
		return
	}
	if o := tx.open[span.Stripe]; o != nil {
		tx.fail(tx.store.writer.Read(o, dst, span.Offset))
		return
	}
	switch st, err := tx.ledger.ForReading(span.Stripe); {
	case err != nil:
		tx.fail(err)
	case span.Offset < 0 || len(dst) != span.Length || span.Offset+span.Length > st.Length:
		tx.fail(fmt.Errorf("bytes %d+%d lie outside stripe %x", span.Offset, span.Length, st.ID))
	case st.IsTail():
		tx.fail(tx.ledger.ReadTail(st.ID, span.Offset, dst))
	case tx.disputed(st):
		tx.fail(mender.Disputed(st))
	case tx.promptly && tx.store.reader.Stalls(st, span.Offset, span.Length):
		tx.fail(inflight.ErrStalled)
	default:
		n := 0
		if st.LacksShard() {
			n = tx.ledger.ReadFromTail(st.ID, span.Offset, dst)
		}
		if n < len(dst) {
			tx.store.reader.Pins.Add(st.ID, 1)
			tx.reads = append(tx.reads, spanRead{st, Span{Stripe: st.ID, Offset: span.Offset + n, Length: span.Length - n}, dst[n:]})
		}
	}
}

// Inline spares a small Read the waking of threads. In return the Tx's call may fail on damage that it could have
// read around, and hangs for as long as a disk does, also past Close. It then holds no lock, and keeps one stripe from being deleted.
func (tx *Tx) Inline() { tx.how.Inline = true }

// Keep has fast members cache what the Tx reads from the hard disks.
func (tx *Tx) Keep() { tx.how.Keep = tx.store.fast.Load() }

// Promptly has the Tx's call fail at once if a Read would have to wait for a disk that is spinning up, or hung.
func (tx *Tx) Promptly() { tx.promptly = true }

// disputed reports a stripe whose shards contradict each other. Without one of them the rest cannot
// disagree, and may still be wrong: so they are read only if the owner says that the absent disk is the one at fault.
func (tx *Tx) disputed(st *format.Stripe) bool {
	for shard, id := range st.Members {
		if tx.store.readDisputed && st.Disputed.Has(shard) && !tx.store.core.Members.Live(id) && !tx.state.Journal.Started() {
			return false
		}
	}
	return st.Disputed != 0
}

// Prefetch starts reading span into the cache, from all its members at once. It is only a hint.
func (tx *Tx) Prefetch(span Span) {
	if st, err := tx.ledger.ForReading(span.Stripe); err == nil && !st.IsTail() && st.Disputed == 0 && span.Length > 0 && tx.frozen == nil {
		// Its blocks are reserved under the index lock, or the next read could pass them by and fetch them again.
		tx.store.reader.Prefetch(st, span.Offset, span.Length, tx.how.Resting)
	}
}

// Readable reports whether span can be read, as far as is known without trying.
func (tx *Tx) Readable(span Span) bool {
	if tx.open[span.Stripe] != nil {
		return true
	}
	st, err := tx.ledger.ForReading(span.Stripe)
	return err == nil && (st.IsTail() || tx.store.reader.Readable(st, span.Offset, span.Length) || tx.ledger.TailHas(span))
}

// finish does the I/O that a Tx asked for, now that the lock is free.
func (tx *Tx) finish(err error) error {
	s := tx.store
	if len(tx.reads) == 0 {
		return err
	}
	if first := tx.reads[0]; err == nil && len(tx.reads) == 1 {
		err = s.reader.Read(first.stripe, first.span.Offset, first.dst, tx.how)
	} else if err == nil {
		errs := make([]error, min(len(tx.reads), parallelReads))
		var next atomic.Int32
		tx.how.Inline = false
		s.core.Members.Run.Parallel(len(errs), func(worker int) {
			for i := int(next.Add(1)) - 1; i < len(tx.reads) && errs[worker] == nil; i = int(next.Add(1)) - 1 {
				errs[worker] = s.reader.Read(tx.reads[i].stripe, tx.reads[i].span.Offset, tx.reads[i].dst, tx.how)
			}
		})
		err = errors.Join(errs...)
	}
	for _, r := range tx.reads {
		s.reader.Pins.Add(r.stripe.ID, -1)
	}
	s.upkeep.RecordDamage()
	return err
}

// Check compares the stripe records with each other and with their sums, and
// describes each disagreement to problem. It reads no member. It returns the
// live bytes of all stripes, and calls visit, which may use tx, for each that holds file data.
func (tx *Tx) Check(problem func(string), visit func(id StripeID, live int)) (live int64) {
	header := tx.frozen
	if header == nil {
		header = &format.Header{Roster: *tx.state.Journal.Roster(), Checkpoint: tx.state.Journal.Checkpoint()}
	}
	count := func(st *format.Stripe) {
		live += int64(st.Live)
		visit(st.ID, st.Live)
	}
	tx.fail(tx.ledger.Check(&header.Roster, header.Checkpoint, problem, func(st *format.Stripe) {
		if tx.open[st.ID] == nil {
			count(st)
		}
	}))
	for _, id := range slices.Sorted(maps.Keys(tx.open)) {
		count(&tx.open[id].Stripe)
	}
	return live
}
