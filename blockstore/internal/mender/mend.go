// Package mender verifies what the members hold, and writes anew what is damaged or missing.
// Its callers hold no lock. Different stripes may be worked on at once.
package mender

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/director"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/reader"
	"crfs/blockstore/internal/space"
	"crfs/coding"
	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/placement"
)

// A Mender borrows each stripe that it works on from the ledger.
type Mender struct {
	*core.Core
	Reader   *reader.Reader
	Upkeep   *commit.Upkeep
	Director *director.Director

	queue     member.Queue // guarded by the index lock
	labelling sync.Mutex   // so that no scrub writes labels back as they were before a new feature; taken before the index lock
}

// New returns a mender for an open pool.
func New(c *core.Core, r *reader.Reader, upkeep *commit.Upkeep) *Mender {
	return &Mender{Core: c, Reader: r, Upkeep: upkeep, Director: director.New(c.Members, r)}
}

// Mended says what mending a stripe did.
type Mended struct {
	reader.Cost
	director.Shares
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
func (m *Mender) Start(id format.StripeID, moves []placement.Move, method coding.Method) *Mend {
	job := &Mend{}
	job.Err = m.Upkeep.Change(func(s *core.State) error { return m.plan(s, job, id, moves) })
	if job.stripe == nil {
		return job
	}
	hosted := m.Director.Rebuild(job.stripe, job.targets, method)
	job.Cost, job.Shares, job.written = hosted.Cost, hosted.Shares, hosted.Written
	if job.written == nil {
		m.mendHere(job, method, hosted.Contradicted)
	} else {
		m.Upkeep.RecordDamage()
		for _, turn := range job.turns {
			turn.Take(func() {})
		}
	}
	m.Do(func(s *core.State) { s.Gate.Placed(job.stripe, job.targets) })
	return job
}

// mendHere reads and writes through this host. With contradicted, it first finds out which shards it may read.
func (m *Mender) mendHere(job *Mend, method coding.Method, contradicted bool) {
	st, shards := job.stripe, make([]int, len(job.targets))
	for i, t := range job.targets {
		shards[i] = t.Shard
	}
	var blocks [][][]byte
	var err error
	if contradicted {
		st, err = m.settle(job)
	}
	if st != nil && err == nil {
		var cost reader.Cost
		blocks, cost, err = m.Reader.Shards(st, shards, method)
		job.Read, job.Traffic, job.Cooperative = job.Read+cost.Read, job.Traffic+cost.Traffic, cost.Cooperative
		job.fetched(cost.Network)
	}
	m.Upkeep.RecordDamage()
	if err != nil {
		job.Err = err
	} else if blocks != nil {
		job.written = make([]*member.Shard, len(shards))
	}
	m.Members.Run.Parallel(len(shards), func(i int) {
		job.turns[i].Take(func() {
			if job.written != nil {
				job.written[i] = write(job.stripe, job.targets[i], blocks[i])
			}
		})
	})
	for _, t := range job.targets[:len(job.written)] {
		if location.IsFar(t.Conn.Path) {
			job.fetched(job.stripe.ShardBytes())
		}
	}
}

// settle judges the shards as a scrub does, and returns the record that this leaves, or nil if the stripe has died.
func (m *Mender) settle(job *Mend) (*format.Stripe, error) {
	for _, id := range job.stripe.Members {
		if c := m.Members.Get(id); c.Live() && location.IsFar(c.Path) {
			job.fetched(job.stripe.ShardBytes())
		}
	}
	st, read, err := m.verifyHere(job.stripe)
	job.Read += read
	if st != nil && st.Disputed != 0 {
		err = Disputed(st)
	}
	return st, err
}

// fetched counts bytes that passed between this host and another.
func (job *Mend) fetched(bytes int64) {
	job.Network, job.Mounting = job.Network+bytes, job.Mounting+bytes
}

func write(st *format.Stripe, t space.Target, blocks [][]byte) *member.Shard {
	key, page := format.NewPageKey(t.Conn.Label.Pool, st, t.Shard), 1
	for _, block := range blocks {
		key.Sign(block, page)
		page += len(block) / disk.PageSize
	}
	shard := t.Conn.WriteShard(st, t.Shard, blocks, t.Keep, t.Conn.MayHold(st, t.Shard))
	buffers.PutBlock(blocks...)
	return shard
}

// plan borrows the stripe, unless no move has a member to go to. It fails if any has none.
func (m *Mender) plan(s *core.State, job *Mend, id format.StripeID, moves []placement.Move) error {
	if err := s.Gate.Admit(placement.Deletion, 0); err != nil {
		return err
	}
	st, err := s.Borrow(id)
	if st == nil {
		return err
	}
	if st.Disputed != 0 {
		moves, err = nil, Disputed(st)
	}
	moves = slices.SortedStableFunc(slices.Values(moves), func(a, b placement.Move) int { return a.Shard - b.Shard })
	for _, move := range slices.CompactFunc(moves, func(a, b placement.Move) bool { return a.Shard == b.Shard }) {
		if t, ok := s.Gate.PlaceAgain(st, move, job.targets); ok {
			job.targets = append(job.targets, t)
			job.turns = append(job.turns, m.queue.Join(t.Conn))
		} else {
			err = fmt.Errorf("%w: no disk can take shard %d of stripe %x", errs.ErrNoSpace, move.Shard, id)
		}
	}
	if len(job.targets) == 0 {
		s.GiveBack(id)
	} else {
		job.stripe = st
	}
	return err
}

// Finish makes the shards of many stripes durable together, and only then has their records name them.
// Until it does the old shards stay, so a crash costs nothing but the work.
func (m *Mender) Finish(jobs []*Mend) {
	m.Director.Rest()
	var shards []*member.Shard
	for _, job := range jobs {
		shards = append(shards, job.written...)
	}
	member.SyncShards(m.Members.Run, shards)
	m.Do(func(s *core.State) {
		for _, job := range jobs {
			if job.stripe != nil {
				job.count(m.Members.SoundShards(job.stripe))
				job.record(s)
				s.GiveBack(job.stripe.ID)
			}
		}
	})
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

// record names the new shards. It discards them if the stripe has died or their member has left
// meanwhile, or if that has failed while the old shard is still there to be read.
func (job *Mend) record(s *core.State) {
	id := job.stripe.ID
	old, err := s.Ledger.Stripe(id)
	var next *format.Stripe
	if err == nil {
		next = old.Clone()
	}
	for i, shard := range job.written {
		t := job.targets[i]
		worse := next != nil && !t.Conn.Writable() && s.Quorum.Members.SoundShards(old).Has(t.Shard)
		if next == nil || worse || shard.Err != nil || s.Journal.Roster().Member(t.Conn.ID()) == nil {
			s.Ledger.Discard(ledger.File{Stripe: id, Member: t.Conn.ID(), Shard: t.Shard})
		} else {
			next.Members[t.Shard], next.Damaged = t.Conn.ID(), next.Damaged.Without(t.Shard)
		}
	}
	if next != nil && job.Shards > 0 {
		s.Ledger.Set(id, old, next)
	}
}

// Disputed returns the error for reading a stripe whose shards contradict each other.
func Disputed(st *format.Stripe) error {
	return fmt.Errorf("stripe %x: %w: its shards contradict each other, so one of its disks is a copy from another time; "+
		"take that disk out, and read the file with crfs extract --disputed", st.ID, errs.ErrUnreadable)
}
