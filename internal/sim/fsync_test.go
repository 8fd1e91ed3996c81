package sim

import (
	"strings"

	"crfs/internal/disk/simdisk"
)

// dropSync leaves out each sync of the kind that the world is to do without.
func (w *world) dropSync(c simdisk.Call) error {
	switch c.Op {
	case simdisk.OpCreate, simdisk.OpMkdir, simdisk.OpRename, simdisk.OpRemove:
		w.lastEntry = c
	case simdisk.OpSync, simdisk.OpSyncDir:
		kind := syncKind(c, w.lastEntry)
		if w.count("sync: " + kind); kind == w.dropped {
			return simdisk.ErrSkip
		}
	}
	return nil
}

// syncKind names what a sync is for. That of a directory is for the entry that changed last.
func syncKind(c, lastEntry simdisk.Call) string {
	if c.Op == simdisk.OpSync {
		name, replacing := strings.CutSuffix(c.Name, ".tmp")
		return fileKind(name, replacing) + ", data"
	}
	switch {
	case lastEntry.Op == simdisk.OpMkdir && c.Name == ".":
		return "top folder, name"
	case lastEntry.Op == simdisk.OpMkdir && c.Name == "shards":
		return "shard folder, name"
	case lastEntry.Op == simdisk.OpRemove && c.Name == ".":
		return "emptied disk"
	case lastEntry.Op == simdisk.OpRemove || lastEntry.Disk != c.Disk:
		return "other"
	}
	return fileKind(lastEntry.Name, lastEntry.Op == simdisk.OpRename) + ", name"
}

func fileKind(name string, replacing bool) string {
	shard := strings.HasPrefix(name, "shards/")
	switch {
	case strings.HasPrefix(name, "crfs.label"):
		return "label"
	case shard && replacing:
		return "mended shard"
	case shard:
		return "new shard"
	case replacing:
		return "copied segment"
	case strings.HasSuffix(name, "-0000000000000000"):
		return "epoch marker"
	}
	return "commit"
}
