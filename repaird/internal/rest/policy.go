// Package rest decides when a pool with fast members settles, and when it comes to rest again. It does no I/O.
package rest

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"crfs/blockstore"
	"crfs/internal/disk"
	"crfs/repaird/internal/view"
)

// The longest that a change stays on the fast members alone, unless the owner says otherwise.
const (
	AloneFor    = 4 * time.Hour // where they are one device, so that it has no second copy
	MirroredFor = 24 * time.Hour
)

const (
	// A pool stays awake while users write more than heavyStripes in heavyFor. The fast members would soon be full again.
	heavyFor     = 5 * time.Second
	heavyStripes = 2
	// yieldFor is the pause before each step of settling while they do, if the pool settles only to empty the fast members.
	yieldFor = 10 * time.Second
	// awakeFor is how long after their last use the hard disks are sure to be spinning.
	awakeFor = time.Minute
	// awakeGap spaces the times that the pool settles only because they are.
	awakeGap = 30 * time.Second
	// distrustFor is how long the pool stays awake after an error of a fast member.
	distrustFor = time.Hour
)

var (
	errOld   = errors.New("changes have waited for fast.settle_after")
	errAwake = errors.New("the hard disks are awake anyway")
)

// A Policy is safe for concurrent use. Its zero value goes by the defaults.
type Policy struct {
	mu    sync.Mutex
	after time.Duration

	holds      int
	stayUntil  time.Time
	changed    time.Time // when a change was first seen in this rest
	lastAnyway time.Time

	written    int64 // by users, at writtenAt
	writtenAt  time.Time
	heavyUntil time.Time
	yielding   time.Time // since when settling has, or zero
	tidied     uint64    // when the pool was first seen fit to rest
	fit        bool

	errors     map[blockstore.MemberID]int64
	distrusted string // the id of the last fast member to have had one
	trustFrom  time.Time
}

// SetAfter sets the longest that a change stays unsettled. With 0 that follows from the fast members.
func (p *Policy) SetAfter(after time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.after = after
}

// After returns that time.
func (p *Policy) After(v *view.View) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.limit(v)
}

func (p *Policy) limit(v *view.View) time.Duration {
	switch {
	case p.after > 0:
		return p.after
	case Copies(v.Disks) > 1:
		return MirroredFor
	}
	return AloneFor
}

// Copies returns on how many devices unsettled changes lie.
func Copies(disks []blockstore.Disk) int {
	var infos []disk.Info
	for _, m := range disks {
		if m.Fast && !m.Leaving && view.Online(m) {
			infos = append(infos, m.Info)
		}
	}
	return disk.Apart(infos)
}

// Hold keeps the pool from coming to rest until release is called.
func (p *Policy) Hold() (release func()) {
	add := func(n int) {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.holds += n
	}
	add(1)
	return func() { add(-1) }
}

// StayAwake does so until a time.
func (p *Policy) StayAwake(until time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if until.After(p.stayUntil) {
		p.stayUntil = until
	}
}

// Hurry forgets what has been written so far, as the owner wants the pool to rest now.
func (p *Policy) Hurry() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.writtenAt, p.heavyUntil, p.stayUntil = time.Time{}, time.Time{}, time.Time{}
}

// Rested begins a rest.
func (p *Policy) Rested() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.changed, p.yielding, p.fit = time.Time{}, time.Time{}, false
}

// Due says why a pool that rests should settle now for what is unsettled, or returns nil.
func (p *Policy) Due(v *view.View) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if v.Rest.Changed.IsZero() {
		return nil
	}
	if p.changed.IsZero() {
		p.changed = v.Now
	}
	switch used := v.Rest.Used; {
	case v.Now.Sub(p.changed) >= p.limit(v):
		return errOld
	// Only a use after the change counts, or each read would be followed by a minute in which no write lets the disks be.
	case used.After(v.Rest.Changed) && v.Now.Sub(used) < awakeFor && v.Now.Sub(p.lastAnyway) >= awakeGap:
		p.lastAnyway = v.Now
		return errAwake
	}
	return nil
}

// Distrust says which fast member has lately had an error, or returns nil.
func (p *Policy) Distrust(v *view.View) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, m := range v.Disks {
		if !m.Fast {
			continue
		}
		count := m.ReadErrors + m.WriteErrors + m.ChecksumErrors
		if before, known := p.errors[m.Member]; known && count > before {
			p.distrusted, p.trustFrom = m.ID, v.Now.Add(distrustFor)
		}
		if p.errors == nil {
			p.errors = map[blockstore.MemberID]int64{}
		}
		p.errors[m.Member] = count
	}
	if m, ok := v.Find(func(m blockstore.Disk) bool { return m.ID == p.distrusted }); ok && v.Now.Before(p.trustFrom) {
		return fmt.Errorf("the fast disk %q has had an error in the last hour", m.Path)
	}
	return nil
}

// A Use is how far the filesystem has come.
type Use struct {
	Written int64  // the bytes that users have written
	Tidied  uint64 // see fs.FS.Tidied
	Stripe  int64  // the data in a full one
}

// Yields reports that settling should leave the hard disks to a copy for now. They stood idle while the copy
// filled the fast members, so catching up at full speed would make it slower than in a pool that has none.
func (p *Policy) Yields(v *view.View, u Use) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.yielding.IsZero() {
		p.yielding = v.Now
	}
	if p.changed.IsZero() {
		p.changed = v.Now
	}
	overdue := v.Now.Sub(p.changed) >= p.limit(v)
	if p.busy(v, u) && v.Rest.Full && !overdue && v.Now.Sub(p.yielding) < yieldFor {
		return true
	}
	p.yielding = time.Time{}
	return false
}

// busy reports that users have lately written much.
func (p *Policy) busy(v *view.View, u Use) bool {
	heavy := !p.writtenAt.IsZero() && u.Written-p.written > heavyStripes*u.Stripe
	if heavy {
		p.heavyUntil = v.Now.Add(heavyFor)
	}
	if heavy || v.Now.Sub(p.writtenAt) >= heavyFor {
		p.written, p.writtenAt = u.Written, v.Now
	}
	return v.Now.Before(p.heavyUntil)
}

// MayRest is to be asked about once a second. fit says that the pool is awake, and that the repair daemon does not need its disks.
func (p *Policy) MayRest(v *view.View, fit bool, u Use) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	fit = !p.busy(v, u) && fit && p.holds == 0 && !v.Now.Before(p.stayUntil)
	if fit && !p.fit {
		p.tidied = u.Tidied
	}
	p.fit = fit
	return fit && u.Tidied > p.tidied
}
