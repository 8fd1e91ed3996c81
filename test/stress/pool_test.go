package stress

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore"
	"crfs/coding"
	"crfs/fs"
	"crfs/internal/crypt"
	"crfs/internal/disk"
	"crfs/internal/placement"
	"crfs/internal/remote"
	"crfs/repaird"
)

// deepBuffer lets more stripes wait in memory than the members' reserves can take.
const deepBuffer = 256 * mib

// pool is the product, and its config.
type pool struct {
	shardPages, bufferBytes, batch int
	compress, older                bool
	secret                         *crypt.Secret
	config                         atomic.Pointer[[]string]
	remote                         *remote.Hosts // it and the next two are set only for members on other hosts
	timeout, wait                  time.Duration

	store      *blockstore.Store
	files      *fs.FS
	daemon     *repaird.Daemon
	stopDaemon func()
	crashed    atomic.Bool
}

func (p *pool) paths() []string { return slices.Clone(*p.config.Load()) }

func (p *pool) shardBytes() int64 { return int64(p.shardPages) * disk.PageSize }

// choose draws the settings that a plot may then overrule.
func (w *world) choose() {
	w.shardPages, w.batch, w.compress = pick(w, 16, 32, 64), 8, w.oneIn(3)
	if w.oneIn(3) {
		contents := make([]byte, 128)                     // so many random bytes are quick to derive a key from
		_, _ = rand.NewChaCha8([32]byte{}).Read(contents) // never fails
		var err error
		w.secret, err = crypt.NewSecret(crypt.KeyFile, contents)
		w.must(err, "make a key")
	}
}

func (w *world) options() blockstore.Options {
	return blockstore.Options{
		Paths: w.paths(), Host: w.host, ShardPages: w.shardPages, CacheBytes: 2 * mib, BufferBytes: w.bufferBytes,
		Compress: w.compress, Secret: w.secret, Older: w.older, Log: w.log(),
		Remote: w.remote, Timeout: w.timeout, Wait: w.wait,
	}
}

func rs(n, tolerance int) coding.Spec { return coding.Spec{Kind: coding.RS, N: n, K: n - tolerance} }

func (w *world) autoWidth(disks, tolerance int) placement.Rule {
	rule, err := placement.Auto(0, disks, tolerance)
	w.must(err, "choose automatic width")
	return rule
}

// anyWidth returns a rule that spans all the disks.
func (w *world) anyWidth(disks, tolerance int) placement.Rule {
	return pick(w, placement.Fixed(rs(disks, tolerance)), w.autoWidth(disks, tolerance), w.autoWidth(disks, tolerance))
}

func roomy(disks int) []int64 { return slices.Repeat([]int64{64 * mib}, disks) }

// create makes a pool on disks of these sizes, and mounts it.
func (w *world) create(rule placement.Rule, sizes []int64, fast ...string) {
	w.logf("%v on disks of %v, %d pages a shard, compressed %t, encrypted %t", rule, sizes, w.shardPages, w.compress, w.secret != nil)
	var paths []string
	for _, size := range sizes {
		paths = append(paths, w.newDisk(size))
	}
	w.config.Store(&paths)
	w.tolerance = rule.Code.Tolerance()
	opts := w.options()
	opts.Fast = fast
	_, err := blockstore.CreateWith(opts, rule)
	w.must(err, "create the pool")
	w.config.Store(new(slices.Concat(paths, fast)))
	w.mount(false)
}

func (w *world) open() {
	w.oracle.Restart()
	var err error
	w.store, err = blockstore.Open(w.options())
	w.must(err, "open the pool")
}

func (w *world) openFiles() {
	var err error
	w.files, err = fs.Open(w.store, fs.Options{Batch: w.batch, Log: w.log()})
	w.must(err, "open the files")
}

func (w *world) mount(force bool) {
	w.note("mount")
	w.open()
	w.must(w.store.StartWriting(force), "start writing")
	w.openFiles()
	save := func(disks, _ []string, _ coding.Spec) error {
		disks = slices.Clone(disks)
		w.config.Store(&disks)
		return nil
	}
	w.daemon = repaird.New(w.store, w.files, repaird.Options{Paths: w.paths(), AutoReplace: true, Threshold: 1, Save: save, Log: w.log()})
	w.stopDaemon = background(w.daemon.Run)
}

// background runs each job in a goroutine. stop cancels them, and waits.
func background(jobs ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var group sync.WaitGroup
	for _, job := range jobs {
		group.Go(func() { job(ctx) })
	}
	return func() {
		cancel()
		group.Wait()
	}
}

func (w *world) crash() {
	w.crashed.Store(true)
	if w.oneIn(2) {
		w.note("crash: kill")
		w.host.Kill()
	} else {
		w.note("crash: power cut")
		w.host.PowerCut()
	}
}

// unmount must save all that was accepted, unless a fault excuses it.
func (w *world) unmount() {
	w.note("unmount")
	w.stopDaemon()
	err := errors.Join(w.files.Close(), w.store.Close())
	if err != nil && !w.crashed.Load() && w.spare() >= 0 {
		w.failf("unmount: %v", err)
	}
	for _, u := range w.users {
		if err == nil && !w.crashed.Load() {
			u.acknowledge()
		}
	}
	w.host.Restart()
	w.crashed.Store(false)
}

// remount requires the files to be as their users left them.
func (w *world) remount(force bool) {
	w.unmount()
	w.mount(force)
	w.recover()
}

func (w *world) recover() {
	w.must(w.check(), "fsck")
	for _, u := range w.users {
		w.must(u.recover(), "after a mount")
	}
}

// A wrongResult is a failure that no fault excuses.
type wrongResult string

func (w wrongResult) Error() string { return string(w) }

// excuse fails the world unless a crash, a full pool or the loss of too many disks explains err.
func (w *world) excuse(err error, what string) {
	switch {
	case errors.As(err, new(wrongResult)):
		w.must(err, what)
	case err == nil || w.crashed.Load() || errors.Is(err, context.Canceled):
	case errors.Is(err, blockstore.ErrNoSpace):
		w.count("refused: pool full")
	case w.spare() < 0:
		w.count("refused: too many disks gone")
	default:
		w.must(err, what)
	}
}

func (w *world) check() (problems error) {
	err := w.files.Check(func(problem string) { problems = errors.Join(problems, wrongResult(problem)) })
	if err != nil {
		return err
	}
	return problems
}

func (w *world) repair() error {
	report, err := w.daemon.Repair(context.Background(), coding.Auto)
	if report.Unrecoverable > 0 {
		return fmt.Errorf("a repair gives up on %d stripes, of %q", report.Unrecoverable, report.Files)
	}
	return err
}

// awaitReturn waits until the pool has noticed a disk, and looks so often.
func (w *world) awaitReturn(path string, every time.Duration) {
	there := func(d blockstore.Disk) bool { return d.Path == path && d.State != blockstore.Absent }
	for !slices.ContainsFunc(w.store.Status().Disks, there) {
		time.Sleep(every)
	}
}

// mustBecomeWhole requires a repair to leave a pool that takes writes and survives all the losses that were asked for. No user may be at work.
func (w *world) mustBecomeWhole() {
	w.eventually("make the pool whole", func() error {
		if err := errors.Join(w.repair(), w.store.Seal()); err != nil {
			return err
		}
		status := w.store.Status()
		away := slices.ContainsFunc(status.Disks, func(d blockstore.Disk) bool { return d.State != blockstore.Online })
		if away || status.ReadOnly != nil || status.Degraded > 0 {
			return fmt.Errorf("a repair has left %+v", status)
		}
		return nil
	})
	w.note("whole")
	w.mu.Lock()
	for _, b := range w.bays {
		b.weak, b.ailing = false, false
	}
	w.mu.Unlock()
	for _, u := range w.users {
		w.must(u.sync(), "sync a whole pool")
		w.must(u.verifyAll(), "read a whole pool")
	}
}

// mustEmpty requires that deleting everything leaves no stripe, and ends the mount.
func (w *world) mustEmpty() {
	snapshots, err := w.files.Snapshots().List()
	w.must(err, "list the snapshots")
	for _, s := range snapshots {
		w.must(w.files.Snapshots().Delete(s.Name), "delete a snapshot")
	}
	for _, u := range w.users {
		w.must(u.removeAll(), "delete all files")
	}
	w.must(errors.Join(w.files.Reclaim(context.Background()), w.store.Seal(), w.check()), "empty the pool")
	if stripes, err := w.store.Stripes(0, 1); len(stripes) > 0 || err != nil {
		w.failf("an empty pool keeps the stripes %+v (error %v)", stripes, err)
	}
	w.unmount()
}
