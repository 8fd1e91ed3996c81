// Package control carries commands to the process that holds a pool, over a socket that only its
// owner and root can open.
//
// A connection serves one request: the server sends its Identity, the client a Request, and the
// server Replies up to a final one. They are gob-encoded, as JSON would mangle names that are not UTF-8.
package control

import (
	"context"
	"errors"
	"strings"

	"crfs/cmd/crfs/internal/backup"
	"crfs/cmd/crfs/internal/extract"
	"crfs/cmd/crfs/internal/ingest"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/setup"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/placement"
	"crfs/repaird"
)

// ErrClosing is a Handler's answer to a request that it did not begin, as it is letting go of the pool.
var ErrClosing = errors.New("the pool is being closed")

// Identity says which pool a process holds. The id is not enough: a copy of the disks has it too.
type Identity struct {
	PID        int
	Pool       string
	Config     string
	Disks      []string
	MountPoint string // empty for a command that has opened the disks itself
}

// An Op names a request.
type Op string

// The requests.
const (
	Status    Op = "status"
	Usage     Op = "usage"
	Repair    Op = "repair"
	Scrub     Op = "scrub"
	Fsck      Op = "fsck"
	Extract   Op = "extract"
	Add       Op = "disk add"
	Remove    Op = "disk remove"
	Replace   Op = "disk replace"
	Offline   Op = "disk offline"
	Online    Op = "disk online"
	Convert   Op = "convert"
	Rebalance Op = "rebalance"
	Settle    Op = "settle"
	AddFast   Op = "disk add --fast" // an Op of its own, as a daemon that knew no such flag would add a hard disk
	DryRun    Op = "dry run"         // an Op of its own, as a daemon that knew no such flag would make the change
	Pause     Op = "pause"
	Resume    Op = "resume"
	ListKeys  Op = "key list"
	SetKeys   Op = "key change"
	Unmount   Op = "unmount"
	Remount   Op = "remount"
	Reload    Op = "reload"
	Room      Op = "room"   // what the members can still take
	Seal      Op = "seal"   // put all that was written on the disks, and then answer as Room does
	Secure    Op = "secure" // give the Inodes their folders' tolerance
	Row       Op = "row"    // where the files of a Laying can go
	Lay       Op = "lay"

	SnapshotCreate   Op = "snapshot create"
	SnapshotList     Op = "snapshot list" // and what deleting the Names would free
	SnapshotDelete   Op = "snapshot delete"
	SnapshotDiff     Op = "snapshot diff"
	SnapshotRollback Op = "snapshot rollback"
	SnapshotRestore  Op = "snapshot restore"

	FolderSet    Op = "folder set"
	FolderDryRun Op = "folder set --dry-run"
	FolderList   Op = "folder list"

	BackupCheck   Op = "backup check" // whether it could be added
	BackupAdd     Op = "backup add"
	BackupRun     Op = "backup run"
	BackupList    Op = "backup list"
	BackupVerify  Op = "backup verify"
	BackupRemove  Op = "backup remove"
	BackupKeys    Op = "backup key list"
	BackupSetKeys Op = "backup key change"

	SetDisk Op = "disk set"
	// ConvertDomains is an Op of its own, as a daemon that knew no such flag would convert without it.
	ConvertDomains Op = "convert --survive-domain"

	Upgrade    Op = "upgrade"
	Upgradable Op = "upgrade --dry-run"
)

// Plain returns the Op that serves this one.
func (op Op) Plain() Op {
	if op == ConvertDomains {
		return Convert
	}
	return op
}

// Writes reports whether the request needs a pool that takes writes.
func (op Op) Writes() bool {
	return op != Status && op != ListKeys && op != Fsck && op != Extract && op != Unmount && op != Pause && op != Resume && op != DryRun &&
		op != SnapshotList && op != SnapshotDiff && op != Upgradable && op != Usage && op != FolderDryRun && op != FolderList &&
		op != BackupCheck && op != BackupList
}

// OfBackups reports a request about backups. Unlike a job, it ends when its client has gone.
func (op Op) OfBackups() bool { return strings.HasPrefix(string(op), "backup ") }

// brief reports a request that must get through however many jobs are running, as it shows or ends them.
func (op Op) brief() bool {
	return op == Status || op == Unmount || op == Remount || op == Reload || op == Pause || op == Resume
}

// NeedsMount reports a request that means nothing to a pool that is not mounted.
func (op Op) NeedsMount() bool {
	return op == Reload || op == Pause || op == Resume || op == Offline || op == Online
}

// Reshapes reports a request that changes the pool's disks or code, and so has a forecast.
func (op Op) Reshapes() bool {
	return op == Add || op == AddFast || op == Remove || op == Replace || op == Convert || op == Rebalance || op == SetDisk
}

// A Request is an Op with its arguments. Paths of disks are absolute.
type Request struct {
	Op        Op
	Of        Op // that a dry run is of
	Method    coding.Method
	Old, New  string // a member, by path or id, and a directory that is to become one
	Force     bool   // take New though its disk is not mounted; for Settle, go on without absent fast members
	MoreFast  bool   // New is one of several fast members that are being added
	Enclosure string // that Old is in, for SetDisk
	Code      setup.Choice
	Laying    ingest.Laying
	Inodes    []fs.Inode
	Folder    repaird.FolderChange
	Paths     []string // inside the pool
	Dest      string   // that they are extracted to, or the folder in the pool that they are restored to
	Older     bool     // from the disks that have missed changes
	Unsettled bool     // from the fast members that the pool has gone on without
	Disputed  bool     // and stripes whose shards contradict each other are read too
	Names     []string // of snapshots
	Replace   bool     // the files that differ from those restored

	ReadOnly, DirSync, AllowDev bool // after a remount

	OldKeys, NewKeys []byte // lists of wrapped keys, encoded

	Backup     backup.Definition // only its name, unless it is being added
	BackupKeys backup.Keys
}

// A Reply is news of a running request, or its result.
type Reply struct {
	Progress       []report.Work
	Item           *extract.Item
	Forecast       *report.Forecast       // before a change begins, or as the result of a dry run
	FolderForecast *report.FolderForecast // likewise
	Changes        []report.Change        // some of a diff
	Folders        []report.Folder        // some of a usage

	Status     *report.Status // as the request left the pool
	Outcome    *report.Outcome
	Keys       []byte // the list of wrapped keys, encoded
	Check      *report.Check
	Snapshots  *report.SnapshotList
	Restored   *report.Restored
	FolderList *report.FolderList
	Usage      *report.Usage   // without its folders
	Upgrade    *report.Upgrade // as news, before it is made
	Warnings   []string        // of a reload, or of an unmount that lost something
	Room       *ingest.Room
	Row        placement.Row

	BackupRuns  []report.BackupRun
	BackupCheck report.BackupCheck
	BackupKeys  backup.Keys
}

// A Handler serves a request, passing news to send. ctx ends when the client has gone.
type Handler func(ctx context.Context, req Request, send func(Reply) error) (Reply, error)

type frame struct {
	Reply
	Final   bool
	Error   string
	Closing bool
}
