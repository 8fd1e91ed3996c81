package repaird

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
)

// joinDelay is the most that a replacement waits while a rebuild is under way:
// long enough to see that nobody is filling the directory.
const joinDelay = 2 * time.Second

// A standIn is a blank directory, and the member whose place it can take.
type standIn struct {
	site  *site
	blank blockstore.Disk
	old   blockstore.Disk
	since time.Time
	ready bool // no failed try is being waited out
}

// standIns returns the replacements that may be adopted, and a hot spare for each other member that is due one.
func (d *Daemon) standIns(v *view) (list []standIn) {
	shard := d.shardBytes(v)
	d.mu.Lock()
	defer d.mu.Unlock()
	take := func(s *site, old blockstore.Disk) {
		taken := slices.ContainsFunc(list, func(in standIn) bool { return in.site == s || in.old.Member == old.Member })
		if !taken && v.canDrain(old, &s.found, shard) == nil {
			list = append(list, standIn{s, s.found, old, s.since, s.adoption.over(v.now)})
		}
	}
	for _, path := range d.disks {
		if old, ok := v.replacedBy(d.siteAt(path).found); ok && d.opts.AutoReplace {
			take(d.siteAt(path), old)
		}
	}
	for _, old := range v.Disks {
		for _, path := range d.spares {
			s := d.siteAt(path)
			if v.isSpared(old) && !old.Leaving && old.Held > 0 && s.found.State == blockstore.Blank && mounted(s, old) {
				take(s, old)
			}
		}
	}
	return list
}

// replacedBy returns the absent member that blank is a replacement for.
func (v *view) replacedBy(blank blockstore.Disk) (blockstore.Disk, bool) {
	old := v.byID[blank.Replaces]
	return old, blank.State == blockstore.Blank && old.State == blockstore.Absent && !old.Leaving
}

// mounted tells a hot spare from the bare mount point that its disk leaves
// behind, by comparing it with the member that it would stand in for.
func mounted(s *site, old blockstore.Disk) bool {
	spare := s.found
	if spare.Mount == old.Mount || spare.Mount == spare.Path || s.stamp.mountPoint {
		return true
	}
	above := strings.HasPrefix(old.Mount, strings.TrimSuffix(spare.Mount, "/")+"/")
	return old.Mount != old.Path && !above
}

// passedOver says why the replacements that stand ready will not be adopted.
func (d *Daemon) passedOver(v *view) (err error) {
	shard := d.shardBytes(v)
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, path := range d.disks {
		if why := d.whyNotAdopted(v, d.siteAt(path), shard); why != nil {
			err = errors.Join(err, fmt.Errorf("%q was not adopted: %w", path, why))
		}
	}
	return err
}

func (d *Daemon) whyNotAdopted(v *view, s *site, shard int64) error {
	old, ok := v.replacedBy(s.found)
	if !ok {
		return nil
	}
	if !d.opts.AutoReplace {
		return errors.New("auto_replace is off; use crfs disk replace, with this path as both the old and the new disk")
	}
	return v.canDrain(old, &s.found, shard)
}

// adopt takes in the stand-ins together, once the last has waited long enough for others.
func (d *Daemon) adopt(_ context.Context, v *view) (bool, error) {
	if v.ReadOnly != nil {
		return false, nil
	}
	list := slices.DeleteFunc(d.standIns(v), func(in standIn) bool { return !in.ready })
	delay, enough := d.opts.Delay, len(list) >= d.opts.Threshold || v.Margin <= 0
	if j := d.mending.job; j != nil && j.kind == kindRebuild {
		delay, enough = min(delay, joinDelay), true
	}
	young := func(in standIn) bool { return v.now.Sub(in.since) < delay }
	// A disk that keeps coming and going must not hold up the others for ever.
	overdue := func(in standIn) bool { return v.now.Sub(in.since) >= 4*delay }
	if len(list) == 0 || !enough || slices.ContainsFunc(list, young) && !slices.ContainsFunc(list, overdue) {
		return false, nil
	}
	_, err := d.adoptAll(slices.DeleteFunc(list, young))
	if err != nil {
		d.log.Error("a blank disk could not be adopted", "error", err)
	}
	return true, err
}

// adoptAll makes members of the stand-ins that are still what they were, and returns their paths.
func (d *Daemon) adoptAll(list []standIn) (adopted []string, err error) {
	for _, in := range list {
		now := d.inspect(in.site, d.view())
		if now.State != blockstore.Blank || now.Mount != in.blank.Mount || now.Replaces != in.blank.Replaces {
			continue
		}
		failure := d.join(now, in.old.Member)
		if err = errors.Join(err, failure); failure == nil {
			adopted = append(adopted, now.Path)
			continue
		}
		d.locked(func() {
			in.site.refusal = failure
			in.site.adoption.extend(d.now(), longestRest)
		})
	}
	return adopted, err
}

// spareAbsent stops waiting for the members that are away.
func (d *Daemon) spareAbsent() {
	v := d.view()
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, m := range v.Disks {
		if !online(m) && !m.Leaving && !slices.Contains(d.notes.Spared, m.Member) {
			d.notes.Spared = append(d.notes.Spared, m.Member)
		}
	}
}
