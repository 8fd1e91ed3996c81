package blockstore

import (
	"fmt"
	"maps"
	"slices"

	"crfs/coding"
	"crfs/internal/disk"
)

// A State says what a directory is to the pool.
type State string

// The states of members, and then of other directories, which are never written to.
const (
	Online  State = "online"
	Faulted State = "faulted" // read from, but a write has failed; see Rejoin
	Absent  State = "absent"

	Returned  State = "returned" // a member that Rejoin would take back
	Blank     State = "blank"    // Add would take it
	Occupied  State = "occupied" // holds something else
	Foreign   State = "foreign"  // another pool's
	Removed   State = "removed"
	Duplicate State = "duplicate"
	Forked    State = "forked"
	Newer     State = "newer" // holds commits that the running pool lacks; the next mount takes them up
)

// A Disk describes a member, or another directory.
type Disk struct {
	Member MemberID // 0 unless it is one
	ID     string   // from its label, if it has one
	Path   string   // where it is, or was last seen
	State  State
	Detail string // why it is in that state
	// Replaces is the member whose place it took. For a blank directory it is the absent member
	// that lay at this path on this mount point, if any: only then may it be adopted unasked.
	Replaces MemberID
	Leaving  bool
	Held     int64 // bytes of shards that the records place on it
	Spare    int64 // bytes that it can still take, less its reserve and others' shares of its filesystem
	disk.Info
	Health
}

// Status is the state of a pool at one instant.
type Status struct {
	Pool     PoolID
	Code     coding.Spec
	ReadOnly error  // why it takes no writes, or nil
	Disks    []Disk // the members, by id
	Groups   []Group

	Margin     int   // how many more members may fail; negative if data is unreadable
	Stripes    int64 // sealed ones
	Degraded   int64 // that lack a sound shard on an attached member
	Unreadable int64 // that have fewer than k

	Used, Free                int64 // as from Space
	MemberRead, MemberWritten int64 // bytes since Open
}

// Status touches no disk, and takes time by the number of groups, not of stripes.
func (s *Store) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	roster := &s.journal.roster
	st := Status{Pool: s.pool, Code: roster.code, ReadOnly: s.refusal()}
	st.Used, st.Free = s.space()
	st.MemberRead, st.MemberWritten = s.traffic.read.Load(), s.traffic.written.Load()
	for _, seat := range roster.seats {
		st.Disks = append(st.Disks, s.seatDisk(seat))
	}
	st.Margin = min(s.among(roster.voters(), (*link).live), roster.code.N) - roster.code.K
	for _, key := range slices.Sorted(maps.Keys(s.table.groups)) {
		g := s.table.groups[key]
		sound := s.among(g.Sound, (*link).live)
		st.Groups, st.Stripes, st.Margin = append(st.Groups, *g), st.Stripes+g.Stripes, min(st.Margin, sound-g.Code.K)
		if sound < g.Code.N {
			st.Degraded += g.Stripes
		}
		if sound < g.Code.K {
			st.Unreadable += g.Stripes
		}
	}
	return st
}

func tokenText(token uint64) string { return fmt.Sprintf("%016x", token) }

func (s *Store) seatDisk(st seat) Disk {
	d := Disk{
		Member: st.id, ID: tokenText(st.token), Path: st.path, State: Absent, Replaces: st.replaces,
		Leaving: st.leaving, Held: s.table.held[st.id], Health: s.healthOf(st.id).load(),
	}
	d.Mount = st.mount
	l := s.link(st.id)
	if l.live() {
		d.Path, d.State, d.Info = l.path, Online, l.space()
		links := s.attached()
		if i := slices.Index(links, l); i >= 0 {
			d.Spare = max(0, shares(spaces(links))[i]-s.metadataRoom()-reserve(needData, s.shardBytes()))
		}
		if s.journal.epoch != 0 && !l.writable() {
			d.State = Faulted
		}
	}
	if l != nil && d.State != Online && l.why() != nil {
		d.Detail = l.why().Error()
	} else if l.live() && l.slow() {
		d.Detail = fmt.Sprintf("no answer for %.0f s", l.silence().Seconds())
	}
	return d
}

func (s *Store) findingDisk(f *finding) Disk {
	d := Disk{Path: f.path, State: f.state, Info: f.space()}
	if f.err != nil {
		d.Detail = f.err.Error()
	}
	if f.label.member != 0 && f.state != Blank {
		d.ID = tokenText(f.label.token)
	}
	if f.state == Returned {
		d.Member = f.label.member
	}
	old := s.journal.roster.find(func(st seat) bool { return st.path == f.path && !st.leaving && !s.link(st.id).live() })
	if f.state == Blank && old != nil && old.mount == d.Mount {
		d.Replaces = old.id
	} else if f.state == Blank && old != nil && len(d.Mount) <= len(old.mount) { // a deeper mount is a new disk, for the owner to name
		d.Detail = fmt.Sprintf("nothing is mounted at %q, which held the member", old.mount)
	}
	return d
}
