package membership

import (
	"errors"
	"fmt"
	"slices"

	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/member"
	"crfs/internal/location"
)

// claim comes before a start writes anything, so that one which another host stands in the way of leaves no marker.
// A member that fails in any other way is left to the quorum.
func (m *Manager) claim(force bool) (refusal error) {
	for _, c := range m.Members.Attached() {
		claimant, ok := c.Disk().(member.Claimant)
		if !ok || refusal != nil {
			continue
		}
		if held, ok := errors.AsType[member.HeldError](claimant.Claim(force)); ok {
			refusal = fmt.Errorf("%w: %w", errs.ErrReadOnly, held)
		}
	}
	m.Do(func(s *core.State) {
		if refusal != nil || s.Quorum.Held != nil {
			s.Quorum.Held = refusal
			m.Members.Touch()
		}
	})
	return refusal
}

// notFast refuses a bucket as a fast member, whose cache and commits would make requests without end.
func notFast(paths ...string) error {
	if i := slices.IndexFunc(paths, location.IsBucket); i >= 0 {
		return fmt.Errorf("%q is a bucket, which cannot be a fast disk", paths[i])
	}
	return nil
}
