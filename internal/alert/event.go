// Package alert tells a pool's owner what happened, through a command and a webhook.
// Every event given to it is sent: deciding that an event is news is the caller's job.
package alert

import (
	"slices"
	"strings"
	"time"
)

// Kind names what happened. Owners' scripts match on these strings.
type Kind string

// The kinds of event.
const (
	DiskLost        Kind = "disk_lost"
	DiskBack        Kind = "disk_back"
	DiskFailing     Kind = "disk_failing"
	RebuildStarted  Kind = "rebuild_started"
	RebuildFinished Kind = "rebuild_finished"
	DamageFound     Kind = "damage_found"
	ReadOnly        Kind = "read_only"
	NearlyFull      Kind = "nearly_full"
	UnsavedData     Kind = "unsaved_data"
	WorkStopped     Kind = "work_stopped"
	SnapshotInUse   Kind = "snapshot_in_use"
	Test            Kind = "test"

	BackupDone       Kind = "backup_done"
	BackupFailed     Kind = "backup_failed"
	BackupStale      Kind = "backup_stale"
	BackupIncomplete Kind = "backup_incomplete"
	BackupDamaged    Kind = "backup_damaged"
	BackupDegraded   Kind = "backup_degraded"
)

// Event is one thing worth telling the owner.
type Event struct {
	Time    time.Time `json:"time"` // Send fills it in when zero
	Kind    Kind      `json:"kind"`
	Pool    string    `json:"pool"`           // Send fills it in when empty
	Disk    string    `json:"disk,omitempty"` // the disk's path, where the event concerns one
	Message string    `json:"message"`        // a sentence that stands on its own

	// How the disk is found in the box, where that is known.
	Device string `json:"device,omitempty"`
	Model  string `json:"model,omitempty"`
	Serial string `json:"serial,omitempty"`

	// How the pool is after the event.
	Problem string `json:"problem,omitempty"` // the kind of the worst
	Next    string `json:"next,omitempty"`    // the command to type
	Urgent  bool   `json:"-"`                 // it waits for its owner, even if the event is good news
}

// urgent reports whether the owner has something to do.
func (e Event) urgent() bool {
	return e.Urgent || slices.Contains([]Kind{
		DiskLost, DiskFailing, DamageFound, ReadOnly, NearlyFull, UnsavedData, WorkStopped, SnapshotInUse,
		BackupFailed, BackupStale, BackupIncomplete, BackupDamaged, BackupDegraded,
	}, e.Kind)
}

func (e Event) severity() string {
	if e.urgent() {
		return "warning"
	}
	return "info"
}

func (k Kind) title() string {
	if k == ReadOnly {
		return "crfs: pool is read-only"
	}
	return "crfs: " + strings.ReplaceAll(string(k), "_", " ")
}

// maxText keeps a message under the 4,096 bytes past which ntfy turns it into an attachment.
const maxText = 4000

// clip cuts text to at most limit bytes, between characters.
func clip(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit-len("...")], "") + "..."
}
