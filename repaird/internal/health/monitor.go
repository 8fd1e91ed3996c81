// Package health judges the disks and the pool, and decides what is worth an alert.
package health

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/internal/alert"
	"crfs/internal/smart"
	"crfs/repaird/internal/notes"
	"crfs/repaird/internal/view"
	"crfs/repaird/internal/words"
)

const (
	// repeatGap makes one event of a run of errors, such as all that a scrub finds on a disk.
	repeatGap = 6 * time.Hour
	// fullSlack is how many points under the limit a pool must get to be nearly full anew.
	fullSlack = 3
)

// A Sender logs events and passes them on to the owner.
type Sender struct {
	Alert func(alert.Event) // may be nil
	Log   *slog.Logger
}

// Send must not be called under a lock, as Alert may ask for the status.
func (s Sender) Send(events ...alert.Event) {
	for _, e := range events {
		s.Log.Info(e.Message, "event", e.Kind)
		if s.Alert != nil {
			s.Alert(e)
		}
	}
}

// Event returns an event about the disk at a path or, with none, about the pool.
func Event(kind alert.Kind, disk, format string, args ...any) alert.Event {
	return alert.Event{Kind: kind, Disk: disk, Message: fmt.Sprintf(format, args...)}
}

// A Monitor sends one alert for each change in the health of a member or the pool. It is safe for concurrent use.
type Monitor struct {
	sender          Sender
	mountedReadOnly atomic.Bool
	records         *notes.Note[map[blockstore.MemberID]record]

	mu                         sync.Mutex // guards the fields below, and orders changes of records
	fullPercent                int
	lost                       []string // see SetLost; each is dropped when its member is first seen
	members                    map[blockstore.MemberID]*member
	readOnly, full, unreadable condition
}

// A member is what has been seen of one since the daemon started.
type member struct {
	away            condition
	smart           smart.Report
	damageReported  time.Time
	failingReported time.Time
}

// NewMonitor returns a Monitor that repeats nothing which the book has as reported.
func NewMonitor(book *notes.Book, sender Sender) *Monitor {
	return &Monitor{
		sender:  sender,
		records: notes.Open[map[blockstore.MemberID]record](book, "told"), members: map[blockstore.MemberID]*member{},
	}
}

// SetMountedReadOnly says whether the owner wants the pool read-only, and so needs no alert of it.
func (m *Monitor) SetMountedReadOnly(readOnly bool) { m.mountedReadOnly.Store(readOnly) }

// SetFullPercent sets how full the pool is when the owner is told. With 0 that is never.
func (m *Monitor) SetFullPercent(percent int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.fullPercent = percent
}

// SetLost names, by their ids, the members that the owner last heard of as lost.
func (m *Monitor) SetLost(ids []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lost = slices.Clone(ids)
}

func (m *Monitor) member(id blockstore.MemberID) *member {
	if m.members[id] == nil {
		m.members[id] = &member{}
	}
	return m.members[id]
}

func (m *Monitor) copyOfRecords() map[blockstore.MemberID]record {
	records := map[blockstore.MemberID]record{}
	maps.Copy(records, m.records.Get())
	return records
}

// Observe tells the owner what is new in v.
func (m *Monitor) Observe(v *view.View) {
	m.mu.Lock()
	var events []alert.Event
	records := m.copyOfRecords()
	for _, disk := range v.Disks {
		if !disk.Leaving {
			r := records[disk.Member]
			events = slices.Concat(events, m.presenceEvents(v, disk), m.damageEvents(v, disk, &r), m.failingEvents(v, disk, &r))
			records[disk.Member] = r
		}
	}
	events = append(events, m.poolEvents(v)...)
	maps.DeleteFunc(records, func(id blockstore.MemberID, r record) bool { return v.ByID[id].Member == 0 || r.empty() })
	m.records.Set(records)
	m.mu.Unlock()
	m.sender.Send(events...)
}

func (m *Monitor) presenceEvents(v *view.View, disk blockstore.Disk) []alert.Event {
	away := &m.member(disk.Member).away
	if i := slices.Index(m.lost, disk.ID); i >= 0 {
		m.lost = slices.Delete(m.lost, i, i+1)
		away.reported = view.Online(disk) // one that is still away is told of again
	}
	if errors.Is(disk.Err, fs.ErrClosed) { // its owner has taken it offline, perhaps to see to its cable
		away.times = 0
	}
	switch {
	case !away.update(v.Now, !view.Online(disk)):
		return nil
	case view.Online(disk):
		return []alert.Event{Event(alert.DiskBack, disk.Path, "Disk %q is back.", disk.Path)}
	case disk.Fast:
		return []alert.Event{Event(alert.DiskLost, disk.Path, "The fast disk %q is absent, or takes no writes. The hard disks stay awake until it is back, replaced or removed.", disk.Path)}
	case view.Readable(disk):
		cause, _, _ := strings.Cut(disk.Detail, "\n") // further lines repeat it for other files
		return []alert.Event{Event(alert.DiskLost, disk.Path, "Disk %q takes no writes (%s). %s", disk.Path, cause, redundancyText(v))}
	}
	return []alert.Event{Event(alert.DiskLost, disk.Path, "Disk %q is absent. %s", disk.Path, redundancyText(v))}
}

func redundancyText(v *view.View) string {
	switch left := v.Redundancy(); {
	case left < 0:
		return "Some data cannot be read until it is back."
	case left == 0:
		return "All data is readable, but no more disks may fail."
	default:
		return fmt.Sprintf("All data is readable, and %d more may fail.", left)
	}
}

func (m *Monitor) damageEvents(v *view.View, disk blockstore.Disk, r *record) []alert.Event {
	errs, seen := disk.ReadErrors+disk.ChecksumErrors, m.member(disk.Member)
	if errs <= r.Errors {
		return nil
	}
	r.Errors = errs
	if !seen.damageReported.IsZero() && v.Now.Sub(seen.damageReported) < repeatGap {
		return nil
	}
	seen.damageReported = v.Now
	return []alert.Event{Event(alert.DamageFound, disk.Path, "Damage was found on disk %q: %d checksum and %d read errors so far.",
		disk.Path, disk.ChecksumErrors, disk.ReadErrors)}
}

func (m *Monitor) poolEvents(v *view.View) (events []alert.Event) {
	if m.readOnly.update(v.Now, v.ReadOnly != nil && !v.Rest.Unled && !m.mountedReadOnly.Load()) && m.readOnly.holds {
		events = append(events, Event(alert.ReadOnly, "", "Writes are refused: %v.", v.ReadOnly))
	}
	if m.unreadable.update(v.Now, v.Unreadable > 0) && m.unreadable.holds {
		events = append(events, Event(alert.DamageFound, "", "%s cannot be read. crfs status names the files.", words.Plural(v.Unreadable, "stripe")))
	}
	// The free space of a pool that takes no writes says little.
	if total := v.Used + v.Free; m.fullPercent > 0 && v.ReadOnly == nil && total > 0 {
		percent, limit := int(float64(v.Used)*100/float64(total)), m.fullPercent
		if m.full.holds {
			limit -= fullSlack
		}
		if m.full.update(v.Now, percent >= limit) && m.full.holds {
			events = append(events, Event(alert.NearlyFull, "", "The pool is %d%% full, with %s left.", percent, words.Size(v.Free)))
		}
	}
	return events
}
