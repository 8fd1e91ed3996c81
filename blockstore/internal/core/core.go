// Package core owns the index lock, and hands the state that it guards only to those who hold it.
package core

import (
	"sync"

	"crfs/blockstore/internal/fastcache"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/journal"
	"crfs/blockstore/internal/ledger"
	"crfs/blockstore/internal/member"
	"crfs/blockstore/internal/quorum"
	"crfs/blockstore/internal/receipt"
	"crfs/blockstore/internal/replica"
	"crfs/blockstore/internal/space"
	"crfs/blockstore/internal/task"
	"crfs/internal/index"
)

// A Core is an open pool. Its exported fields never change, and guard themselves.
type Core struct {
	Pool       format.PoolID
	ShardPages int
	Members    *member.Set
	Copies     *replica.Copies
	Receipt    *receipt.File
	Cache      *fastcache.Cache

	mu      sync.Mutex // the index lock
	changed sync.Cond
	state   State
	nudges  []chan struct{}
}

// State is the index and all that must change together with it. It is good only during the call that it was given to.
type State struct {
	Index   *index.Index
	Journal *journal.Journal
	Ledger  *ledger.Ledger
	Quorum  *quorum.Judge
	Gate    *space.Gate
	InUse   bool // something has been read of the tree

	core *Core
}

// New returns the pool whose journal ends in head. x is still to be brought up to that.
func New(head *format.Segment, members *member.Set, copies *replica.Copies, r *receipt.File, x *index.Index) *Core {
	c := &Core{Pool: head.Pool, ShardPages: head.ShardPages, Members: members, Copies: copies, Receipt: r, Cache: new(fastcache.Cache)}
	c.changed.L = &c.mu
	s := &c.state
	*s = State{Index: x, Journal: journal.Resume(head), Ledger: ledger.New(x, head.Head().Seq), core: c}
	s.Quorum = &quorum.Judge{Members: members, Journal: s.Journal, Ledger: s.Ledger, Copies: copies, Receipt: r}
	s.Gate = &space.Gate{Planner: space.NewPlanner(s.Quorum, x)}
	s.Gate.Cached = c.Cache.Bytes
	return c
}

// Do runs fn under the index lock.
func (c *Core) Do(fn func(*State)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	fn(&c.state)
}

// Get is Do with a result.
func Get[T any](c *Core, fn func(*State) T) T {
	c.mu.Lock()
	defer c.mu.Unlock()
	return fn(&c.state)
}

// Try is Do for what may fail.
func (c *Core) Try(fn func(*State) error) error { return Get(c, fn) }

// Refusal says why the pool takes no changes, or returns nil.
func (c *Core) Refusal() error {
	return c.Try(func(s *State) error { return s.Gate.Refusal() })
}

// Borrow waits for sole use of a stripe's shard files, and returns its record. If that is nil it has no shards, and nothing is borrowed.
func (c *Core) Borrow(id format.StripeID) (st *format.Stripe, err error) {
	c.Do(func(s *State) { st, err = s.Borrow(id) })
	return st, err
}

// Nudges returns a channel that signals when background work should look for something to do. Call it before the pool is shared.
func (c *Core) Nudges() <-chan struct{} {
	nudge := make(chan struct{}, 1)
	c.nudges = append(c.nudges, nudge)
	return nudge
}

// Nudge starts background work now. It needs no lock.
func (c *Core) Nudge() {
	for _, nudge := range c.nudges {
		task.Signal(nudge)
	}
}

// Wait lets go of the lock until the next Wake.
func (s *State) Wait() { s.core.changed.Wait() }

// Wake has all who Wait look again.
func (s *State) Wake() { s.core.changed.Broadcast() }

// Outside runs work without the lock, and then after with it. It returns at once, unless the run is serial.
func (s *State) Outside(work func(), after func(*State)) {
	c := s.core
	if c.Members.Run.Serial() {
		c.mu.Unlock()
		work()
		c.mu.Lock()
		after(s)
		return
	}
	go func() {
		work()
		c.Do(after)
	}()
}

// Borrow is the Core's, and lets go of the lock while it waits.
func (s *State) Borrow(id format.StripeID) (*format.Stripe, error) {
	for s.Ledger.Borrowed(id) {
		s.Wait()
	}
	return s.Ledger.Borrow(id)
}

// GiveBack ends a Borrow.
func (s *State) GiveBack(id format.StripeID) {
	s.Ledger.GiveBack(id)
	s.Wake()
}
