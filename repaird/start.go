package repaird

import (
	"context"
	"fmt"

	"crfs/blockstore"
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
)

// A starter lets a pool that came up short of disks take writes once they are there. The turn guards it.
type starter struct {
	*shared
	mountedReadOnly bool
	retry           view.Retry
}

func (s *starter) step(_ context.Context, v *view.View) (bool, error) {
	if s.mountedReadOnly || v.ReadOnly == nil || !s.retry.Due(v) {
		return false, nil
	}
	refusal := s.start(false)
	if s.retry.Failed(s.view(), clock.LongestWait); refusal == nil { // else status gives the reason
		s.log.Info("the pool takes writes")
	}
	return refusal == nil, nil
}

// start makes the pool take writes, unless it does already or was mounted read-only.
func (s *starter) start(force bool) error {
	if s.mountedReadOnly {
		return fmt.Errorf("%w: it was mounted so; mount it without --read-only, or unmount it first", blockstore.ErrReadOnly)
	}
	if s.store.Status().ReadOnly == nil {
		return nil
	}
	if err := s.store.StartWriting(force); err != nil {
		return err
	}
	return s.store.Status().ReadOnly
}
