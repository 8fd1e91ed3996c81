// Package mender verifies the shards of sealed stripes, and writes them anew.
// Its callers hold no lock. Different stripes may be worked on at once.
package mender

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/space"
	"crfs/coding"
	"crfs/internal/disk"
)

// A Mender borrows each stripe that it works on from the ledger.
type Mender struct {
	Lock    sync.Locker // the index lock
	Members *member.Set
	Ledger  *ledger.Ledger
	Gate    *space.Gate
	Reader  *reader.Reader

	queue member.Queue // guarded by the index lock
}

// A Move asks for one shard to be written anew.
type Move struct {
	Shard int
	// To is the member to hold it. With 0 that is its present member if that
	// takes new shards, else the member that replaced it, else the emptiest.
	To format.MemberID
}

// Mended says what mending a stripe did.
type Mended struct {
	reader.Cost
	Shards   int   // written
	Written  int64 // bytes
	Decoding int64 // what plain decoding would have read
}

// A Mend is one stripe's new shards, written and not yet durable.
type Mend struct {
	// Mended and Err are final after Finish.
	Mended
	Err error

	stripe  *format.Stripe // borrowed, unless it is nil
	targets []space.Target
	turns   []member.Turn
	written []*member.Shard
}

// Start writes shards of a stripe anew, all from one reading of it. The result must be given to Finish.
func (m *Mender) Start(id format.StripeID, moves []Move, method coding.Method) *Mend {
	job := m.plan(id, moves)
	if job.stripe == nil {
		return job
	}
	st, shards := job.stripe, make([]int, len(job.targets))
	for i, t := range job.targets {
		shards[i] = t.Shard
	}
	blocks, cost, err := m.Reader.Shards(st, shards, method)
	m.Ledger.RecordDamage()
	if job.Cost = cost; err == nil {
		job.written = make([]*member.Shard, len(shards))
	} else {
		job.Err = err
	}
	m.Members.Run.Parallel(len(shards), func(i int) {
		job.turns[i].Take(func() {
			if err == nil {
				job.written[i] = write(st, job.targets[i], blocks[i])
			}
		})
	})
	m.Lock.Lock()
	defer m.Lock.Unlock()
	m.Gate.Placed(st, job.targets)
	return job
}

func write(st *format.Stripe, t space.Target, blocks [][]byte) *member.Shard {
	key, page := format.NewPageKey(t.Conn.Label.Pool, st, t.Shard), 1
	for _, block := range blocks {
		key.Sign(block, page)
		page += len(block) / disk.PageSize
	}
	// Renaming takes a second flush. It is needed where a record, durable or not, may name the file.
	replace := st.Names(t.Shard, t.Conn.ID()) || !t.Conn.Lacks(format.ShardName(st.ID, t.Shard))
	shard := t.Conn.WriteShard(st, t.Shard, blocks, t.Keep, replace)
	buffers.PutBlock(blocks...)
	return shard
}

// plan borrows the stripe, unless no move has a member to go to.
func (m *Mender) plan(id format.StripeID, moves []Move) *Mend {
	m.Lock.Lock()
	defer m.Lock.Unlock()
	job := &Mend{Err: m.Gate.Admit(space.Deletion, 0)}
	if job.Err != nil {
		return job
	}
	st, err := m.Ledger.Borrow(id)
	if job.Err = err; st == nil {
		return job
	}
	if st.Disputed != 0 {
		moves, job.Err = nil, Disputed(st)
	}
	moves = slices.SortedStableFunc(slices.Values(moves), func(a, b Move) int { return a.Shard - b.Shard })
	taken := map[*member.Conn]bool{}
	for _, move := range slices.CompactFunc(moves, func(a, b Move) bool { return a.Shard == b.Shard }) {
		if t, ok := m.Gate.PlaceAgain(st, move.Shard, move.To, taken); ok {
			job.targets, job.turns = append(job.targets, t), append(job.turns, m.queue.Join(t.Conn))
		} else {
			job.Err = fmt.Errorf("%w: no disk can take shard %d of stripe %x", errs.ErrNoSpace, move.Shard, id)
		}
	}
	if job.stripe = st; len(job.targets) == 0 {
		job.stripe = nil
		m.Ledger.GiveBack(id)
	}
	return job
}

// Finish makes the shards of many stripes durable together, and only then has their records name them.
// Until it does the old shards stay, so a crash costs nothing but the work.
func (m *Mender) Finish(jobs []*Mend) {
	var shards []*member.Shard
	for _, job := range jobs {
		shards = append(shards, job.written...)
	}
	member.SyncShards(m.Members.Run, shards)
	m.Lock.Lock()
	defer m.Lock.Unlock()
	for _, job := range jobs {
		if job.stripe != nil {
			job.count(m.Members.SoundShards(job.stripe))
			m.record(job)
			m.Ledger.GiveBack(job.stripe.ID)
		}
	}
}

func (job *Mend) count(sound coding.Set) {
	st, copies := job.stripe, 0
	for i, shard := range job.written {
		switch {
		case shard.Err == nil:
			job.Shards, job.Written = job.Shards+1, job.Written+st.ShardBytes()
		case member.OutOfSpace(shard.Err):
			job.Err = errors.Join(job.Err, fmt.Errorf("%w: %w", errs.ErrNoSpace, shard.Err))
		default:
			job.Err = errors.Join(job.Err, shard.Err)
		}
		if sound.Has(job.targets[i].Shard) {
			copies++
		}
	}
	if copies < len(job.written) {
		copies = max(copies, st.Code.K)
	}
	job.Decoding = int64(copies * st.Code.Alpha() * st.Shape().SubBytes())
}

// record names the new shards, or discards them if the stripe has died or their member has left meanwhile.
func (m *Mender) record(job *Mend) {
	id := job.stripe.ID
	old, err := m.Ledger.Stripe(id)
	var next *format.Stripe
	if err == nil {
		next = old.Clone()
	}
	for i, shard := range job.written {
		t := job.targets[i]
		if next == nil || shard.Err != nil || !m.Gate.IsMember(t.Conn.ID()) {
			m.Ledger.Discard(id, ledger.File{Stripe: id, Member: t.Conn.ID(), Shard: t.Shard})
		} else {
			next.Members[t.Shard], next.Damaged = t.Conn.ID(), next.Damaged.Without(t.Shard)
		}
	}
	if next != nil && job.Shards > 0 {
		m.Ledger.Set(id, old, next)
	}
}

// Disputed returns the error for reading a stripe whose shards contradict each other.
func Disputed(st *format.Stripe) error {
	return fmt.Errorf("stripe %x: %w: its shards contradict each other, so one of its disks is a copy from another time; "+
		"take that disk out, and read the file with crfs extract --disputed", st.ID, errs.ErrUnreadable)
}
