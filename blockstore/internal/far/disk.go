package far

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
	"crfs/internal/location"
	"crfs/internal/remote"
)

// A Disk is a member.Disk, which explains its methods. It is safe for concurrent use.
type Disk struct {
	host    Host
	link    *member.Link
	origin  location.Origin
	session *remote.Session
	release func()
	handle  Handle
	info    disk.Info       // as it was opened
	life    context.Context // ends when the link is closed
	end     context.CancelFunc

	answered atomic.Pointer[time.Time] // when a call last ended
	measured atomic.Pointer[time.Time] // when a write last came back, with a measurement

	mu    sync.Mutex
	noted uint64 // the number of the newest room
}

// Of returns the Disk behind a connection that has opened, or nil if it is not on another host. c may be nil.
func Of(c *member.Conn) *Disk {
	if c == nil {
		return nil
	}
	d, _ := c.Disk().(*Disk)
	return d
}

// Session returns the session with the member's host, which all its members there share.
func (d *Disk) Session() *remote.Session { return d.session }

// Handle returns the member's name within that session.
func (d *Disk) Handle() Handle { return d.handle }

// Origin returns the member's host.
func (d *Disk) Origin() location.Origin { return d.origin }

func (d *Disk) note(r room) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if r.Number <= d.noted {
		return
	}
	info := d.info
	d.noted, info.Size, info.Free, info.Inodes = r.Number, remote.Count(r.Size), remote.Count(r.Free), max(-1, min(r.Inodes, remote.Count(r.Inodes)))
	d.link.NoteRoom(member.Room{Info: info, ReserveBytes: remote.Count(r.ReserveBytes), ReserveFiles: remote.Count(r.ReserveFiles)})
}

// stall returns how long the host has been silent, or by its account the disk. A call that only waits for the link adds nothing.
func (d *Disk) stall() time.Duration {
	stall := d.session.Silence()
	for news := d.session.News(); len(news) >= newsItem; news = news[newsItem:] {
		if Handle(binary.BigEndian.Uint32(news)) == d.handle {
			stall = max(stall, time.Duration(binary.BigEndian.Uint32(news[4:]))*time.Millisecond)
		}
	}
	return stall
}

// patience is longer than a host takes to give up on a disk that hangs.
func (d *Disk) patience() time.Duration { return 3 * d.host.Hosts.Timeout() }

// guard closes the link if a host that is still there never answers a call.
func (d *Disk) guard() (stop func()) {
	return repeat(d.patience(), func() time.Duration {
		idle := min(d.session.Lull(), age(&d.answered))
		if idle >= d.patience() {
			d.link.Close(fmt.Errorf("on %s: no answer in %v", d.origin.Host(), d.patience()))
			return d.patience()
		}
		return d.patience() - idle
	})
}

// repeat calls fn after wait, and again after each time that it returns, until stop.
func repeat(wait time.Duration, fn func() time.Duration) (stop func()) {
	var mu sync.Mutex
	var timer *time.Timer
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(wait, func() {
		mu.Lock()
		defer mu.Unlock()
		if timer != nil {
			timer.Reset(fn())
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		timer = nil
	}
}

func age(moment *atomic.Pointer[time.Time]) time.Duration {
	return time.Since(*cmp.Or(moment.Load(), new(time.Time)))
}

// Close waits until the host has let go of the lock, so that the next look finds it free.
func (d *Disk) Close() {
	defer d.release()
	ctx, cancel := context.WithTimeout(context.Background(), d.patience())
	defer cancel()
	_, _ = closeOp.Call(ctx, d.session, d.handle, nil) // a host that misses it lets go when the session ends
}

// justNow is how long a write's own measurement stands for the one that follows it, which would be a second round trip.
const justNow = 50 * time.Millisecond

// Measure implements member.Disk.
func (d *Disk) Measure() error {
	if _, err := d.host.admit(d.link.Path); err != nil {
		d.link.Close(fs.ErrClosed)
	}
	if !d.link.Open() {
		return d.link.Fault()
	}
	if age(&d.measured) < justNow {
		return nil
	}
	_, err := measureOp.peek(d.life, d, nothing{}, nil)
	return err
}

func (d *Disk) wrote(bytes int) {
	d.link.Traffic().Written.Add(int64(bytes))
	d.measured.Store(new(time.Now()))
}

// List implements member.Disk.
func (d *Disk) List(folder string) (names []string, err error) {
	bodies := remote.Bodies{Limit: maxPiece}
	if _, err := listOp.Call(d.life, d, remote.Name(folder), &bodies); err != nil {
		return nil, err
	}
	defer bodies.Got.Recycle()
	for text := string(bytes.Join(bodies.Got, nil)); text != ""; {
		name, rest, ended := strings.Cut(text, "\x00")
		if !ended || name == "" || name == "." || name == ".." || strings.Contains(name, "/") || len(name) > maxName {
			return nil, d.reject("it lists a name that no file can have")
		}
		names, text = append(names, name), rest
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

func (d *Disk) reject(why string) error {
	d.link.Close(d.session.Reject(why))
	return d.link.Fault()
}

// Lock implements member.Disk.
func (d *Disk) Lock() error {
	_, err := lockOp.Call(d.life, d, nothing{}, nil)
	return err
}

// Put implements member.Disk.
func (d *Disk) Put(p member.Put) error {
	if p.Shard || buffers.Len(p.Pages) <= maxPiece {
		return d.put(p)
	}
	piece := member.Put{Name: p.Name, Offset: p.Offset, Keep: p.Keep}
	for pages := slices.Clone(p.Pages); len(pages) > 0; piece.Offset += maxPiece {
		piece.Pages = take(&pages, maxPiece)
		if err := d.put(piece); err != nil {
			return err
		}
	}
	if p.Final == "" {
		return nil
	}
	files, folder := d.Sync([]member.Rename{{From: p.Name, To: p.Final}})
	return cmp.Or(files[0], folder)
}

func (d *Disk) put(p member.Put) error {
	defer d.wrote(buffers.Len(p.Pages))
	args := putRequest{remote.Name(p.Name), remote.Name(p.Final), p.Offset, p.Keep, p.Shard}
	o, err := putOp.Call(d.life, d, args, &remote.Bodies{Send: p.Pages})
	return cmp.Or(err, d.failure(o))
}

func (d *Disk) failure(o outcome) error {
	err := d.blame(o.Err.Unpack())
	if d.lacking(err) {
		return d.link.Fault()
	} else if err != nil && o.Renaming {
		return member.RenameError{Err: err}
	}
	return err
}

// Sync implements member.Disk.
func (d *Disk) Sync(renames []member.Rename) (files []error, folders error) {
	defer d.wrote(0)
	for group := range slices.Chunk(renames, maxRenames) {
		var args []rename
		for _, r := range group {
			args = append(args, rename{remote.Name(r.From), remote.Name(r.To)})
		}
		r, err := syncOp.Call(d.life, d, args, nil)
		if err == nil && len(r.Files) != len(group) {
			err = d.reject("it syncs other files than it was given")
		}
		if err != nil {
			files, folders = append(files, slices.Repeat([]error{err}, len(group))...), err
			continue
		}
		for _, o := range r.Files {
			files = append(files, d.failure(o))
		}
		folders = cmp.Or(folders, d.failure(outcome{Err: r.Folders}))
	}
	return files, folders
}

// Append implements member.Disk.
func (d *Disk) Append(a member.Append) error {
	defer d.wrote(buffers.Len(a.Pages))
	took, err := appendOp.Call(d.life, d, appendRequest{remote.Name(a.Name), a.Fresh, a.Ahead}, &remote.Bodies{Send: a.Pages})
	if a.Started != nil {
		*a.Started = startOf(took)
	}
	return err
}

// startOf returns when a call that has just ended would have begun, had there been no link.
func startOf(took time.Duration) time.Time { return time.Now().Add(-min(max(0, took), time.Hour)) }

// Mkdir implements member.Disk.
func (d *Disk) Mkdir(name string) error {
	_, err := mkdirOp.Call(d.life, d, remote.Name(name), nil)
	return err
}

// Remove implements member.Disk.
func (d *Disk) Remove(name string) error {
	defer d.measured.Store(nil) // whoever measures next wants to see the room that it has made
	_, err := removeOp.Call(d.life, d, remote.Name(name), nil)
	return err
}

// Reserve does not count as a use of the disk, as it mostly finds nothing to do.
func (d *Disk) Reserve(t member.Target) (more bool, err error) {
	return reserveOp.peek(d.life, d, t, nil)
}
