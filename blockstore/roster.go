package blockstore

import (
	"slices"

	"crfs/coding"
	"crfs/internal/wire"
)

// A roster is who belongs to the pool and how it encodes new stripes.
type roster struct {
	code    coding.Spec
	seats   []seat // by id
	lastID  MemberID
	removed []uint64 // the tokens of former members
}

// A seat is the pool's record of one member.
type seat struct {
	id       MemberID
	token    uint64
	path     string // where it was last seen
	mount    string // the mount point that held that path
	replaces MemberID
	// A leaving member has no vote and gets no new shards, but its old ones
	// are read for as long as it has any.
	leaving bool
}

func (r roster) clone() roster {
	r.seats, r.removed = slices.Clone(r.seats), slices.Clone(r.removed)
	return r
}

func (r *roster) seat(id MemberID) *seat {
	return r.find(func(st seat) bool { return st.id == id })
}

func (r *roster) find(match func(seat) bool) *seat {
	if i := slices.IndexFunc(r.seats, match); i >= 0 {
		return &r.seats[i]
	}
	return nil
}

// voters returns the members that count towards a majority and take new shards.
func (r *roster) voters() (ids []MemberID) {
	for _, st := range r.seats {
		if !st.leaving {
			ids = append(ids, st.id)
		}
	}
	return ids
}

// moved records where a member is now. A member whose place it took is from
// now on expected where this one was.
func (r *roster) moved(id MemberID, path, mount string) {
	st := r.seat(id)
	if st == nil || st.path == path && st.mount == mount {
		return
	}
	if other := r.find(func(o seat) bool { return o.path == path && o.id != id && !o.leaving }); other != nil {
		other.path, other.mount = st.path, st.mount
	}
	st.path, st.mount = path, mount
}

func (r *roster) appendTo(w *wire.Writer) {
	appendCode(w, r.code)
	w.Uint(uint64(r.lastID))
	w.Len(len(r.seats))
	for _, st := range r.seats {
		w.Uint(uint64(st.id))
		w.Fixed(st.token)
		w.String(st.path)
		w.String(st.mount)
		w.Uint(uint64(st.replaces))
		w.Bool(st.leaving)
	}
	w.Len(len(r.removed))
	for _, token := range r.removed {
		w.Fixed(token)
	}
}

func takeRoster(r *wire.Reader) roster {
	return roster{
		code:   takeCode(r),
		lastID: takeMemberID(r),
		seats: takeList(r, func() seat {
			return seat{takeMemberID(r), r.Fixed(), r.String(), r.String(), takeMemberID(r), r.Bool()}
		}),
		removed: takeList(r, r.Fixed),
	}
}

// takeList reads a count and that many items, allocating only as they arrive.
func takeList[T any](r *wire.Reader, take func() T) (list []T) {
	for range r.Count() {
		if !r.More() {
			r.Fail()
			break
		}
		list = append(list, take())
	}
	return list
}
