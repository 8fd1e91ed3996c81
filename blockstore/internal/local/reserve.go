package local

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
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// A reserve is space and inodes that the member really holds, as files that are deleted when a
// write needs them. Free space that is only left alone can be taken by any other program.
type reserve struct {
	refusedAt atomic.Int64 // 1 more than the bytes written to the pool when a piece was last refused
	drawing   atomic.Int32 // writes that have met a full disk. No piece is made meanwhile, or they might try for ever
	unsynced  atomic.Bool  // some names may not be durable: their sync failed, or an earlier mount made them and may have been killed

	mu     sync.Mutex // held during I/O
	pieces []piece
	coming int64 // bytes that are allocated for pieces, which wait to be synced
}

// A piece is one file of the reserve. Its name gives its size.
type piece struct{ number, size int64 }

func (p piece) name() string { return fmt.Sprintf("%s/%08x-%x", format.ReserveDir, p.number, p.size) }

func (d *Disk) setPieces(pieces []piece) {
	held := d.reserve.coming
	for _, p := range pieces {
		held += p.size
	}
	d.reserve.pieces = pieces
	d.link.NoteReserve(held, int64(len(pieces)))
}

// findReserve counts the reserve, and changes nothing.
func (d *Disk) findReserve() error {
	d.reserve.mu.Lock()
	defer d.reserve.mu.Unlock()
	_, err := d.listReserve()
	d.reserve.unsynced.Store(len(d.reserve.pieces) > 0)
	return err
}

// listReserve returns the paths of the pieces that were never finished.
func (d *Disk) listReserve() (unfinished []string, err error) {
	names, err := d.List(format.ReserveDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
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
	d.setPieces(pieces)
	return unfinished, nil
}

// withReserve runs a write of so many bytes. While the member is too full
// for it, that gives up the reserve down to keep bytes and runs it again.
func (d *Disk) withReserve(size, keep int64, write func() error) error {
	for size > d.link.Room().Free && d.giveUp(keep) && d.Measure() == nil {
	}
	err := write()
	if !member.OutOfSpace(err) {
		return err
	}
	d.reserve.drawing.Add(1)
	defer d.reserve.drawing.Add(-1)
	for member.OutOfSpace(err) && d.giveUp(keep) {
		d.remeasure()
		err = write()
	}
	return err
}

func gone(removal error) bool { return removal == nil || errors.Is(removal, fs.ErrNotExist) }

// giveUp deletes a piece if more than keep bytes are held, and reports whether it did. What
// a large piece frees beyond that is still free, though no longer safe from other programs.
func (d *Disk) giveUp(keep int64) bool {
	r := &d.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	for i, p := range slices.Backward(r.pieces) {
		remove := func() error { return d.Remove(p.name()) }
		if d.link.Room().ReserveBytes > keep && gone(d.link.Shift(-p.size, remove)) {
			d.setPieces(slices.Delete(r.pieces, i, i+1))
			return true
		}
	}
	return false
}

const (
	// spareInodes are left free beside the reserve, so that it is not given up again at once.
	spareInodes  = 4
	piecesAtOnce = 20
)

// Reserve adds a few pieces at most in one call.
func (d *Disk) Reserve(t member.Target) (more bool, err error) {
	if t == (member.Target{}) {
		for d.giveUp(0) {
		}
		return false, nil
	}
	r := &d.reserve
	if r.unsynced.Load() {
		err = d.syncReserve()
		if errors.Is(err, fs.ErrNotExist) { // someone has deleted the folder
			err = d.findReserve()
		}
		if err != nil {
			return false, err
		}
	}
	held, info := d.link.Room().ReserveBytes, d.link.Room()
	if held > t.Bytes*3/2+t.Piece {
		return d.giveUp(t.Bytes), nil
	}
	var sizes []int64
	for len(sizes) < piecesAtOnce && (info.Inodes < 0 || info.Inodes > int64(spareInodes+len(sizes))) {
		size := max(t.Piece, min(t.Bytes/16, t.Bytes-held, info.Free/2)/disk.PageSize*disk.PageSize)
		if held+t.Piece > t.Bytes || info.Free < size+t.Piece {
			break
		}
		sizes, held, info.Free = append(sizes, size), held+size, info.Free-size
	}
	if len(sizes) == 0 || r.drawing.Load() > 0 {
		return false, nil
	}
	// A quota does not show in the free space, and an idle pool must not keep trying.
	written := d.link.Traffic().Written.Load() + 1
	if r.refusedAt.Load() == written {
		return false, nil
	}
	err = d.addPieces(sizes)
	d.remeasure()
	if member.OutOfSpace(err) {
		r.refusedAt.Store(written)
		return false, nil
	}
	return err == nil, err
}

func (d *Disk) addPieces(sizes []int64) error {
	if err := d.ensureFolder(format.ReserveDir); err != nil {
		return err
	}
	r := &d.reserve
	r.mu.Lock()
	defer r.mu.Unlock()
	unfinished, err := d.listReserve()
	if err != nil {
		return err
	}
	var last int64
	if n := len(r.pieces); n > 0 {
		last = r.pieces[n-1].number
	}
	// One that will not go costs only its room and its number.
	unfinished = slices.DeleteFunc(unfinished, func(name string) bool { return d.Remove(name) == nil })
	for slices.ContainsFunc(unfinished, func(name string) bool { return name >= piece{number: last + 1}.name() }) {
		last++
	}
	// All are allocated before any is synced, so that one flush serves them.
	var files []*file
	for i := 0; i < len(sizes) && err == nil; i++ {
		var f *file
		if f, err = d.allocate(piece{last + int64(i) + 1, sizes[i]}); err == nil {
			files, r.coming = append(files, f), r.coming+sizes[i]
		}
	}
	d.setPieces(r.pieces) // the last may have been allocated, and failed after that
	for i, f := range files {
		p := piece{last + int64(i) + 1, sizes[i]}
		if failure := f.finish(p.name()); failure != nil {
			err = failure
		} else {
			r.pieces = append(r.pieces, p)
		}
		r.coming -= p.size
		d.setPieces(r.pieces)
	}
	if len(files) == 0 {
		return err
	}
	return cmp.Or(err, d.syncReserve())
}

// syncReserve makes the pieces' names durable. The space of one that a power cut took back could go to another program before the next mount.
func (d *Disk) syncReserve() error {
	err := d.syncFolder(format.ReserveDir)
	d.reserve.unsynced.Store(err != nil)
	return err
}

func (d *Disk) allocate(p piece) (*file, error) {
	f, err := d.create(p.name()+format.TempSuffix, 0)
	if err != nil {
		return nil, err
	}
	take := func() error { return f.file.Allocate(p.size) }
	if err = d.link.Shift(p.size, func() error { return d.link.Do(take) }); err != nil {
		f.discard()
		return nil, err
	}
	return f, f.parkIfCrowded()
}
