// Package output declares the JSON that crfs prints, as a script would.
// It shares no code with the product, so a test fails if a field is renamed there.
package output

import "time"

// State is the condition of a pool.
type State string

// DiskState is the condition of a disk.
type DiskState string

// The states of pools and disks.
const (
	Healthy        State     = "healthy"
	Degraded       State     = "degraded"
	Rebuilding     State     = "rebuilding"
	Damaged        State     = "damaged"
	Unavailable    State     = "unavailable"
	Locked         State     = "locked"
	Detached       State     = "detached"
	DiskOnline     DiskState = "online"
	DiskAbsent     DiskState = "absent"
	DiskFaulted    DiskState = "faulted"
	DiskRebuilding DiskState = "rebuilding"
	DiskDraining   DiskState = "draining"
	DiskSpare      DiskState = "spare"
	DiskBlank      DiskState = "blank"
	DiskForked     DiskState = "forked"
	DiskNewer      DiskState = "newer"
	DiskForeign    DiskState = "foreign"
	DiskDuplicate  DiskState = "duplicate"
	DiskOccupied   DiskState = "occupied"
	DiskRemoved    DiskState = "removed"
)

// Status is the output of status.
type Status struct {
	State            State        `json:"state"`
	PID              *int         `json:"pid"`
	Time             time.Time    `json:"time,omitzero"`
	Pool             string       `json:"pool"`
	Code             string       `json:"code"`
	AutoWidth        bool         `json:"auto_width"`
	MountPoint       string       `json:"mount_point,omitempty"`
	ReadOnly         string       `json:"read_only,omitempty"`
	Encryption       string       `json:"encryption,omitempty"`
	Compression      *Compression `json:"compression,omitempty"`
	Tolerance        int          `json:"tolerance"`
	Redundancy       int          `json:"redundancy"`
	DeviceRedundancy int          `json:"device_redundancy"`
	SharedDevices    bool         `json:"shared_devices"`
	DomainRedundancy int          `json:"domain_redundancy"`
	SurviveDomain    bool         `json:"survive_domain"`
	Domains          []Domain     `json:"domains"`
	Paused           bool         `json:"paused"`
	NextScrub        time.Time    `json:"next_scrub,omitzero"`
	Notices          []string     `json:"notices"`
	Capacity         int64        `json:"capacity_bytes"`
	Used             int64        `json:"used_bytes"`
	Free             int64        `json:"free_bytes"`
	Stranded         int64        `json:"stranded_bytes"`
	Resting          bool         `json:"resting"`
	Unsettled        int64        `json:"unsettled_bytes"`
	UnsettledSince   time.Time    `json:"unsettled_since,omitzero"`
	Backups          []Backup     `json:"backups"`
	Fast             *Fast        `json:"fast,omitempty"`
	Snapshots        Snapshots    `json:"snapshots"`
	Stripes          Stripes      `json:"stripes"`
	Disks            []Disk       `json:"disks"`
	Work             []Work       `json:"work"`
	LastScrub        *Scrub       `json:"last_scrub"`
	IO               IO           `json:"io"`
	Buckets          *Buckets     `json:"buckets,omitempty"`
	Events           []Event      `json:"events"`
	DamagedFiles     []string     `json:"damaged_files"`
	DamagedCount     int64        `json:"damaged_count"`
	Held             *Hold        `json:"held,omitempty"`
	Problems         []Problem    `json:"problems"`
	Warnings         []string     `json:"warnings"`
	Advice           string       `json:"advice,omitempty"`
	Next             string       `json:"next,omitempty"`
}

// Domain is a host or an enclosure.
type Domain struct {
	Name   string   `json:"name"`
	Kind   string   `json:"kind"`
	Disks  []string `json:"disks"`
	Online int      `json:"online"`
}

// Problem is one thing that is wrong.
type Problem struct {
	Kind     string   `json:"kind"`
	Severity string   `json:"severity"`
	Disks    []string `json:"disks,omitempty"`
	Text     string   `json:"text"`
	Advice   string   `json:"advice,omitempty"`
	Command  string   `json:"command,omitempty"`
}

// Stripes counts stripes by their health.
type Stripes struct {
	Total      int64 `json:"total"`
	Degraded   int64 `json:"degraded"`
	Unreadable int64 `json:"unreadable"`
	Bunched    int64 `json:"bunched,omitempty"`
}

// Disk is a row of the disk table.
type Disk struct {
	ID             string     `json:"id"`
	Path           string     `json:"path"`
	State          DiskState  `json:"state"`
	Detail         string     `json:"detail,omitempty"`
	Fast           bool       `json:"fast,omitempty"`
	Domain         string     `json:"domain,omitempty"`
	Enclosure      string     `json:"enclosure,omitempty"`
	Replaced       bool       `json:"replaced,omitempty"`
	Device         string     `json:"device,omitempty"`
	Model          string     `json:"model,omitempty"`
	Serial         string     `json:"serial,omitempty"`
	Unmounted      *Unmounted `json:"unmounted,omitempty"`
	SMARTDetail    string     `json:"smart_detail,omitempty"`
	Size           int64      `json:"size_bytes"`
	Free           int64      `json:"free_bytes"`
	Held           int64      `json:"held_bytes"`
	ReadErrors     int64      `json:"read_errors"`
	WriteErrors    int64      `json:"write_errors"`
	ChecksumErrors int64      `json:"checksum_errors"`
	LatencyMillis  float64    `json:"latency_ms"`
	SMART          string     `json:"smart,omitempty"`
	Temperature    int        `json:"temperature_celsius,omitempty"`
	Failing        bool       `json:"failing"`
}

// Work is a running job.
type Work struct {
	Kind        string `json:"kind"`
	Detail      string `json:"detail,omitempty"`
	Done        int64  `json:"done_bytes"`
	Total       int64  `json:"total_bytes"`
	Read        int64  `json:"read_bytes"`
	DecodeRead  int64  `json:"decode_read_bytes"`
	Traffic     int64  `json:"traffic_bytes"`
	Rate        int64  `json:"bytes_per_second"`
	SecondsLeft int64  `json:"seconds_left"`
}

// Scrub is the last finished scrub.
type Scrub struct {
	Finished time.Time `json:"finished"`
	Checked  int64     `json:"checked_bytes"`
	Found    int64     `json:"found"`
	Healed   int64     `json:"healed"`
}

// IO counts bytes moved.
type IO struct {
	UserRead      int64 `json:"user_read_bytes"`
	UserWritten   int64 `json:"user_written_bytes"`
	MemberRead    int64 `json:"member_read_bytes"`
	MemberWritten int64 `json:"member_written_bytes"`
}

// Event is an alert that was raised.
type Event struct {
	Time    time.Time `json:"time"`
	Kind    string    `json:"kind"`
	Disk    string    `json:"disk,omitempty"`
	Message string    `json:"message"`
}

// Outcome is the output of a job such as repair.
type Outcome struct {
	State         State    `json:"state"`
	Redundancy    int      `json:"redundancy"`
	Adopted       []string `json:"adopted"`
	Stripes       int64    `json:"stripes"`
	Shards        int64    `json:"shards"`
	Written       int64    `json:"written_bytes"`
	Read          int64    `json:"read_bytes"`
	DecodeRead    int64    `json:"decode_read_bytes"`
	Traffic       int64    `json:"traffic_bytes"`
	Network       int64    `json:"network_bytes"`
	Downloaded    int64    `json:"helper_bytes"`
	Exchanged     int64    `json:"exchange_bytes"`
	Mounting      int64    `json:"mounting_host_bytes"`
	Distrusted    []string `json:"distrusted_hosts,omitempty"`
	Cooperative   int64    `json:"cooperative_stripes"`
	Decoded       int64    `json:"decoded_stripes"`
	Copied        int64    `json:"copied_stripes"`
	WhyDecoded    []string `json:"why_decoded"`
	Checked       int64    `json:"checked_bytes"`
	Found         int64    `json:"found"`
	Healed        int64    `json:"healed"`
	Unrecoverable int64    `json:"unrecoverable_stripes"`
	DamagedFiles  []string `json:"damaged_files"`
	DamagedCount  int64    `json:"damaged_count"`
	Seconds       float64  `json:"seconds"`
}

// Forecast is the output of convert, rebalance and disk with --dry-run.
type Forecast struct {
	Before       Shape `json:"before"`
	After        Shape `json:"after"`
	Used         int64 `json:"used_bytes"`
	Move         int64 `json:"move_bytes"`
	AutoCapacity int64 `json:"auto_width_capacity_bytes,omitempty"`
}

// Shape is a pool before or after a change.
type Shape struct {
	Code      string `json:"code"`
	AutoWidth bool   `json:"auto_width"`
	Tolerance int    `json:"tolerance"`
	Capacity  int64  `json:"capacity_bytes"`
	Stranded  int64  `json:"stranded_bytes"`
}

// Option is one code that plan offers.
type Option struct {
	Code      string   `json:"code"`
	Name      string   `json:"name"`
	Width     int      `json:"width"`
	AutoWidth bool     `json:"auto_width"`
	Tolerate  int      `json:"tolerate"`
	Usable    int64    `json:"usable_bytes"`
	Parity    int64    `json:"parity_bytes"`
	Unused    int64    `json:"unused_bytes"`
	ReadsOne  float64  `json:"reads_one"`
	ReadsTwo  float64  `json:"reads_two"`
	Default   bool     `json:"default"`
	Flags     []string `json:"flags"`
}

// Plan is the output of plan.
type Plan struct {
	Disks   int      `json:"disks"`
	Free    int64    `json:"free_bytes"`
	Files   int64    `json:"files_bytes"`
	Options []Option `json:"options"`
}

// ExitCode returns the code that the manual gives for the pool's state.
func (s Status) ExitCode() int {
	if s.State == Locked {
		return s.lockedExitCode()
	}
	return map[State]int{Healthy: 0, Degraded: 3, Rebuilding: 3, Damaged: 4, Unavailable: 4, Detached: 1}[s.State]
}
