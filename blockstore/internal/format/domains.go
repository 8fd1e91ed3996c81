package format

import (
	"cmp"
	"slices"

	"crfs/internal/location"
	"crfs/internal/placement"
	"crfs/internal/wire"
)

// Domains is the feature of a pool that has named an enclosure, or been asked to survive the loss of a domain.
const Domains = "domains"

// formerHost stands for the host that mounted the pool before another took over. No real host's name has a space.
const formerHost = "former host"

// Home returns what the member fails together with.
func (m Member) Home() placement.Home {
	switch {
	case m.LeftBehind, location.IsFormer(m.Path):
		return placement.Home{Host: formerHost, Enclosure: m.Enclosure}
	case location.IsFar(m.Path):
		return placement.Home{Host: location.HostOf(m.Path), Enclosure: m.Enclosure}
	}
	return placement.Home{Enclosure: m.Enclosure}
}

// Seats returns those of all members.
func (r *Roster) Seats() (seats []placement.Seat) {
	for _, m := range r.Members {
		seats = append(seats, placement.Seat{ID: m.ID, Home: m.Home(), Leaving: m.Leaving, Fast: m.Fast})
	}
	return seats
}

// Found is Moved for all the members that a start has found. If a far one has come near, this is another host,
// and the paths of the absent members that were near are not its own.
func (r *Roster) Found(places map[MemberID]Place) {
	takenOver := slices.ContainsFunc(r.Members, func(m Member) bool {
		to, found := places[m.ID]
		return found && m.Home().Host != "" && !location.IsFar(to.Path)
	})
	for i, m := range r.Members {
		r.Members[i].LeftBehind = m.LeftBehind || takenOver && !location.IsFar(m.Path)
	}
	for _, id := range r.where(func(Member) bool { return true }) {
		if to, found := places[id]; found {
			r.Moved(id, to)
		}
	}
}

// displace has a member make way for one that has come to its path from another. The two have changed places, unless it
// was left behind: then each host has that path, and the other's old location names a disk that is in use.
func (m *Member) displace(from Place) {
	if m.LeftBehind && !location.IsFar(m.Path) {
		from = Place{Path: location.Former.At(m.Path), Mount: location.Former.At(m.Mount), Root: m.Root}
	}
	m.Place = from
}

// Inherit puts a new member in the enclosure of the one that it replaces, if that is on its host.
func (r *Roster) Inherit(m *Member) {
	if old := r.Member(m.Replaces); old != nil {
		m.Enclosure = cmp.Or(m.Enclosure, old.Home().Heir(m.Home().Host).Enclosure)
	}
}

func (r *Roster) appendDomains(w *wire.Writer) {
	w.Bool(r.SurviveDomain)
	for _, m := range r.Members {
		w.String(m.Enclosure)
		w.Bool(m.LeftBehind)
	}
}

func (r *Roster) takeDomains(from *wire.Reader) bool {
	r.SurviveDomain = from.Bool()
	for i := range r.Members {
		m := &r.Members[i]
		m.Enclosure, m.LeftBehind = from.String(), from.Bool()
		if m.Enclosure != "" && placement.CheckEnclosure(m.Enclosure) != nil {
			return false
		}
	}
	// The bound keeps the work on the seats small. A member that is being replaced counts beside its successor.
	return len(r.Members) <= 8*MaxMembers
}
