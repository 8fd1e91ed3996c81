package stress

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"crfs/coding"
	"crfs/fs"
)

// chores are what goes on beside the users, each in its own goroutine.
func (m *machine) chores(ctx context.Context) map[string]func() error {
	all := map[string]func() error{
		"fsck":       m.check,
		"checkpoint": m.store.Checkpoint,
		"compaction": func() error { return m.files.Reclaim(ctx) },
		"scrub":      func() error { _, err := m.daemon.Scrub(ctx); return err },
	}
	if m.rng.IntN(2) == 0 {
		all["snapshots"] = m.rotateSnapshots
	}
	switch path := m.options.Paths[m.rng.IntN(len(m.options.Paths))]; m.rng.IntN(4) {
	case 0:
		all["loose cable"] = func() error { return m.replug(ctx, path) }
	case 1:
		all["new disk"] = func() error { return m.replace(ctx, path) }
	case 2:
		all["convert"] = func() error { return m.convert(ctx) }
	}
	return all
}

func (m *machine) rotateSnapshots() error {
	snapshots := m.files.Snapshots()
	list, err := snapshots.List()
	if err != nil {
		return err
	}
	if len(list) > rand.IntN(4) {
		return snapshots.Delete(list[rand.IntN(len(list))].Name)
	}
	return snapshots.Take(fs.Snapshot{Name: fmt.Sprint(rand.Uint64()), Time: time.Now()})
}

func (m *machine) replug(ctx context.Context, path string) error {
	pulled := m.host.Pull(path)
	time.Sleep(rand.N(20 * time.Millisecond))
	m.host.Plug(path, pulled)
	_, err := m.daemon.Repair(ctx, coding.Auto)
	return err
}

func (m *machine) replace(ctx context.Context, path string) error {
	if status := m.store.Status(); status.Degraded == 0 && len(status.Disks) == len(m.options.Paths) {
		m.host.Blank(path)
	}
	_, err := m.daemon.Repair(ctx, coding.Auto)
	return err
}

func (m *machine) convert(ctx context.Context) error {
	n := 4 + rand.IntN(2)
	_, err := m.daemon.Convert(ctx, coding.Spec{Kind: coding.RS, N: n, K: n - 2})
	if err != nil && strings.HasPrefix(err.Error(), "cannot convert") {
		return nil // a disk is missing, or the files would not fit
	}
	return err
}
