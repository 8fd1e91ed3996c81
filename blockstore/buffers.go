package blockstore

import (
	"slices"
	"sync"

	"crfs/internal/disk"
)

// slabs recycles the few stripe-sized buffers.
type slabs struct {
	mu   sync.Mutex
	free [][]byte
}

func (p *slabs) get(size int) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.free, func(slab []byte) bool { return len(slab) == size })
	if i < 0 {
		return disk.Buffer(size)
	}
	slab := p.free[i]
	p.free = slices.Delete(p.free, i, i+1)
	return slab
}

// put takes a slab back. A write that hangs may still hold it, but can then
// only spoil a file that no record names.
func (p *slabs) put(slab []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, slab)
}

// drop leaves the free slabs to the garbage collector.
func (p *slabs) drop() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = nil
}

// blockPages is the most that is cached, or decoded, of a sub-chunk as one piece.
const blockPages = 32

// blocks recycles read buffers, by their number of pages.
var blocks [blockPages + 1]sync.Pool

func getBlock(pages int) []byte {
	if buf, ok := blocks[pages].Get().(*[]byte); ok {
		return *buf
	}
	return disk.Buffer(pages * disk.PageSize)
}

func putBlock(buf []byte) {
	if buf != nil {
		blocks[len(buf)/disk.PageSize].Put(&buf)
	}
}
