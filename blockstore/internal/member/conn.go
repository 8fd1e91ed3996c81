// Package member is the way to the pool's disks: bounded calls, files, the reserve and health.
// It knows nothing of histories or stripe records.
package member

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/task"
	"crfs/internal/crypt"
	"crfs/internal/disk"
)

// ErrReleased is why a connection that is merely no longer needed was closed.
var ErrReleased = errors.New("let go")

// A Dialer opens connections.
type Dialer struct {
	Host    disk.Host
	Timeout time.Duration // a call that takes longer closes its connection
	Log     *slog.Logger
	Run     task.Runner
	Key     *crypt.Key // nil unless the pool is encrypted
}

// PagePayload returns how much data a page of one of the pool's new stripes holds.
func (d Dialer) PagePayload() int { return (&format.Packing{Encrypted: d.Key != nil}).PagePayload() }

// A Conn is an open connection to one directory. It starts out only reading, takes writes while
// it has the whole journal, and once closed is never used again: a disk that returns gets a new
// one. Every call through it ends in bounded time. It is safe for concurrent use.
type Conn struct {
	Path string
	// Label, Health and Key are set before the connection is shared.
	Label  format.Label
	Health *Counters
	Key    *crypt.Key

	dir     disk.Dir
	timeout time.Duration // 0: call directly, with no goroutine
	log     *slog.Logger
	notify  func()
	traffic *Traffic
	shards  *openFiles
	closed  chan struct{}
	writing atomic.Bool
	probing task.Laggards
	reserve reserve
	// These are held while a whole shard is written, or read for a scrub or a repair. Two at once would have the arm go to and fro.
	shardTurn chan struct{}
	readTurn  elevator

	mu      sync.Mutex // guards the rest, and is never held during a call
	fault   error      // why it stopped writing, or was closed
	info    disk.Info
	calls   int
	quiet   time.Time // since when calls have waited with none ending
	folders map[string]bool
	files   []*File // open for writing, in an order that a serial run repeats
	closers sync.WaitGroup
}

// Open returns a connection to path, which is closed if there is an error.
func (d Dialer) Open(path string) (*Conn, error) {
	c := &Conn{
		Path: path, Health: &Counters{}, Key: d.Key, log: d.Log, notify: func() {}, traffic: &Traffic{},
		shards: newOpenFiles(), closed: make(chan struct{}), folders: map[string]bool{},
		shardTurn: make(chan struct{}, 1),
	}
	if !d.Run.Serial() {
		c.timeout = d.Timeout
	}
	err := c.do(func() error {
		dir, err := d.Host.Open(path)
		if err != nil {
			return err
		}
		info, err := dir.Probe()
		c.mu.Lock()
		defer c.mu.Unlock()
		if err != nil || !c.Live() {
			return errors.Join(err, dir.Close())
		}
		c.dir, c.info = dir, info
		return nil
	})
	if err != nil {
		c.Close(ErrReleased)
	}
	return c, err
}

// Release closes connections, and waits a moment for their files to be closed too.
func (d Dialer) Release(conns ...*Conn) {
	d.Run.Parallel(len(conns), func(i int) {
		conns[i].Close(ErrReleased)
		d.Run.Briefly(conns[i].closers.Wait)
	})
}

// ID returns the member's number.
func (c *Conn) ID() format.MemberID { return c.Label.Member }

// Live reports whether the member can be read from. c may be nil.
func (c *Conn) Live() bool {
	if c == nil {
		return false
	}
	select {
	case <-c.closed:
		return false
	default:
		return true
	}
}

// Writable reports whether the member takes writes. c may be nil.
func (c *Conn) Writable() bool { return c.Live() && c.writing.Load() }

// SetWritable starts or ends the member's taking of writes.
func (c *Conn) SetWritable(writable bool) {
	c.writing.Store(writable)
	c.notify()
}

// Fault returns why the member stopped taking writes, or why the connection was closed.
func (c *Conn) Fault() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.fault
}

// Slow reports a disk that is spinning up, or hung.
func (c *Conn) Slow() bool { return c.Silence() > task.Patience }

// Silence returns how long calls have waited with none ending.
func (c *Conn) Silence() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.calls == 0 {
		return 0
	}
	return time.Since(c.quiet)
}

// Busy reports calls that have not returned and could still change the directory.
func (c *Conn) Busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.calls > 0
}

// begin counts a call as under way, unless the connection is closed.
func (c *Conn) begin() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.Live() {
		return c.fault
	}
	if c.calls++; c.calls == 1 {
		c.quiet = time.Now()
	}
	return nil
}

func (c *Conn) end() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.calls--
	c.quiet = time.Now()
}

// call runs fn, which may hang, and closes the connection if it does.
func call[T any](c *Conn, fn func() (T, error)) (result T, err error) {
	if err := c.begin(); err != nil {
		return result, err
	}
	return bounded(c, func() (T, error) {
		defer c.end()
		return fn()
	})
}

func bounded[T any](c *Conn, fn func() (T, error)) (none T, err error) {
	if c.timeout == 0 {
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
	timer := time.NewTimer(c.timeout)
	defer timer.Stop()
	select {
	case o := <-done:
		return o.result, o.err
	case <-timer.C:
		c.hung()
	case <-c.closed:
	}
	// The cause is given as text: that a disk has gone must not pass for a missing file.
	return none, errors.New(c.Fault().Error())
}

func (c *Conn) do(fn func() error) error {
	_, err := call(c, func() (struct{}, error) { return struct{}{}, fn() })
	return err
}

func (c *Conn) hung() { c.Close(fmt.Errorf("no answer in %v", c.timeout)) }

// Close ends the connection and lets go of its files, without waiting for the disk.
func (c *Conn) Close(why error) {
	c.mu.Lock()
	if !c.Live() {
		c.mu.Unlock()
		return
	}
	// Later calls fail with this, so it must wrap nothing: a missing label would pass for any missing file.
	c.fault = errors.New(why.Error())
	close(c.closed)
	dir, files := c.dir, c.files
	c.files = nil
	c.closers.Add(1)
	c.mu.Unlock()
	if !errors.Is(why, ErrReleased) && c.ID() != 0 {
		c.log.Warn("a disk is offline", "path", c.Path, "error", why)
	}
	release := func() {
		defer c.closers.Done()
		// Nothing that was acknowledged depends on these handles.
		if dir != nil {
			_ = dir.Close()
		}
		c.shards.closeAll()
		for _, f := range files {
			_ = f.file.Close()
		}
	}
	if c.timeout == 0 {
		release()
	} else {
		go release()
	}
	c.notify()
}

// WriteFailed stops all writing to the member: after a failed write or fsync
// nothing unsynced can be trusted, so it must join again and be given it anew.
func (c *Conn) WriteFailed(err error) {
	if !c.Measure() {
		return
	}
	// What is to be copied may be unreadable on other members, which is no failing of this one.
	if !OutOfSpace(err) && !errors.Is(err, errs.ErrUnreadable) {
		c.Health.WriteErrors.Add(1)
	}
	c.mu.Lock()
	if c.Live() {
		c.fault = err
	}
	c.mu.Unlock()
	if c.writing.Swap(false) {
		c.log.Warn("a disk takes no more writes", "path", c.Path, "error", err)
	}
	c.notify()
}

// OutOfSpace reports an error that freeing bytes or inodes can cure.
func OutOfSpace(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)
}

// Measure reports whether the member is still there, and notes its free space, without waking it.
func (c *Conn) Measure() bool {
	if !c.Live() {
		return false
	}
	info, err := bounded(c, func() (disk.Info, error) {
		return c.dir.Probe(format.LabelNames[0], format.LabelNames[1], format.JournalDir)
	})
	if err != nil {
		c.Close(err)
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.info = info
	return true
}

// Info returns what the last Measure found.
func (c *Conn) Info() disk.Info {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.info
}

// Place returns where the directory is.
func (c *Conn) Place() format.Place {
	info := c.Info()
	return format.Place{Path: c.Path, Mount: info.Mount, Root: info.Root}
}

// Lock claims the directory against other processes until the connection is closed.
func (c *Conn) Lock() error { return c.do(func() error { return c.dir.Lock() }) }
