package simdisk

import (
	"bytes"
	"fmt"
	"slices"
	"syscall"
	"unsafe"

	"crfs/internal/disk"
)

type file struct {
	handle
	name    string
	content *content
	writing bool
	end     int64 // of all that the caller has tried to write
}

// check enforces the contract of disk.File, and returns the size of bufs.
func (f *file) check(writing bool, bufs [][]byte, off int64) (size int64) {
	f.require(writing == f.writing, "a file is either written or read")
	f.require(off >= 0 && off%disk.PageSize == 0, "misaligned offset")
	for _, buf := range bufs {
		f.require(len(buf)%disk.PageSize == 0, "misaligned length")
		f.require(len(buf) == 0 || uintptr(unsafe.Pointer(&buf[0]))%disk.PageSize == 0, "misaligned buffer: use disk.Buffer")
		size += int64(len(buf))
	}
	return size
}

func (f *file) require(ok bool, breach string) {
	if !ok {
		panic(fmt.Sprintf("simdisk: %s/%s: %s", f.path, f.name, breach))
	}
}

func (f *file) ReadAt(bufs [][]byte, off int64) (n int, err error) {
	f.check(false, bufs, off)
	err = f.do(OpRead, f.name, func() error {
		if err := f.content.denied; err != nil && !forbidden(err) {
			return err
		}
		for _, buf := range bufs {
			n += f.content.live.read(buf, off)
			off += int64(len(buf))
		}
		f.disk.counters.Read += int64(n)
		return nil
	})
	return n, err
}

// WriteAt may go back over pages that it wrote, but may leave no gap.
func (f *file) WriteAt(bufs [][]byte, off int64) error {
	size := f.check(true, bufs, off)
	data := bytes.Join(bufs, nil)
	return f.doFaulty(OpWrite, f.name, func(fault error) error {
		f.require(off <= f.end, "write leaves a gap")
		f.end = max(f.end, off+size)
		if fault != nil && size > 0 {
			data = data[:f.disk.rng.IntN(pagesFor(size))*disk.PageSize]
		}
		if err := f.store(data, int(off/disk.PageSize)); fault == nil {
			return err
		}
		return fault
	})
}

// store writes as many pages as fit.
func (f *file) store(data []byte, index int) error {
	for p := range slices.Chunk(data, disk.PageSize) {
		growth := max(0, int64(index+1)*disk.PageSize-f.content.live.allocated())
		if growth > f.disk.free() {
			return syscall.ENOSPC
		}
		f.content.write(index, page(p))
		f.disk.allocate(growth)
		f.disk.counters.Written += disk.PageSize
		index++
	}
	return nil
}

// Allocate takes as many pages as fit. They read as zeros.
func (f *file) Allocate(size int64) error {
	f.check(true, nil, size)
	return f.do(OpAllocate, f.name, func() error {
		f.require(f.end == 0, "only an empty file is allocated")
		got := min(size, f.disk.free()/disk.PageSize*disk.PageSize)
		f.end = size
		f.content.live.resize(got)
		f.disk.allocate(got)
		if got < size {
			return syscall.ENOSPC
		}
		return nil
	})
}

func (f *file) Sync() error {
	return f.doFaulty(OpSync, f.name, func(fault error) error {
		if fault != nil {
			f.content.pending = nil // Linux marks the pages clean
			return fault
		}
		f.content.sync()
		return nil
	})
}

func (f *file) Close() error {
	return f.close(OpClose, f.name, func() { f.disk.letGo(f.content) })
}
