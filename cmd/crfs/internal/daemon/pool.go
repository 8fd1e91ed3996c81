// Package daemon wires the layers into an open pool, and serves requests on it: for as long as it is mounted, or for one command.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"crfs/blockstore"
	"crfs/cmd/crfs/internal/backup"
	"crfs/cmd/crfs/internal/config"
	"crfs/cmd/crfs/internal/control"
	"crfs/cmd/crfs/internal/report"
	"crfs/cmd/crfs/internal/secret"
	"crfs/cmd/crfs/internal/snapshot"
	"crfs/cmd/crfs/internal/usage"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/alert"
	"crfs/internal/disk"
	"crfs/internal/placement"
	"crfs/repaird"
)

// Options say what a pool is opened for.
type Options struct {
	Log        *slog.Logger
	MountPoint string // empty for a command; that starts writing by itself if it needs to
	ReadOnly   bool
	Force      bool
	Older      bool           // see blockstore.Options.Older
	Unsettled  bool           // see blockstore.Options.Unsettled
	Settled    bool           // a command that reads files is to see what a mount would; see showSettled
	Disputed   bool           // see blockstore.Options.ReadDisputed
	Boot       bool           // wait for late disks
	Host       disk.Host      // nil for real directories
	Secrets    *secret.Source // nil: the key file alone opens an encrypted pool
}

// looking reports a command that changes nothing, and so alerts nobody.
func (o Options) looking() bool { return o.ReadOnly && o.MountPoint == "" }

// A Pool holds the members' locks from Open to Close.
type Pool struct {
	Files    *fs.FS
	IndexDir string // empty if there is no place that this process should write to

	opts    Options
	id      string
	config  atomic.Pointer[config.Config]
	host    *host
	store   *blockstore.Store
	scratch *scratch // nil unless the index is a temporary one
	repair  *repaird.Daemon
	alerts  atomic.Pointer[alert.Notifier]
	drives  *drives
	record  *record
	largest *usage.Largest

	schedule *snapshot.Schedule
	backups  *backup.Set

	onChange atomic.Pointer[func(id fs.Inode, name string)]
	readOnly atomic.Bool   // opts.ReadOnly, until a remount
	device   atomic.Uint64 // of the mount; 0 until that is known

	reloading   sync.Mutex // one reload or remount at a time; taken before the repair daemon's turn
	configuring sync.Mutex // held to replace config; taken after that turn
	// applied has the lists that the repair daemon has. A reload replaces config before the daemon gets it. Guarded by configuring.
	applied *config.Config

	life    context.Context // ends when Close begins
	end     context.CancelFunc
	mu      sync.Mutex // orders spawn and the end of life
	running sync.WaitGroup
}

// Open opens the pool that c describes.
func Open(c *config.Config, opts Options) (*Pool, error) {
	p := &Pool{opts: opts, host: newHost(opts.Host), applied: c}
	p.config.Store(c)
	p.readOnly.Store(opts.ReadOnly)
	if err := p.unlockStore(c); err != nil {
		return nil, explain(err, c)
	}
	err := stillListed(c)
	if err == nil {
		err = p.startWriting()
	}
	if err == nil {
		p.Files, err = fs.Open(p.store, fs.Options{Log: opts.Log})
	}
	if err != nil {
		return nil, errors.Join(err, p.closeStore())
	}
	p.schedule = snapshot.NewSchedule(p.Files.Snapshots(), opts.Log)
	p.life, p.end = context.WithCancel(context.Background())
	if opts.looking() {
		p.alerts.Store(alert.New(alert.Options{Pool: p.id, Log: opts.Log}))
	} else {
		p.alerts.Store(Alerts(c, p.id, opts.Log))
	}
	p.drives, p.record = loadDrives(p.store), loadRecord(p.IndexDir, p.id)
	if opts.MountPoint != "" {
		p.warnOfHost(c)
		p.warnOfUpgrade()
		for _, warning := range p.unencrypted(c.Disks...) {
			opts.Log.Warn(warning)
		}
	}
	p.backups = p.loadBackups()
	p.repair = repaird.New(p.store, p.Files, p.repairOptions(c))
	p.largest = &usage.Largest{Files: p.Files, Log: opts.Log, Life: p.life, Spawn: p.spawn}
	p.keepSettings()
	p.spawn(p.keepRecords)
	return p, nil
}

func (p *Pool) repairOptions(c *config.Config) repaird.Options {
	return repaird.Options{
		Paths: c.Disks, Spares: c.Spares, ReadOnly: p.readOnly.Load(), AutoReplace: c.AutoReplace,
		Delay: c.Repair.Delay, Threshold: c.Repair.Threshold, Rate: c.Repair.Rate, SpareAfter: c.Repair.SpareAfter,
		ScrubEvery: c.ScrubEvery(), FullPercent: c.Alert.FullPercent, SMARTTypes: c.SMARTTypes, Alert: p.tell, Lost: p.record.lost(),
		SettleAfter: c.Fast.SettleAfter, Save: p.save, Vet: p.checkBlank, Log: p.opts.Log,
	}
}

// Alerts returns the notifier that c describes.
func Alerts(c *config.Config, pool string, log *slog.Logger) *alert.Notifier {
	return alert.New(alert.Options{Pool: pool, Command: c.Alert.Command, Webhook: c.Alert.Webhook, Format: c.Alert.Format, Log: log})
}

// startWriting leaves a pool with no majority read-only, for repaird to promote when its disks return.
func (p *Pool) startWriting() error {
	// A command that gives up the unsettled changes must do so before the tree is read.
	if p.readOnly.Load() || p.opts.MountPoint == "" && (!p.opts.Force || p.store.Status().Rest.Stranded == nil) {
		return nil
	}
	if p.opts.Force && p.store.Status().Rest.Stranded != nil {
		return p.store.GiveUpUnsettled()
	}
	switch err := p.store.StartWriting(p.opts.Force); {
	case errors.Is(err, blockstore.ErrReadOnly):
		return nil
	case errors.Is(err, blockstore.ErrTooFew):
		return fmt.Errorf("%w\nconnect them and mount again; until then, mount --read-only and crfs extract give what is left", err)
	default:
		return err
	}
}

// save changes only what has changed in the pool, so that what the owner has edited meanwhile stays.
func (p *Pool) save(disks, spares []string, _ coding.Spec) error {
	err := p.saveLists(disks, spares, p.store.Status().Rule)
	p.repair.SetScrubEvery(p.config.Load().ScrubEvery()) // a bucket may have joined or left
	return err
}

func (p *Pool) saveLists(disks, spares []string, rule placement.Rule) error {
	p.configuring.Lock()
	defer p.configuring.Unlock()
	old := p.config.Load()
	_, err := config.Update(old.Path, func(c *config.Config) {
		c.Disks, c.Spares = merge(c.Disks, p.applied.Disks, disks), merge(c.Spares, p.applied.Spares, spares)
		c.Spares = slices.DeleteFunc(c.Spares, func(path string) bool { return slices.Contains(c.Disks, path) })
		c.SetRule(rule)
	})
	if err != nil {
		return err
	}
	next := *old
	next.Disks, next.Spares = slices.Clone(disks), slices.Clone(spares)
	next.SetRule(rule)
	p.config.Store(&next)
	p.applied = &next
	return nil
}

// merge takes out of file what was dropped between old and now, and adds what it lacks of now.
func merge(file, old, now []string) []string {
	file = slices.DeleteFunc(slices.Clone(file), func(path string) bool { return slices.Contains(old, path) && !slices.Contains(now, path) })
	for _, path := range now {
		if !slices.Contains(file, path) {
			file = append(file, path)
		}
	}
	return file
}

// Identity is what the pool's socket says of it.
func (p *Pool) Identity() control.Identity {
	c := p.config.Load()
	return control.Identity{PID: os.Getpid(), Pool: p.id, Config: c.Path, Disks: c.Disks, MountPoint: p.opts.MountPoint}
}

// Run starts the repair daemon, the schedules of snapshots and backups, and the watch for problems, which last until Close.
func (p *Pool) Run() {
	p.spawn(func() { p.repair.Run(p.life) })
	p.spawn(p.keepSnapshots)
	p.spawn(p.keepBackups)
	p.spawn(p.watchProblems)
}

// spawn runs work that Close must wait for, unless that has begun.
func (p *Pool) spawn(work func()) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return false
	}
	p.running.Go(work)
	return true
}

// Commit makes all that was written durable.
func (p *Pool) Commit() error { return p.store.Commit() }

// Unplaced fails if closing the pool would lose data that waits in memory for room on the disks.
func (p *Pool) Unplaced() error {
	if err := p.Commit(); !errors.Is(err, blockstore.ErrNoSpace) {
		return nil
	}
	return fmt.Errorf("the pool stays mounted: the disks have no room for %s that it has accepted; "+
		"delete other files from them and try again, or give that up with plain umount", report.Bytes(p.store.Status().Unplaced))
}

// Close ends all work, makes everything durable and lets go of the members.
func (p *Pool) Close() error {
	p.mu.Lock()
	p.end()
	p.mu.Unlock()
	// Users' data does not wait for the work to end. Closing the store tries again, and reports.
	_ = p.store.Commit()
	p.running.Wait()
	p.saveRecords()
	unsettled := p.settleLast()
	defer p.alerts.Load().Close()
	if err := errors.Join(p.Files.Close(), p.closeStore()); err != nil {
		return fmt.Errorf("the last changes may not be durable: %w", err)
	}
	return unsettled
}

// maxProblems bounds what a check lists; the rest is counted.
const maxProblems = 100

func (p *Pool) check() (*report.Check, error) {
	_ = p.store.Commit() // so that what is checked is on the disks; a pool that cannot commit is checked all the same
	c := new(report.Check)
	err := p.Files.Check(func(problem string) {
		c.Count++
		if c.Count <= maxProblems {
			c.Problems = append(c.Problems, problem)
		}
	})
	usage, usageErr := p.Files.Usage()
	c.Summary = fmt.Sprintf("%s, %s, %s", report.Count(int64(usage.Inodes), "inode"), report.Count(p.store.Status().Stripes, "stripe"), report.Bytes(usage.Used))
	return c, errors.Join(err, usageErr)
}
