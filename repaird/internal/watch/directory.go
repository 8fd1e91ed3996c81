package watch

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/internal/location"
	"crfs/internal/stamp"
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
)

// roomToRetry is more than a failed try to rejoin can leave behind and free again.
const roomToRetry = 64 << 20

// A directory is a path, and what was found there while no member was online at it.
type directory struct {
	path string
	open sync.Mutex // held while the store has it open, as a second opener would find it locked

	checking atomic.Bool // set by the one goroutine that runs check, which owns the next two
	stamps   stampReader
	far      farStampReader

	// Guarded by the Watcher's mu.
	found      blockstore.Disk // zero until it has been inspected
	stamp      stamp.Stamp     // at the last check
	membership string          // of the pool at the last inspection
	since      time.Time       // from when found has been so
	reinspect  clock.Backoff   // for a path that could not be read
	rejoin     clock.Backoff   // is kept while the member is online, so that a disk which keeps failing is tried ever less
	leastFree  int64           // the least room that a faulted member has had since its last early try
	adoption   clock.Backoff
	refusal    error // why it could not be adopted
}

func (d *directory) forget() {
	d.found, d.refusal, d.reinspect = blockstore.Disk{}, nil, clock.Backoff{}
}

// check inspects a directory if anything may have changed there, and takes back a member that it holds.
func (w *Watcher) check(d *directory, v *view.View) {
	now, answered := w.stampOf(d)
	if !answered {
		return
	}
	m, faulted := v.AttachedAt(d.path)
	w.mu.Lock()
	changed := now != d.stamp
	d.stamp = now
	if changed {
		// What was found stays until the inspection ends, since a command may have just surveyed it. Adopting inspects again.
		d.since, d.refusal, d.reinspect = w.clock.Now(), nil, clock.Backoff{}
	}
	// Another disk, or room on one that was full, is worth a try at once.
	if changed && !faulted || faulted && m.Free > d.leastFree+roomToRetry {
		d.rejoin.Until, d.leastFree = v.Now, m.Free
	}
	d.leastFree = min(d.leastFree, m.Free)
	inspect := !faulted && (w.clock.Serial || changed || w.outdated(d, v))
	w.mu.Unlock()
	if inspect {
		w.inspect(d, v)
	}
	w.mu.Lock()
	// One that must keep its older tree is tried as soon as that is over, and not until then.
	due := (faulted && !errors.Is(m.Err, blockstore.ErrOlderTree) || d.found.State == blockstore.Returned) && d.rejoin.Over(w.clock.Now())
	w.mu.Unlock()
	if due {
		w.rejoin(d)
	}
}

func (w *Watcher) stampOf(d *directory) (now stamp.Stamp, answered bool) {
	switch {
	case w.clock.Serial:
		return now, true
	case location.IsFar(d.path):
		return d.far.read(w.store.Remote(), d.path), true
	}
	return d.stamps.read(d.path, w.mountChanges.Load())
}

// outdated reports whether what was found in an unchanged directory may no longer hold.
func (w *Watcher) outdated(d *directory, v *view.View) bool {
	switch state := d.found.State; {
	case state == "":
		return true
	case state == blockstore.Occupied:
		// It may be the member, whose label could not be read just then.
		_, awaited := v.Find(func(m blockstore.Disk) bool { return m.Path == d.path && !m.Leaving })
		return awaited && d.reinspect.Wait < clock.LongestWait && d.reinspect.Over(v.Now)
	case unreachable(v, d.found):
		return d.reinspect.Over(v.Now)
	case state == blockstore.Duplicate || state == blockstore.Blank:
		return d.membership != v.Membership && w.lists.Role(d.path) != HotSpare
	}
	return false
}

// unreachable reports a directory that could not be read, or a member's that
// something else had locked. Either can end with no change in the directory's stamp.
func unreachable(v *view.View, found blockstore.Disk) bool {
	_, copied := v.Find(func(m blockstore.Disk) bool { return m.ID == found.ID && view.Readable(m) })
	return found.State == blockstore.Absent || found.State == blockstore.Duplicate && !copied
}

func (w *Watcher) inspect(d *directory, v *view.View) blockstore.Disk {
	d.open.Lock()
	defer d.open.Unlock()
	start := w.clock.Now()
	found := w.vetted(w.store.Inspect(d.path))
	now := w.clock.Now()
	w.mu.Lock()
	defer w.mu.Unlock()
	if found.State != d.found.State || found.Replaces != d.found.Replaces || found.Mount != d.found.Mount {
		d.since, d.refusal = now, nil
	}
	d.found, d.membership = found, v.Membership
	if view.Readable(found) {
		d.found = blockstore.Disk{}
	}
	hung := found.State == blockstore.Absent && now.Sub(start) > hangAfter // each try then leaves a thread behind
	if found.State == blockstore.Occupied || hung {
		d.reinspect.Extend(now, clock.LongestWait)
	} else if unreachable(v, found) {
		d.reinspect.Extend(now, 30*time.Second)
	}
	if found.Replaces == 0 && w.lists.Role(d.path) != HotSpare {
		d.adoption = clock.Backoff{}
	}
	w.wake.Raise()
	return found
}

// vetted gives a blank directory that must not be taken the reason, and no member's place. All that joins is inspected first.
func (w *Watcher) vetted(found blockstore.Disk) blockstore.Disk {
	if found.State != blockstore.Blank || found.Detail != "" || w.vet == nil {
		return found
	}
	if err := w.vet(found.Path); err != nil {
		found.Err, found.Detail, found.Replaces = err, err.Error(), 0
	}
	return found
}

func (w *Watcher) rejoin(d *directory) {
	d.open.Lock()
	defer d.open.Unlock()
	if err := w.store.Rejoin(d.path); err != nil {
		w.log.Warn("a disk could not rejoin", "path", d.path, "error", err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	d.rejoin.Extend(w.clock.Now(), clock.LongestWait)
	w.wake.Raise()
}
