package report

import (
	"slices"
	"strings"
)

// A Problem is one thing that is wrong with a pool. Status, the page and the alerts all go by one list of them.
type Problem struct {
	Kind     ProblemKind `json:"kind"`
	Severity Severity    `json:"severity"`
	Disks    []string    `json:"disks,omitempty"`   // the paths that it concerns
	Text     string      `json:"text"`              // what is wrong
	Advice   string      `json:"advice,omitempty"`  // what to do about it
	Command  string      `json:"command,omitempty"` // one that works as the pool is now, built with Command
}

// Severity says how soon the owner must act.
type Severity string

// The severities.
const (
	Critical Severity = "critical" // data is unreadable, or one more failure makes it so
	Urgent   Severity = "urgent"   // the pool waits for its owner
	Warning  Severity = "warning"  // worth a look
	Info     Severity = "info"     // it is being seen to, or was asked for
)

// Rank is higher for a worse severity, and 0 for none.
func (s Severity) Rank() int { return slices.Index([]Severity{Info, Warning, Urgent, Critical}, s) + 1 }

// AtLeast reports whether s is as bad as other, or worse.
func (s Severity) AtLeast(other Severity) bool { return s.Rank() >= other.Rank() }

// A ProblemKind is for scripts to match on. With spaces for its underscores, it is also a title.
type ProblemKind string

// The kinds of problem.
const (
	KindUnavailable   ProblemKind = "unavailable"
	KindLocked        ProblemKind = "locked"
	KindUnsaved       ProblemKind = "unsaved_data"
	KindDamaged       ProblemKind = "damaged"
	KindNoRedundancy  ProblemKind = "no_redundancy"
	KindReadOnly      ProblemKind = "read_only"
	KindPaused        ProblemKind = "paused"
	KindLate          ProblemKind = "disk_late"
	KindUnsettled     ProblemKind = "changes_missing"
	KindOlderTree     ProblemKind = "older_tree"
	KindHidden        ProblemKind = "disk_hidden"
	KindForked        ProblemKind = "disk_forked"
	KindUnfit         ProblemKind = "replacement_unfit"
	KindWaiting       ProblemKind = "replacement_waiting"
	KindOffline       ProblemKind = "disk_offline"
	KindNotMounted    ProblemKind = "disk_not_mounted"
	KindDeadMount     ProblemKind = "dead_mount"
	KindHeld          ProblemKind = "mount_held"
	KindDomainAbsent  ProblemKind = "domain_absent"
	KindDomainAtRisk  ProblemKind = "domain_at_risk"
	KindAbsent        ProblemKind = "disk_absent"
	KindFaulted       ProblemKind = "disk_faulted"
	KindFailing       ProblemKind = "disk_failing"
	KindShardsMissing ProblemKind = "shards_missing"
	KindRebuilding    ProblemKind = "rebuilding"
	KindStopped       ProblemKind = "work_stopped"
	KindFull          ProblemKind = "full"
	KindNearlyFull    ProblemKind = "nearly_full"
	KindStranded      ProblemKind = "stranded_space"
	KindSharedDevice  ProblemKind = "shared_device"
	KindInMemory      ProblemKind = "disk_in_memory"
	KindConfigDiffers ProblemKind = "config_differs"
	KindSnapshotInUse ProblemKind = "snapshot_in_use"
)

// Warn records what was found in words, as a problem and among the warnings.
func (s *Status) Warn(kind ProblemKind, texts ...string) {
	for _, text := range texts {
		s.Warnings = append(s.Warnings, text)
		s.Findings = append(s.Findings, Problem{Kind: kind, Severity: Warning, Text: text})
	}
}

// Severity is that of the worst problem, or empty if there is none.
func (s Status) Severity() Severity {
	if len(s.Problems) == 0 {
		return ""
	}
	return s.Problems[0].Severity
}

// Title is the pool in a few words. It never says "healthy" of one with a problem that is worth a look.
func (s Status) Title() string {
	if !s.Severity().AtLeast(Warning) {
		return string(s.State)
	}
	worst := strings.ReplaceAll(string(s.Problems[0].Kind), "_", " ")
	if s.State == Healthy || worst == string(s.State) {
		return worst
	}
	return string(s.State) + ": " + worst
}

// Lead returns the index of the worst problem that says what to do, or -1.
func Lead(problems []Problem) int {
	return slices.IndexFunc(problems, func(p Problem) bool { return p.Advice != "" || p.Command != "" })
}
