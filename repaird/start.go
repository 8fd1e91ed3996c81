package repaird

import (
	"context"
	"fmt"
	"sync/atomic"

	"crfs/blockstore"
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
)

// A starter lets a pool that came up short of disks take writes once they are there. The turn guards it.
type starter struct {
	*shared
	mountedReadOnly atomic.Bool
	retry           view.Retry
	settler         *settler
}

// SetReadOnly changes Options.ReadOnly, as a remount does. It stops no work: the store must refuse changes itself.
func (d *Daemon) SetReadOnly(readOnly bool) {
	d.starter.mountedReadOnly.Store(readOnly)
	d.monitor.SetMountedReadOnly(readOnly)
	d.book.SetReadOnly(readOnly)
}

func (s *starter) step(_ context.Context, v *view.View) (bool, error) {
	if s.mountedReadOnly.Load() || v.ReadOnly == nil || v.Rest.Unled || !s.retry.Due(v) {
		return false, nil
	}
	refusal := s.startOnly(false)
	s.retry.Failed(s.view(), clock.LongestWait)
	if refusal == nil { // else status gives the reason
		s.log.Info("the pool takes writes")
	}
	return refusal == nil, nil
}

// start is startOnly for a command, which also needs the pool awake.
func (s *starter) start(force bool) error {
	if err := s.startOnly(force); err != nil {
		return err
	}
	_ = s.settler.finish(context.Background(), errNeeded) // status tells of what is left, and the command may be the cure
	return nil
}

// startOnly makes the pool take writes, unless it does already or was mounted read-only.
func (s *starter) startOnly(force bool) error {
	if s.mountedReadOnly.Load() {
		return fmt.Errorf("%w: it was mounted so; mount it without --read-only, or unmount it first", blockstore.ErrReadOnly)
	}
	if !s.store.ReadOnly() && s.store.Status().ReadOnly == nil {
		return nil
	}
	// That a hard disk is gone for good is no reason to give up what a fast one holds.
	if stranded := s.store.Status().Rest.Stranded; stranded != nil {
		return stranded
	}
	if err := s.store.StartWriting(force); err != nil {
		return err
	}
	return s.store.Status().ReadOnly
}
