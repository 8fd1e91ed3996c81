package blockstore

import (
	"fmt"
	"time"

	"crfs/internal/disk"
)

// A shardRead is one visit to a shard file. While it is in flight it touches
// only its own fields and the buffers, as its fetch may move on without it.
type shardRead struct {
	link    *link
	shard   int
	cells   []*cell
	bufs    [][]byte
	pages   []int // where in the file each buffer starts, ascending
	apart   bool  // read each buffer alone, as one bad sector fails a whole call
	opened  bool
	sound   []bool
	bytes   int64
	started time.Time
}

func newShardRead(l *link, shard int, cells []*cell) *shardRead {
	r := &shardRead{link: l, shard: shard, cells: cells, sound: make([]bool, len(cells)), started: time.Now()}
	for _, c := range cells {
		r.bufs, r.pages = append(r.bufs, c.buf), append(r.pages, c.filePage)
	}
	return r
}

// readShard reads and verifies r's buffers, and reports any damage. It may hang.
func (s *Store) readShard(st *Stripe, r *shardRead) {
	l := r.link
	if l.begin() != nil {
		return
	}
	if l.timeout > 0 {
		// Its fetch may long have gone round it, so the read keeps its own time.
		defer time.AfterFunc(l.timeout, l.hung).Stop()
	}
	file, err := l.files.acquire(l.dir, shardName(st.ID, r.shard))
	if r.opened = err == nil; r.opened {
		err = r.read(file, newPageKey(s.pool, st.ID, r.shard))
		l.files.release(file)
	}
	l.end()
	l.health.observe(r.started)
	l.traffic.read.Add(r.bytes)
	if err != nil {
		s.shardFailed(l, st, r.shard, err)
	}
}

// read makes one call for each run of adjacent buffers, and returns the last failure.
func (r *shardRead) read(file disk.File, key pageKey) (failure error) {
	for from, to := 0, 0; from < len(r.bufs); from = to {
		to++
		for !r.apart && to < len(r.bufs) && r.pages[to] == r.pages[to-1]+len(r.bufs[to-1])/disk.PageSize {
			to++
		}
		n, err := file.ReadAt(r.bufs[from:to], int64(r.pages[from])*disk.PageSize)
		if err != nil {
			failure = err
			continue
		}
		r.bytes += int64(n)
		for i := from; i < to; i++ {
			n -= len(r.bufs[i])
			if r.sound[i] = n >= 0 && key.verify(r.bufs[i], r.pages[i]); !r.sound[i] {
				failure = fmt.Errorf("the block at page %d %w", r.pages[i], errCorrupt)
			}
		}
	}
	return failure
}
