// Package fastcache keeps pages of the hard disks' shards on a fast member, so that reading them wakes no disk.
//
// Stripes never change, and a page's checksum binds it to its place in one. So nothing is ever invalidated, and
// whatever happens to the cache's files costs only a miss. They are written whole, and the oldest goes first.
package fastcache

import (
	"slices"
	"sync"

	"crfs/blockstore/internal/format"
	"crfs/blockstore/internal/member"
	"crfs/internal/disk"
)

const (
	// The index is in memory, and takes about 12 MiB at these limits.
	maxRuns  = 1 << 18
	maxFiles = 1 << 14
	// maxWaiting bounds the pages that wait in memory to be written. Any more are not cached.
	maxWaiting = 8 << 20
	// maxBulk bounds what large files add between two rests, so that a long copy is not written twice.
	maxBulk = 1 << 30
)

// A Cache is safe for concurrent use. Its zero value keeps nothing until it is tended.
type Cache struct {
	tending sync.Mutex // one Tend at a time

	mu      sync.Mutex // guards the rest, and is never held during a call to a member
	home    *member.Conn
	limit   int64
	loaded  bool
	runs    map[format.PageKey][]run
	count   int     // of those
	files   []*file // the oldest first
	bytes   int64   // in those
	waiting *file   // the next, or nil
	last    uint64  // the highest number of a file
	bulk    int64   // see maxBulk
}

// A file has runs of pages, end to end. Until it is written they are in memory.
type file struct {
	number uint64
	listed []format.PageRun
	bytes  int64
	head   int64    // where its pages begin
	pages  [][]byte // one for each run; nil once it is written
}

type run struct {
	file         *file
	first, pages int32
	index, at    int32 // in the file's list, and among its pages
}

// Bytes returns how much the cache takes on a member.
func (c *Cache) Bytes(on *member.Conn) int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	if on != c.home {
		return 0
	}
	return c.bytes
}

// InUse reports whether it keeps anything.
func (c *Cache) InUse() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.usable()
}

func (c *Cache) usable() bool { return c.loaded && c.limit > 0 && c.home.Writable() }

// NewSpell lets large files add to the cache again.
func (c *Cache) NewSpell() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.bulk = 0
}

func (c *Cache) list(f *file, listed format.PageRun) {
	if c.runs == nil {
		c.runs = map[format.PageKey][]run{}
	}
	entry := run{f, int32(listed.First), int32(listed.Pages), int32(len(f.listed)), int32(f.bytes / disk.PageSize)}
	c.runs[listed.Key], c.count = append(c.runs[listed.Key], entry), c.count+1
	f.listed, f.bytes = append(f.listed, listed), f.bytes+int64(listed.Pages)*disk.PageSize
}

func (c *Cache) unlist(f *file) {
	for _, listed := range f.listed {
		before := len(c.runs[listed.Key])
		rest := slices.DeleteFunc(c.runs[listed.Key], func(r run) bool { return r.file == f })
		c.runs[listed.Key], c.count = rest, c.count-before+len(rest)
		if len(rest) == 0 {
			delete(c.runs, listed.Key)
		}
	}
}

// A part is where some wanted pages are.
type part struct {
	run
	skip, take int
}

// find returns the newest copies of some pages, or nil unless all are there.
func (c *Cache) find(key format.PageKey, first, pages int) (parts []part) {
	for end := first + pages; first < end; first += parts[len(parts)-1].take {
		i := len(c.runs[key]) - 1
		for i >= 0 && !c.runs[key][i].covers(first) {
			i--
		}
		if i < 0 {
			return nil
		}
		r := c.runs[key][i]
		parts = append(parts, part{r, first - int(r.first), min(end, int(r.first+r.pages)) - first})
	}
	return parts
}

func (r run) covers(page int) bool { return int(r.first) <= page && page < int(r.first+r.pages) }

// Has reports whether all of some pages are there.
func (c *Cache) Has(key format.PageKey, first, pages int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.find(key, first, pages) != nil
}

// Wants reports whether pages should be added: they are not there, or are among the next to go.
func (c *Cache) Wants(key format.PageKey, first, pages int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.usable() || c.waiting != nil && (c.waiting.bytes >= maxWaiting || len(c.waiting.listed) == format.MaxCacheRuns) {
		return false
	}
	parts := c.find(key, first, pages)
	crowded := len(c.files) > 0 && (c.bytes > c.limit/2 || len(c.files) > maxFiles/2 || c.count > maxRuns/2)
	return parts == nil || crowded && slices.ContainsFunc(parts, func(p part) bool {
		return p.file.pages == nil && p.file.number < c.files[len(c.files)/2].number
	})
}

// Add takes over signed pages that were read, for the next Tend to write.
func (c *Cache) Add(key format.PageKey, first int, pages []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waiting == nil {
		c.waiting = &file{}
	}
	if f := c.waiting; c.usable() && len(f.listed) < format.MaxCacheRuns {
		c.list(f, format.PageRun{Key: key, First: first, Pages: len(pages) / disk.PageSize})
		f.pages = append(f.pages, pages)
	}
}

// Read fills dst with pages of a shard file, and reports whether it could. A member that hangs costs a timeout, and then a miss.
func (c *Cache) Read(key format.PageKey, first int, dst []byte) bool {
	c.mu.Lock()
	home, parts, rest := c.home, c.find(key, first, len(dst)/disk.PageSize), dst
	var reads []*member.Read
	for _, p := range parts {
		buf := rest[:p.take*disk.PageSize]
		if rest = rest[len(buf):]; p.file.pages != nil {
			copy(buf, p.file.pages[p.index][p.skip*disk.PageSize:])
			continue
		}
		ranges := []member.Range{{Offset: p.file.head + int64(int(p.at)+p.skip)*disk.PageSize, Pages: [][]byte{buf}}}
		reads = append(reads, &member.Read{Name: format.CacheName(p.file.number), Ranges: ranges})
	}
	c.mu.Unlock()
	if parts == nil || !home.Live() || home.Slow() {
		return false
	}
	for _, read := range reads {
		if n, err := home.ReadOne(read); err != nil || n < len(read.Ranges[0].Pages[0]) {
			return c.failed(home, parts, err)
		}
	}
	return key.Verify(dst, first) || c.failed(home, parts, nil)
}

// failed forgets the files of a read that went wrong. Only an error of the disk's counts against it, as a file may just have been deleted.
func (c *Cache) failed(home *member.Conn, parts []part, err error) (read bool) {
	if err != nil && !member.Unsound(err) {
		home.ReadFailed(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, p := range parts {
		if home == c.home { // else they have been forgotten during the read
			c.unlist(p.file)
		}
	}
	return false
}
