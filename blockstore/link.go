package blockstore

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"crfs/internal/disk"
)

// slowAfter is how long a disk may be silent before reads go around it.
const slowAfter = time.Second

var errLetGo = errors.New("let go")

// A link is one spell of contact with a directory. It starts out only reading,
// writes while it has the whole journal, and once cut is never used again.
// Every call through it ends in bounded time.
type link struct {
	path    string
	label   label
	dir     disk.Dir
	timeout time.Duration // 0: call directly, with no goroutine
	log     *slog.Logger
	notify  func()
	health  *health
	traffic *traffic
	files   *openFiles
	gone    chan struct{}

	writing    atomic.Bool
	reconciled atomic.Bool
	cluttered  atomic.Bool // Reconcile spared a stray shard, as its stripe was short
	probing    atomic.Bool

	// Guarded by the store's commitMu.
	segment      disk.File
	written      int64
	zeroed       int64        // the segment's length with its padding
	smallCommits int          // in a row
	lastEpoch    uint32       // the highest that its journal folder names
	settled      []segmentRef // segments that it holds durably

	// Guarded by the store's mu.
	roles   [maxMembers]int // how often it got each shard number
	placing int64           // bytes on their way to it

	mu      sync.Mutex
	fault   error // why it stopped writing, or was cut
	info    disk.Info
	calls   int
	quiet   time.Time // since when calls have waited with none ending
	folders map[string]bool
	closers sync.WaitGroup
}

func newLink(path string, opts *Options) *link {
	l := &link{path: path, log: opts.Log, notify: func() {}, health: &health{}, traffic: &traffic{}, gone: make(chan struct{})}
	l.files = newOpenFiles()
	if opts.Serial == nil {
		l.timeout = opts.Timeout
	}
	return l
}

// live reports whether the link can be read from; a nil one cannot.
func (l *link) live() bool {
	if l == nil {
		return false
	}
	select {
	case <-l.gone:
		return false
	default:
		return true
	}
}

func (l *link) writable() bool { return l.live() && l.writing.Load() }

func (l *link) why() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.fault
}

// slow reports a disk that is spinning up, or hung.
func (l *link) slow() bool { return l.silence() > slowAfter }

// silence returns how long calls have waited with none ending.
func (l *link) silence() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.calls == 0 {
		return 0
	}
	return time.Since(l.quiet)
}

// busy reports calls that have not returned and could still change the directory.
func (l *link) busy() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.calls > 0
}

// begin counts a call as under way, unless the link is cut.
func (l *link) begin() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.live() {
		return l.fault
	}
	if l.calls++; l.calls == 1 {
		l.quiet = time.Now()
	}
	return nil
}

func (l *link) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.calls--
	l.quiet = time.Now()
}

// call runs fn, which may hang, and cuts the link if it does.
func call[T any](l *link, fn func() (T, error)) (result T, err error) {
	if err := l.begin(); err != nil {
		return result, err
	}
	return bounded(l, func() (T, error) {
		defer l.end()
		return fn()
	})
}

func bounded[T any](l *link, fn func() (T, error)) (none T, err error) {
	if l.timeout == 0 {
		return fn()
	}
	type outcome struct {
		result T
		err    error
	}
	done := make(chan outcome, 1)
	go func() {
		result, err := fn()
		done <- outcome{result, err}
	}()
	timer := time.NewTimer(l.timeout)
	defer timer.Stop()
	select {
	case o := <-done:
		return o.result, o.err
	case <-timer.C:
		l.hung()
	case <-l.gone:
	}
	return none, l.why()
}

func (l *link) do(fn func() error) error {
	_, err := call(l, func() (struct{}, error) { return struct{}{}, fn() })
	return err
}

func (l *link) hung() { l.cut(fmt.Errorf("no answer in %v", l.timeout)) }

// cut ends the link and lets go of its files, without waiting for the disk.
func (l *link) cut(why error) {
	l.mu.Lock()
	if !l.live() {
		l.mu.Unlock()
		return
	}
	l.fault = why
	close(l.gone)
	dir, segment := l.dir, l.segment
	l.closers.Add(1)
	l.mu.Unlock()
	if l.label.member != 0 && !errors.Is(why, errLetGo) {
		l.log.Warn("a disk is offline", "path", l.path, "error", why)
	}
	release := func() {
		defer l.closers.Done()
		// Nothing that was acknowledged depends on these handles.
		if dir != nil {
			_ = dir.Close()
		}
		l.files.closeAll()
		if segment != nil {
			_ = segment.Close()
		}
	}
	if l.timeout == 0 {
		release()
	} else {
		go release()
	}
	l.notify()
}

// writeFailed stops all writing to the member: after a failed write or fsync
// nothing unsynced can be trusted, so it must join again and be given it anew.
func (l *link) writeFailed(err error) {
	if !l.measure() {
		return
	}
	if !outOfSpace(err) {
		l.health.writeErrors.Add(1)
	}
	l.mu.Lock()
	if l.live() {
		l.fault = err
	}
	l.mu.Unlock()
	if l.writing.Swap(false) {
		l.log.Warn("a disk takes no more writes", "path", l.path, "error", err)
	}
	l.notify()
}

func outOfSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// measure looks whether the member is still there, and at its free space, without waking it.
func (l *link) measure() bool {
	if !l.live() {
		return false
	}
	info, err := bounded(l, func() (disk.Info, error) { return l.dir.Probe(labelNames[0], labelNames[1], journalDir) })
	if err != nil {
		l.cut(err)
		return false
	}
	l.setInfo(info)
	return true
}

func (l *link) setInfo(info disk.Info) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.info = info
}

func (l *link) space() disk.Info {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.info
}
