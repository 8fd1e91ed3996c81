package blockstore

import (
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
	"crfs/internal/placement"
)

// HasDomains reports whether the pool's format has named enclosures and rules for domains.
func (s *Store) HasDomains() bool { return s.domains.Load() }

// SetEnclosure names the enclosure that a member is in, or with "" says that it is in none. The first
// name turns on a feature, after which earlier releases refuse the pool.
func (s *Store) SetEnclosure(id MemberID, name string) error {
	if name == "" && !s.HasDomains() {
		return nil
	}
	if name != "" {
		if err := placement.CheckEnclosure(name); err != nil {
			return err
		}
	}
	if err := s.allow(format.Domains, &s.domains); err != nil {
		return err
	}
	return s.membership.SetEnclosure(id, name)
}

// domainMargin costs a pool that has no domain next to nothing.
func (s *Store) domainMargin(state *core.State, st *Status) int {
	if st.Margin < 0 || len(placement.Divide(st.Layout.Seats())) == 0 {
		return min(st.Margin, 0)
	}
	standing := placement.Standing{Receipt: state.Quorum.KeepsReceipt(), Resting: !state.Journal.Settled()}
	for _, c := range state.Quorum.Slow(s.core.Members.Attached()) {
		if standing.Resting || s.core.Copies.Has(c, state.Journal.Checkpoint()) {
			standing.Checkpoint = append(standing.Checkpoint, c.ID())
		}
	}
	return st.Layout.DomainMargin(standing)
}
