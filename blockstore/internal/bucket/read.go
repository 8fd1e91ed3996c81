package bucket

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
)

// Read makes a request for each object that a range touches, as no server takes several ranges in one.
func (d *Disk) Read(r *member.Read) (got []member.Got, err error) {
	select {
	case <-r.Unwanted:
		return nil, member.ErrUnwanted
	default:
	}
	r.Started.Store(new(time.Now()))
	err = d.do(func() error {
		d.awaitUpload(r.Name)
		pieces, err := d.find(r.Name)
		if err == nil {
			got, err = d.read(pieces, r.Ranges)
		}
		return err
	})
	return got, err
}

func sizeOf(pieces []object) (size int64) {
	for _, o := range pieces {
		size = max(size, o.offset+o.size)
	}
	return size
}

// read gives zeros where a piece is lost, as a disk does for lost blocks. What follows is then still found.
func (d *Disk) read(pieces []object, ranges []member.Range) ([]member.Got, error) {
	var requests errgroup.Group
	requests.SetLimit(fanOut)
	var mu sync.Mutex
	var lost []object
	got, size := make([]member.Got, len(ranges)), sizeOf(pieces)
	for i, r := range ranges {
		got[i].Bytes = int(max(0, min(size, endOf(r))-r.Offset))
	}
	for _, r := range joined(ranges) {
		at, end := r.Offset, min(size, endOf(r))
		for _, o := range pieces {
			from, to := max(at, o.offset), min(end, o.offset+o.size)
			if from >= to {
				continue
			}
			zero(cut(r.Pages, at-r.Offset, from-r.Offset))
			at = to
			requests.Go(func() error {
				err := d.fetch(o, from-o.offset, cut(r.Pages, from-r.Offset, to-r.Offset))
				if !errors.Is(err, fs.ErrNotExist) {
					return err
				}
				mu.Lock()
				defer mu.Unlock()
				lost = append(lost, o)
				return nil
			})
		}
		zero(cut(r.Pages, at-r.Offset, end-r.Offset))
	}
	if err := requests.Wait(); err != nil {
		return nil, err
	}
	if len(lost) > 0 {
		return nil, d.forget(lost)
	}
	return got, nil
}

func endOf(r member.Range) int64 { return r.Offset + int64(buffers.Len(r.Pages)) }

// joined makes one range of those that touch. They are asked for apart in case of bad sectors, which an object has not.
func joined(ranges []member.Range) (runs []member.Range) {
	end := int64(-1)
	for _, r := range ranges {
		if r.Offset != end {
			runs = append(runs, member.Range{Offset: r.Offset})
		}
		last := &runs[len(runs)-1]
		last.Pages, end = append(last.Pages, r.Pages...), endOf(r)
	}
	return runs
}

func (d *Disk) fetch(o object, off int64, bufs [][]byte) error {
	n, err := d.get(o.key(), off, bufs)
	d.link.Traffic().Read.Add(int64(n))
	if err == nil {
		zero(cut(bufs, int64(n), int64(buffers.Len(bufs))))
	}
	return err
}

// forget takes note of objects that were listed, and that the server says it has not got.
func (d *Disk) forget(lost []object) error {
	file := lost[0].file
	d.locked(func() { d.folder(path.Dir(file)).take(file, func(o object) bool { return slices.Contains(lost, o) }) })
	// The store would take a shorter segment for the whole. Only a new listing may show it that.
	if path.Dir(file) == format.JournalDir {
		return d.judged(fmt.Errorf("%s was listed, and is gone; is another host writing there?", lost[0].key()))
	}
	return &fs.PathError{Op: "read", Path: file, Err: fs.ErrNotExist}
}

// cut returns the bytes from one offset to another of bufs, taken end to end.
func cut(bufs [][]byte, from, to int64) (part [][]byte) {
	for _, buf := range bufs {
		size := int64(len(buf))
		if max(0, from) < min(size, to) {
			part = append(part, buf[max(0, from):min(size, to)])
		}
		from, to = from-size, to-size
	}
	return part
}

func zero(bufs [][]byte) {
	for _, buf := range bufs {
		clear(buf)
	}
}
