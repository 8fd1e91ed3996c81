package report

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"crfs/internal/quote"
)

// OneDiskOnly is what an owner must know of a pool that has no parity.
const OneDiskOnly = "with one disk, it detects rot but cannot heal it, and is lost with that disk"

// BackupsFeature says what the first backup does to a pool.
const BackupsFeature = `This turns on the feature "backups" for good; earlier releases of crfs no longer open the pool, or its backup.`

// The kinds of problem that backups have.
const (
	KindBackupFailed     ProblemKind = "backup_failed"
	KindBackupStale      ProblemKind = "backup_stale"
	KindBackupIncomplete ProblemKind = "backup_incomplete"
	KindBackupDamaged    ProblemKind = "backup_damaged"
	KindBackupDegraded   ProblemKind = "backup_degraded"
	KindBackupOldKey     ProblemKind = "backup_old_key"
)

// A BackupState says what a backup is doing.
type BackupState string

// The states of a backup. Only a mounted pool knows that one is away.
const (
	BackupIdle      BackupState = "idle"
	BackupAway      BackupState = "away"
	BackupRunning   BackupState = "running"
	BackupVerifying BackupState = "verifying"
)

// A Backup is what the pool knows of one. Telling it touches none of its disks.
type Backup struct {
	Name      string      `json:"name"`
	Pool      string      `json:"pool"` // its own id
	State     BackupState `json:"state"`
	Disks     []string    `json:"disks"`
	Folders   []string    `json:"folders"` // none for the whole pool
	Encrypted bool        `json:"encrypted"`
	Local     bool        `json:"-"` // all its disks are this host's

	LastRun    time.Time `json:"last_run,omitzero"` // when the last whole run began
	Age        int64     `json:"age_seconds"`       // since then, or else since it was added
	StaleAfter int64     `json:"stale_after_seconds"`
	Stale      bool      `json:"stale"`
	NextRun    time.Time `json:"next_run,omitzero"`
	Failure    string    `json:"failure,omitempty"` // of the last try

	// The rest is as the last run or verify left it.
	Runs            int       `json:"runs"` // that it keeps
	Used            int64     `json:"used_bytes"`
	Free            int64     `json:"free_bytes"`
	Unreadable      int64     `json:"unreadable_count"` // files that the pool could not read
	UnreadableFiles []string  `json:"unreadable_files"` // the first of them
	Degraded        bool      `json:"degraded"`
	Verified        time.Time `json:"verified,omitzero"`
	Faults          int64     `json:"faults"`
	// OldKey is the number of the pool's key whose secret opens the backup, once the pool no longer has that key.
	OldKey int `json:"old_key,omitempty"`
}

// MarshalJSON writes empty lists as [].
func (b Backup) MarshalJSON() ([]byte, error) {
	type plain Backup
	b.Folders, b.UnreadableFiles = orEmpty(b.Folders), orEmpty(b.UnreadableFiles)
	return json.Marshal(plain(b))
}

// AgeText says how old the backup is.
func (b Backup) AgeText() string {
	if b.LastRun.IsZero() {
		return "has never run"
	}
	return "is " + span(b.Age) + " old"
}

// Summary follows the backup's name.
func (b Backup) Summary() string {
	parts := []string{b.AgeText()}
	if b.Stale {
		parts[0] += " (stale)"
	}
	switch {
	case b.State != BackupIdle:
		parts = append(parts, string(b.State))
	case b.Local:
		parts = append(parts, "not in use, so it may be unplugged")
	}
	return strings.Join(parts, "; ")
}

// Notes say what went wrong with it.
func (b Backup) Notes() (lines []string) {
	if b.Failure != "" {
		lines = append(lines, "the last try failed: "+b.Failure)
	}
	if b.Unreadable > 0 {
		lines = append(lines, fmt.Sprintf("the pool could not read %s: %s", Count(b.Unreadable, "file"), some(b.UnreadableFiles, b.Unreadable)))
	}
	return lines
}

func some(paths []string, count int64) string {
	text := strings.Join(quote.Words(paths), " ")
	if count > int64(len(paths)) {
		text += " ..."
	}
	return text
}

func (s Status) backupLines() string {
	var lines []string
	for _, b := range s.Backups {
		lines = append(lines, b.Name+" "+b.Summary())
		for _, note := range b.Notes() {
			lines = append(lines, "  "+note)
		}
	}
	return field("backups", lines...)
}

// A BackupList is what `crfs backup list --json` prints.
type BackupList struct {
	Backups []Backup `json:"backups"`
}

// MarshalJSON writes an empty list as [].
func (l BackupList) MarshalJSON() ([]byte, error) {
	type plain BackupList
	return json.Marshal(plain{orEmpty(l.Backups)})
}

// Print writes the list for a person to read.
func (l BackupList) Print(w io.Writer) error {
	var sections []string
	for _, b := range l.Backups {
		sections = append(sections, b.section())
	}
	if len(sections) == 0 {
		sections = []string{"The pool has no backup; crfs backup add makes one.\n"}
	}
	_, err := io.WriteString(w, strings.Join(sections, "\n"))
	return err
}

func (b Backup) section() string {
	text := field("backup", b.Name+" "+b.Summary()) + field("disks", quote.Words(b.Disks)...) + field("folders", quote.Words(b.Folders)...)
	if !b.LastRun.IsZero() {
		text += field("last run", Clock(b.LastRun)) + field("holds", fmt.Sprintf("%s in %s, with %s free", Count(int64(b.Runs), "run"), Bytes(b.Used), Bytes(b.Free)))
	}
	if !b.NextRun.IsZero() {
		text += field("next run", Clock(b.NextRun))
	}
	if !b.Verified.IsZero() {
		text += field("verified", Clock(b.Verified)+", "+Count(b.Faults, "fault"))
	}
	return text + field("warning", b.Notes()...)
}

// A BackupRun is what one run did.
type BackupRun struct {
	Name     string `json:"name"`
	Away     bool   `json:"away"` // none of its disks was there, so nothing was done
	Failure  string `json:"failure,omitempty"`
	Snapshot string `json:"snapshot,omitempty"` // that the run has become

	Files    int64 `json:"changed_files"`
	Written  int64 `json:"written_bytes"`
	Shared   int64 `json:"shared_bytes"`   // that the backup had already
	Compared int64 `json:"compared_bytes"` // that were read only to compare them
	// DiskWritten is all that went to the backup's disks, with parity and metadata.
	DiskWritten int64 `json:"disk_written_bytes"`

	Unreadable      int64    `json:"unreadable_count"`
	UnreadableFiles []string `json:"unreadable_files,omitempty"` // the first of them
	Kept            string   `json:"kept,omitempty"`             // a snapshot of what someone had changed in the backup
	Pruned          []string `json:"pruned,omitempty"`
	Warnings        []string `json:"warnings,omitempty"`
	Seconds         float64  `json:"seconds"`
	Local           bool     `json:"-"`
}

// Summary names no file, so it may leave an encrypted pool.
func (r BackupRun) Summary() string {
	text := fmt.Sprintf("The backup %s is up to date", r.Name)
	if r.Unreadable > 0 {
		text += fmt.Sprintf(", but for %s that the pool cannot read. Any older copy stays", Count(r.Unreadable, "file"))
	}
	text += fmt.Sprintf(". %s changed, and %s was copied in %.1f s.", Count(r.Files, "file"), Bytes(r.Written), r.Seconds)
	if r.Local {
		text += " Once unmounted, it may be unplugged."
	}
	return text
}

// Print writes a run that did not fail for a person to read.
func (r BackupRun) Print(w io.Writer) error {
	text := r.Summary() + "\n" + field("unread", listed(r.UnreadableFiles, r.Unreadable)...)
	if r.Kept != "" {
		text += fmt.Sprintf("Someone had changed the backup itself; its snapshot %s keeps that.\n", Quote(r.Kept))
	}
	_, err := io.WriteString(w, text)
	return err
}

func listed(paths []string, count int64) []string {
	lines := quote.Words(paths)
	if rest := count - int64(len(paths)); rest > 0 {
		lines = append(lines, fmt.Sprintf("... and %d more", rest))
	}
	return lines
}

// A BackupCheck is what `crfs backup verify --json` prints.
type BackupCheck struct {
	Name     string `json:"name"`
	Files    int64  `json:"files"`
	Read     int64  `json:"read_bytes"`     // of the last run's files
	Compared int64  `json:"compared_bytes"` // of those, with the pool
	Checked  int64  `json:"checked_bytes"`  // on its disks, with parity and the past
	Healed   int64  `json:"healed"`
	Degraded bool   `json:"degraded"`

	Faults   int64    `json:"faults"`
	Problems []string `json:"problems,omitempty"` // the first of them
	Seconds  float64  `json:"seconds"`
}

// Print writes the outcome for a person to read.
func (c BackupCheck) Print(w io.Writer) error {
	text := fmt.Sprintf("Read %s of the backup %s (%s), and compared %s with the pool. Checked %s on its disks.\n",
		Count(c.Files, "file"), c.Name, Bytes(c.Read), Bytes(c.Compared), Bytes(c.Checked))
	if c.Healed > 0 {
		text += fmt.Sprintf("Healed %s.\n", Count(c.Healed, "fault"))
	}
	if c.Degraded {
		text += "The backup is degraded: it lacks a disk, or shards that could not be rebuilt.\n"
	}
	if c.Faults == 0 {
		text += "No fault is left.\n"
	} else {
		text += field("fault", c.Problems...) + fmt.Sprintf("Found %s. The next run copies those files anew that the pool still has.\n", Count(c.Faults, "fault"))
	}
	_, err := io.WriteString(w, text)
	return err
}
