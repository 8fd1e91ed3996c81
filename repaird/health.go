package repaird

import (
	"context"
	"fmt"
	"slices"
	"time"

	"crfs/blockstore"
	"crfs/internal/smart"
)

// What marks a disk as failing. A single error may be a loose cable or a power cut.
const (
	failingIOErrors       = 5
	failingChecksumErrors = 10
	failingLatency        = 500 * time.Millisecond
	failingLatencyFactor  = 8 // times the median of the members
)

// smartEvery is the least time between two checks of SMART.
const smartEvery = 30 * time.Minute

// A member is what has been seen of one since the daemon started.
type member struct {
	away     latch
	smart    smart.Report
	damageAt time.Time // when damage on it was last told
}

// A record is what the owner has been told of a member.
type record struct {
	Errors  int64    `json:"errors,omitempty"`
	Failing bool     `json:"failing,omitempty"`
	SMART   []string `json:"smart,omitempty"` // why it was failing when it last gave a verdict
}

// member returns the daemon's memory of id. The caller holds mu.
func (d *Daemon) member(id blockstore.MemberID) *member {
	if d.members[id] == nil {
		d.members[id] = &member{}
	}
	return d.members[id]
}

func (d *Daemon) setRecord(id blockstore.MemberID, r record) {
	if d.notes.Told[id] = r; r.Errors == 0 && !r.Failing && len(r.SMART) == 0 {
		delete(d.notes.Told, id)
	}
}

// failing returns the signs that a member is going bad. The caller holds mu.
func (d *Daemon) failing(v *view, m blockstore.Disk) (signs []string) {
	for _, reason := range d.notes.Told[m.Member].SMART {
		signs = append(signs, "SMART: "+reason)
	}
	if m.ReadErrors+m.WriteErrors >= failingIOErrors {
		signs = append(signs, fmt.Sprintf("%d read and %d write errors", m.ReadErrors, m.WriteErrors))
	}
	if m.ChecksumErrors >= failingChecksumErrors {
		signs = append(signs, fmt.Sprintf("%d checksum errors", m.ChecksumErrors))
	}
	if usual := v.medianLatency(); m.Latency >= max(failingLatency, failingLatencyFactor*usual) {
		signs = append(signs, fmt.Sprintf("it answers in %v, and the others in %v", m.Latency.Round(time.Millisecond), usual.Round(time.Millisecond)))
	}
	if away := d.member(m.Member).away; away.flapping(v.now) {
		signs = append(signs, fmt.Sprintf("it has dropped out %d times; check its cable and power", away.raises))
	}
	return signs
}

func (v *view) medianLatency() time.Duration {
	var all []time.Duration
	for _, m := range v.Disks {
		all = append(all, m.Latency)
	}
	slices.Sort(all)
	return all[(len(all)-1)/2]
}

// keepCheckingSMART asks only while the pool is in use, as the question resets some disks' idle timers.
func (d *Daemon) keepCheckingSMART(ctx context.Context) {
	const glance = time.Minute
	var checked time.Time
	for traffic := int64(-1); ; {
		v := d.view()
		if now := v.MemberRead + v.MemberWritten; now != traffic {
			if traffic = now; time.Since(checked) >= smartEvery {
				d.checkSMART(ctx, v)
				checked = time.Now()
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(glance):
		}
	}
}

func (d *Daemon) checkSMART(ctx context.Context, v *view) {
	d.each(len(v.Disks), func(i int) {
		m := v.Disks[i]
		if !readable(m) || m.Device == "" || d.opts.Serial {
			return
		}
		report := d.checker.Check(ctx, m.Device)
		d.mu.Lock()
		defer d.mu.Unlock()
		r := d.notes.Told[m.Member]
		switch d.member(m.Member).smart = report; report.Verdict {
		case smart.Good:
			r.SMART = nil
		case smart.Failing:
			r.SMART = report.Reasons
		}
		d.setRecord(m.Member, r)
	})
}
