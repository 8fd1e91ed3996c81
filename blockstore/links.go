package blockstore

import (
	"maps"
	"slices"
)

// link returns the last link to a member, which may be cut, or nil.
func (s *Store) link(id MemberID) *link { return (*s.links.Load())[id] }

// attached returns the live links by member id.
func (s *Store) attached() []*link {
	all := *s.links.Load()
	var live []*link
	for _, id := range slices.Sorted(maps.Keys(all)) {
		if all[id].live() {
			live = append(live, all[id])
		}
	}
	return live
}

func (s *Store) writers() []*link {
	return slices.DeleteFunc(s.attached(), func(l *link) bool { return !l.writable() })
}

// attach makes l the way to its member.
func (s *Store) attach(l *link) {
	s.mu.Lock()
	defer s.mu.Unlock()
	known := s.healthOf(l.label.member)
	known.checksumErrors.Add(l.health.checksumErrors.Load())
	known.readErrors.Add(l.health.readErrors.Load())
	l.health, l.traffic, l.notify = known, &s.traffic, s.notify
	all := maps.Clone(*s.links.Load())
	all[l.label.member] = l
	s.links.Store(&all)
	s.notify()
}

// closeLinks cuts links and waits a moment for their files to be closed.
func (o *Options) closeLinks(links ...*link) {
	o.parallel(len(links), func(i int) {
		links[i].cut(errLetGo)
		o.briefly(links[i].closers.Wait)
	})
}
