package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/snapshot"
	"crfs/fs"
	"crfs/internal/alert"
	"crfs/internal/disk"
)

// Run runs the named backup, or with "" each in turn. It fails only if there is none, or if ctx ends; each run has its own failure.
func (s *Set) Run(ctx context.Context, name string) (runs []report.BackupRun, err error) {
	chosen := s.list()
	if name != "" {
		b, err := s.find(name)
		if err != nil {
			return nil, err
		}
		chosen = []*backup{b}
	}
	if len(chosen) == 0 {
		return nil, s.none()
	}
	for _, b := range chosen {
		runs = append(runs, s.run(ctx, b, false))
		if ctx.Err() != nil {
			return runs, ctx.Err()
		}
	}
	return runs, nil
}

func (s *Set) run(ctx context.Context, b *backup, unattended bool) (run report.BackupRun) {
	var before record
	err := s.withTurn(ctx, b, report.BackupRunning, func(ctx context.Context) (err error) {
		before = s.recordOf(b)
		start := time.Now()
		run, err = s.runOnce(ctx, b, before)
		run.Seconds = time.Since(start).Seconds()
		s.noteTry(b, err == nil)
		return err
	})
	d := s.recordOf(b).Definition
	run.Name, run.Local, run.Away = d.Name, d.local(), errors.Is(err, errAway)
	if err != nil {
		run.Failure = err.Error()
	}
	switch {
	case err == nil:
		s.succeeded(b, before, run, unattended)
	case run.Away, ctx.Err() != nil, errors.Is(err, errRemoved), errors.Is(err, disk.ErrLocked):
		// The owner has it, or has stopped it. If that lasts, the backup goes stale.
		s.Log.Info("the backup has not run", "backup", d.Name, "reason", err)
	default:
		s.failed(b, before, err)
	}
	return run
}

// runOnce counts a run only once the backup is closed.
func (s *Set) runOnce(ctx context.Context, b *backup, r record) (run report.BackupRun, err error) {
	t, err := s.open(r)
	if err != nil {
		return run, err
	}
	began := now()
	err = s.copyTo(ctx, t, b, r, began, &run)
	if err == nil {
		s.tidy(ctx, t, r.Name, &run)
	}
	left, unknown := t.condition()
	closed := t.close()
	run.DiskWritten = t.store.Status().MemberWritten
	if errors.Is(err, syscall.ENOSPC) && s.Store.Status().Free > 0 {
		err = fmt.Errorf("the backup is full, and keeps what it has; give it more room, or delete some of its runs: %w", err)
	}
	if err != nil || closed != nil || unknown != nil {
		return run, errors.Join(err, closed, unknown)
	}
	err = s.change(b, func(r *record) {
		r.Ran, r.Snapshot, r.Unreadable, r.Named, r.condition = began, run.Snapshot, run.Unreadable, firstOf(run.UnreadableFiles), left
		r.Unfinished, r.Failure = false, ""
	})
	if err == nil {
		err = s.Store.Commit()
	}
	if err != nil {
		run.Warnings = append(run.Warnings, "the run is whole, but the pool could not note that: "+err.Error())
	}
	return run, nil
}

func (s *Set) copyTo(ctx context.Context, t *target, b *backup, r record, began moment, run *report.BackupRun) error {
	if t.refusal != nil {
		return t.refusal
	}
	if r.Unfinished { // a crash may have left shards that no record names
		if err := t.store.Reconcile(ctx, false); err != nil && !errors.Is(err, blockstore.ErrNoSpace) {
			return err
		}
	} else if err := s.change(b, func(r *record) { r.Unfinished = true }); err != nil {
		return err
	}
	all, err := t.files.Snapshots().List()
	if err != nil {
		return err
	}
	if run.Kept, err = t.keepChanges(all, began.Wall); err != nil {
		return err
	}
	var elapsed time.Duration
	if runs := snapshot.RunsAmong(all); len(runs) > 0 && runs[len(runs)-1].Name == r.Snapshot {
		elapsed = began.measured(r.Ran)
	}
	next := snapshot.NextRun(all, began.Wall, elapsed)
	done, err := s.Files.BackUp(ctx, t.files, fs.Backup{
		Name: r.Name, Folders: r.Folders.Strings(), Snapshot: next,
		Progress: func(so fs.BackedUp) { s.advance(b, so.Bytes+so.Compared) },
		Unreadable: func(path string) {
			if len(run.UnreadableFiles) < report.MaxDamagedFiles {
				run.UnreadableFiles = append(run.UnreadableFiles, path)
				t.log.Warn("the pool cannot read a file, so the backup keeps any older copy", "path", path)
			}
		},
	})
	run.Files, run.Written, run.Shared, run.Compared, run.Unreadable, run.Kept = done.Files, done.Bytes, done.Shared, done.Compared, done.Unreadable, cmp.Or(done.Kept, run.Kept)
	if err == nil {
		run.Snapshot = next.Name
	}
	return err
}

// tidy follows a whole run, which none of its failures undoes.
func (s *Set) tidy(ctx context.Context, t *target, name string, run *report.BackupRun) {
	if err := t.mend(ctx); err != nil {
		run.Warnings = append(run.Warnings, "the backup was not mended: "+err.Error())
	}
	keep, err := keepOf(t.store, s.Config().Backup(name))
	if err == nil && run.Unreadable == 0 { // an older run may have the only copy of such a file
		run.Pruned, err = t.prune(ctx, keep)
	}
	if err != nil {
		run.Warnings = append(run.Warnings, "the backup's older runs were not all pruned: "+err.Error())
	}
}

func firstOf(paths []string) (first Paths) {
	room := maxNamed
	for _, path := range paths {
		room -= len(path) + 4
		if room < 0 {
			break
		}
		first = append(first, []byte(path))
	}
	return first
}

// succeeded tells what is news: that a disk which was plugged in may go, that a trouble is over, or that files were left out.
func (s *Set) succeeded(b *backup, before record, run report.BackupRun, unattended bool) {
	s.mu.Lock()
	awaited := b.plan.staleTold != moment{} || b.plan.untold && unattended
	b.plan.staleTold, b.plan.untold = moment{}, false
	s.mu.Unlock()
	for _, warning := range run.Warnings {
		s.Log.Warn(warning, "backup", run.Name)
	}
	switch {
	case run.Unreadable > 0 && (run.Unreadable != before.Unreadable || awaited):
		s.tell(alert.BackupIncomplete, run.Summary(), nil)
	case awaited || before.Failure != "":
		s.tell(alert.BackupDone, run.Summary(), nil)
	default:
		s.Log.Info(run.Summary())
	}
	if s.recordOf(b).Degraded && !before.Degraded {
		s.tell(alert.BackupDegraded, fmt.Sprintf("The backup %s lacks a disk or some shards.", run.Name), nil)
	}
}

// failed tells of the first failure in a row.
func (s *Set) failed(b *backup, before record, cause error) {
	if text := oneLine(cause); text != before.Failure {
		if err := s.change(b, func(r *record) { r.Failure = text }); err != nil {
			s.Log.Warn("the pool could not note the backup's failure", "backup", before.Name, "error", err)
		}
	}
	if before.Failure != "" {
		s.Log.Info("the backup has failed again", "backup", before.Name, "error", cause)
		return
	}
	s.tell(alert.BackupFailed, fmt.Sprintf("The backup %s has failed, and keeps what it has.", before.Name), cause)
}
