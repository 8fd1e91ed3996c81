package member

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"crfs/blockstore/internal/format"
	"crfs/internal/disk"
)

// A reserve is space and inodes that the member really holds, as files that are deleted when a
// write needs them. Free space that is only left alone can be taken by any other program.
type reserve struct {
	held, count atomic.Int64 // bytes and files
	refusedAt   atomic.Int64 // 1 more than the bytes written to the pool when a piece was last refused
	unsynced    atomic.Bool  // some names may not be durable: their sync failed, or an earlier mount made them and may have been killed

	mu     sync.Mutex // held during I/O
	listed bool
	pieces []piece
}

// A piece is one file of the reserve. Its name gives its size.
type piece struct{ number, size int64 }

func (p piece) name() string { return fmt.Sprintf("%s/%08x-%x", format.ReserveDir, p.number, p.size) }

func (r *reserve) set(pieces []piece) {
	var held int64
	for _, p := range pieces {
		held += p.size
	}
	r.pieces, r.listed = pieces, true
	r.held.Store(held)
	r.count.Store(int64(len(pieces)))
}

func (r *reserve) forget() {
	r.set(nil)
	r.listed = false
}

// Reserved returns the bytes and inodes that the member holds in reserve.
func (c *Conn) Reserved() (bytes, inodes int64) { return c.reserve.held.Load(), c.reserve.count.Load() }

// Headroom returns the bytes that the member could take if it gave up its whole reserve.
func (c *Conn) Headroom() int64 { return c.Info().Free + c.reserve.held.Load() }

// FindReserve counts the member's reserve, and changes nothing.
func (c *Conn) FindReserve() error {
	c.reserve.mu.Lock()
	defer c.reserve.mu.Unlock()
	_, err := c.listReserve()
	c.reserve.unsynced.Store(len(c.reserve.pieces) > 0)
	return err
}

// listReserve returns the paths of the pieces that were never finished.
func (c *Conn) listReserve() (unfinished []string, err error) {
	names, err := c.List(format.ReserveDir)
	if err != nil {
		return nil, err
	}
	var pieces []piece
	for _, name := range names {
		var p piece
		path := format.ReserveDir + "/" + name
		if _, err := fmt.Sscanf(name, "%x-%x", &p.number, &p.size); err == nil && p.name() == path && p.size > 0 {
			pieces = append(pieces, p)
		} else if strings.HasSuffix(name, format.TempSuffix) {
			unfinished = append(unfinished, path)
		}
	}
	c.reserve.set(pieces)
	return unfinished, nil
}

// withReserve runs a write of so many bytes. While the member is too full
// for it, that gives up the reserve down to keep bytes and runs it again.
func (c *Conn) withReserve(size, keep int64, write func() error) error {
	for size > c.Info().Free && c.giveUp(keep) && c.Measure() {
	}
	for {
		if err := write(); !OutOfSpace(err) || !c.giveUp(keep) {
			return err
		}
		c.Measure()
	}
}

// giveUp deletes a piece if more than keep bytes are held, and reports whether it did. What
// a large piece frees beyond that is still free, though no longer safe from other programs.
func (c *Conn) giveUp(keep int64) bool {
	r := &c.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, p := range slices.Backward(r.pieces) {
		if r.held.Load() > keep && c.Remove(p.name()) == nil {
			r.set(slices.Delete(r.pieces, i, i+1))
			return true
		}
	}
	return false
}

// A Target is the reserve that a member should hold.
type Target struct {
	Bytes int64
	Piece int64 // the least size of a file, a multiple of the page size
}

const (
	// spareInodes are left free beside the reserve, so that it is not given up again at once.
	spareInodes  = 4
	piecesAtOnce = 20
)

// KeepReserve brings the reserve towards a target, as far as free space allows. It touches the disk only
// if there is something to change. One call adds a few pieces at most, and says if it should be called again.
func (c *Conn) KeepReserve(t Target) (more bool, err error) {
	r := &c.reserve
	if r.unsynced.Load() {
		if err = c.syncReserve(); errors.Is(err, fs.ErrNotExist) { // someone has deleted the folder
			err = c.FindReserve()
		}
		if err != nil {
			return false, err
		}
	}
	held, info := r.held.Load(), c.Info()
	if held > t.Bytes*3/2+t.Piece {
		return c.giveUp(t.Bytes), nil
	}
	var sizes []int64
	for len(sizes) < piecesAtOnce && (info.Inodes < 0 || info.Inodes > int64(spareInodes+len(sizes))) {
		size := max(t.Piece, min(t.Bytes/16, t.Bytes-held, info.Free/2)/disk.PageSize*disk.PageSize)
		if held+t.Piece > t.Bytes || info.Free < size+t.Piece {
			break
		}
		sizes, held, info.Free = append(sizes, size), held+size, info.Free-size
	}
	if len(sizes) == 0 {
		return false, nil
	}
	// A quota does not show in the free space, and an idle pool must not keep trying.
	written := c.traffic.Written.Load() + 1
	if r.refusedAt.Load() == written {
		return false, nil
	}
	err = c.addPieces(sizes)
	if c.Measure(); OutOfSpace(err) {
		r.refusedAt.Store(written)
		return false, nil
	}
	return err == nil, err
}

func (c *Conn) addPieces(sizes []int64) error {
	if err := c.EnsureFolder(format.ReserveDir); err != nil {
		return err
	}
	r := &c.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	unfinished, err := c.listReserve()
	if err == nil {
		err = c.Prune(unfinished...)
	}
	if err != nil {
		return err
	}
	var last int64
	if n := len(r.pieces); n > 0 {
		last = r.pieces[n-1].number
	}
	for slices.ContainsFunc(unfinished, func(name string) bool { return c.Stuck(name) && name >= piece{number: last + 1}.name() }) {
		last++
	}
	// All are allocated before any is synced, so that one flush serves them.
	var files []*File
	for i := 0; i < len(sizes) && err == nil; i++ {
		var f *File
		if f, err = c.allocate(piece{last + int64(i) + 1, sizes[i]}); err == nil {
			files = append(files, f)
		}
	}
	for i, f := range files {
		p := piece{last + int64(i) + 1, sizes[i]}
		if failure := f.Finish(p.name()); failure != nil {
			err = failure
		} else {
			r.set(append(r.pieces, p))
		}
	}
	if len(files) == 0 {
		return err
	}
	return cmp.Or(err, c.syncReserve())
}

// syncReserve makes the pieces' names durable. The space of one that a power cut took back could go to another program before the next mount.
func (c *Conn) syncReserve() error {
	err := c.SyncFolder(format.ReserveDir)
	c.reserve.unsynced.Store(err != nil)
	return err
}

func (c *Conn) allocate(p piece) (*File, error) {
	f, err := c.create(p.name()+format.TempSuffix, 0)
	if err != nil {
		return nil, err
	}
	if err = c.do(func() error { return f.file.Allocate(p.size) }); err != nil {
		f.Discard()
	}
	return f, err
}
