package format

import (
	"fmt"
	"strconv"

	"crfs/internal/disk"
	"crfs/internal/wire"
)

// A file of the read cache on a fast member is a frame that lists runs of pages, and then those, as their shard files have them:
//
//	{ key(8) firstPage pages }
const (
	CacheDir = "cache"
	// MaxCacheRuns bounds the list, so that its frame is within MaxCacheHead.
	MaxCacheRuns = 2048
	MaxCacheHead = 8 * disk.PageSize

	cacheMagic = "crfs-cch"
)

// A PageRun is some pages of the shard file with a Key.
type PageRun struct {
	Key          PageKey
	First, Pages int
}

// CacheName returns the path of a file of the cache. A later one has a higher number.
func CacheName(number uint64) string { return fmt.Sprintf("%s/%016x", CacheDir, number) }

// ParseCacheName reads a name in that folder.
func ParseCacheName(name string) (number uint64, ok bool) {
	number, err := strconv.ParseUint(name, 16, 63)
	return number, err == nil && CacheName(number) == CacheDir+"/"+name
}

// CacheHead returns the frame that begins a file of the cache.
func CacheHead(runs []PageRun) []byte {
	var w wire.Writer
	w.Len(len(runs))
	for _, run := range runs {
		w.Fixed(uint64(run.Key))
		w.Len(run.First)
		w.Len(run.Pages)
	}
	return newFrame(cacheMagic, w)
}

// ParseCacheHead reads that frame, and returns its size too.
func ParseCacheHead(data []byte) (runs []PageRun, size int, err error) {
	const maxPages = MaxStripeBytes / disk.PageSize
	frame, body := parseFrame(cacheMagic, data)
	if frame == nil {
		return nil, 0, ErrCorrupt
	}
	r := wire.NewReader(body)
	runs = TakeList(r, func() PageRun { return PageRun{PageKey(r.Fixed()), r.Len(maxPages), r.Len(maxPages)} })
	if r.Done() != nil || len(runs) > MaxCacheRuns {
		return nil, 0, ErrCorrupt
	}
	return runs, len(frame), nil
}
