// Package backup keeps a pool's backups: what they are, when they run, what they keep, and what the owner hears of them.
// A backup is a pool of its own, which is open only for a run or a verify. Package fs does the copying.
package backup

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/kept"
	"crfs/internal/crypt"
	"crfs/internal/location"
)

const (
	// Max is how many backups a pool can have.
	Max = 16
	// The records are one note, so these bound what each may take of that.
	maxDefinition = 2 << 10
	maxFailure    = 400
	maxNamed      = 600 // bytes in the names of unreadable files

	noteName = "backups"
)

// A Definition says what a backup is.
type Definition struct {
	Name     string   `json:"name"`
	Pool     string   `json:"pool"` // its own id
	Disks    []string `json:"disks"`
	Folders  Paths    `json:"folders,omitempty"`
	Index    string   `json:"index,omitempty"` // empty for a folder in the pool's
	Compress bool     `json:"compress,omitempty"`
	Bare     bool     `json:"bare,omitempty"` // its directories are used though their disks are not mounted

	// Secret is random, and opens an encrypted backup. It is as safe as the pool's own files.
	Secret []byte `json:"secret,omitempty"`
	// PoolKey is the pool's key whose secret opens the backup too, or 0 if the owner gave it another.
	PoolKey int `json:"pool_key,omitempty"`
}

// Paths are stored as bytes, since JSON would mangle those that are not UTF-8.
type Paths [][]byte

// Strings returns them as text.
func (p Paths) Strings() (paths []string) {
	for _, path := range p {
		paths = append(paths, string(path))
	}
	return paths
}

// A record is all that the pool keeps of a backup.
type record struct {
	Definition
	Added moment `json:"added"`
	// Unfinished is set from the beginning of a run until it has succeeded.
	Unfinished bool   `json:"unfinished,omitempty"`
	Failure    string `json:"failure,omitempty"`

	Ran        moment `json:"ran,omitzero"` // the beginning of the last whole run
	Snapshot   string `json:"snapshot,omitempty"`
	Unreadable int64  `json:"unreadable,omitempty"`
	Named      Paths  `json:"named,omitempty"` // the first of those
	condition

	Verified moment `json:"verified,omitzero"`
	Faults   int64  `json:"faults,omitempty"`
}

// A condition is how a backup was when it was last closed.
type condition struct {
	Runs     int   `json:"runs,omitempty"`
	Used     int64 `json:"used,omitempty"`
	Free     int64 `json:"free,omitempty"`
	Degraded bool  `json:"degraded,omitempty"`
}

func load(notes kept.Notes) (records []record, err error) {
	text := notes.Note(noteName)
	if len(text) == 0 {
		return nil, nil
	}
	if err := json.Unmarshal(text, &records); err != nil {
		return nil, fmt.Errorf("this crfs cannot read the pool's list of backups: %w", err)
	}
	return records, nil
}

func save(notes kept.Notes, records []record) error {
	if len(records) == 0 {
		return notes.SetNote(noteName, nil)
	}
	text, err := json.Marshal(records)
	if err != nil {
		return err
	}
	const most = 64 << 10 // that a note takes
	if len(text) > most {
		return fmt.Errorf("the list of backups would take %d bytes, and the limit is %d", len(text), most)
	}
	return notes.SetNote(noteName, text)
}

func (d Definition) check() error {
	if err := config.CheckBackupName(d.Name); err != nil {
		return err
	}
	text, err := json.Marshal(Definition{Disks: d.Disks, Folders: d.Folders, Index: d.Index})
	if err != nil {
		return err
	}
	if len(text) > maxDefinition {
		return fmt.Errorf("the paths of a backup's disks and folders may take %d bytes in all, and these take %d; name fewer, or shorter ones", maxDefinition, len(text))
	}
	var back Definition
	if json.Unmarshal(text, &back) != nil || !slices.Equal(back.Disks, d.Disks) || back.Index != d.Index {
		return errors.New("the path of a backup's disk or index must be UTF-8; rename it")
	}
	return nil
}

func (d Definition) id() (id blockstore.PoolID, err error) {
	raw, err := hex.DecodeString(d.Pool)
	if err != nil || len(raw) != len(id) || blockstore.PoolID(raw) == id { // a zero id would open any pool
		return id, fmt.Errorf("%.60q is not a pool's id", d.Pool)
	}
	return blockstore.PoolID(raw), nil
}

func (d Definition) secret() (*crypt.Secret, error) {
	if d.Secret == nil {
		return nil, nil
	}
	return crypt.NewSecret(crypt.KeyFile, d.Secret)
}

// indexDir is empty, for an index in memory, if the pool has none on the host.
func (d Definition) indexDir(pools string) string {
	if d.Index != "" || pools == "" {
		return d.Index
	}
	return filepath.Join(pools, "backup-"+d.Pool)
}

func (d Definition) local() bool { return !slices.ContainsFunc(d.Disks, location.IsFar) }
