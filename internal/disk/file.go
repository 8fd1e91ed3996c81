package disk

import (
	"crypto/rand"
	"errors"
	"io"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

const (
	maxVectors = 1024 // IOV_MAX, the most buffers that one system call takes
	statBlock  = 512  // the unit of st_blocks
	noiseChunk = 1 << 20
	largeWrite = 1 << 20
)

// An osFile keeps nothing in the page cache: the pool has caches of its own,
// and a scrub must read the disk.
type osFile struct {
	descriptor
	path    string
	written bool
	ext4    bool
	direct  atomic.Bool
}

// newFile asks for O_DIRECT after the open, since an open that refuses the
// flag may still have created the file.
func newFile(fd int, path string, written bool, on volume) (File, error) {
	f := &osFile{descriptor: descriptor{fd: fd}, path: path, written: written, ext4: on.ext4}
	if !on.served && setFlags(fd, unix.O_DIRECT) == nil {
		f.direct.Store(true)
	} else if err := f.useCache(); err != nil {
		discard(fd)
		return nil, pathError("open", path, err)
	}
	if !written {
		// Read-ahead would fetch the sub-chunks that a repair skips, and old pages
		// would hide the disk. Even under O_DIRECT some filesystems use the cache.
		f.advise(unix.FADV_RANDOM, 0, 0)
		f.advise(unix.FADV_DONTNEED, 0, 0)
	}
	return f, nil
}

func (f *osFile) useCache() error {
	err := setFlags(f.fd, 0)
	if err == nil {
		f.direct.Store(false)
	}
	return err
}

// advise may be ignored. A length of 0 reaches to the end of the file.
func (f *osFile) advise(advice int, off int64, length int) {
	_ = unix.Fadvise(f.fd, off, int64(length), advice)
}

func (f *osFile) dropCache(off int64, length int) {
	if !f.direct.Load() {
		f.advise(unix.FADV_DONTNEED, off, length)
	}
}

func (f *osFile) ReadAt(bufs [][]byte, off int64) (int, error) {
	if err := f.acquire(); err != nil {
		return 0, pathError("read", f.path, err)
	}
	defer f.release()
	n, err := f.transfer(unix.Preadv, bufs, off)
	if n > 0 {
		f.dropCache(off, n)
	}
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, pathError("read", f.path, err)
}

func (f *osFile) WriteAt(bufs [][]byte, off int64) error {
	if err := f.acquire(); err != nil {
		return pathError("write", f.path, err)
	}
	defer f.release()
	if off == 0 && f.ext4 {
		f.pack(bufs)
	}
	_, err := f.transfer(unix.Pwritev, bufs, off)
	if errors.Is(err, io.EOF) {
		err = io.ErrShortWrite
	}
	return pathError("write", f.path, err)
}

// pack asks ext4 for the exact space of a large file. Left to guess, it rounds a shard up to 8 MiB,
// so that shards lie a seek apart until the disk is half full, and in fragments after that.
func (f *osFile) pack(bufs [][]byte) {
	size := 0
	for _, buf := range bufs {
		size += len(buf)
	}
	if size >= largeWrite {
		_ = unix.Fallocate(f.fd, 0, 0, int64(size)) // the write meets any failure again
	}
}

// Allocate counts the blocks afterwards, since ZFS lets fallocate succeed and reserves nothing.
func (f *osFile) Allocate(size int64) error {
	if err := f.acquire(); err != nil {
		return pathError("allocate", f.path, err)
	}
	defer f.release()
	var stat unix.Stat_t
	err := retry(func() error { return unix.Fallocate(f.fd, 0, 0, size) })
	if err == nil {
		err = retry(func() error { return unix.Fstat(f.fd, &stat) })
	}
	if unsupported(err) || err == nil && stat.Blocks*statBlock < size {
		err = f.writeNoise(size)
	}
	return pathError("allocate", f.path, err)
}

// writeNoise fills the file with bytes that no filesystem can compress or share.
func (f *osFile) writeNoise(size int64) error {
	buf := Buffer(int(min(size, noiseChunk)))
	for off := int64(0); off < size; off += noiseChunk {
		part := buf[:min(noiseChunk, size-off)]
		_, _ = rand.Read(part) // never fails
		if err := f.WriteAt([][]byte{part}, off); err != nil {
			return errors.Unwrap(err) // the caller names the file
		}
	}
	return nil
}

// transfer repeats call until bufs are used up, or gives io.EOF once it moves nothing.
func (f *osFile) transfer(call func(int, [][]byte, int64) (int, error), bufs [][]byte, off int64) (int, error) {
	total := 0
	for bufs = advance(bufs, 0); len(bufs) > 0; {
		direct := f.direct.Load()
		n, err := call(f.fd, bufs[:min(len(bufs), maxVectors)], off+int64(total))
		switch {
		case err == nil && n == 0:
			return total, io.EOF
		case err == nil:
			total += n
			bufs = advance(bufs, n)
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EINVAL) && direct:
			// The device's blocks exceed a page, or a short transfer ended off a boundary.
			if err := f.useCache(); err != nil {
				return total, err
			}
		default:
			return total, err
		}
	}
	return total, nil
}

// advance returns what follows the first n bytes of bufs, which it leaves unchanged.
func advance(bufs [][]byte, n int) [][]byte {
	for len(bufs) > 0 && n >= len(bufs[0]) {
		n -= len(bufs[0])
		bufs = bufs[1:]
	}
	if n == 0 {
		return bufs
	}
	return append([][]byte{bufs[0][n:]}, bufs[1:]...)
}

func (f *osFile) Sync() error {
	if err := f.acquire(); err != nil {
		return pathError("sync", f.path, err)
	}
	defer f.release()
	err := retry(func() error { return unix.Fdatasync(f.fd) })
	f.dropCache(0, 0)
	return pathError("sync", f.path, err)
}

// Close waits for the outcome of a written file, because a network filesystem
// may report a failed write no earlier.
func (f *osFile) Close() error {
	if err := f.shut(); err != nil || !f.leave() {
		return pathError("close", f.path, err)
	}
	if f.written {
		return pathError("close", f.path, unix.Close(f.fd))
	}
	discardSoon(f.fd)
	return nil
}
