package reader

import (
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/task"
	"crfs/internal/disk"
)

const (
	nearbyGap   = 32 << 10  // a small read this close behind another follows it
	nearbyBytes = 256 << 10 // and has so much read ahead
)

// A blockKey names up to buffers.BlockPages pages of a source sub-chunk. Stripes never change, so neither do blocks.
type blockKey struct {
	stripe format.StripeID
	source int
	page   int
}

type cached struct {
	key    blockKey
	size   int
	unread int           // bytes of its data that nobody has taken yet
	ready  chan struct{} // closed once it is filled, or has failed
	buf    []byte
}

// A cache holds blocks that were read ahead. The kernel keeps what has been
// read, so a block leaves once all of it was taken, or else by age.
type cache struct {
	mu      sync.Mutex
	blocks  *simplelru.LRU[blockKey, *cached]
	limit   int
	bytes   int
	filling int // bytes being read
	recent  [4]format.Span
	turn    int
}

func newCache(limit int) *cache {
	c := &cache{limit: limit}
	// It is bounded by bytes, in reserve; and fails only for a size below 1.
	c.blocks, _ = simplelru.NewLRU(math.MaxInt32, func(_ blockKey, entry *cached) {
		buffers.PutBlock(entry.buf)
		c.bytes, entry.buf = c.bytes-entry.size, nil
	})
	return c
}

// reserve returns an entry for the caller to fill, unless the block is there or too much is being read.
func (c *cache) reserve(key blockKey, pages, data int) *cached {
	c.mu.Lock()
	defer c.mu.Unlock()
	size := pages * disk.PageSize
	if c.blocks.Contains(key) || c.filling+size > c.limit*3/4 {
		return nil
	}
	for c.bytes+size > c.limit {
		c.blocks.RemoveOldest()
	}
	entry := &cached{key: key, size: size, unread: data, ready: make(chan struct{})}
	c.blocks.Add(key, entry)
	c.bytes, c.filling = c.bytes+size, c.filling+size
	return entry
}

// fill ends a reservation; buf is nil if the read failed.
func (c *cache) fill(entry *cached, buf []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer close(entry.ready)
	c.filling -= entry.size
	switch now, _ := c.blocks.Peek(entry.key); {
	case now != entry:
		buffers.PutBlock(buf)
	case buf == nil:
		c.blocks.Remove(entry.key)
	default:
		entry.buf = buf
	}
}

// await returns once the block is filled, or giveUp says so.
func (entry *cached) await(giveUp func() bool) {
	for {
		select {
		case <-entry.ready:
			return
		case <-time.After(task.Patience / 4):
			if giveUp() {
				return
			}
		}
	}
}

// take fills a piece from the cache, waiting for a block that is on its way, and reports whether it could.
func (c *cache) take(p piece, giveUp func() bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	entry, _ := c.blocks.Peek(p.blockKey)
	if entry != nil && entry.buf == nil {
		c.mu.Unlock()
		entry.await(giveUp)
		c.mu.Lock()
	}
	if entry == nil || entry.buf == nil {
		return false
	}
	p.fill(entry.buf[p.off/p.payload*disk.PageSize:])
	entry.unread -= len(p.dst)
	if entry.unread <= 0 {
		c.blocks.Remove(entry.key)
	}
	return true
}

// purge drops all blocks. One that is still being read is dropped when it arrives.
func (c *cache) purge() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.blocks.Purge()
}

// follows notes a small read, and reports whether it starts about where a recent one ended.
func (c *cache) follows(span format.Span) bool {
	if span.Length > nearbyGap {
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, last := range c.recent {
		if gap := span.Offset - last.Offset - last.Length; last.Stripe == span.Stripe && gap >= 0 && gap <= nearbyGap {
			c.recent[i] = span
			return true
		}
	}
	c.turn = (c.turn + 1) % len(c.recent)
	c.recent[c.turn] = span
	return false
}
