package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strings"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/kept"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/snapshot"
	"crfs/cmd/crfs/internal/vet"
	"crfs/coding"
	pool "crfs/fs"
	"crfs/internal/disk"
	"crfs/repaird"
)

var errAway = errors.New("it is away")

// storeOptions always have the backup's id, so no other directory is ever written to.
func (d Definition) storeOptions(c *config.Config, poolIndex string, log *slog.Logger) (opts blockstore.Options, err error) {
	opts = blockstore.Options{
		Paths: d.Disks, IndexDir: d.indexDir(poolIndex), CacheBytes: int(c.Cache), Timeout: c.DiskTimeout, Compress: d.Compress,
		Log: log.With("backup", d.Name), Remote: c.Remote(), Admit: func(string) (bool, error) { return d.Bare, nil },
	}
	if opts.Pool, err = d.id(); err != nil {
		return opts, err
	}
	opts.Secret, err = d.secret()
	return opts, err
}

func openStore(opts blockstore.Options) (*blockstore.Store, error) {
	if opts.IndexDir != "" {
		if err := vet.KeptIndex(opts.IndexDir); err != nil {
			return nil, err
		}
	}
	store, err := blockstore.Open(opts)
	if unavailable, ok := errors.AsType[*blockstore.UnavailableError](err); ok && !slices.ContainsFunc(unavailable.Disks, mayBeOwn) {
		return nil, fmt.Errorf("%w: %w", errAway, err)
	}
	return store, err
}

// mayBeOwn is false only for what shows that the backup's disk is not there.
func mayBeOwn(d blockstore.Disk) bool {
	if d.State == blockstore.Absent {
		return !errors.Is(d.Err, fs.ErrNotExist)
	}
	return d.State != blockstore.Blank && d.State != blockstore.Foreign && d.State != blockstore.Occupied
}

// A target is a backup while it is open.
type target struct {
	store   *blockstore.Store
	files   *pool.FS
	log     *slog.Logger
	refusal error // why it takes no writes
	changed bool  // by hand, since its newest run
}

// open starts writing, if the backup allows that. One that was changed by hand does only until its first run, as the owner has just added it.
func (s *Set) open(r record) (*target, error) {
	opts, err := r.storeOptions(s.Config(), s.IndexDir, s.Log)
	if err != nil {
		return nil, err
	}
	opts.Host, opts.BufferBytes = s.Host, s.Buffer
	t := &target{log: opts.Log}
	if t.store, err = openStore(opts); err != nil {
		return nil, err
	}
	if t.changed, err = changedByHand(t.store, t.log); err != nil {
		return nil, errors.Join(err, t.store.Close())
	}
	t.refusal = errChanged
	if !t.changed || r.Ran.IsZero() {
		t.refusal = t.store.StartWriting(false)
	}
	if errors.Is(t.refusal, blockstore.ErrReadOnly) && !errors.Is(t.refusal, disk.ErrHeld) && len(t.online()) == len(t.store.Status().Disks) && opts.IndexDir != "" {
		t.refusal = fmt.Errorf("%w; if its disks are an older copy on purpose, delete its index, %s", t.refusal, report.Quote(opts.IndexDir))
	}
	if t.files, err = pool.Open(t.store, pool.Options{Log: t.log, Receive: true}); err != nil {
		return nil, errors.Join(err, t.store.Close())
	}
	return t, nil
}

func (t *target) close() error { return errors.Join(t.files.Close(), t.store.Close()) }

func (t *target) online() (paths []string) {
	for _, d := range t.store.Status().Disks {
		if d.State == blockstore.Online {
			paths = append(paths, d.Path)
		}
	}
	return paths
}

// mender knows only the members, and so adopts no directory.
func (t *target) mender() *repaird.Daemon {
	return repaird.New(t.store, t.files, repaird.Options{
		Paths: t.online(), ReadOnly: t.refusal != nil, Log: t.log, Vet: func(string) error { return errors.New("it is not the backup's own") },
	})
}

// mend gives members what they have missed. While one is away it waits for that, rather than fill the others.
func (t *target) mend(ctx context.Context) error {
	status := t.store.Status()
	if t.refusal != nil || status.Degraded <= status.Unreadable || len(t.online()) < len(status.Disks) {
		return nil
	}
	_, err := t.mender().Repair(ctx, coding.Auto)
	return err
}

func (t *target) condition() (condition, error) {
	all, err := t.files.Snapshots().List()
	status := t.store.Status()
	return condition{Runs: len(snapshot.RunsAmong(all)), Used: status.Used, Free: status.Free, Degraded: t.degraded()}, err
}

func (t *target) degraded() bool {
	status := t.store.Status()
	return status.Degraded > status.Unreadable || len(t.online()) < len(status.Disks)
}

// keepOf returns how many runs stay. The backup remembers that, so that a mistyped name, a new name or a new config does not shorten its past.
func keepOf(notes kept.Notes, c config.Backup) (config.Snapshots, error) {
	origin := kept.OriginOf(notes)
	keep := c.Keep(config.Snapshots{Daily: origin.Daily, Weekly: origin.Weekly, Monthly: origin.Monthly})
	next := origin
	next.Daily, next.Weekly, next.Monthly = keep.Daily, keep.Weekly, keep.Monthly
	if next == origin {
		return keep, nil
	}
	return keep, next.Save(notes)
}

// prune deletes the runs that keep has no place for. While its newest is damaged it keeps all, as they may have what that lacks.
func (t *target) prune(ctx context.Context, keep config.Snapshots) ([]string, error) {
	all, err := t.files.Snapshots().List()
	surplus := snapshot.RunsAmong(all).Surplus(keep)
	if err != nil || len(surplus) == 0 {
		return nil, err
	}
	if t.degraded() {
		return nil, errors.New("it is degraded, so its newest run may be less safe than they are")
	}
	if t.store.Status().Unreadable > 0 {
		const most = 100_000
		damaged, count, err := t.files.Damaged(most)
		past, unknown := t.files.Snapshots().Folder()
		err = errors.Join(err, unknown)
		if err != nil || count > most || slices.ContainsFunc(damaged, func(path string) bool { return !strings.HasPrefix(path, past+"/") }) {
			return nil, errors.Join(err, errors.New("some files of its newest run are damaged; verify it, and run it again"))
		}
	}
	if err := t.files.Snapshots().Delete(surplus...); err != nil {
		return nil, err
	}
	return surplus, t.files.Reclaim(ctx)
}
