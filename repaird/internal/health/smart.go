package health

import (
	"cmp"
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/internal/remote"
	"crfs/internal/smart"
	"crfs/repaird/internal/clock"
	"crfs/repaird/internal/view"
)

const (
	// smartEvery is the least time between two checks of SMART.
	smartEvery = 30 * time.Minute
	// trafficEvery is how often the poller sees whether the pool is in use.
	trafficEvery = time.Minute
)

// A SMARTPoller asks the members' disks about their health, and gives the answers to a Monitor.
// It is safe for concurrent use, once SetTypes has been called.
type SMARTPoller struct {
	monitor *Monitor
	hosts   *remote.Hosts
	checker smart.Checker
	types   atomic.Pointer[map[string]string]
	again   clock.Signal // asks for a check now
}

// NewSMARTPoller returns a poller that has asked nothing yet.
func NewSMARTPoller(monitor *Monitor, hosts *remote.Hosts) *SMARTPoller {
	return &SMARTPoller{monitor: monitor, hosts: hosts, again: clock.NewSignal()}
}

// SetTypes gives smartctl's device type for members, by path. A change is tried at once.
func (p *SMARTPoller) SetTypes(types map[string]string) {
	types = maps.Clone(types)
	if old := p.types.Swap(&types); old != nil && !maps.Equal(*old, types) {
		p.again.Raise()
	}
}

// Run checks until ctx ends. It asks only while the pool is in use, as the question resets some disks' idle timers.
func (p *SMARTPoller) Run(ctx context.Context, look func() *view.View) {
	p.Check(ctx, look())
	checked, last := time.Now(), p.measure(ctx, look())
	for {
		asked := false
		select {
		case <-ctx.Done():
			return
		case <-p.again:
			asked = true
		case <-time.After(trafficEvery):
		}
		v := look()
		now := p.measure(ctx, v)
		if asked || now.pool != last.pool && time.Since(checked) >= smartEvery {
			p.check(ctx, v, func(device string) bool { return now.disks[device] != last.disks[device] })
			checked = time.Now()
		}
		last = now
	}
}

// traffic is how much has been read and written so far.
type traffic struct {
	pool  int64
	disks map[string]int64 // by device, whichever program it was
}

func (p *SMARTPoller) measure(ctx context.Context, v *view.View) traffic {
	t := traffic{v.MemberRead + v.MemberWritten, map[string]int64{}}
	for _, disk := range v.Disks {
		t.disks[disk.Device] = p.checker.MemberTraffic(ctx, p.hosts, disk.Path, disk.Device)
	}
	return t
}

// Check asks the disks of a pool that has just been opened, and so has read every member.
func (p *SMARTPoller) Check(ctx context.Context, v *view.View) {
	p.check(ctx, v, func(string) bool { return true })
}

// check asks each device once, all at the same time, and waits for them.
func (p *SMARTPoller) check(ctx context.Context, v *view.View, inUse func(device string) bool) {
	members := map[string][]blockstore.Disk{}
	for _, disk := range v.Disks {
		if view.Readable(disk) {
			members[disk.Device] = append(members[disk.Device], disk)
		}
	}
	var group sync.WaitGroup
	for device, disks := range members {
		target := smart.Disk{Device: device, InUse: inUse(device)}
		for _, disk := range disks {
			target.Type = cmp.Or(target.Type, (*p.types.Load())[disk.Path])
		}
		group.Go(func() {
			reading := p.checker.CheckMember(ctx, p.hosts, disks[0].Path, target)
			for _, disk := range disks {
				p.monitor.noteSMART(disk.Member, reading, v.Now)
			}
		})
	}
	group.Wait()
}
