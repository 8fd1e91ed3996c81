package ledger

import (
	"maps"
	"slices"

	"crfs/blockstore/internal/format"
)

// unlisted holds the members whose files have not been compared with the records since they
// joined: true if they wait for the next pass, and false if they are in the one that runs.
type unlisted map[format.MemberID]bool

func (u unlisted) has(id format.MemberID) bool {
	_, ok := u[id]
	return ok
}

// Joined has the next pass list members. Until then they may lack shards that the records count on.
func (l *Ledger) Joined(ids ...format.MemberID) {
	for _, id := range ids {
		l.unlisted[id] = true
	}
}

// Left forgets a member that the pool no longer has.
func (l *Ledger) Left(id format.MemberID) {
	delete(l.unlisted, id)
	delete(l.trash.spared, id)
	delete(l.trash.standIns, id)
}

// BeginListing returns the writers that have joined, and those that should be listed beside them: their strays
// may be deleted by now, or may be what a joiner turns out to lack.
func (l *Ledger) BeginListing(s Sight) (joined, others []format.MemberID) {
	ripe := l.takeSpared(s)
	for _, id := range s.Writers {
		if l.unlisted[id] {
			l.unlisted[id] = false
			joined = append(joined, id)
		}
	}
	for _, id := range s.Writers {
		if slices.Contains(ripe, id) || len(joined) > 0 && l.hasStrays(id) {
			others = append(others, id)
		}
	}
	return joined, others
}

// EndListing says that all the shards are known that the members of this pass lack.
func (l *Ledger) EndListing() {
	maps.DeleteFunc(l.unlisted, func(_ format.MemberID, waiting bool) bool { return !waiting })
}

// takeSpared returns the members whose strays may be deleted by now.
func (l *Ledger) takeSpared(s Sight) (ids []format.MemberID) {
	if len(l.trash.spared) == 0 || l.trash.unsaved || s.Waits != nil {
		return nil
	}
	for id := range l.trash.stripes {
		if !s.InUse(id) { // a read that hangs keeps its stripe here for good
			return nil
		}
	}
	known := l.known(s)
	for id, until := range l.trash.spared {
		if known.readable && (known.whole || until == whenReadable) {
			ids = append(ids, id)
			delete(l.trash.spared, id)
		}
	}
	if known.whole {
		clear(l.trash.standIns)
	}
	return ids
}

// hasStrays reports whether a member is known to have strays: ones that were spared, or that wait in the trash.
func (l *Ledger) hasStrays(id format.MemberID) bool {
	for _, d := range l.trash.stripes {
		if slices.ContainsFunc(d.files, func(f File) bool { return f.Stray && f.Member == id }) {
			return true
		}
	}
	return l.trash.spared[id] != 0
}
