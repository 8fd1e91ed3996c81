// Package oracle judges a pool on simulated disks by what is durable on them: that it never gives up a good copy
// (invariant 14), that fsync holds (3), and that commits are bounded (15).
//
// It asks the running pool nothing. It copies the disks, counts shard files and commits itself, and uses the
// store only to read the index and the data of such a copy.
package oracle

import (
	"fmt"
	"slices"
	"strings"
	"sync"

	"crfs/blockstore"
	"crfs/internal/crypt"
	"crfs/internal/disk/simdisk"
)

// A World is what the oracle must be told by whoever harms the disks.
type World interface {
	// Secret opens the pool, or is nil.
	Secret() *crypt.Secret
	// Tolerance is how many losses the owner has asked the pool to survive.
	Tolerance() int
	// Asked is how many losses all of a file's data is to survive by now, under its folders' settings. 0 leaves that to its stripes.
	Asked(inode uint64) int
	// Spare is how many of the pool's are left. It is negative once more disks have been harmed.
	Spare() int
	// Spoiled reports a disk whose files have been changed behind the pool's back. It gets the benefit of
	// the doubt: what it has is no good copy, and what it should have is taken to be there.
	Spoiled(*simdisk.Disk) bool
	// Foreign reports a disk that is from another history.
	Foreign(*simdisk.Disk) bool
	// Fast reports a fast member.
	Fast(*simdisk.Disk) bool
	// FastSpare is how many of those may be lost without the changes that have not settled.
	FastSpare() int
}

// An Oracle is safe for concurrent use.
type Oracle struct {
	host  *simdisk.Host
	world World

	mu       sync.Mutex
	presence presence
	newest   *index
	lastSeen map[blockstore.StripeID]seen      // the last image in which each stripe was live
	arrived  map[*simdisk.Disk]*image          // each disk by itself, as it was when the pool opened it
	needed   map[*simdisk.Disk]map[string]bool // the files that each disk's tree was read from, until it is next written to
	judged   map[string]int
}

type seen struct {
	*image
	stripe *blockstore.Stripe
	freed  *index // the first that lacked it
}

// New returns an oracle whose Witness must see every call on host.
func New(host *simdisk.Host, world World) *Oracle {
	return &Oracle{
		host: host, world: world, presence: presence{host: host},
		lastSeen: map[blockstore.StripeID]seen{}, arrived: map[*simdisk.Disk]*image{},
		needed: map[*simdisk.Disk]map[string]bool{}, judged: map[string]int{},
	}
}

// Witness judges a call that is about to be made.
func (o *Oracle) Witness(c simdisk.Call, fault error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.presence.note(c, fault)
	if fault != nil {
		return nil
	}
	if c.Op == simdisk.OpLock || c.Op == simdisk.OpWrite || c.Op == simdisk.OpRename {
		delete(o.needed, c.Disk)
	}
	switch c.Op {
	case simdisk.OpLock:
		o.arrived[c.Disk] = o.capture([]*simdisk.Disk{c.Disk})
	case simdisk.OpSync:
		return checkCommitSizes(c)
	case simdisk.OpRemove, simdisk.OpRename, simdisk.OpCreate:
		if err := o.checkDeletion(c); err != nil {
			return fmt.Errorf("invariant 14: %s of %s/%s: %w", c.Op, c.Path, c.Name, err)
		}
	}
	return nil
}

func (o *Oracle) checkDeletion(c simdisk.Call) error {
	if size, _ := c.Disk.Size(c.Name); size == 0 || strings.HasSuffix(c.Name, ".tmp") || o.world.Spoiled(c.Disk) {
		return nil
	}
	switch folder, _, _ := strings.Cut(c.Name, "/"); folder {
	case "shards":
		o.judged["shard"]++
		if err := o.checkHeldBack(c); err != nil {
			return err
		}
		return o.checkShard(c)
	case "journal", "checkpoints":
		o.judged[folder]++
		return o.checkTree(c)
	}
	return nil
}

// Tick says that the pool has had time to act on all that its calls had shown by the Tick before.
func (o *Oracle) Tick() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.presence.now++
}

// Restart says that the pool is about to be opened, and so knows only the disks that are plugged in.
func (o *Oracle) Restart() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.presence.known, o.newest = nil, nil
	clear(o.lastSeen) // the disks may have been rolled back
}

// Judged counts the checks that were made, by kind.
func (o *Oracle) Judged(visit func(kind string, count int)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for kind, count := range o.judged {
		visit(kind, count)
	}
}

// Synced judges an fsync that has just returned. Every stripe must survive the losses that are to spare.
// Unless it is nil, check gets the pool as it would be after a power cut and the loss of so many disks, those with the most commits.
func (o *Oracle) Synced(check func(*blockstore.Store) error) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	spare := o.world.Spare()
	now := o.captureAll()
	ix, err := o.indexOf(now)
	if spare < 0 {
		return nil
	} else if err != nil {
		return fmt.Errorf("invariant 3: after an fsync the pool does not open: %w", err)
	}
	o.judged["fsync"]++
	for _, st := range ix.stripes {
		spare := spare + o.owed(st) - o.world.Tolerance()
		if st.Fast || len(st.Members) == 0 && ix.resting {
			spare = o.world.FastSpare()
		}
		if margin := ix.margin(st, now, o.mayHave); margin < spare && spare >= 0 {
			return fmt.Errorf("invariant 3: after an fsync %s survives %d losses, not %d", describe(st), margin, spare)
		}
	}
	if check == nil {
		return nil
	}
	if err := now.open(append(now.withoutNewest(spare), ix.neededFast(now, o.world.FastSpare())...), check); err != nil {
		return fmt.Errorf("invariant 3: after an fsync, a power cut and the loss of %d disks: %w", spare, err)
	}
	return nil
}

// owed returns how many losses a stripe is to survive, by its class.
func (o *Oracle) owed(st *blockstore.Stripe) int {
	if st.Tolerance.Lowered() {
		return min(st.Tolerance.Asked(), o.world.Tolerance())
	}
	return max(st.Tolerance.Asked(), o.world.Tolerance())
}

func (o *Oracle) captureAll() *image {
	return o.capture(slices.DeleteFunc(o.presence.possible(), o.world.Foreign))
}
