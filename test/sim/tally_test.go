package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A tally counts events, which are named "group: kind".
type tally map[string]int

func (t tally) add(other tally) {
	for event, count := range other {
		t[event] += count
	}
}

func (t tally) String() string {
	var text strings.Builder
	for _, event := range slices.Sorted(maps.Keys(t)) {
		fmt.Fprintf(&text, "%9d  %s\n", t[event], event)
	}
	return text.String()
}

// expectedEvents keep the simulation from passing by doing nothing.
var expectedEvents = map[string][]string{
	"pool":         {"rs", "mscr", "mbcr", "clay", "wider than its code", "auto width"},
	"file":         {"create", "write", "truncate", "punch", "remove", "rename", "link", "chown", "set xattr", "release"},
	"done":         {"sync", "checkpoint", "compaction", "unmount", "mount", "forced mount", "audit", "audit of one disk", "batch of mends", "mount in a storm", "repair to full health"},
	"crash":        {"kill", "power cut", "power cut after a kill"},
	"crash before": {"create", "mkdir", "write", "sync", "syncdir", "rename", "remove", "open", "read", "list"},
	"crash during": {
		"recovery", "file operations", "commit", "checkpoint", "compaction", "tidying", "unmount", "rest",
		"background repair", "batch of mends", "repair", "scrub", "add", "remove", "replace", "rebalance", "convert", "setting a folder", "conforming",
		restPhase,
	},
	"files changed during": {"read", "checkpoint", "compaction", "repair", "scrub", "background repair", "batch of mends"},
	"I/O error":            {"open", "read", "write", "sync", "syncdir", "mkdir", "list"},
	"fault": {
		"disk pulled", "disk pulled during a call", "disk returned", "disk swapped for a blank", "disk lost for good",
		"paths swapped", "replaced disk returned", "more than m disks at once",
	},
	"rot":       {"bit flipped", "file cut short", "file deleted", "file swapped for another", "in shards", "in journal", "in checkpoints", "in crfs.label"},
	"index":     {"kept", "behind", "deleted", "bit flipped"},
	"recovered": {"an earlier tree", "a tree that was not acknowledged"},
	"read":      {"EIO past the tolerance"},
	"refused":   {"pool full", "no quorum", "in a storm", "opening past the tolerance"},
	"repair":    {"stripes by cooperation", "stripes by decoding", "stripes by copying", "blanks adopted", "healed by a scrub"},
	"daemon":    {"catch-up", "rebuild", "drain", "convert", "rebalance", "scrub"},
	"reshape":   {"add", "remove", "replace", "rebalance", "convert", "left to the daemon", "hot spare taken", "spared onto free space"},
	"snapshot":  {"taken", "read", "deleted", "rolled back", "work left half done"},
	"sealed":    {"encrypt", "encrypt,compress", "room saved", "keys changed", "shard forged"},
	"sync":      syncKinds,
	"full":      {"everything deleted", "written again", "filled by other programs", "deleted while others fill the disks", "of small disks", "of few inodes"},
	"doubt":     {"file forbidden", "file unreadable", "folder forbidden", "folder unreadable", "another user's mount", "files put back"},
	"drawer":    {"old image", "rollback", "disk from another history", "shards from another history"},
	"trial":     {"wreck read", "wreck repaired", "unnamed shard kept", "wrong shard found"},
	"judged":    {"shard", "shard moved", "shard replaced", "journal", "checkpoints", "fsync"},
	"upgrade":   {"begun", "finished", "clone refused", "sharing turned on"},
	"clone":     {"of another file", "within one file", "of a snapshot's file", "during a move"},
	"folder": {
		"raised", "lowered", "compression set", "reset", "refused", "left to the daemon", "settled",
		"files moved beside the conformer", "move regretted beside the conformer", "file read from one disk",
	},
	"fast": {
		"1 at creation", "2 at creation", "add", "remove", "all lost", "one of several has lost data", "none is sure to read", "takes no writes",
		"filled by other programs", "audit with one of several", "the hard disks hold an earlier tree",
	},
	"rest":      {"begun", "by the daemon"},
	"settle":    {"finished", "left half done", "by the daemon", "for want of room"},
	"quiet":     {"a change", "reading files again"},
	"cache":     {"read", "harmed"},
	"tolerance": {"a file read past the pool's", "a snapshot read past the pool's", "only a lowered file lost"},
	"quota":     {"refused", "overwritten at the limit", "exact after a change", "exact after a mount", "exact after a rollback"},
	"restore":   {"finished", "left half done", "file", "folder", "file replaced", "file left", "beside a writer"},
}

func (t tally) missing() (events []string) {
	for _, group := range slices.Sorted(maps.Keys(expectedEvents)) {
		for _, kind := range expectedEvents[group] {
			if event := group + ": " + kind; t[event] == 0 {
				events = append(events, event)
			}
		}
	}
	return events
}
