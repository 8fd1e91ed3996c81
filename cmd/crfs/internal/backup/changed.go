package backup

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/snapshot"
	"crfs/fs"
)

const changedPrefix = "changed-by-hand-"

var errChanged = errors.New("its files have changed since its last run, so it may be in use as a pool, and nothing was written to it; " +
	"if so, use crfs backup remove. To replace its files, remove it and add it again; a snapshot of it then keeps them")

// changedByHand reports whether a backup's files are not those of its newest run.
// The store must not be writing yet, or this would give up a run that was cut short.
func changedByHand(store *blockstore.Store, log *slog.Logger) (changed bool, err error) {
	files, err := fs.Open(store, fs.Options{Log: log})
	if err != nil {
		return false, err
	}
	defer func() { err = errors.Join(err, files.Close()) }()
	all, err := files.Snapshots().List()
	if err != nil {
		return false, err
	}
	runs := snapshot.RunsAmong(all)
	if len(runs) == 0 {
		root, err := files.GetAttr(fs.Root)
		return root.Size > 0, err
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	err = files.Snapshots().Diff(ctx, runs[len(runs)-1].Name, "", func(fs.Difference) {
		changed = true
		stop()
	})
	if changed {
		return true, nil
	}
	return false, err
}

// keepChanges gives them a snapshot of their own where a run would rely on the newest, which a schedule may prune.
func (t *target) keepChanges(all []fs.Snapshot, at time.Time) (name string, err error) {
	if !t.changed || len(all) == 0 || strings.HasPrefix(all[len(all)-1].Name, changedPrefix) {
		return "", nil
	}
	if since, err := t.files.Snapshots().ChangedSince(all[len(all)-1].Name); since || err != nil {
		return "", err
	}
	name = changedPrefix + at.UTC().Format("2006.01.02-15.04.05")
	return name, t.files.Snapshots().Take(fs.Snapshot{Name: name, Time: at})
}
