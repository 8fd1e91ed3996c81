package member

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"syscall"
	"time"

	"crfs/blockstore/internal/errs"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/task"
	"crfs/internal/crypt"
	"crfs/internal/disk"
	"crfs/internal/location"
)

// ErrReleased is why a connection that is merely no longer needed was closed.
var ErrReleased = errors.New("let go")

// A Host opens the Disk at a link's path. It writes nothing.
type Host interface {
	Open(*Link) (Disk, error)
}

// Hosts is the Host that has one for each scheme of locations. That of this host's paths is "".
type Hosts map[string]Host

// Open implements Host.
func (h Hosts) Open(link *Link) (Disk, error) {
	l, err := location.Parse(link.Path)
	if err != nil {
		return nil, err
	}
	if h[l.Scheme] == nil {
		return nil, fmt.Errorf("%q cannot be a member here", link.Path)
	}
	return h[l.Scheme].Open(link)
}

// A Dialer opens connections.
type Dialer struct {
	Host    Host
	Timeout time.Duration // a call that takes longer closes its connection
	Log     *slog.Logger
	Run     task.Runner
	Key     *crypt.Key // nil unless the pool is encrypted
}

// PagePayload returns how much data a page of one of the pool's new stripes holds.
func (d Dialer) PagePayload() int { return (&format.Packing{Encrypted: d.Key != nil}).PagePayload() }

// A Conn is an open connection to one directory. It starts out only reading, takes writes while
// it has the whole journal, and once closed is never used again: a disk that returns gets a new
// one. It is safe for concurrent use.
type Conn struct {
	*Link
	// Label, Health and Key are set before the connection is shared.
	Label  format.Label
	Health *Counters
	Key    *crypt.Key

	disk    Disk // nil if it did not open
	log     *slog.Logger
	notify  func()
	writing atomic.Bool
	probing task.Laggards
}

// Open returns a connection to path, which is closed if there is an error.
func (d Dialer) Open(path string) (*Conn, error) {
	link := &Link{Path: path, Run: d.Run, closed: make(chan struct{}), traffic: &Traffic{}}
	c := &Conn{Link: link, Health: &Counters{}, Key: d.Key, log: d.Log, notify: func() {}}
	link.onClose = func(why error) {
		if !errors.Is(why, ErrReleased) && c.ID() != 0 {
			c.log.Warn("a disk is offline", "path", path, "error", why)
		}
		c.notify()
	}
	if !d.Run.Serial() {
		link.timeout = d.Timeout
	}
	var err error
	c.disk, err = Call(link, func() (Disk, error) {
		opened, err := d.Host.Open(link)
		if err != nil {
			return nil, err
		}
		return opened, link.adopt(opened)
	})
	if err != nil {
		c.Close(ErrReleased)
	}
	return c, err
}

// Release closes connections, and waits a moment for their files to be closed too.
func (d Dialer) Release(conns ...*Conn) {
	d.Run.Parallel(len(conns), func(i int) {
		if claimant, ok := conns[i].disk.(Claimant); ok {
			claimant.Resign()
		}
		conns[i].Close(ErrReleased)
		d.Run.Briefly(conns[i].closers.Wait)
	})
}

// ID returns the member's number.
func (c *Conn) ID() format.MemberID { return c.Label.Member }

// Live reports whether the member can be read from. c may be nil.
func (c *Conn) Live() bool { return c != nil && c.Open() }

// Writable reports whether the member takes writes. c may be nil.
func (c *Conn) Writable() bool { return c.Live() && c.writing.Load() }

// SetWritable starts or ends the member's taking of writes.
func (c *Conn) SetWritable(writable bool) {
	c.writing.Store(writable)
	c.notify()
}

// WriteFailed stops all writing to the member: after a failed write or fsync
// nothing unsynced can be trusted, so it must join again and be given it anew.
func (c *Conn) WriteFailed(err error) {
	c.Measure()
	if !c.Live() {
		return
	}
	// What is to be copied may be unreadable on other members, which is no failing of this one.
	if !OutOfSpace(err) && !disk.Shortage(err) && !errors.Is(err, errs.ErrUnreadable) {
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

// Measure reports whether the member is known to be still there, and notes its free space, without waking it.
func (c *Conn) Measure() bool { return c.Live() && c.disk.Measure() == nil }

// Info returns what the last Measure found.
func (c *Conn) Info() disk.Info { return c.Room().Info }

// Headroom returns the bytes that the member could take if it gave up its whole reserve.
func (c *Conn) Headroom() int64 {
	room := c.Room()
	return room.Free + room.ReserveBytes
}

// Place returns where the directory is.
func (c *Conn) Place() format.Place {
	info := c.Info()
	return format.Place{Path: c.Path, Mount: info.Mount, Root: info.Root}
}
