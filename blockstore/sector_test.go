package blockstore

import (
	"strings"
	"syscall"
	"testing"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/internal/disk"
)

// On a scratchedHost, page i+1 of each shard of disk i fails every read that touches it.
type (
	scratchedHost struct{ disk.Host }
	scratchedDir  struct {
		disk.Dir
		bad int64
	}
	scratchedFile struct {
		disk.File
		bad int64
	}
)

func (h scratchedHost) Open(path string) (disk.Dir, error) {
	dir, err := h.Host.Open(path)
	return scratchedDir{dir, int64(path[len(path)-1]-'0'+1) * disk.PageSize}, err
}

func (d scratchedDir) Open(name string) (disk.File, error) {
	file, err := d.Dir.Open(name)
	if err != nil || !strings.HasPrefix(name, format.ShardDir) {
		return file, err
	}
	return scratchedFile{file, d.bad}, nil
}

func (f scratchedFile) ReadAt(bufs [][]byte, off int64) (int, error) {
	if off <= f.bad && f.bad < off+int64(buffers.Len(bufs)) {
		return 0, syscall.EIO
	}
	return f.File.ReadAt(bufs, off)
}

func TestBadSectorsOnEveryDiskAreReadAround(t *testing.T) {
	r := newRig(t, rs22)
	r.put(0, 30)
	r.options.Host = scratchedHost{r.host}
	r.reopen()
	r.verify(0, 30)
}
