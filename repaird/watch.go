package repaird

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
)

const (
	watchEvery = time.Second
	// watchGap spaces the looks that hints ask for.
	watchGap = 100 * time.Millisecond
	// hangAfter tells a disk that does not answer from one that answers with an error.
	hangAfter = 5 * time.Second
	// maxHung bounds the threads that one path can hold.
	maxHung = 64
	// roomToRetry is more than a failed try to rejoin can leave behind and free again.
	roomToRetry = 64 << 20
)

// A site is a listed path, and what was found there while no member was online at it.
type site struct {
	path string
	use  sync.Mutex // held while the directory is open, which locks it against a second look

	asking  atomic.Int32 // calls for its stamp that have not returned
	askedAt int64        // the daemon's remounts when the last of them hung

	// Guarded by the daemon's mu.
	visiting bool
	found    blockstore.Disk // zero until it has been inspected
	stamp    stamp           // of the directory that was
	roll     string          // of the members then
	since    time.Time       // from when it has been so
	relook   backoff         // for a path that could not be read
	rejoin   backoff         // outlasts a spell online, so that a disk which keeps failing is tried ever less
	free     int64           // the least room that a faulted member has had since its last early try
	adoption backoff
	refusal  error // why it could not be adopted
}

// listed returns the sites of all listed paths. The caller holds mu.
func (d *Daemon) listed() (sites []*site) {
	for _, path := range slices.Concat(d.disks, d.spares) {
		sites = append(sites, d.siteAt(path))
	}
	return sites
}

func (d *Daemon) siteAt(path string) *site {
	if d.sites[path] == nil {
		d.sites[path] = &site{path: path}
	}
	return d.sites[path]
}

func (d *Daemon) keepWatching(ctx context.Context) {
	hints := d.hints(ctx)
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	for ctx.Err() == nil {
		d.watch()
		select {
		case <-ctx.Done():
		case <-time.After(watchGap):
		}
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-hints:
		case <-d.store.Changed():
		}
	}
}

func (d *Daemon) watchIfDue() {
	d.watchMu.Lock()
	due := d.opts.Serial || time.Since(d.watched) >= watchEvery
	d.watchMu.Unlock()
	if due {
		d.watch()
	}
}

// watch takes one look at everything. It wakes no disk that is unchanged, and waits for none.
func (d *Daemon) watch() {
	d.watchMu.Lock()
	defer d.watchMu.Unlock()
	d.ticks.Add(1)
	d.watched = d.now()
	d.store.Probe()
	v := d.view()
	d.observe(v)
	for _, s := range d.vacantSites(v) {
		var idle bool
		d.locked(func() { idle, s.visiting = !s.visiting, true })
		if !idle {
			continue
		}
		d.spawn(func() {
			defer d.locked(func() { s.visiting = false })
			d.visit(s, v)
		})
	}
	signal(d.wake)
}

func (d *Daemon) spawn(fn func()) {
	if d.opts.Serial {
		fn()
	} else {
		go fn()
	}
}

// each runs fn(0) to fn(n-1) at once, so that one slow disk delays no other, and waits for all.
func (d *Daemon) each(n int, fn func(i int)) {
	var group sync.WaitGroup
	group.Add(n)
	for i := range n {
		d.spawn(func() {
			defer group.Done()
			fn(i)
		})
	}
	group.Wait()
}

// vacantSites returns those with no member online, and forgets what the others held.
func (d *Daemon) vacantSites(v *view) []*site {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(d.listed(), func(s *site) bool {
		m, _ := v.attachedAt(s.path)
		if readable(m) {
			s.found, s.refusal, s.relook = blockstore.Disk{}, nil, backoff{}
		}
		return online(m)
	})
}

// visit inspects a site if anything may have changed there, and takes back a member that it holds.
func (d *Daemon) visit(s *site, v *view) {
	now, answered := d.stamp(s)
	if !answered {
		return
	}
	m, faulted := v.attachedAt(s.path)
	d.mu.Lock()
	changed := now != s.stamp
	if s.stamp = now; changed {
		s.found, s.refusal, s.relook = blockstore.Disk{}, nil, backoff{}
	}
	// Another disk, or room on one that was full, is worth a try at once.
	if changed && !faulted || faulted && m.Free > s.free+roomToRetry {
		s.rejoin.until, s.free = v.now, m.Free
	}
	s.free = min(s.free, m.Free)
	look := !faulted && (d.opts.Serial || d.outdated(s, v))
	d.mu.Unlock()
	if look {
		d.inspect(s, v)
	}
	var due bool
	d.locked(func() { due = (faulted || s.found.State == blockstore.Returned) && s.rejoin.over(d.now()) })
	if due {
		d.rejoin(s)
	}
}

// stamp gives up on a mount that hangs, so that one mounted in its place is seen.
// Only a visit calls it.
func (d *Daemon) stamp(s *site) (now stamp, answered bool) {
	if d.opts.Serial {
		return now, true
	}
	// A call that hangs keeps a thread, so the next waits until the mounts have changed.
	mounts := d.remounts.Load()
	if s.asking.Load() > 0 && s.askedAt == mounts || s.asking.Load() >= maxHung {
		return now, false
	}
	answer := make(chan stamp, 1)
	s.askedAt = mounts
	s.asking.Add(1)
	go func() {
		now := stampOf(s.path)
		s.asking.Add(-1)
		answer <- now
	}()
	select {
	case now = <-answer:
		s.askedAt = -1
		return now, true
	case <-time.After(hangAfter):
		return now, false
	}
}

// outdated reports whether what was found in an unchanged directory may no longer hold.
func (d *Daemon) outdated(s *site, v *view) bool {
	switch state := s.found.State; {
	case state == "":
		return true
	case state == blockstore.Occupied:
		// It may be the member, whose label could not be read just then.
		_, awaited := v.find(func(m blockstore.Disk) bool { return m.Path == s.path && !m.Leaving })
		return awaited && s.relook.wait < longestRest && s.relook.over(v.now)
	case v.outOfReach(s.found):
		return s.relook.over(v.now)
	case state == blockstore.Duplicate || state == blockstore.Blank:
		return s.roll != v.roll && !slices.Contains(d.spares, s.path)
	}
	return false
}

// outOfReach reports a directory that could not be read, or a member's that
// something else had locked. Either may pass with no change to be seen.
func (v *view) outOfReach(found blockstore.Disk) bool {
	_, twin := v.find(func(m blockstore.Disk) bool { return m.ID == found.ID && readable(m) })
	return found.State == blockstore.Absent || found.State == blockstore.Duplicate && !twin
}

func (d *Daemon) inspect(s *site, v *view) blockstore.Disk {
	s.use.Lock()
	defer s.use.Unlock()
	start := d.now()
	found := d.store.Inspect(s.path)
	now := d.now()
	d.mu.Lock()
	defer d.mu.Unlock()
	if found.State != s.found.State || found.Replaces != s.found.Replaces || found.Mount != s.found.Mount {
		s.since, s.refusal = now, nil
	}
	if s.found, s.roll = found, v.roll; readable(found) {
		s.found = blockstore.Disk{}
	}
	if found.State == blockstore.Occupied {
		s.relook.extend(now, longestRest)
	} else if found.State == blockstore.Absent && now.Sub(start) > hangAfter {
		s.relook.extend(now, longestRest) // each try leaves a thread behind
	} else if v.outOfReach(found) {
		s.relook.extend(now, 30*time.Second)
	}
	if found.Replaces == 0 && !slices.Contains(d.spares, s.path) {
		s.adoption = backoff{}
	}
	signal(d.wake)
	return found
}

func (d *Daemon) rejoin(s *site) {
	s.use.Lock()
	defer s.use.Unlock()
	err := d.store.Rejoin(s.path)
	d.locked(func() { s.rejoin.extend(d.now(), longestRest) })
	if err != nil {
		d.log.Warn("a disk could not rejoin", "path", s.path, "error", err)
	}
	signal(d.wake)
}

// survey inspects every vacant site now, and with rejoin takes back the members that it finds.
func (d *Daemon) survey(rejoin bool) {
	d.store.Probe()
	for again := true; again; {
		v := d.view()
		sites := d.vacantSites(v)
		d.each(len(sites), func(i int) {
			if state := d.inspect(sites[i], v).State; rejoin && (state == blockstore.Returned || state == blockstore.Faulted) {
				d.rejoin(sites[i])
			}
		})
		// A member that came back at another path changes whom a blank replaces.
		again = len(d.view().takers) > len(v.takers)
	}
}

// Survey looks once at the listed paths that hold no member, and at SMART, for
// a Snapshot of a daemon that does not Run. It writes nothing.
func (d *Daemon) Survey(ctx context.Context) {
	d.survey(false)
	d.checkSMART(ctx, d.view())
}
