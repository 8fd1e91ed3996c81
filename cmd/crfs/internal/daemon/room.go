package daemon

import (
	"context"
	"fmt"
	"math"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/ingest"
	"crfs/cmd/crfs/internal/report"
	"crfs/coding"
	"crfs/internal/location"
	"crfs/internal/placement"
)

// leastStranded is about a shard. A rebalance cannot win less.
const leastStranded = 4 << 20

// MountedAs gives the device number of the pool's mount, by which crfs ingest tells it from whatever else is at that path.
func (p *Pool) MountedAs(device uint64) { p.device.Store(device) }

// room tells crfs ingest where the pool stands. With seal, all that was written is first put on the disks.
// That is the hard disks, so a pool with fast members is kept awake.
func (p *Pool) room(ctx context.Context, seal bool) (*ingest.Room, error) {
	if !seal {
		_ = p.repair.Awake(ctx, stayAwake, func() error { return nil }) // the seal says why it cannot be
	} else if err := p.repair.Awake(ctx, stayAwake, p.store.Seal); err != nil {
		return nil, fmt.Errorf("the pool could not make the copies durable: %w", err)
	}
	p.store.Probe() // for space that was just freed, and for a disk that has just gone
	c, store := p.config.Load(), p.store.Status()
	room := &ingest.Room{
		Unsafe: p.whyUnsafe(store), Device: p.device.Load(), Code: store.Rule.Code, Narrows: store.Rule.Auto, Spreading: store.Rule.Spreading,
		Free: store.Free, Stranded: p.repair.Snapshot().Stranded,
		Own: slices.Concat(location.Local(c.Listed()), c.Alert.Command[:min(1, len(c.Alert.Command))], []string{c.Path, c.KeyFile, p.opts.Secrets.File(""), p.IndexDir}),
	}
	var err error
	if room.Folders, err = p.foldersToFill(store); err != nil {
		return nil, err
	}
	if room.Stranded < leastStranded {
		room.Stranded = 0
	}
	store.Disks = hardDisks(store.Disks)
	narrow := map[blockstore.MemberID]int64{}
	for _, g := range store.Groups {
		if store.Rule.Auto && g.Code.N < store.Rule.Code.N {
			room.InNarrow += g.ShardBytes * int64(g.Code.K)
			for _, id := range g.Sound {
				narrow[id] += g.ShardBytes
			}
		}
	}
	// Spare stops at zero, so the reserve shows only on a member that has room.
	reserve := int64(0)
	for _, d := range store.Disks {
		if d.Spare > 0 && (reserve == 0 || d.Free-d.Spare < reserve) {
			reserve = d.Free - d.Spare
		}
	}
	for _, d := range store.Disks {
		if d.Host != "" && d.InMemory {
			room.FarInMemory = append(room.FarInMemory, d.Path)
		}
		if d.Spare == 0 {
			d.Spare = min(0, d.Free-reserve)
		}
		if d.State == blockstore.Online && !d.Leaving {
			room.Members = append(room.Members, ingest.Member{ID: d.Member, Path: d.Path, Filesystem: d.Filesystem, Spare: d.Spare, Narrow: narrow[d.Member]})
		}
	}
	return room, nil
}

func (p *Pool) foldersToFill(store blockstore.Status) (folders []ingest.Folder, err error) {
	list, err := p.Files.Folders().List()
	room := func(code coding.Spec) float64 { return float64(code.N) / float64(placement.DataIn(code, 1<<20)) }
	for _, f := range list {
		code := store.Layout.RuleOf(f.InForce.Tolerance).Code
		folder := ingest.Folder{Path: f.Path, Tolerance: code.Tolerance(), Weight: room(code) / room(store.Code), Free: f.Free, QuotaLeft: math.MaxInt64}
		if f.Own.Quota > 0 {
			folder.QuotaLeft = max(0, f.Own.Quota-f.Used)
		}
		if f.InForce.OneDisk == blockstore.On {
			folder.Columns = code.K
		}
		folders = append(folders, folder)
	}
	return folders, err
}

func (p *Pool) whyUnsafe(store blockstore.Status) string {
	if why := p.whyReadOnly(store.ReadOnly); why != "" {
		return "read-only: " + why
	}
	if state := stateOf(store, nil); state != report.Healthy {
		return string(state)
	}
	// With an automatic width the pool could go on without a member, but in narrower stripes than the owner planned on.
	missing := func(d blockstore.Disk) bool { return d.State != blockstore.Online && !d.Leaving }
	if store.MarginOf(0) < store.Rule.Code.Tolerance() || slices.ContainsFunc(hardDisks(store.Disks), missing) {
		return string(report.Degraded)
	}
	return ""
}
