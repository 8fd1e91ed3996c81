package commit

import (
	"errors"
	"sync"

	"crfs/blockstore/internal/format"
	"crfs/internal/index"
)

// A Checkpointer writes the whole index to the members, after which the journal starts afresh.
// Its own mutex is held meanwhile. A member joins under it too, so that it misses no checkpoint.
type Checkpointer struct {
	sync.Mutex
	Committer *Committer
}

// Write makes a checkpoint. The pool stays in use.
func (k *Checkpointer) Write() error {
	k.Lock()
	defer k.Unlock()
	c := k.Committer
	err := k.write()
	c.Lock.L.Lock()
	healed := errors.Is(err, index.ErrDamaged) && c.Index.Heal(err)
	c.Lock.L.Unlock()
	if healed {
		err = k.write()
	}
	k.Prune()
	c.Lock.L.Lock()
	defer c.Lock.L.Unlock()
	c.Gate.CheckpointEnded(err)
	c.Lock.Broadcast()
	return err
}

func (k *Checkpointer) write() error {
	c := k.Committer
	c.Lock.L.Lock()
	err := c.Journal.QuorumLost()
	c.Lock.L.Unlock()
	if err != nil {
		return err
	}
	snapshot, at, err := c.flush(closeSegment, true)
	if err != nil {
		return err
	}
	k.Prune() // what an earlier try left would take the room
	c.Lock.L.Lock()
	conns, tolerance := c.Journal.Keepers(), c.Journal.Roster().Code.Tolerance()
	c.Lock.L.Unlock()
	written, err := c.Copies.WriteCheckpoint(at, conns, tolerance, snapshot.Export)
	snapshot.Close()
	if err == nil {
		err = k.adopt(written)
	}
	if err != nil {
		return err
	}
	return c.Commit()
}

// adopt has the next commit switch to a checkpoint.
func (k *Checkpointer) adopt(next format.Checkpoint) error {
	c := k.Committer
	c.Lock.L.Lock()
	defer c.Lock.L.Unlock()
	var old []*format.Stripe
	for _, st := range c.Journal.Checkpoint().Stripes {
		record, err := c.Ledger.Stripe(st.ID)
		if err != nil {
			return err
		}
		old = append(old, record)
	}
	for _, st := range old {
		c.Ledger.Drop(st)
	}
	c.Journal.SetCheckpoint(next)
	c.Copies.SetIncomplete(false)
	return nil
}

// Prune deletes the checkpoints that an acknowledged commit has made needless. The caller holds the mutex.
func (k *Checkpointer) Prune() {
	c := k.Committer
	c.Lock.L.Lock()
	needed, known := c.Journal.Checkpoints()
	conns := c.Journal.Keepers()
	c.Lock.L.Unlock()
	if known {
		c.Copies.PruneCheckpoints(conns, needed)
		c.Members.Touch()
	}
}
