package format

import (
	"slices"

	"crfs/coding"
	"crfs/internal/wire"
)

// Fast is the feature of a pool that has, or has had, fast members.
const Fast = "fast"

// A Phase says which members take the commits of a pool with fast members. Awake and Resting
// never follow each other: between them lies a Handover that the voters have acknowledged.
type Phase uint8

// The phases.
const (
	Awake    Phase = iota // all do, and the voters' word counts
	Handover              // the same, but later commits may be on the fast members alone
	Resting               // only the fast members do
)

// A Rest is a pool's phase.
type Rest struct {
	Phase Phase
	Since int64 // when it last came to rest, in Unix seconds; 0 while it is awake
}

// Leads reports whether the member takes the commits and the new data while the pool rests.
func (m Member) Leads() bool { return m.Fast && !m.Leaving }

// Leaders returns the members that lead.
func (r *Roster) Leaders() []MemberID { return r.where(Member.Leads) }

// IsFast reports whether the pool has such a member, and it is a fast one.
func (r *Roster) IsFast(id MemberID) bool {
	m := r.Member(id)
	return m != nil && m.Fast
}

// Mirror returns the code that gives each of n members all of a stripe.
func Mirror(n int) coding.Spec { return coding.Spec{Kind: coding.RS, N: n, K: 1} }

func (h *Header) hasFast() bool {
	return h.Rest != Rest{} || slices.ContainsFunc(h.Roster.Members, func(m Member) bool { return m.Fast })
}

func (h *Header) appendFast(w *wire.Writer) {
	w.Uint(uint64(h.Rest.Phase))
	w.Int(h.Rest.Since)
	for _, m := range h.Roster.Members {
		w.Bool(m.Fast)
	}
}

func (h *Header) takeFast(r *wire.Reader) bool {
	h.Rest = Rest{Phase(r.Len(int(Resting))), r.Int()}
	for i := range h.Roster.Members {
		h.Roster.Members[i].Fast = r.Bool()
	}
	return h.hasFast() && (h.Rest.Phase == Awake || len(h.Roster.Leaders()) > 0)
}
