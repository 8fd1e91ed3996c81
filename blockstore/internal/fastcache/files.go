package fastcache

import (
	"math"
	"slices"

	"crfs/blockstore/internal/buffers"
	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

// Tend has the cache lie on home, which may be nil, and take at most limit bytes there. It finds what an earlier mount has left,
// writes what waits in memory, and deletes what is too much. It touches no member unless there is some of that to do, and reports whether its size has changed.
func (c *Cache) Tend(home *member.Conn, limit int64) (changed bool) {
	before := c.Bytes(home)
	c.tend(home, limit)
	return c.Bytes(home) != before
}

func (c *Cache) tend(home *member.Conn, limit int64) {
	c.tending.Lock()
	defer c.tending.Unlock()
	c.mu.Lock()
	if home != c.home {
		c.home, c.loaded, c.runs, c.count, c.files, c.bytes, c.waiting = home, false, nil, 0, nil, 0, nil
	}
	loaded, next := c.loaded, c.waiting
	c.limit, c.waiting = limit, nil
	c.mu.Unlock()
	switch {
	case home == nil:
		return
	case !loaded:
		c.load(home)
		return // the limit was worked out without what it holds
	case next != nil && len(next.listed) > 0:
		c.write(home, next)
	}
	c.trim(home)
}

// load reads the files' lists. One that does not read still takes room, until its turn comes to be deleted.
func (c *Cache) load(home *member.Conn) {
	names, err := home.List(format.CacheDir)
	if err == nil {
		err = home.Disk().Mkdir(format.CacheDir)
	}
	if err != nil {
		writeFailed(home, err)
		return
	}
	for _, name := range names {
		number, ours := format.ParseCacheName(name)
		if !ours {
			continue
		}
		data, _ := home.ReadFile(format.CacheName(number), format.MaxCacheHead)
		runs, head, err := format.ParseCacheHead(data)
		if err != nil && home.Prune(format.CacheName(number)) == nil {
			continue
		}
		f := &file{number: number, head: int64(head)}
		c.mu.Lock()
		for _, listed := range runs {
			if c.count < maxRuns && f.bytes < math.MaxInt32 {
				c.list(f, listed)
			}
		}
		c.files, c.bytes, c.last = append(c.files, f), c.bytes+f.head+f.bytes, max(c.last, number)
		c.mu.Unlock()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loaded = true
}

// Written caches runs of signed pages that are on their way to the hard disks, and returns once it is done with them. bulk marks those of large files.
func (c *Cache) Written(runs []format.PageRun, pages [][]byte, bulk bool) {
	size, f := int64(buffers.Len(pages)), &file{}
	c.mu.Lock()
	home := c.home
	wanted := c.usable() && !home.Slow() && len(runs) <= format.MaxCacheRuns && size <= c.limit && (!bulk || c.bulk+size <= min(c.limit*3/4, maxBulk))
	if wanted && bulk {
		c.bulk += size
	}
	c.mu.Unlock()
	if !wanted {
		return
	}
	c.put(home, f, runs, pages, func() {
		for _, listed := range runs {
			c.list(f, listed)
		}
	})
	c.trim(home)
}

// write stores a file whose runs are listed already.
func (c *Cache) write(home *member.Conn, f *file) {
	if !c.put(home, f, f.listed, f.pages, func() { f.pages = nil }) {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.unlist(f)
	}
}

// put reports whether the file was written, and then calls done under the lock. It takes nothing from the member's reserve.
func (c *Cache) put(home *member.Conn, f *file, runs []format.PageRun, pages [][]byte, done func()) bool {
	c.mu.Lock()
	c.last++
	number := c.last
	c.mu.Unlock()
	name, head := format.CacheName(number), format.CacheHead(runs)
	err := home.Disk().Put(member.Put{Name: name, Pages: append([][]byte{head}, pages...), Keep: math.MaxInt64, Final: name})
	home.Measure()
	if err != nil {
		writeFailed(home, err)
		return false
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if home != c.home {
		return false
	}
	done()
	f.number, f.head = number, int64(len(head))
	c.files, c.bytes = append(c.files, f), c.bytes+f.head+f.bytes
	return true
}

// writeFailed lets a member go on that is only full, or whose folder for the cache the owner has deleted.
func writeFailed(home *member.Conn, err error) {
	switch {
	case member.Unsound(err):
		_ = home.Disk().Mkdir(format.CacheDir) // the next file shows whether that has helped
	case !member.OutOfSpace(err) && !disk.Shortage(err):
		home.WriteFailed(err)
	}
}

func (c *Cache) trim(home *member.Conn) {
	var names []string
	c.mu.Lock()
	for home == c.home && len(c.files) > 0 && (c.bytes > c.limit || len(c.files) > maxFiles || c.count > maxRuns-format.MaxCacheRuns) {
		f := c.files[0]
		c.unlist(f)
		c.files, c.bytes = slices.Delete(c.files, 0, 1), c.bytes-f.head-f.bytes
		names = append(names, format.CacheName(f.number))
	}
	c.mu.Unlock()
	if len(names) == 0 {
		return
	}
	if err := home.Prune(names...); err != nil {
		writeFailed(home, err)
	}
	home.Measure()
}
