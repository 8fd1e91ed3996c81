package report

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// ExitCode is 0 for a healthy pool, 3 for a degraded one whose data is all readable,
// and 4 when some or all of the data is unreadable.
func (s Status) ExitCode() int {
	switch s.State {
	case Healthy:
		return 0
	case Degraded, Rebuilding:
		return 3
	case Damaged, Unavailable:
		return 4
	case Locked:
		return s.lockedExitCode()
	default:
		return 1
	}
}

// WorthRebalancing reports whether a rebalance would add more than a fiftieth to the capacity.
func (s Status) WorthRebalancing() bool { return s.Stranded > s.Capacity/50 }

// Headline says what the state means for the owner's data.
func (s Status) Headline() string {
	switch {
	case s.State == Locked:
		return "the pool is encrypted, so without a secret only its disks are known"
	case s.State == Detached:
		return "all data is safe, but the pool is unmounted here and still held"
	case s.State == Unavailable:
		return "the pool cannot be opened with the disks that are here"
	case s.State == Damaged && s.DamagedCount > 0:
		return Count(s.DamagedCount, "file") + " cannot be read in full"
	case s.State == Damaged:
		return "some data cannot be read"
	case s.Fast != nil && s.Fast.Missing != "":
		return "its last changes, which only the fast disks held, are missing"
	case s.NoParity && s.Members() == 1:
		return "all data is readable; " + OneDiskOnly
	case s.Redundancy <= 0:
		return "all data is readable, but there is no redundancy left"
	case s.SharedDevices && s.DeviceRedundancy == 0 && s.State != Healthy:
		return "all data is readable; " + Count(int64(s.Redundancy), "more disk") + " may be lost, but not a device that several share"
	case s.SharedDevices && s.DeviceRedundancy == 0:
		return "all data is readable; " + Count(int64(s.Redundancy), "member") + " may be lost, but not a device that several share"
	case s.SharedDevices && s.DeviceRedundancy < s.Redundancy:
		return "all data is readable, but as disks share devices, only " + Count(int64(s.DeviceRedundancy), "device") + " may fail"
	case s.State == Healthy && s.Fast != nil:
		return "any " + Count(int64(s.Redundancy), "hard disk") + " may fail without loss"
	case s.State == Healthy:
		return "any " + Count(int64(s.Redundancy), "disk") + " may fail without loss"
	default:
		return "all data is readable, and " + Count(int64(s.Redundancy), "more disk") + " may fail"
	}
}

// Summary gives the total and whichever other counts are not zero.
func (s Stripes) Summary() string {
	var harmed []string
	if s.Degraded > 0 {
		harmed = append(harmed, humanize.Comma(s.Degraded)+" degraded")
	}
	if s.Unreadable > 0 {
		harmed = append(harmed, humanize.Comma(s.Unreadable)+" unreadable")
	}
	if len(harmed) == 0 {
		return humanize.Comma(s.Total)
	}
	return humanize.Comma(s.Total) + " (" + strings.Join(harmed, ", ") + ")"
}

// Progress gives the share done, the rate and the estimate, as far as they are known.
func (w Work) Progress() string {
	parts := []string{Bytes(w.Done)}
	if w.Total > 0 && w.Done <= w.Total { // extract's total counts shared data once
		parts[0] = fmt.Sprintf("%d%%, %s of %s", Percent(w.Done, w.Total), Bytes(w.Done), Bytes(w.Total))
	}
	if w.Rate > 0 {
		parts = append(parts, Bytes(w.Rate)+"/s")
	}
	if w.SecondsLeft > 0 {
		parts = append(parts, "about "+span(w.SecondsLeft)+" left")
	}
	return strings.Join(parts, ", ")
}

// Reads sets the bytes read beside plain decoding. It is empty for work that repairs nothing.
func (w Work) Reads() string {
	if w.DecodeRead <= 0 {
		return ""
	}
	if w.Network > 0 {
		return fmt.Sprintf("read %s; %s between hosts", Bytes(w.Read), Bytes(w.Network))
	}
	return fmt.Sprintf("read %s, %d%% of plain decoding's %s; traffic %s",
		Bytes(w.Read), Percent(w.Read, w.DecodeRead), Bytes(w.DecodeRead), Bytes(w.Traffic))
}

// Summary gives the scrub's time and findings. A nil Scrub has never run.
func (s *Scrub) Summary() string {
	if s == nil {
		return "none yet"
	}
	text := Clock(s.Finished) + ", " + Bytes(s.Checked) + " checked, "
	if s.Found == 0 {
		return text + "no damage"
	}
	return text + fmt.Sprintf("%s found, %s healed", Count(s.Found, "fault"), humanize.Comma(s.Healed))
}

// ScrubDue says when the next scrub is.
func (s Status) ScrubDue() string {
	switch {
	case slices.ContainsFunc(s.Work, func(w Work) bool { return w.Kind == "scrub" }):
		return "running now"
	case s.NextScrub.IsZero():
		return "not scheduled"
	case s.NextScrub.After(s.Time):
		return Clock(s.NextScrub)
	}
	return "due now"
}

// Describe leaves out what is not known.
func (d Drive) Describe() string {
	parts := []string{d.Device, d.Model}
	if d.Serial != "" {
		parts = append(parts, "serial "+d.Serial)
	}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), ", ")
}

// Whereabouts describes the disk's drive. An absent one's device may be another's by now.
func (d Disk) Whereabouts() string {
	text := d.Describe()
	if d.State == DiskAbsent && d.Device != "" {
		text = "was " + text
	}
	if d.Enclosure != "" {
		text = strings.TrimSuffix("in "+d.Enclosure+"; "+text, "; ")
	}
	return text
}

// Condition is the state for a person, to whom a disk that has been replaced is no longer missing.
func (d Disk) Condition() string {
	if d.Replaced {
		return "replaced"
	}
	if d.Fast {
		return string(d.State) + ", fast"
	}
	return string(d.State)
}

// LacksSMART reports a disk that is here and cannot be asked about its health.
func (d Disk) LacksSMART() bool {
	return d.State != DiskAbsent && d.SMART == "unknown" && d.SMARTDetail != ""
}

// Note gathers what is worth saying about the disk beyond its state.
func (d Disk) Note() string {
	switch {
	case d.Failing && d.Cause != "": // the detail is why it is absent
		return "failing; " + d.Detail
	case d.Failing && d.Detail != "":
		return "failing: " + d.Detail
	case d.Failing:
		return "failing"
	case d.Detail == "" && d.SMART == "worn":
		return "worn: " + d.SMARTDetail
	default:
		return d.Detail
	}
}

// Bytes prints a size in binary units.
func Bytes(n int64) string {
	return humanize.IBytes(uint64(max(n, 0)))
}

// Percent rounds down, so that 100 means all of it. It is 0 of nothing.
func Percent(part, whole int64) int {
	if whole <= 0 || part <= 0 {
		return 0
	}
	return int(float64(part) * 100 / float64(whole))
}

// Count prints a number with its noun, which must form its plural with an s.
func Count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(n) + " " + noun
}

// Clock prints a moment in local time, to the minute, and names the zone.
func Clock(t time.Time) string {
	return t.Local().Format("2006-01-02 15:04 MST")
}

func span(seconds int64) string {
	const minute, hour, day = 60, 3600, 86400
	switch {
	case seconds < minute:
		return fmt.Sprintf("%d s", seconds)
	case seconds < hour:
		return fmt.Sprintf("%d min", seconds/minute)
	case seconds < day:
		return fmt.Sprintf("%d h %d min", seconds/hour, seconds%hour/minute)
	default:
		return fmt.Sprintf("%d d %d h", seconds/day, seconds%day/hour)
	}
}
