package members

import (
	"slices"
	"sync"
	"time"

	"crfs/blockstore"
	"crfs/repaird/internal/notes"
	"crfs/repaird/internal/view"
)

// Absences decides when a member has been away for so long that its shards are
// rebuilt elsewhere. It is safe for concurrent use.
type Absences struct {
	overdue *notes.Note[[]blockstore.MemberID]

	mu    sync.Mutex // guards the fields below, and orders changes of overdue
	limit time.Duration
	since map[blockstore.MemberID]time.Time
}

// NewAbsences returns the absences that the book has.
func NewAbsences(book *notes.Book) *Absences {
	return &Absences{overdue: notes.Open[[]blockstore.MemberID](book, "spared"), since: map[blockstore.MemberID]time.Time{}}
}

// SetLimit sets how long a member is waited for. With 0 it is for ever.
func (a *Absences) SetLimit(limit time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.limit = limit
}

// Overdue returns the members that are no longer waited for.
func (a *Absences) Overdue() []blockstore.MemberID { return a.overdue.Get() }

// Observe notes which members have been away for longer than the limit, and which are back.
func (a *Absences) Observe(v *view.View) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, m := range v.Disks {
		if !view.Awaited(m) {
			delete(a.since, m.Member)
		} else if _, known := a.since[m.Member]; !known {
			a.since[m.Member] = v.Now
		}
	}
	a.update(v, func(id blockstore.MemberID) bool { return a.limit > 0 && v.Now.Sub(a.since[id]) >= a.limit })
}

// StopWaiting makes every member that is away overdue.
func (a *Absences) StopWaiting(v *view.View) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.update(v, func(blockstore.MemberID) bool { return true })
}

func (a *Absences) update(v *view.View, due func(blockstore.MemberID) bool) {
	overdue := slices.DeleteFunc(slices.Clone(a.overdue.Get()), func(id blockstore.MemberID) bool {
		m, known := v.ByID[id]
		return !known || view.Online(m)
	})
	for _, m := range v.Disks {
		if view.Awaited(m) && due(m.Member) && !slices.Contains(overdue, m.Member) {
			overdue = append(overdue, m.Member)
		}
	}
	a.overdue.Set(overdue)
}
