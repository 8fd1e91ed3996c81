// Package report holds the state of a pool as plain data, and prints it for a terminal.
// The JSON form is an interface for scripts: add fields, never rename them.
package report

import "time"

// State is the pool's condition in one word.
type State string

// The states of a pool. Healthy means that every stripe has all its shards on online disks.
const (
	Healthy     State = "healthy"
	Degraded    State = "degraded"
	Rebuilding  State = "rebuilding"
	Damaged     State = "damaged"
	Unavailable State = "unavailable"
	// Locked is an encrypted pool that is not mounted, and that no key file opens. Only its disks are known.
	Locked State = "locked"
	// Detached is a pool that would be Healthy, but has left its mount point and is still held.
	Detached State = "detached"
)

// MaxDamagedFiles is how many names Status.DamagedFiles should hold at most.
const MaxDamagedFiles = 100

// Status is what `crfs status --json` prints. Strings hold raw text; whoever displays them makes them safe.
type Status struct {
	State      State     `json:"state"`
	PID        *int      `json:"pid"` // nil when no daemon runs
	Time       time.Time `json:"time,omitzero"`
	Pool       string    `json:"pool"`
	Code       string    `json:"code"`       // of new stripes, such as "mscr 3+3"
	AutoWidth  bool      `json:"auto_width"` // Code is then that of the widest
	MountPoint string    `json:"mount_point,omitempty"`
	ReadOnly   string    `json:"read_only,omitempty"` // the reason; empty when writable
	// MountedReadOnly says that the owner asked for that.
	MountedReadOnly bool  `json:"-"`
	Hold            *Hold `json:"held,omitempty"`

	Encryption  string       `json:"encryption,omitempty"` // the cipher
	Compression *Compression `json:"compression,omitempty"`

	// Tolerance is the losses that the weakest stripe's code survives.
	Tolerance int `json:"tolerance"`
	// NoParity says that the pool was made to survive none.
	NoParity bool `json:"-"`
	// Redundancy is how many more disks may fail now. It is negative once data is unreadable.
	Redundancy int `json:"redundancy"`
	// DeviceRedundancy is how many whole devices may fail, which is fewer if members share one.
	DeviceRedundancy int  `json:"device_redundancy"`
	SharedDevices    bool `json:"shared_devices"`
	// DomainRedundancy is how many whole domains may fail now, with the pool still reading, writing and starting. It is 0 if there are none.
	DomainRedundancy int      `json:"domain_redundancy"`
	SurviveDomain    bool     `json:"survive_domain"`
	Domains          []Domain `json:"domains"`
	DomainRisk       string   `json:"-"` // why the members do not allow what SurviveDomain asks
	HostNamedTwice   bool     `json:"-"` // is that reason

	// Capacity, Used and Free count users' bytes, as df does.
	Capacity int64 `json:"capacity_bytes"`
	Used     int64 `json:"used_bytes"`
	Free     int64 `json:"free_bytes"`
	// Stranded is free space beyond that, which only a rebalance makes usable.
	Unplaced int64 `json:"unplaced_bytes,omitempty"` // in memory, as no disk has room for it
	Stranded int64 `json:"stranded_bytes"`

	// Resting says that the hard disks take no changes. Unsettled counts the bytes of those that only fast members hold.
	Resting        bool      `json:"resting"`
	Unsettled      int64     `json:"unsettled_bytes"`
	UnsettledSince time.Time `json:"unsettled_since,omitzero"`
	Fast           *Fast     `json:"fast,omitempty"`

	Snapshots Snapshots   `json:"snapshots"`
	Folders   []SetFolder `json:"folders"` // those that have settings
	Backups   []Backup    `json:"backups"`
	Stripes   Stripes     `json:"stripes"`
	Disks     []Disk      `json:"disks"`
	Work      []Work      `json:"work"`
	Paused    bool        `json:"paused"`
	NextScrub time.Time   `json:"next_scrub,omitzero"`
	LastScrub *Scrub      `json:"last_scrub"`
	IO        IO          `json:"io"`
	Buckets   *Buckets    `json:"buckets,omitempty"`
	Events    []Event     `json:"events"` // oldest first

	DamagedFiles []string `json:"damaged_files"`
	DamagedCount int64    `json:"damaged_count"` // of all damaged files, listed or not

	// Problems are ranked, the worst first. Advice and Next are those of the worst that has any.
	Problems []Problem `json:"problems"`
	Findings []Problem `json:"-"` // those that only the daemon can put into words; see Warn

	Warnings []string `json:"warnings"`
	Notices  []string `json:"notices"`          // what is turned off, such as alerts
	Advice   string   `json:"advice,omitempty"` // what to do next, as a sentence
	Next     string   `json:"next,omitempty"`   // the command to type, built with Command
}

// Stripes counts live stripes. An unreadable stripe is not also counted as degraded.
type Stripes struct {
	Total      int64 `json:"total"`
	Degraded   int64 `json:"degraded"`
	Unreadable int64 `json:"unreadable"`
	Bunched    int64 `json:"bunched,omitempty"` // have more shards in one domain than the pool allows
}

// DiskState is a disk's condition in one word.
type DiskState string

// The states of a disk.
const (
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

// A Cause is a reason for a disk's state that calls for advice of its own. Disk.Detail says it in words.
type Cause string

// The causes.
const (
	TakenOffline  Cause = "taken offline"
	Hidden        Cause = "hidden"         // a disk was mounted over the member
	HiddenFolder  Cause = "hidden folder"  // or over a directory above it
	NotMounted    Cause = "not mounted"    // it is plugged in; see Disk.Unmounted
	DeadMount     Cause = "dead mount"     // it is not, and its mount is still there
	HalfUncovered Cause = "half uncovered" // moving a hidden member onto that disk was cut short
	Relayed       Cause = "relayed"        // an empty directory that another host or program serves
	OlderTree     Cause = "older tree"     // it keeps files from before changes that cannot all be read
	Unfit         Cause = "unfit"          // an empty disk that cannot take an absent member's place
)

// Paths lists the paths of the disks that pass the test.
func (s Status) Paths(test func(Disk) bool) (paths []string) {
	for _, d := range s.Disks {
		if test(d) {
			paths = append(paths, d.Path)
		}
	}
	return paths
}

// Members counts the hard disks that are to stay.
func (s Status) Members() int {
	return len(s.Paths(func(d Disk) bool { return d.ID != "" && !d.Fast && !d.Leaving }))
}

// Disk is a member, or a listed path that holds none.
type Disk struct {
	ID      string    `json:"id"` // empty for a path that holds no member
	Path    string    `json:"path"`
	State   DiskState `json:"state"`
	Detail  string    `json:"detail,omitempty"`
	Cause   Cause     `json:"-"`
	Leaving bool      `json:"-"` // it is forgotten once its shards are elsewhere
	Fast    bool      `json:"fast,omitempty"`
	// Domain is the one that it counts in. Enclosure is the name that it was given, which a host's overrides.
	Domain    string `json:"domain,omitempty"`
	Enclosure string `json:"enclosure,omitempty"`
	// Replaced marks an absent member whose place another disk has taken.
	Replaced bool `json:"replaced,omitempty"`
	Drive
	Unmounted *Unmounted `json:"unmounted,omitempty"`

	// Size and Free describe the filesystem under the disk; Held is the pool's share of it.
	Size int64 `json:"size_bytes"`
	Free int64 `json:"free_bytes"`
	Held int64 `json:"held_bytes"`

	ReadErrors     int64   `json:"read_errors"`
	WriteErrors    int64   `json:"write_errors"`
	ChecksumErrors int64   `json:"checksum_errors"`
	LatencyMillis  float64 `json:"latency_ms"`

	SMART       string `json:"smart,omitempty"`        // unknown, asleep, good, worn or failing
	SMARTDetail string `json:"smart_detail,omitempty"` // the reason for that
	Temperature int    `json:"temperature_celsius,omitempty"`
	Failing     bool   `json:"failing"`
}

// A Drive is how a disk is found in the box. For a volume that spans several, each field lists them all.
// Those of an absent member are as it was last seen.
type Drive struct {
	Device string `json:"device,omitempty"`
	Model  string `json:"model,omitempty"`
	Serial string `json:"serial,omitempty"`
}

// Work is a long job that is running.
type Work struct {
	Kind   string `json:"kind"` // rebuild, scrub, drain, convert, rebalance...
	Detail string `json:"detail,omitempty"`
	Done   int64  `json:"done_bytes"`
	Total  int64  `json:"total_bytes"`

	// Read is what came off the members, DecodeRead what plain decoding would have read instead,
	// and Traffic what reached the newcomers.
	Read       int64 `json:"read_bytes"`
	DecodeRead int64 `json:"decode_read_bytes"`
	Traffic    int64 `json:"traffic_bytes"`
	Network    int64 `json:"network_bytes,omitempty"` // between hosts

	Rate        int64 `json:"bytes_per_second"`
	SecondsLeft int64 `json:"seconds_left"` // 0 when there is no estimate yet
}

// Scrub is the outcome of a finished scrub. Found and Healed count damaged pieces.
type Scrub struct {
	Finished time.Time `json:"finished"`
	Checked  int64     `json:"checked_bytes"`
	Found    int64     `json:"found"`
	Healed   int64     `json:"healed"`
}

// IO counts bytes since the daemon started.
type IO struct {
	UserRead      int64 `json:"user_read_bytes"`
	UserWritten   int64 `json:"user_written_bytes"`
	MemberRead    int64 `json:"member_read_bytes"`
	MemberWritten int64 `json:"member_written_bytes"`
}

// Event is something that the owner was, or would have been, alerted to.
type Event struct {
	Time    time.Time `json:"time"`
	Kind    string    `json:"kind"`
	Disk    string    `json:"disk,omitempty"`
	Message string    `json:"message"`
}
