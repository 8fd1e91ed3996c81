package output

import "time"

// Snapshots is their part of a Status.
type Snapshots struct {
	Count         int   `json:"count"`
	HeldBytes     int64 `json:"held_bytes"`
	DeletingBytes int64 `json:"deleting_bytes"`
}

// SnapshotList is the output of snapshot list.
type SnapshotList struct {
	Snapshots     []Snapshot `json:"snapshots"`
	Folder        string     `json:"folder"`
	HeldBytes     int64      `json:"held_bytes"`
	DeletingBytes int64      `json:"deleting_bytes"`
}

// A Snapshot is one of them.
type Snapshot struct {
	Name      string    `json:"name"`
	Time      time.Time `json:"time"`
	OwnBytes  int64     `json:"own_bytes"`
	Scheduled bool      `json:"scheduled"`
}

// Diff is the output of snapshot diff.
type Diff struct {
	Changes []Change `json:"changes"`
}

// A Change is one of a Diff.
type Change struct {
	Kind    string `json:"kind"`
	Path    string `json:"path"`
	OldPath string `json:"old_path,omitempty"`
}
