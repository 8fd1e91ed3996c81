package output

import "time"

// Backup is one of a pool's backups.
type Backup struct {
	Name            string    `json:"name"`
	Pool            string    `json:"pool"`
	State           string    `json:"state"`
	Disks           []string  `json:"disks"`
	Folders         []string  `json:"folders"`
	Encrypted       bool      `json:"encrypted"`
	LastRun         time.Time `json:"last_run,omitzero"`
	Age             int64     `json:"age_seconds"`
	StaleAfter      int64     `json:"stale_after_seconds"`
	Stale           bool      `json:"stale"`
	NextRun         time.Time `json:"next_run,omitzero"`
	Failure         string    `json:"failure,omitempty"`
	Runs            int       `json:"runs"`
	Used            int64     `json:"used_bytes"`
	Free            int64     `json:"free_bytes"`
	Unreadable      int64     `json:"unreadable_count"`
	UnreadableFiles []string  `json:"unreadable_files"`
	Degraded        bool      `json:"degraded"`
	Verified        time.Time `json:"verified,omitzero"`
	Faults          int64     `json:"faults"`
	OldKey          int       `json:"old_key,omitempty"`
}

// BackupList is what crfs backup list prints.
type BackupList struct {
	Backups []Backup `json:"backups"`
}

// BackupRuns is what crfs backup run prints.
type BackupRuns struct {
	Runs []BackupRun `json:"runs"`
}

// BackupRun is what one run did.
type BackupRun struct {
	Name            string   `json:"name"`
	Away            bool     `json:"away"`
	Failure         string   `json:"failure,omitempty"`
	Snapshot        string   `json:"snapshot,omitempty"`
	Files           int64    `json:"changed_files"`
	Written         int64    `json:"written_bytes"`
	Shared          int64    `json:"shared_bytes"`
	Compared        int64    `json:"compared_bytes"`
	DiskWritten     int64    `json:"disk_written_bytes"`
	Unreadable      int64    `json:"unreadable_count"`
	UnreadableFiles []string `json:"unreadable_files,omitempty"`
	Kept            string   `json:"kept,omitempty"`
	Pruned          []string `json:"pruned,omitempty"`
	Warnings        []string `json:"warnings,omitempty"`
	Seconds         float64  `json:"seconds"`
}

// BackupCheck is what crfs backup verify prints.
type BackupCheck struct {
	Name     string   `json:"name"`
	Files    int64    `json:"files"`
	Read     int64    `json:"read_bytes"`
	Compared int64    `json:"compared_bytes"`
	Checked  int64    `json:"checked_bytes"`
	Healed   int64    `json:"healed"`
	Degraded bool     `json:"degraded"`
	Faults   int64    `json:"faults"`
	Problems []string `json:"problems,omitempty"`
	Seconds  float64  `json:"seconds"`
}
