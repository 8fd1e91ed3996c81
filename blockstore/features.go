package blockstore

import (
	"slices"
	"sync/atomic"

	"crfs/blockstore/internal/commit"
	"crfs/blockstore/internal/core"
	"crfs/blockstore/internal/format"
)

// Shares reports whether the pool's format lets files share data. A new pool's does.
func (s *Store) Shares() bool { return s.shares.Load() }

// AllowSharing turns that feature on for good, after which earlier releases refuse the pool. It returns once that is durable.
func (s *Store) AllowSharing() error { return s.allow(format.Sharing, &s.shares) }

// HasFolders reports whether the pool's format lets folders have settings, and so data a Class.
func (s *Store) HasFolders() bool { return s.folders.Load() }

// AllowFolders is AllowSharing for that feature.
func (s *Store) AllowFolders() error { return s.allow(format.Folders, &s.folders) }

// HasBackups reports whether the pool's format lets it have backups, or be one.
func (s *Store) HasBackups() bool { return s.backups.Load() }

// AllowBackups is AllowSharing for that feature.
func (s *Store) AllowBackups() error { return s.allow(format.Backups, &s.backups) }

func (s *Store) allow(feature string, allowed *atomic.Bool) error {
	if allowed.Load() {
		return nil
	}
	add := func(state *core.State) error {
		err := state.Gate.Refusal()
		if err == nil {
			state.Journal.AddFeature(feature)
		}
		return err
	}
	// A member joins under the commit lock, so it either learns of the feature or is among those that are labelled next.
	if err := s.led(func() error { return s.upkeep.Hold(func(commit.Held) error { return s.core.Try(add) }) }); err != nil {
		return err
	}
	// The labels go first, as they are what an earlier release looks at. A member that takes no writes now gets its label when it joins.
	s.mender.ScrubLabels()
	if err := s.led(func() error { return s.upkeep.Hold(commit.Held.CommitHeader) }); err != nil {
		return err
	}
	allowed.Store(true)
	return nil
}

func (s *Store) loadFeatures(state *core.State) {
	s.shares.Store(slices.Contains(state.Journal.Features(), format.Sharing))
	s.folders.Store(slices.Contains(state.Journal.Features(), format.Folders))
	s.backups.Store(slices.Contains(state.Journal.Features(), format.Backups))
	s.domains.Store(slices.Contains(state.Journal.Features(), format.Domains))
	s.fast.Store(slices.Contains(state.Journal.Features(), format.Fast))
}
