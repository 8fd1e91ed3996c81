package health

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/internal/alert"
	"crfs/internal/smart"
	"crfs/repaird/internal/view"
)

// What marks a disk as failing. A single error may be a loose cable or a power cut.
const (
	failingIOErrors       = 5
	failingChecksumErrors = 10
	failingLatency        = 500 * time.Millisecond
	failingLatencyFactor  = 8 // times the median of the members
)

// A record is what the owner has been told of a member. It is kept in the pool.
type record struct {
	Errors  int64    `json:"errors,omitempty"`
	Failing bool     `json:"failing,omitempty"`
	SMART   []string `json:"smart,omitempty"` // why it was failing when it last gave a verdict
}

func (r record) empty() bool { return r.Errors == 0 && !r.Failing && len(r.SMART) == 0 }

// Health returns the signs that a member is going bad, and its last SMART report.
func (m *Monitor) Health(v *view.View, disk blockstore.Disk) (signs []string, report smart.Report) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.signs(v, disk), m.member(disk.Member).smart
}

func (m *Monitor) failingEvents(v *view.View, disk blockstore.Disk, r *record) []alert.Event {
	signs := m.signs(v, disk)
	if len(signs) == 0 || r.Failing {
		return nil
	}
	r.Failing = true
	return []alert.Event{Event(alert.DiskFailing, disk.Path, "Disk %q is failing: %s. Replace it with crfs disk replace.", disk.Path, strings.Join(signs, "; "))}
}

func (m *Monitor) signs(v *view.View, disk blockstore.Disk) (signs []string) {
	for _, reason := range m.records.Get()[disk.Member].SMART {
		signs = append(signs, "SMART: "+reason)
	}
	if disk.ReadErrors+disk.WriteErrors >= failingIOErrors {
		signs = append(signs, fmt.Sprintf("%d read and %d write errors", disk.ReadErrors, disk.WriteErrors))
	}
	if disk.ChecksumErrors >= failingChecksumErrors {
		signs = append(signs, fmt.Sprintf("%d checksum errors", disk.ChecksumErrors))
	}
	if usual := medianLatency(v); disk.Latency >= max(failingLatency, failingLatencyFactor*usual) {
		signs = append(signs, fmt.Sprintf("it answers in %v, and the others in %v", disk.Latency.Round(time.Millisecond), usual.Round(time.Millisecond)))
	}
	if away := m.member(disk.Member).away; away.flapping(v.Now) {
		signs = append(signs, fmt.Sprintf("it has dropped out %d times; check its cable and power", away.times))
	}
	return signs
}

func medianLatency(v *view.View) time.Duration {
	var all []time.Duration
	for _, disk := range v.Disks {
		all = append(all, disk.Latency)
	}
	slices.Sort(all)
	return all[(len(all)-1)/2]
}

// noteSMART takes in the outcome of a check. The next Observe reports it.
func (m *Monitor) noteSMART(id blockstore.MemberID, report smart.Report) {
	m.mu.Lock()
	defer m.mu.Unlock()
	records := map[blockstore.MemberID]record{}
	maps.Copy(records, m.records.Get())
	r := records[id]
	switch m.member(id).smart = report; report.Verdict {
	case smart.Good:
		r.SMART = nil
	case smart.Failing:
		r.SMART = report.Reasons
	}
	records[id] = r
	m.records.Set(records)
}
