package daemon

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore"
)

func (p *Pool) member(name string) (blockstore.Disk, error) {
	name = p.memberNamed(name)
	disks := p.store.Status().Disks
	slices.Reverse(disks) // of two at one path, the later has taken the other's place
	if i := slices.IndexFunc(disks, func(d blockstore.Disk) bool { return d.Path == name || d.ID == name }); i >= 0 {
		return disks[i], nil
	}
	return blockstore.Disk{}, fmt.Errorf("%q is not a disk of this pool", name)
}

// takeOffline returns once the store has let go of the member.
func (p *Pool) takeOffline(ctx context.Context, name string) error {
	m, err := p.member(name)
	switch {
	case err != nil:
		return err
	case m.Fast:
	case m.State == blockstore.Faulted && p.store.Status().Margin < 1, m.State == blockstore.Online && p.repair.Snapshot().Redundancy < 1:
		return fmt.Errorf("the pool cannot do without %q now; unmount the pool, which frees all its disks", m.Path)
	}
	_ = p.store.Commit() // if it fails, the changes wait in memory as they would have
	if err := p.repair.Awake(ctx, stayAwake, func() error { return p.host.letGo(m.Path) }); err != nil {
		return err
	}
	return p.awaitMember(ctx, m.ID, func(m blockstore.Disk) error {
		p.store.Probe()
		if m.State != blockstore.Absent {
			return fmt.Errorf("%q is still in use", m.Path)
		}
		p.repair.Survey(ctx) // for status to say why
		return nil
	})
}

func (p *Pool) bringOnline(ctx context.Context, name string) error {
	m, err := p.member(name)
	if err != nil {
		return err
	}
	p.host.takeBack(m.Path)
	return p.awaitMember(ctx, m.ID, func(m blockstore.Disk) error {
		if m.State == blockstore.Online {
			return nil
		}
		return cmp.Or(p.store.Rejoin(m.Path), fmt.Errorf("%q has not come back; crfs status says what lies there", m.Path))
	})
}

// awaitMember calls step with the member's state until it succeeds. The repair daemon may be looking at the same disk.
func (p *Pool) awaitMember(ctx context.Context, id string, step func(blockstore.Disk) error) (err error) {
	const tries, pause = 20, 150 * time.Millisecond
	for range tries {
		var m blockstore.Disk
		m, err = p.member(id)
		if err == nil {
			err = step(m)
		}
		if err == nil {
			break
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return err
}
