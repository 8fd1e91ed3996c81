package report

import (
	"strconv"
	"strings"
	"time"
)

// Keys is what `crfs key list --json` prints.
type Keys struct {
	Cipher string `json:"cipher"`
	Keys   []Key  `json:"keys"`
}

// Key is one secret that opens a pool.
type Key struct {
	ID         int       `json:"id"`
	Kind       string    `json:"kind"` // "passphrase" or "key file"
	Added      time.Time `json:"added"`
	Configured bool      `json:"configured"` // the config's key_file opens it
}

func (k Keys) String() string {
	rows := [][]string{{"ID", "KIND", "ADDED", ""}}
	for _, key := range k.Keys {
		note := ""
		if key.Configured {
			note = "the config's key_file"
		}
		rows = append(rows, []string{strconv.Itoa(key.ID), key.Kind, Clock(key.Added), note})
	}
	return strings.Join(table(rows, func(column int) bool { return column == 0 }), "")
}

// lockedExitCode goes by the disks that are present. A locked pool has a warning only if its key file does not open it, which is a failure.
func (s Status) lockedExitCode() int {
	switch {
	case len(s.Warnings) > 0:
		return 1
	case s.Redundancy < 0:
		return Status{State: Unavailable}.ExitCode()
	case s.Redundancy < s.Tolerance:
		return Status{State: Degraded}.ExitCode()
	}
	return 0
}
