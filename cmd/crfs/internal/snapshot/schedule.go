package snapshot

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"syscall"
	"time"

	"crfs/cmd/crfs/internal/config"
	"crfs/fs"
)

const (
	lookEvery  = 2 * time.Second
	retryAfter = 5 * time.Minute

	// nameLayout is what Samba's shadow_copy2 expects unless it is told otherwise.
	nameLayout = "@GMT-2006.01.02-15.04.05"
)

// takeDated names a snapshot after its time, or after the next second that has none.
func takeDated(all fs.Snapshots, s fs.Snapshot) (fs.Snapshot, error) {
	return takeNamedByTime(all, s, nameLayout)
}

func takeNamedByTime(all fs.Snapshots, s fs.Snapshot, layout string) (fs.Snapshot, error) {
	for at := s.Time.UTC(); ; at = at.Add(time.Second) {
		s.Name = at.Format(layout)
		if err := all.Take(s); !errors.Is(err, syscall.EEXIST) {
			return s, err
		}
	}
}

// A Schedule takes and prunes snapshots. It touches the disks only when the files have changed.
type Schedule struct {
	all         fs.Snapshots
	log         *slog.Logger
	clock       clock
	newest      fs.Snapshot          // of those that it took
	sparedSince map[string]time.Time // by its own clock
	overdue     overdue
}

// NewSchedule returns one that does nothing until it is run.
func NewSchedule(all fs.Snapshots, log *slog.Logger) *Schedule { return &Schedule{all: all, log: log} }

// Run lasts until ctx ends. keep is asked anew each time; with all counts 0 nothing is done.
func (s *Schedule) Run(ctx context.Context, keep func() config.Snapshots) {
	for {
		wait := lookEvery
		// The status says why a pool is read-only.
		if err := s.step(readClocks(), keep()); err != nil && !errors.Is(err, syscall.EROFS) {
			s.log.Warn("the scheduled snapshot failed, and will be tried again", "error", err)
			wait = retryAfter
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

func (s *Schedule) step(now reading, keep config.Snapshots) error {
	tiers := tiersOf(keep)
	if len(tiers) == 0 {
		return s.prune(nil, time.Time{})
	}
	if s.newest.Name == "" {
		if _, err := s.list(); err != nil {
			return err
		}
	}
	slot := s.clock.read(now, s.newest, tiers[0].length)
	if due, err := s.due(slot, tiers); !due {
		return err
	}
	_, err := takeDated(s.all, fs.Snapshot{Time: now.wall, Slot: slot})
	// One that could not be made durable is there all the same.
	scheduled, unlisted := s.list()
	if err = errors.Join(err, unlisted); err != nil {
		return err
	}
	if s.clock.guessed {
		s.clock.guessed = false
		return nil
	}
	return s.prune(surplus(scheduled, tiers), slot)
}

// due reports that a new period has begun, and that the files have changed.
func (s *Schedule) due(slot time.Time, tiers []tier) (bool, error) {
	if s.newest.Name == "" {
		return true, nil
	}
	if !slot.After(s.newest.Slot) || !slices.ContainsFunc(tiers, func(t tier) bool { return t.parts(s.newest.Slot, slot) }) {
		return false, nil
	}
	changed, err := s.all.ChangedSince(s.newest.Name)
	if errors.Is(err, syscall.ENOENT) { // the owner has deleted it, so the next step looks for the one before
		s.newest = fs.Snapshot{}
		return false, nil
	}
	return changed, err
}

// list returns the scheduled snapshots, and notes the newest.
func (s *Schedule) list() ([]fs.Snapshot, error) {
	all, err := s.all.List()
	if err != nil {
		return nil, err
	}
	all = slices.DeleteFunc(all, func(s fs.Snapshot) bool { return s.Slot.IsZero() || isRun(s) })
	if len(all) > 0 {
		s.newest = all[len(all)-1]
	}
	return all, nil
}
