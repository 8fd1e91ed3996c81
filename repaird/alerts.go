package repaird

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/internal/alert"
)

const (
	// A condition flaps once it has come flapRaises times, each within flapWindow of the last.
	// From then on a change is told only when it has lasted for steadyAfter.
	flapRaises  = 3
	flapWindow  = 2 * time.Hour
	steadyAfter = 5 * time.Minute
	// damageGap makes one event of all the damage that a scrub finds on a disk.
	damageGap = 6 * time.Hour
	// fullSlack is how many points under the limit a pool must get to be nearly full anew.
	fullSlack = 3
)

// A latch turns a condition into one event for each change.
type latch struct {
	on, told      bool
	since, raised time.Time
	raises        int
}

// update reports whether the condition's state is news.
func (l *latch) update(now time.Time, on bool) bool {
	if on && !l.on {
		if now.Sub(l.raised) > flapWindow {
			l.raises = 0
		}
		l.raises, l.raised = l.raises+1, now
	}
	if on != l.on {
		l.on, l.since = on, now
	}
	if l.told == on || l.flapping(now) && now.Sub(l.since) < steadyAfter {
		return false
	}
	l.told = on
	return true
}

func (l *latch) flapping(now time.Time) bool {
	return l.raises >= flapRaises && now.Sub(l.raised) <= flapWindow
}

// alarms are the conditions of the pool as a whole.
type alarms struct{ readOnly, full, unreadable latch }

func event(kind alert.Kind, disk, format string, args ...any) alert.Event {
	return alert.Event{Kind: kind, Disk: disk, Message: fmt.Sprintf(format, args...)}
}

func (d *Daemon) tell(events ...alert.Event) {
	for _, e := range events {
		d.log.Info(e.Message, "event", e.Kind)
		if d.opts.Alert != nil {
			d.opts.Alert(e)
		}
	}
}

// observe tells the owner what is new, and notes which members have been away for too long.
func (d *Daemon) observe(v *view) {
	d.mu.Lock()
	var events []alert.Event
	for _, m := range v.Disks {
		if !m.Leaving {
			events = slices.Concat(events, d.presenceNews(v, m), d.healthNews(v, m))
		}
	}
	events = append(events, d.poolNews(v)...)
	d.notes.Spared = slices.DeleteFunc(d.notes.Spared, func(id blockstore.MemberID) bool {
		m, known := v.byID[id]
		return !known || online(m)
	})
	maps.DeleteFunc(d.notes.Told, func(id blockstore.MemberID, _ record) bool { return v.byID[id].Member == 0 })
	d.mu.Unlock()
	d.tell(events...)
}

func (d *Daemon) presenceNews(v *view, m blockstore.Disk) []alert.Event {
	away := &d.member(m.Member).away
	news := away.update(v.now, !online(m))
	if after := d.opts.SpareAfter; away.on && after > 0 && v.now.Sub(away.since) >= after && !slices.Contains(d.notes.Spared, m.Member) {
		d.notes.Spared = append(d.notes.Spared, m.Member)
	}
	switch {
	case !news:
		return nil
	case online(m):
		return []alert.Event{event(alert.DiskBack, m.Path, "Disk %q is back.", m.Path)}
	case readable(m):
		return []alert.Event{event(alert.DiskLost, m.Path, "Disk %q takes no writes (%s). %s", m.Path, m.Detail, v.marginText())}
	}
	return []alert.Event{event(alert.DiskLost, m.Path, "Disk %q is absent. %s", m.Path, v.marginText())}
}

func (v *view) marginText() string {
	switch {
	case v.Margin < 0:
		return "Some data cannot be read until it is back."
	case v.Margin == 0:
		return "All data is readable, but no more disks may fail."
	}
	return fmt.Sprintf("All data is readable, and %d more may fail.", v.Margin)
}

func (d *Daemon) healthNews(v *view, m blockstore.Disk) (events []alert.Event) {
	seen, r := d.member(m.Member), d.notes.Told[m.Member]
	if errs := m.ReadErrors + m.ChecksumErrors; errs > r.Errors {
		if seen.damageAt.IsZero() || v.now.Sub(seen.damageAt) >= damageGap {
			seen.damageAt = v.now
			events = append(events, event(alert.DamageFound, m.Path, "Damage was found on disk %q: %d checksum and %d read errors so far.",
				m.Path, m.ChecksumErrors, m.ReadErrors))
		}
		r.Errors = errs
	}
	if signs := d.failing(v, m); len(signs) > 0 && !r.Failing {
		r.Failing = true
		events = append(events, event(alert.DiskFailing, m.Path, "Disk %q is failing: %s. Replace it with crfs disk replace.", m.Path, strings.Join(signs, "; ")))
	}
	d.setRecord(m.Member, r)
	return events
}

func (d *Daemon) poolNews(v *view) (events []alert.Event) {
	a := &d.alarms
	if a.readOnly.update(v.now, v.ReadOnly != nil && !d.opts.ReadOnly) && a.readOnly.on {
		events = append(events, event(alert.ReadOnly, "", "Writes are refused: %v.", v.ReadOnly))
	}
	if a.unreadable.update(v.now, v.Unreadable > 0) && a.unreadable.on {
		events = append(events, event(alert.DamageFound, "", "%s cannot be read. crfs status names the files.", plural(v.Unreadable, "stripe")))
	}
	// The free space of a pool that takes no writes says little.
	if total := v.Used + v.Free; d.opts.FullPercent > 0 && v.ReadOnly == nil && total > 0 {
		percent := int(float64(v.Used) * 100 / float64(total))
		if a.full.update(v.now, percent >= d.opts.FullPercent-fullSlack*count(a.full.on)) && a.full.on {
			events = append(events, event(alert.NearlyFull, "", "The pool is %d%% full, with %s left.", percent, size(v.Free)))
		}
	}
	return events
}

// tellRebuilding and tellRebuilt give one pair of events, however often the work between them is interrupted.
func (d *Daemon) tellRebuilding(v *view, disks string, bytes int64) {
	first := len(d.rebuilding) == 0
	for _, m := range v.Disks {
		if v.gone(m) && v.canMove(m.Member) && !slices.Contains(d.rebuilding, m.Member) {
			d.rebuilding = append(d.rebuilding, m.Member)
		}
	}
	if first && len(d.rebuilding) > 0 {
		d.tell(event(alert.RebuildStarted, "", "The rebuild of %s has started, with %s to write.", disks, size(bytes)))
	}
}

func (d *Daemon) tellRebuilt(v *view, r *Report) {
	if len(d.rebuilding) == 0 || v.ReadOnly != nil || v.rebuildWaits(d.rebuilding) {
		return
	}
	d.rebuilding = nil
	text := fmt.Sprintf("The rebuild has finished: %s written and %s read, where plain decoding reads %s.", size(r.Written), size(r.Read), size(r.Decoding))
	if r.Unrecoverable > 0 {
		text += fmt.Sprintf(" %s could not be repaired, in %s: %q.", plural(r.Unrecoverable, "stripe"), plural(r.FileCount, "file"), r.Files[:min(len(r.Files), 5)])
	}
	d.tell(event(alert.RebuildFinished, "", "%s", text))
}

// canMove reports whether some stripe with a shard on the member can be mended now.
func (v *view) canMove(id blockstore.MemberID) bool {
	return slices.ContainsFunc(v.Groups, func(g blockstore.Group) bool {
		st := specimen(g)
		shard := slices.Index(st.Members, id)
		return shard >= 0 && slices.Contains(v.needOf(st).moves, blockstore.Move{Shard: shard})
	})
}

// rebuildWaits reports whether one of the members still has a shard that is rebuilt now, or once absent disks return.
func (v *view) rebuildWaits(members []blockstore.MemberID) bool {
	return slices.ContainsFunc(v.Groups, func(g blockstore.Group) bool {
		hope := 0
		for _, id := range g.Sound {
			hope += count(readable(v.byID[id]) || !v.byID[id].Leaving && !slices.Contains(members, id))
		}
		owed := func(id blockstore.MemberID) bool { return slices.Contains(members, id) && v.gone(v.byID[id]) }
		return hope >= g.Code.K && slices.ContainsFunc(specimen(g).Members, owed)
	})
}
