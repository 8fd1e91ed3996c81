package health

import (
	"context"
	"sync"
	"time"

	"crfs/internal/smart"
	"crfs/repaird/internal/view"
)

const (
	// smartEvery is the least time between two checks of SMART.
	smartEvery = 30 * time.Minute
	// trafficEvery is how often the poller sees whether the pool is in use.
	trafficEvery = time.Minute
)

// A SMARTPoller asks the members' disks about their health, and gives the answers to a Monitor.
// It is safe for concurrent use.
type SMARTPoller struct {
	monitor *Monitor
	checker smart.Checker
}

// NewSMARTPoller returns a poller that has asked nothing yet.
func NewSMARTPoller(monitor *Monitor) *SMARTPoller { return &SMARTPoller{monitor: monitor} }

// Run checks until ctx ends. It asks only while the pool is in use, as the question resets some disks' idle timers.
func (p *SMARTPoller) Run(ctx context.Context, look func() *view.View) {
	var checked time.Time
	for traffic := int64(-1); ; {
		v := look()
		if now := v.MemberRead + v.MemberWritten; now != traffic {
			if traffic = now; time.Since(checked) >= smartEvery {
				p.Check(ctx, v)
				checked = time.Now()
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(trafficEvery):
		}
	}
}

// Check asks all attached members at once, and waits for them.
func (p *SMARTPoller) Check(ctx context.Context, v *view.View) {
	var group sync.WaitGroup
	for _, disk := range v.Disks {
		if view.Readable(disk) && disk.Device != "" {
			group.Go(func() { p.monitor.noteSMART(disk.Member, p.checker.Check(ctx, disk.Device)) })
		}
	}
	group.Wait()
}
