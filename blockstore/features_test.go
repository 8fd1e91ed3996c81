package blockstore

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/membership"
	"crfs/internal/disk/simdisk"
	"crfs/internal/placement"
)

// newRigWithoutSharing returns a pool as an earlier release made it.
func newRigWithoutSharing(t *testing.T) *rig {
	r := &rig{TB: t, host: simdisk.New(1)}
	r.options = Options{Host: r.host, ShardPages: 128, Paths: []string{"/d0", "/d1", "/d2"}}
	for _, path := range r.options.Paths {
		r.host.Add(path, 64<<20)
	}
	h := format.Header{Pool: PoolID{1}, ShardPages: r.options.ShardPages, Roster: format.Roster{Rule: placement.Fixed(rs21)}}
	must(t, membership.Create(r.options.withDefaults().dialer(), r.options.Paths, nil, nil, h))
	r.open()
	must(t, r.StartWriting(false))
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

// upgradeDuring starts an upgrade as a job first makes a call on a file of the first disk, and lets it get as far as it can.
func (r *rig) upgradeDuring(op simdisk.Op, name string, job func() error) {
	r.Helper()
	const headStart = 100 * time.Millisecond // too short a one only makes the test weaker
	done := make(chan struct{})
	var begun atomic.Bool
	var upgrade sync.WaitGroup
	var failed error
	r.host.SetHook(func(c simdisk.Call) error {
		if c.Op != op || c.Path != r.path(0) || !strings.HasPrefix(c.Name, name) || begun.Swap(true) {
			return nil
		}
		upgrade.Go(func() {
			defer close(done)
			failed = r.AllowSharing()
		})
		select {
		case <-done:
		case <-time.After(headStart):
		}
		return nil
	})
	err := job()
	upgrade.Wait()
	must(r, errors.Join(err, failed))
}

// An earlier release looks only at the labels, and would take shared data for that of a stripe which does not exist.
func TestEveryMemberThatTakesCommitsNamesSharing(t *testing.T) {
	for name, upgrade := range map[string]func(r *rig){
		"beside a scrub": func(r *rig) {
			r.upgradeDuring(simdisk.OpOpen, format.LabelNames[0], func() error {
				_, err := r.ScrubMembers()
				return err
			})
		},
		"beside a member's return": func(r *rig) {
			late := r.host.Pull(r.path(0))
			r.put(0, 1)
			must(r, r.Tidy())
			r.host.Plug(r.path(0), late)
			r.upgradeDuring(simdisk.OpCreate, r.head().Ref().Name(), func() error { return r.Rejoin(r.path(0)) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRigWithoutSharing(t)
			upgrade(r)
			r.expectOnline()
			for _, c := range r.core.Members.Writers() {
				for _, name := range format.LabelNames {
					if label, err := c.ReadLabel(name); err != nil || !r.Shares() || !slices.Contains(label.Features, format.Sharing) {
						t.Errorf("%s/%s names %q: %v", c.Path, name, label.Features, err)
					}
				}
			}
		})
	}
}
